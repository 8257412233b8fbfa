"""Logistic regression with its penalty chosen by cross-validation, along warm-started paths."""

from typing import Any, Self

import numpy as np
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from slbfgs._data.mapped import is_out_of_core
from slbfgs._problems.linear.problem import is_dask
from slbfgs._run.path import solve_path
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.types import Array
from slbfgs.sklearn._base import lazy_array
from slbfgs.sklearn._classifiers import LogisticBase, LogisticRegression, row_weights


@public("slbfgs.sklearn")
class LogisticRegressionCV(LogisticBase):
    """As `sklearn.linear_model.LogisticRegressionCV`."""

    Cs: Any
    l1_ratios: Any
    cv: Any
    scoring: Any
    n_jobs: int | None
    refit: bool
    use_legacy_attributes: bool

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str | None = "deprecated",
        scoring: Any = None,
        solver: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 1000,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool = True,
    ):
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, labels, sample_weight, class_weights = self._read_classes(X, y, sample_weight)
        if is_dask(X):  # folds are lists of rows, so the labels must be at hand
            X = lazy_array(X).copy().compute_chunk_sizes()
            labels, sample_weight = (
                np.asarray(labels),
                None if sample_weight is None else np.asarray(sample_weight),
            )
        elif hasattr(X, "tocsr"):
            X = X.tocsr()
        weights = row_weights(labels, sample_weight, class_weights)
        whole = self._problem(X, labels, weights)
        if isinstance(self.Cs, int | np.integer):
            self.Cs_ = np.logspace(-4, 4, checks.integer("Cs", self.Cs))
        else:
            self.Cs_ = checks.real_array("Cs", self.Cs).reshape(-1)
        self.l1_ratios_ = np.array([None] if self.l1_ratios is None else self.l1_ratios)
        folds = list(check_cv(self.cv, labels, classifier=True).split(X, labels))
        found = Parallel(self.n_jobs, prefer="threads")(
            delayed(self._fold)(X, labels, weights, sample_weight, fold, ratio)
            for fold in folds
            for ratio in self.l1_ratios_
        )
        shape = (len(folds), len(self.l1_ratios_))
        paths, scores, epochs = (
            np.reshape(part, shape + np.shape(part)[1:]) for part in zip(*found, strict=True)
        )
        C, ratio = self._choose(whole, paths, scores)
        self.C_, self.l1_ratio_, self.coefs_paths_, self.scores_, self.n_iter_ = (
            self._legacy(C, ratio, paths, scores, epochs)
            if self.use_legacy_attributes
            else (C, ratio or 0.0, paths, scores, epochs)
        )
        return self

    def _fold(
        self,
        X: Any,
        labels: Array,
        weights: Any,
        sample_weight: Any,
        fold: tuple[Array, Array],
        ratio: Any,
    ) -> tuple[list[Array], list[float], list[int]]:
        train, test = fold
        absent = np.setdiff1d(np.arange(len(self.classes_)), labels[train])
        if absent.size:
            raise ValueError(f"cv leaves class {self.classes_[absent[0]]!r} out of a training fold")
        if is_dask(X) or is_out_of_core(X):  # leave the rows where they are
            chosen = np.bincount(np.arange(len(labels))[train], minlength=len(labels))
            problem = self._problem(X, labels, chosen if weights is None else chosen * weights)
        else:
            problem = self._problem(
                X[train], labels[train], None if weights is None else weights[train]
            )
        penalties = [self._penalties(problem, C, ratio) for C in self.Cs_]
        results = solve_path(problem, penalties, self._seed(), self._limits())
        model = LogisticRegression()
        model.classes_, model.n_features_in_ = self.classes_, X.shape[1]
        scorer = check_scoring(model, self.scoring)
        held_out = X[test], self.classes_[labels[test]]
        extra = {} if sample_weight is None else {"sample_weight": sample_weight[test]}
        paths, scores = [], []
        for result in results:
            coef, intercept = problem.unpack(self._checked(result).x)
            model.coef_, model.intercept_ = np.atleast_2d(coef), np.atleast_1d(intercept)
            paths.append(
                np.column_stack([model.coef_, model.intercept_])
                if self.fit_intercept
                else model.coef_
            )
            scores.append(scorer(model, *held_out, **extra))
        return paths, scores, [result.nit for result in results]

    def _choose(self, whole: Any, paths: Array, scores: Array) -> tuple[float, Any]:
        """Set the coefficients, and give C and the l1 ratio."""
        if self.refit:
            ratio, C = np.unravel_index(scores.sum(axis=0).argmax(), scores.shape[1:])
            self._fit_one(whole, self.Cs_[C], self.l1_ratios_[ratio])
            return float(self.Cs_[C]), self.l1_ratios_.tolist()[ratio]
        ratios, Cs = np.unravel_index(
            scores.reshape(len(scores), -1).argmax(axis=1), scores.shape[1:]
        )
        mean = paths[np.arange(len(paths)), ratios, Cs].mean(axis=0)
        self.coef_ = mean[:, : self.n_features_in_]
        self.intercept_ = mean[:, -1] if self.fit_intercept else np.zeros(len(mean))
        return float(self.Cs_[Cs].mean()), None if self.l1_ratios is None else float(
            self.l1_ratios_[ratios].mean()
        )

    def _legacy(
        self, C: float, ratio: Any, paths: Array, scores: Array, epochs: Array
    ) -> tuple[Any, ...]:
        """One copy a class, with Cs before l1 ratios, which have an axis only if given."""
        paths, scores, epochs = (
            part[:, 0] if self.l1_ratios is None else part.swapaxes(1, 2)
            for part in (paths, scores, epochs)
        )
        classes = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        return (
            np.full(len(classes), C),
            np.full(len(classes), ratio),
            {label: paths[..., k, :] for k, label in enumerate(classes)},
            dict.fromkeys(classes, scores),
            epochs[None],
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """By `scoring`, or accuracy."""
        if self.scoring is None:
            return super().score(X, y, sample_weight)
        extra = {} if sample_weight is None else {"sample_weight": sample_weight}
        return check_scoring(self, self.scoring)(self, X, y, **extra)
