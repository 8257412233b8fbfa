"""Least squares with its penalty chosen by cross-validation."""

from typing import Any, Self

import numpy as np
from scipy.optimize import Bounds
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from slbfgs._kernels.threads import blas_limit
from slbfgs._problems.linear.problem import LinearModel
from slbfgs._run.path import solve_path
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.types import Array
from slbfgs.sklearn._base import l1_share
from slbfgs.sklearn._normal_equations import ByColumns, Products
from slbfgs.sklearn._regressors import LeastSquares, Ridge
from slbfgs.sklearn._routing import RoutesMetadata, on_rows, routing_enabled
from slbfgs.sklearn._samples import Folds, LazySamples, Samples


def _penalties(alphas: Any, *, positive: bool) -> Array:
    values = checks.finite("alphas", checks.real_array("alphas", alphas).reshape(-1), "index")
    if not len(values):
        raise ValueError("alphas must hold at least one penalty")
    for k, value in enumerate(values):
        checks.number(f"alphas[{k}]", float(value), positive=positive)
    return values


def _squared_errors(folds: Folds, test: Array, fits: list[tuple[Array, Array]]) -> Array:
    X, weights = folds.X[test], None if folds.weight is None else folds.weight[test]
    errors = []
    for coef, intercept in fits:
        residuals = np.asarray(X @ coef.T, float)
        residuals += intercept
        residuals -= folds.y[test, None]
        errors.append(np.average(np.square(residuals, out=residuals), 0, weights))
    return np.array(errors)


class LassoFamilyCV(RoutesMetadata, LeastSquares):
    eps: float
    alphas: Any
    n_jobs: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    def _fit_best(self, X: Any, y: Any, sample_weight: Any, params: Any, ratios: Any) -> float:
        """Returns the l1 ratio that it chose."""
        splitting, _ = self._route("fit", sample_weight, params)
        folds = Folds(self._read(X, y, sample_weight, numeric=True))
        shares = [l1_share(ratio) for ratio in np.atleast_1d(ratios).tolist()]
        grids = self._grids(folds.samples, shares)
        splits = check_cv(self.cv).split(folds.X, folds.y, **splitting)
        errors = Parallel(self.n_jobs, prefer="threads")(
            delayed(self._fold)(folds, train, test, shares, grids) for train, test in splits
        )
        errors = np.moveaxis(errors, 0, -1)
        ratio, best = np.unravel_index(errors.mean(axis=-1).argmin(), grids.shape)
        self.mse_path_, self.alpha_ = np.squeeze(errors), float(grids[ratio, best])
        by_ratio = len(shares) > 1 and isinstance(self.alphas, int | np.integer)
        self.alphas_ = grids if by_ratio else grids[0]
        self._fit_elastic(folds.samples, folds.y.shape, self.alpha_, shares[ratio])
        return shares[ratio]

    def _grids(self, samples: Samples, shares: list[float]) -> Array:
        if not isinstance(self.alphas, int | np.integer):
            return np.tile(np.sort(_penalties(self.alphas, positive=False))[::-1], (len(shares), 1))
        count, eps = (
            checks.integer("alphas", self.alphas),
            checks.number("eps", self.eps, positive=True),
        )
        if 0 in shares:
            raise ValueError("with l1_ratio=0 no penalty gives all zeros, so give alphas as a list")
        problem = LinearModel(**samples.arguments(), fit_intercept=self.fit_intercept)
        null, stats = np.zeros(problem.n_params), problem._data.stats
        null[self._width :] = (
            stats.scaling.target_shift + stats.scaling.target_scale * stats.null.intercept[0]
        )
        pull = -problem.gradient(null)[: self._width]
        top, least = (pull if self.positive else abs(pull)).max(), np.finfo(float).resolution
        return np.array(
            [
                np.geomspace(top / share, eps * top / share, count)
                if top / share > least
                else np.full(count, least)
                for share in shares
            ]
        )

    def _fold(
        self, folds: Folds, train: Array, test: Array, shares: list[float], grids: Array
    ) -> Array:
        chosen, lower = folds.training(train), 0.0 if self.positive else -np.inf
        if self._suits_products(chosen) and self._width < len(train):
            # Against the general path this gains 10x on 10,000 x 50.
            products = ByColumns(*chosen.part, self.fit_intercept)
            fits = [
                products.lasso_path((1 - r) * grid, r * grid, lower)
                for r, grid in zip(shares, grids, strict=True)
            ]
            return _squared_errors(folds, test, fits)
        bounds = Bounds(0, np.inf) if self.positive else None
        problem = LinearModel(**chosen.arguments(), fit_intercept=self.fit_intercept, bounds=bounds)
        fits = [
            self._path(problem, (1 - r) * grid, r * grid)
            for r, grid in zip(shares, grids, strict=True)
        ]
        with blas_limit(1):  # or its threads would spin on the next fold's cores
            return _squared_errors(folds, test, fits)

    def _path(self, problem: LinearModel, l2: Array, l1: Array) -> tuple[Array, Array]:
        penalties = list(zip(l2.tolist(), l1.tolist(), strict=True))
        results = map(self._checked, solve_path(problem, penalties, self._seed(), self._limits()))
        coef, intercept = zip(*(problem.unpack(result.x) for result in results), strict=True)
        return np.array(coef), np.array(intercept)


@public("slbfgs.sklearn")
class LassoCV(LassoFamilyCV):
    """As `sklearn.linear_model.LassoCV`."""

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-8,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ):
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        self._fit_best(X, y, sample_weight, params, 1.0)
        return self


@public("slbfgs.sklearn")
class ElasticNetCV(LassoFamilyCV):
    """As `sklearn.linear_model.ElasticNetCV`."""

    l1_ratio: Any

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-8,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ):
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        self.l1_ratio_ = self._fit_best(X, y, sample_weight, params, self.l1_ratio)
        return self


class _Given(RegressorMixin, BaseEstimator):
    """Hands a scorer predictions that have been made already."""

    def predict(self, predictions: Array) -> Array:
        return predictions


@public("slbfgs.sklearn")
class RidgeCV(RoutesMetadata, LeastSquares):
    """As `sklearn.linear_model.RidgeCV`: by leave-one-out, unless `cv` is given."""

    alphas: Any
    scoring: Any
    store_cv_results: bool
    alpha_per_target: bool
    alpha_: Any
    best_score_: Any
    positive = False

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
        tol: float = 1e-8,
        max_iter: int | None = None,
        random_state: Any = None,
    ):
        self._store(locals())

    def _routed_scorer(self) -> Any:
        scorer = get_scorer(self.scoring or "r2")
        if self.scoring is None and routing_enabled():
            scorer.set_score_request(sample_weight=True)
        return scorer

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        splitting, scoring = self._route("fit", sample_weight, params)
        alphas = _penalties(self.alphas, positive=self.cv is None)
        samples = self._read(X, y, sample_weight, multi_output=True, numeric=True)
        products = None
        if self.cv is None:
            if isinstance(samples, LazySamples):
                raise ValueError("leave-one-out needs X in memory; with Dask, give cv")
            products = Products.of(*samples.part, self.fit_intercept)
            scores = self._left_out_scores(products, samples.part[1].ndim, alphas, scoring)
        else:
            for name in ("store_cv_results", "alpha_per_target"):
                if getattr(self, name):
                    raise ValueError(f"cv!=None and {name}=True are incompatible")
            folds = Folds(samples)
            splits, samples = check_cv(self.cv).split(folds.X, folds.y, **splitting), folds.samples
            scores = np.mean(
                [self._fold(folds, train, test, alphas, scoring) for train, test in splits], axis=0
            )
        scores = np.where(np.isnan(scores), -np.inf, scores)
        self.alpha_, self.best_score_ = alphas[scores.argmax(axis=0)], scores.max(axis=0)
        self.n_iter_ = self._fit_ridge(samples, samples.target_shape(y), self.alpha_, products)
        self.n_iter_ = max(int(self.n_iter_.max()), 1)
        return self

    def _left_out_scores(
        self, products: Products, ndim: int, alphas: Array, metadata: Any
    ) -> Array:
        Y, scores, stored = products.Y, [], []
        if len(Y) < 2:
            raise ValueError("leave-one-out needs two rows, but X has 1 sample")
        groups: list[Any] = [slice(None) if ndim == 2 else 0]
        apart = checks.flag("alpha_per_target", self.alpha_per_target) and Y.shape[1] > 1
        groups = list(range(Y.shape[1])) if apart else groups
        metadata = on_rows(metadata, np.arange(len(Y)), len(Y))
        for residuals in products.left_out(alphas):
            if self.scoring is None:
                table = products.weight[:, None] * residuals**2
                scores.append([-table[:, group].mean() for group in groups])
            else:
                table, scorer = Y - residuals, self._routed_scorer()
                scores.append(
                    [scorer(_Given(), table[:, each], Y[:, each], **metadata) for each in groups]
                )
            if self.store_cv_results:
                stored.append(table if ndim == 2 else table[:, 0])
        if stored:
            self.cv_results_ = np.stack(stored, axis=-1)
        return np.array(scores) if apart else np.array(scores)[:, 0]

    def _fold(
        self, folds: Folds, train: Array, test: Array, alphas: Array, metadata: Any
    ) -> list[float]:
        chosen, held_out = folds.training(train), (folds.X[test], folds.y[test])
        products = (
            Products.of(*chosen.part, self.fit_intercept) if self._suits_products(chosen) else None
        )
        own, scorer, scores = self.get_params(deep=False), self._routed_scorer(), []
        for alpha in alphas:
            model = Ridge(float(alpha))
            model.set_params(**{name: own[name] for name in model.get_params() if name in own})
            model.n_features_in_ = self._width
            model._fit_ridge(chosen, folds.y.shape, alpha, products)
            scores.append(scorer(model, *held_out, **on_rows(metadata, test, len(folds.y))))
        return scores
