"""Logistic regression with its penalty chosen by cross-validation, along warm-started paths."""

import copy
import inspect
from typing import Any, Self

import numpy as np
from sklearn.metrics import check_scoring, get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from slbfgs._kernels.threads import blas_limit
from slbfgs._problems.linear.problem import is_dask
from slbfgs._run.path import solve_path
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.types import Array
from slbfgs.sklearn._classification import class_totals, class_weighted
from slbfgs.sklearn._logistic import ClassProblem, LogisticBase, LogisticRegression
from slbfgs.sklearn._routing import RoutesMetadata, on_rows, routing_enabled
from slbfgs.sklearn._samples import Folds, LazySamples, Samples, times_chosen
from slbfgs.sklearn._scores import is_plain, plain_scores


@public("slbfgs.sklearn")
class LogisticRegressionCV(RoutesMetadata, LogisticBase):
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        splitting, scoring = self._route("fit", sample_weight, params)
        samples, totals, class_weights = self._read_classes(X, y, sample_weight)
        rows = Folds(samples)
        samples = class_weighted(rows.samples, class_weights)
        scoring |= (
            {"sample_weight": rows.weight} if scoring.get("sample_weight") is not None else {}
        )
        whole = self._problem(samples, totals * class_weights)
        if isinstance(self.Cs, int | np.integer):
            self.Cs_ = np.logspace(-4, 4, checks.integer("Cs", self.Cs))
        else:
            self.Cs_ = checks.real_array("Cs", self.Cs).reshape(-1)
        self.l1_ratios_ = np.array([None] if self.l1_ratios is None else self.l1_ratios)
        folds = list(check_cv(self.cv, rows.y, classifier=True).split(rows.X, rows.y, **splitting))
        found = Parallel(self.n_jobs, prefer="threads")(
            delayed(self._fold)(samples, rows, fold, ratio, scoring)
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
            else (
                C,
                float(self.penalty == "l1") if self.l1_ratios is None else ratio,
                paths,
                scores,
                epochs,
            )
        )
        return self

    @blas_limit(1)  # threads that a score woke would spin on the next fold's cores
    def _fold(
        self, samples: Samples, rows: Folds, fold: tuple[Array, Array], ratio: Any, metadata: Any
    ) -> tuple[list[Array], list[float], list[int]]:
        train, test = fold
        chosen = samples.weighted(times_chosen(train, len(rows.y)))
        task = self._problem(chosen, class_totals(chosen, len(self.classes_)))
        fits = [(task.attributes(), 0)] * len(self.Cs_)
        if (problem := task.problem) is not None:
            penalties = [self._penalties(task.total_weight, C, ratio) for C in self.Cs_]
            results = map(
                self._checked, solve_path(problem, penalties, self._seed(), self._limits())
            )
            fits = [(task.attributes(*problem.unpack(fit.x)), fit.nit) for fit in results]
        tables = [np.column_stack([each["coef_"], each["intercept_"]]) for each, _ in fits]
        extra = on_rows(metadata, test, len(rows.y))
        if is_plain(self.scoring, rows.X, extra):
            scores = plain_scores(self.scoring, tables, rows.X, rows.y, test, **extra)
        else:
            scorer, held_out = self._scorer(), (rows.X[test], self.classes_[rows.y[test]])
            scores = [
                scorer(self._candidate(C, ratio, attributes), *held_out, **extra)
                for C, (attributes, _) in zip(self.Cs_, fits, strict=True)
            ]
        paths = [table if self.fit_intercept else table[:, :-1] for table in tables]
        return paths, scores, [epochs for _, epochs in fits]

    def _candidate(self, C: float, ratio: Any, attributes: dict[str, Array]) -> LogisticRegression:
        """A fitted estimator with these parameters, for the scorer."""
        model, own = LogisticRegression(C=C, l1_ratio=ratio or 0.0), self.get_params(deep=False)
        model.set_params(**{name: own[name] for name in model.get_params() if name in own})
        model.__dict__.update(attributes, classes_=self.classes_, n_features_in_=self._width)
        return model

    def _routed_scorer(self) -> Any:
        scorer = get_scorer(self.scoring or "accuracy")
        if self.scoring is None and routing_enabled():
            scorer.set_score_request(sample_weight=True)
        return scorer

    def _scorer(self) -> Any:
        """One that is told all the classes, and which is positive, since a fold may not show it."""
        scorer = check_scoring(LogisticRegression(), self.scoring)
        if not hasattr(scorer, "_score_func"):
            return scorer
        takes, given = inspect.signature(scorer._score_func).parameters, scorer._kwargs
        told: dict[str, Any] = {}
        if "labels" in takes:
            told["labels"] = self.classes_
        if "pos_label" in takes and len(self.classes_) == 2:
            told["pos_label"] = self.classes_.tolist()[1]
        scorer = copy.copy(scorer)
        scorer._kwargs = told | given
        return scorer

    def _choose(self, whole: ClassProblem, paths: Array, scores: Array) -> tuple[float, Any]:
        """Set the coefficients, and give C and the l1 ratio."""
        if self.refit:
            ratio, C = np.unravel_index(scores.sum(axis=0).argmax(), scores.shape[1:])
            self._fit_one(whole, self.Cs_[C], self.l1_ratios_[ratio])
            return float(self.Cs_[C]), self.l1_ratios_.tolist()[ratio]
        ratios, Cs = np.unravel_index(
            scores.reshape(len(scores), -1).argmax(axis=1), scores.shape[1:]
        )
        mean = paths[np.arange(len(paths)), ratios, Cs].mean(axis=0)
        self.coef_ = mean[:, : self._width]
        self.intercept_ = mean[:, -1] if self.fit_intercept else np.zeros(len(mean))
        return float(self.Cs_[Cs].mean()), 0.0 if self.l1_ratios is None else float(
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

    def score(self, X: Any, y: Any, sample_weight: Any = None, **score_params: Any) -> float:
        """By `scoring`, or accuracy."""
        _, extra = self._route("score", sample_weight, score_params)
        if self.scoring is None:
            return super().score(X, y, sample_weight)
        model = self
        if is_dask(X):  # a scorer computes its predictions apart from y, so the order must last
            self._check_dask(X, reset=False)
            lazy = LazySamples.read(X, y, sample_weight, multi_output=False, numeric=False)
            if self._columns is not None:
                raise TypeError("with categories and a scoring, X must be in memory to be scored")
            samples, X = lazy.for_folds()
            model, (y, sample_weight) = self._without_names(), samples.at_hand()
            extra |= (
                {"sample_weight": sample_weight} if extra.get("sample_weight") is not None else {}
            )
        return self._scorer()(model, X, y, **extra)
