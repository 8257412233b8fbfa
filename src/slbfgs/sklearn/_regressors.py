"""Least squares, quantiles, and the Tweedie family."""

from functools import partial
from typing import Any, Self, cast

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import d2_tweedie_score, r2_score

from slbfgs._data.losses import Quantile, Tweedie
from slbfgs._problems.linear.problem import LinearModel
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.types import Array
from slbfgs.sklearn._base import LinearEstimator, l1_share
from slbfgs.sklearn._normal_equations import Products
from slbfgs.sklearn._samples import LazySamples, Samples

# Beyond this size a matrix of products, or its factor, costs more than separate fits.
_LARGEST_PRODUCTS = 3000


class Regressor(RegressorMixin, LinearEstimator):
    def predict(self, X: Any) -> Any:
        return self._predict(X, np.asarray)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2"""
        y, predicted, weights = self._outcomes(X, y, sample_weight)
        return r2_score(y, predicted, sample_weight=weights)


class LeastSquares(MultiOutputMixin, Regressor):
    """One fit for each column of y. `shape` is that of y."""

    positive: bool
    n_iter_: Any
    dual_gap_: Any

    def _suits_products(self, samples: Samples) -> bool:
        return (
            not isinstance(samples, LazySamples) and min(samples.part[0].shape) <= _LARGEST_PRODUCTS
        )

    def _fit_ridge(
        self, samples: Samples, shape: tuple[int, ...], alpha: Any, products: Products | None = None
    ) -> Array:
        """Targets with one penalty share a factorisation. Returns each target's epochs."""
        alphas = _each_target(alpha, shape)
        if (
            products is None
            and len(alphas) > 1
            and not self.positive
            and self._suits_products(samples)
        ):
            products = Products.of(*samples.part, checks.flag("fit_intercept", self.fit_intercept))
        fits: dict[int, Any] = {}
        for value in set(alphas) if products else ():
            coef, intercept, accurate = cast(Products, products).ridge(value, self._limits().tol)
            for k in np.flatnonzero(accurate & (np.array(alphas) == value)).tolist():
                fits[k] = coef[k], intercept[k], 1, np.nan
        for k in set(range(len(alphas))) - set(fits):
            problem = self._target_problem(samples, shape, k)
            fits[k] = self._solve(
                problem._with_penalty(alphas[k] / problem._data.total_weight, 0.0), [k]
            )
        return self._keep([fits[k] for k in range(len(alphas))], shape)[0]

    def _fit_elastic(
        self, samples: Samples, shape: tuple[int, ...], alpha: Any, share: float
    ) -> None:
        fits = [
            self._solve(
                self._target_problem(samples, shape, k)._with_penalty(
                    (1 - share) * own, share * own
                ),
                [k],
            )
            for k, own in enumerate(_each_target(alpha, shape))
        ]
        epochs, gaps = self._keep(fits, shape)
        self.n_iter_, self.dual_gap_ = (
            (int(epochs[0]), float(gaps[0])) if len(fits) == 1 else (epochs.tolist(), gaps)
        )

    def _target_problem(self, samples: Samples, shape: tuple[int, ...], k: int) -> LinearModel:
        column = samples.map(partial(_column, k)) if len(shape) == 2 else samples
        bounds = Bounds(0, np.inf) if checks.flag("positive", self.positive) else None
        return LinearModel(**column.arguments(), fit_intercept=self.fit_intercept, bounds=bounds)

    def _keep(self, fits: list[Any], shape: tuple[int, ...]) -> tuple[Array, Array]:
        coef, intercept, epochs, gaps = map(np.array, zip(*fits, strict=True))
        self.coef_ = coef[0] if len(fits) == 1 else coef
        self.intercept_ = intercept if len(shape) == 2 and self.fit_intercept else intercept[0]
        return epochs, gaps


def _each_target(alpha: Any, shape: tuple[int, ...]) -> list[float]:
    alphas, count = (
        checks.real_array("alpha", alpha).reshape(-1),
        shape[1] if len(shape) == 2 else 1,
    )
    if len(alphas) not in (1, count):
        raise ValueError(f"alpha has {len(alphas)} values, but y has {count} targets")
    return [checks.number("alpha", each) for each in np.broadcast_to(alphas, count).tolist()]


def _column(k: int, y: Any, weight: Array | None) -> tuple[Array, Array | None]:
    return y[:, [k]].toarray() if scipy.sparse.issparse(y) else y[:, k], weight


@public("slbfgs.sklearn")
class Ridge(LeastSquares):
    """As `sklearn.linear_model.Ridge`."""

    alpha: Any
    solver: str

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-8,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
        warm_start: bool = False,
    ):
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        samples = self._read(X, y, sample_weight, multi_output=True, numeric=True)
        self.n_iter_ = self._fit_ridge(samples, samples.target_shape(y), self.alpha)
        self.solver_ = self.solver
        if self.solver == "auto":  # it has no effect, so this is the name that scikit-learn picks
            sparse = scipy.sparse.issparse(X)
            self.solver_ = "lbfgs" if self.positive else "sparse_cg" if sparse else "cholesky"
        return self


@public("slbfgs.sklearn")
class ElasticNet(LeastSquares):
    """As `sklearn.linear_model.ElasticNet`."""

    alpha: Any
    l1_ratio: float

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-8,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ):
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        share = l1_share(self.l1_ratio)
        samples = self._read(X, y, sample_weight, multi_output=True, numeric=True)
        self._fit_elastic(samples, samples.target_shape(y), self.alpha, share)
        return self

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(self.coef_)


@public("slbfgs.sklearn")
class Lasso(ElasticNet):
    """As `sklearn.linear_model.Lasso`."""

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-8,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ):
        self._store(locals())


@public("slbfgs.sklearn")
class QuantileRegressor(Regressor):
    """As `sklearn.linear_model.QuantileRegressor`."""

    quantile: float
    alpha: float

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "auto",
        solver_options: Any = None,
        tol: float = 1e-8,
        max_iter: int = 1000,
        random_state: Any = None,
    ):
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if not 0 < checks.number("quantile", self.quantile, signed=True) < 1:
            raise ValueError(f"quantile must lie strictly between 0 and 1, not {self.quantile}")
        problem = LinearModel(
            **self._read(X, y, sample_weight, numeric=True).arguments(),
            loss=Quantile(self.quantile),
            l1=checks.number("alpha", self.alpha),
            fit_intercept=self.fit_intercept,
        )
        self.coef_, self.intercept_, self.n_iter_, _ = self._solve(problem)
        return self


class Glm(RegressorMixin, LinearEstimator):
    alpha: float
    power: float
    link = "log"

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-8,
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = None,
    ):
        self._store(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = isinstance(self.power, float | int) and self.power >= 1
        return tags

    def _log_link(self) -> bool:
        link = checks.choice("link", self.link, ("auto", "identity", "log"))
        power = Tweedie(self.power).power
        if link == "log" or (link == "auto" and power > 0):
            return True
        if power != 0:
            raise ValueError(
                f'link={link!r} means the identity here, which needs power=0; use link="log"'
            )
        return False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        loss = Tweedie(self.power) if self._log_link() else "squared"
        samples = self._read(X, y, sample_weight, numeric=True)
        l2 = checks.number("alpha", self.alpha)
        problem = LinearModel(
            **samples.arguments(), loss=loss, l2=l2, fit_intercept=self.fit_intercept
        )
        self.coef_, self.intercept_, self.n_iter_, _ = self._solve(problem)
        return self

    def predict(self, X: Any) -> Any:
        return self._predict(X, np.exp if self._log_link() else np.asarray)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D^2, the share of the deviance that is explained."""
        y, predicted, weights = self._outcomes(X, y, sample_weight)
        return d2_tweedie_score(y, predicted, sample_weight=weights, power=self.power)


@public("slbfgs.sklearn")
class PoissonRegressor(Glm):
    """As `sklearn.linear_model.PoissonRegressor`."""

    power = 1.0


@public("slbfgs.sklearn")
class GammaRegressor(Glm):
    """As `sklearn.linear_model.GammaRegressor`."""

    power = 2.0


@public("slbfgs.sklearn")
class TweedieRegressor(Glm):
    """As `sklearn.linear_model.TweedieRegressor`."""

    def __init__(
        self,
        *,
        power: float = 0.0,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        link: str = "auto",
        solver: str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-8,
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = None,
    ):
        self._store(locals())
