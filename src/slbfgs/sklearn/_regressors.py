"""Least squares, and the Tweedie family."""

from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import d2_tweedie_score, r2_score

from slbfgs._data.losses import Tweedie
from slbfgs._problems.linear.problem import LinearModel, is_dask
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.types import Array
from slbfgs.sklearn._base import LinearEstimator, l1_share


class LeastSquares(MultiOutputMixin, RegressorMixin, LinearEstimator):
    """One fit for each column of y."""

    alpha: Any
    positive: bool

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, penalties: Any
    ) -> tuple[list[int], list[float]]:
        """Returns each target's epochs and gap bound. `penalties(alpha, problem)` is (l2, l1)."""
        samples = self._read(X, y, sample_weight, multi_output=True, numeric=True)
        shape = np.shape(y) if is_dask(X) else samples.part[1].shape
        bounds = Bounds(0, np.inf) if checks.flag("positive", self.positive) else None
        columns = [samples]
        if len(shape) == 2:
            columns = [samples.map(partial(_column, k)) for k in range(shape[1])]
        alphas = checks.real_array("alpha", self.alpha).reshape(-1)
        if len(alphas) not in (1, len(columns)):
            raise ValueError(f"alpha has {len(alphas)} values, but y has {len(columns)} targets")
        fits = []
        for k, (column, alpha) in enumerate(
            zip(columns, np.broadcast_to(alphas, len(columns)), strict=True)
        ):
            problem = LinearModel(
                **column.arguments(), fit_intercept=self.fit_intercept, bounds=bounds
            )
            fits.append(
                self._solve(
                    problem._with_penalty(*penalties(checks.number("alpha", alpha), problem)), [k]
                )
            )
        coef, intercept, epochs, gaps = map(np.array, zip(*fits, strict=True))
        self.coef_ = coef[0] if len(columns) == 1 else coef
        self.intercept_ = intercept if len(shape) == 2 and self.fit_intercept else intercept[0]
        return epochs.tolist(), gaps.tolist()

    def predict(self, X: Any) -> Any:
        return self._predict(X, np.asarray)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2"""
        y, predicted, weights = self._outcomes(X, y, sample_weight)
        return r2_score(y, predicted, sample_weight=weights)


def _column(k: int, y: Any, weight: Array | None) -> tuple[Array, Array | None]:
    return y[:, [k]].toarray() if scipy.sparse.issparse(y) else y[:, k], weight


@public("slbfgs.sklearn")
class Ridge(LeastSquares):
    """As `sklearn.linear_model.Ridge`."""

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
        epochs, _ = self._fit(
            X, y, sample_weight, lambda alpha, problem: (alpha / problem._data.total_weight, 0.0)
        )
        self.n_iter_, self.solver_ = np.array(epochs), self.solver
        if self.solver == "auto":  # it has no effect, so this is the name that scikit-learn picks
            sparse = scipy.sparse.issparse(X)
            self.solver_ = "lbfgs" if self.positive else "sparse_cg" if sparse else "cholesky"
        return self


@public("slbfgs.sklearn")
class ElasticNet(LeastSquares):
    """As `sklearn.linear_model.ElasticNet`."""

    l1_ratio: float
    n_iter_: Any
    dual_gap_: Any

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
        epochs, gaps = self._fit(
            X, y, sample_weight, lambda alpha, _: ((1 - share) * alpha, share * alpha)
        )
        self.n_iter_, self.dual_gap_ = (
            (epochs[0], gaps[0]) if len(epochs) == 1 else (epochs, np.array(gaps))
        )
        return self

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(self.coef_)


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
