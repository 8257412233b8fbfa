"""What the classifiers share, and the linear SVM."""

from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from slbfgs._data.targets import distinct
from slbfgs._problems.linear.problem import LinearModel
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.types import Array
from slbfgs.sklearn._base import LinearEstimator, dense
from slbfgs.sklearn._samples import Samples


class LinearClassifier(ClassifierMixin, LinearEstimator):
    class_weight: Any

    def _read_classes(self, X: Any, y: Any, sample_weight: Any) -> tuple[Samples, Array, Array]:
        """The rows, with y as positions in `classes_`; each class's sample weight; its own
        weight.
        """
        samples = self._read(X, y, sample_weight)
        self.classes_ = distinct(
            np.concatenate([each for each in samples.gather(_classes_of) if len(each)] or [[]])
        )
        if len(self.classes_) < 2:
            found = (
                f"only one class, {self.classes_.tolist()[0]!r}"
                if len(self.classes_)
                else "no rows"
            )
            raise ValueError(f"y has {found}, but two classes are needed")
        samples = samples.map(partial(_as_positions, self.classes_))
        totals = class_totals(samples, len(self.classes_))
        class_weights = self._class_weights(totals)
        if not (totals * class_weights).any():
            raise ValueError("sample_weight and class_weight are zero for every row")
        return samples, totals, class_weights

    def _class_weights(self, totals: Array) -> Array:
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
        return np.divide(totals.mean(), totals, out=np.zeros(len(classes)), where=totals > 0)

    def _model(self, samples: Samples, loss: str, n_classes: int) -> LinearModel:
        """Without an intercept, even a class that has no rows has a finite optimum."""
        if self.fit_intercept:
            return LinearModel(**samples.arguments(), loss=loss, fit_intercept=self.fit_intercept)
        options = samples.arguments() | {"loss": loss, "fit_intercept": self.fit_intercept}
        return LinearModel._with_classes(np.arange(n_classes), **options)

    def sparsify(self) -> Self:
        """Hold `coef_` as a sparse matrix."""
        check_is_fitted(self, "coef_")
        self.coef_ = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Hold `coef_` as an array again."""
        check_is_fitted(self, "coef_")
        self.coef_ = dense(self.coef_)
        return self

    def decision_function(self, X: Any) -> Any:
        """The margins: one a row for two classes, and otherwise one a class."""
        return self._predict(X, _squeezed)

    def predict(self, X: Any) -> Any:
        return self._predict(X, partial(_likeliest, getattr(self, "classes_", None)))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy."""
        y, predicted, weights = self._outcomes(X, y, sample_weight)
        return accuracy_score(y, predicted, sample_weight=weights)


def _classes_of(X: Any, y: Array, weight: Any) -> Array:
    # scikit-learn has no fault to find with repeated text, but sorts all of it to see that.
    seen = set(y.tolist()) if y.dtype == object and len(y) and isinstance(y[0], str) else None
    if seen and 2 * len(seen) <= len(y) and all(isinstance(each, str) for each in seen):
        return np.array(sorted(seen), object)
    if len(y):
        check_classification_targets(y)
    return distinct(y)


def _as_positions(classes: Array, y: Array, weight: Any) -> tuple[Array, Any]:
    return classes.searchsorted(y) if len(y) else np.zeros(0, np.intp), weight


def class_totals(samples: Samples, n_classes: int) -> Array:
    return np.sum(samples.gather(lambda X, y, weight: np.bincount(y, weight, n_classes)), axis=0)


def class_weighted(samples: Samples, class_weights: Array) -> Samples:
    if (class_weights == 1).all():
        return samples
    return samples.map(lambda y, weight: (y, class_weights[y] * (1 if weight is None else weight)))


def _one_against_rest(positive: int, y: Array, weight: Any) -> tuple[Array, Any]:
    return y == positive, weight


def _squeezed(margins: Array) -> Array:
    return margins[:, 0] if margins.shape[1] == 1 else margins


def _likeliest(classes: Any, margins: Array) -> Array:
    return classes[
        (margins[:, 0] > 0).astype(int) if margins.shape[1] == 1 else margins.argmax(axis=1)
    ]


@public("slbfgs.sklearn")
class LinearSVC(LinearClassifier):
    """As `sklearn.svm.LinearSVC`, but the intercept is not penalised."""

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
        loss = checks.choice("loss", self.loss, ["squared_hinge", "hinge"])
        checks.choice("multi_class", self.multi_class, ["ovr"])
        lasso = checks.choice("penalty", self.penalty, ("l1", "l2")) == "l1"
        C = checks.number("C", self.C, positive=True, infinite=True)
        samples, totals, class_weights = self._read_classes(X, y, sample_weight)
        classes, fits = np.arange(len(totals)), []
        for row, positive in enumerate(classes[1:] if len(classes) == 2 else classes):
            # As in LIBLINEAR, "the rest" of several classes has no class weight.
            own = np.where((classes == positive) | (len(classes) == 2), class_weights, 1.0)
            inside, rest = (totals * own)[positive], np.delete(totals * own, positive).sum()
            if not (inside or rest) or (self.fit_intercept and not (inside and rest)):
                # The intercept alone can put every row beyond the hinge.
                intercept = self.fit_intercept * (1.0 if inside else -1.0)
                fits.append((np.zeros(self._width), intercept, 0))
                continue
            pairs = class_weighted(samples, own).map(partial(_one_against_rest, positive))
            strength = 1 / ((1 if loss == "hinge" else 2) * C * (inside + rest))
            problem = self._model(pairs, loss, 2)
            problem = problem._with_penalty(strength * (not lasso), strength * lasso)
            fits.append(self._solve(problem, [row])[:3])
        self.coef_, intercepts, epochs = map(np.array, zip(*fits, strict=True))
        self.intercept_ = intercepts if self.fit_intercept else 0.0
        self.n_iter_ = int(epochs.max())
        return self
