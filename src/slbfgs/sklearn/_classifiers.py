"""Logistic regression and the linear SVM."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from slbfgs._data.targets import distinct
from slbfgs._problems.linear.problem import LinearModel, is_dask
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.types import Array
from slbfgs.sklearn._base import LinearEstimator, l1_share


class LinearClassifier(ClassifierMixin, LinearEstimator):
    class_weight: Any

    def _read_classes(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any, Array]:
        """X, each row's position in `classes_`, the sample weights and the class weights."""
        X, y, sample_weight = self._read(X, y, sample_weight)
        if is_dask(y):
            y = y[:, 0] if y.ndim == 2 else y
            self.classes_ = distinct(
                y.map_blocks(np.unique, chunks=((np.nan,) * y.npartitions,), meta=y._meta).compute()
            )
            check_classification_targets(self.classes_)
        else:
            check_classification_targets(y)
            self.classes_ = distinct(y)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}, but two are needed")
        labels = by_row(self.classes_.searchsorted, y, np.intp)
        return X, labels, sample_weight, self._class_weights(labels, sample_weight)

    def _class_weights(self, labels: Any, sample_weight: Any) -> Array:
        classes = self.classes_.tolist()
        if self.class_weight is None:
            return np.ones(len(classes))
        if isinstance(self.class_weight, dict):
            unknown = set(self.class_weight) - set(classes)
            if unknown and set(classes) - set(self.class_weight):
                raise ValueError(
                    f"class_weight names {unknown}, but the classes of y are {classes}"
                )
            return np.array(
                [checks.number("class_weight", self.class_weight.get(c, 1)) for c in classes]
            )
        checks.choice("class_weight", self.class_weight, ["balanced"])
        totals = np.asarray(
            np.bincount(labels, weights=aligned(sample_weight, labels), minlength=len(classes))
        )
        return np.divide(totals.mean(), totals, out=np.zeros(len(classes)), where=totals > 0)

    def decision_function(self, X: Any) -> Any:
        """The margins: one a row for two classes, and otherwise one a class."""
        return self._predict(X, _squeezed)

    def predict(self, X: Any) -> Any:
        return self._predict(X, partial(_likeliest, getattr(self, "classes_", None)))


def by_row(function: Any, values: Any, dtype: Any) -> Any:
    return (
        values.map_blocks(function, meta=np.empty(0, dtype))
        if is_dask(values)
        else function(values)
    )


def aligned(weights: Any, labels: Any) -> Any:
    """Weights in the same blocks as lazy labels."""
    if weights is None or not is_dask(labels):
        return None if weights is None else np.asarray(weights)
    import dask.array

    weights = dask.array.asarray(weights).copy()
    for array in (weights, labels):
        if np.isnan(array.shape[0]):
            array.compute_chunk_sizes()
    return weights.rechunk(labels.chunks)


def row_weights(labels: Any, sample_weight: Any, class_weights: Array) -> Any:
    if (class_weights == 1).all():
        return sample_weight
    weights = aligned(sample_weight, labels)
    by_class = by_row(class_weights.take, labels, np.float64)
    return by_class if weights is None else by_class * weights


def _squeezed(margins: Array) -> Array:
    return margins[:, 0] if margins.shape[1] == 1 else margins


def _likeliest(classes: Any, margins: Array) -> Array:
    return classes[
        (margins[:, 0] > 0).astype(int) if margins.shape[1] == 1 else margins.argmax(axis=1)
    ]


def _probabilities(margins: Array) -> Array:
    return expit(margins * [-1, 1]) if margins.shape[1] == 1 else softmax(margins, axis=1)


def _log_probabilities(margins: Array) -> Array:
    return log_softmax(margins * [0, 1] if margins.shape[1] == 1 else margins, axis=1)


class LogisticBase(LinearClassifier):
    penalty: str | None

    def _problem(self, X: Any, labels: Any, weights: Any) -> LinearModel:
        loss = "logistic" if len(self.classes_) == 2 else "multinomial"
        return LinearModel(
            X, labels, loss=loss, fit_intercept=self.fit_intercept, sample_weight=weights
        )

    def _penalties(self, problem: LinearModel, C: Any, l1_ratio: Any) -> tuple[float, float]:
        """(l2, l1). `penalty`, which scikit-learn has deprecated, overrules `l1_ratio`."""
        strength = 1 / (
            checks.number("C", C, positive=True, infinite=True) * problem._data.total_weight
        )
        if self.penalty is None:
            return 0.0, 0.0
        penalty = checks.choice("penalty", self.penalty, ("deprecated", "l1", "l2", "elasticnet"))
        share = {"l1": 1.0, "l2": 0.0}.get(penalty, l1_ratio)
        share = 0.0 if share is None and penalty == "deprecated" else l1_share(share)
        return (1 - share) * strength, share * strength

    def _fit_one(self, problem: LinearModel, C: Any, l1_ratio: Any) -> int:
        coef, intercept, epochs, _ = self._solve(
            problem._with_penalty(*self._penalties(problem, C, l1_ratio)), slice(None)
        )
        self.coef_, self.intercept_ = np.atleast_2d(coef), np.atleast_1d(intercept)
        return epochs

    def predict_proba(self, X: Any) -> Any:
        return self._predict(X, _probabilities)

    def predict_log_proba(self, X: Any) -> Any:
        return self._predict(X, _log_probabilities)


@public("slbfgs.sklearn")
class LogisticRegression(LogisticBase):
    """As `sklearn.linear_model.LogisticRegression`; multinomial for more than two classes."""

    C: float
    l1_ratio: float | None

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-8,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "auto",
        max_iter: int = 1000,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ):
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, labels, sample_weight, class_weights = self._read_classes(X, y, sample_weight)
        problem = self._problem(X, labels, row_weights(labels, sample_weight, class_weights))
        self.n_iter_ = np.array([self._fit_one(problem, self.C, self.l1_ratio)])
        return self


@public("slbfgs.sklearn")
class LinearSVC(LinearClassifier):
    """As `sklearn.svm.LinearSVC` with the squared hinge, but the intercept is not penalised."""

    penalty: str
    loss: str
    C: float
    multi_class: str

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        dual: bool | str = "auto",
        tol: float = 1e-8,
        C: float = 1.0,
        multi_class: str = "ovr",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        verbose: int = 0,
        random_state: Any = None,
        max_iter: int = 1000,
        warm_start: bool = False,
    ):
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        checks.choice("loss", self.loss, ["squared_hinge"])
        checks.choice("multi_class", self.multi_class, ["ovr"])
        lasso = checks.choice("penalty", self.penalty, ("l1", "l2")) == "l1"
        C = checks.number("C", self.C, positive=True, infinite=True)
        X, labels, sample_weight, class_weights = self._read_classes(X, y, sample_weight)
        classes = np.arange(len(class_weights))
        fits = []
        for row, positive in enumerate(classes[1:] if len(classes) == 2 else classes):
            # As in LIBLINEAR, "the rest" of several classes has no class weight.
            own = np.where((classes == positive) | (len(classes) == 2), class_weights, 1.0)
            problem = LinearModel(
                X,
                labels == positive,
                loss="squared_hinge",
                fit_intercept=self.fit_intercept,
                sample_weight=row_weights(labels, sample_weight, own),
            )
            strength = 1 / (2 * C * problem._data.total_weight)
            fits.append(
                self._solve(problem._with_penalty(strength * (not lasso), strength * lasso), row)
            )
        self.coef_, self.intercept_, epochs, _ = map(np.array, zip(*fits, strict=True))
        self.n_iter_ = int(epochs.max())
        return self
