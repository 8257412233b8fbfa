"""What all the estimators share: input, the solve, and the linear predictor."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning as SklearnWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from slbfgs._data.matrix import as_matrix, check_sparse, column_names
from slbfgs._methods.options import Options
from slbfgs._problems.linear.problem import LinearModel, is_dask
from slbfgs._run.limits import Limits
from slbfgs._run.result import ConvergenceWarning, Result
from slbfgs._run.run import Run
from slbfgs._support import checks
from slbfgs._support.types import Array


class EstimatorConvergenceWarning(ConvergenceWarning, SklearnWarning):
    """Caught by a filter for either library's warning."""


class LinearEstimator(BaseEstimator):
    coef_: Array
    intercept_: Any
    fit_intercept: bool
    tol: float
    max_iter: int | None
    random_state: Any

    def _store(self, parameters: dict[str, Any]) -> None:
        """Keep the constructor's arguments, given as its locals(), under their own names."""
        for name, value in parameters.items():
            if name != "self":
                setattr(self, name, value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, y: Any, sample_weight: Any, **validation: Any) -> tuple[Any, Any, Any]:
        """LinearModel checks the values of X and the weights, in the pass that it makes anyway."""
        if is_dask(X):
            self._check_dask(X, reset=True)
            return X, lazy_array(y), lazy_array(sample_weight)
        X, y = validate_data(self, X, y, accept_sparse=True, ensure_all_finite=False, **validation)
        if sample_weight is not None:
            weights = checks.real_array("sample_weight", sample_weight)
            weights = np.full(len(y), weights) if weights.ndim == 0 else weights
            if weights.shape != y.shape[:1]:
                raise ValueError(
                    f"sample_weight must have shape {y.shape[:1]}, not {weights.shape}"
                )
            if not weights.any():
                raise ValueError("sample_weight must have at least one weight that is not zero")
            sample_weight = weights
        return X, y, sample_weight

    def _check_dask(self, X: Any, *, reset: bool) -> None:
        names = column_names(X)
        stand_in = np.empty((0, X.shape[1])) if names is None else X._meta
        validate_data(self, stand_in, reset=reset, skip_check_array=True)

    def _seed(self) -> Any:
        """Without a random_state a fit is repeatable, as with scikit-learn's default solvers."""
        if isinstance(self.random_state, np.random.RandomState):
            return self.random_state.randint(2**31)
        return 0 if self.random_state is None else self.random_state

    def _solve(
        self, problem: LinearModel, target: int | slice = 0
    ) -> tuple[Array, Any, int, float]:
        """Coefficients, intercept, epochs and gap bound. `target` picks rows of a warm start."""
        progress = bool(getattr(self, "verbose", 0))
        run = Run(problem, Options(), self._limits(), rng=self._seed(), progress=progress)
        result = self._checked(run.solve(self._warm_start(problem, target)))
        return (
            *problem.unpack(result.x),
            result.nit,
            np.nan if result.gap_bound is None else result.gap_bound,
        )

    def _limits(self) -> Limits:
        epochs = checks.integer("max_iter", 1000 if self.max_iter is None else self.max_iter, 0)
        return Limits.check(tol=self.tol, max_passes=np.inf, max_epochs=epochs)

    def _checked(self, result: Result) -> Result:
        if not result.success:
            message = f"{type(self).__name__}: {result.message}"
            warnings.warn(message, EstimatorConvergenceWarning, stacklevel=4)
        return result

    def _warm_start(self, problem: LinearModel, target: int | slice) -> Array | None:
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return None
        table = np.atleast_2d(self.coef_)
        if self.fit_intercept:
            table = np.column_stack([table, np.broadcast_to(self.intercept_, len(table))])
        x0 = (table[target : target + 1] if isinstance(target, int) else table).T.reshape(-1)
        return x0 if len(x0) == problem.n_params else None

    def _predict(self, X: Any, finish: Any) -> Any:
        """finish(margins); lazily, block by block, for Dask input."""
        check_is_fitted(self, "coef_")
        coef, intercept = self.coef_, self.intercept_
        if not is_dask(X):
            if hasattr(X, "indptr"):
                check_sparse("X", X)
            X = validate_data(self, X, accept_sparse=("csr", "csc"), reset=False)
            return finish(X @ coef.T + intercept)
        self._check_dask(X, reset=False)

        def of_block(block: Any) -> Array:
            if hasattr(block, "columns") or getattr(block, "dtype", None) == np.dtype(object):
                block = as_matrix(block) if len(block) else np.empty(block.shape)
            return finish(block @ coef.T + intercept)

        empty = of_block(np.empty((0, coef.shape[-1])))
        array = lazy_array(X).rechunk({1: -1})
        if empty.ndim == 1:
            return array.map_blocks(of_block, drop_axis=1, meta=empty, dtype=empty.dtype)
        chunks = (array.chunks[0], empty.shape[1:])
        return array.map_blocks(of_block, chunks=chunks, meta=empty, dtype=empty.dtype)


def lazy_array(values: Any) -> Any:
    if hasattr(values, "to_dask_array"):
        with warnings.catch_warnings():  # text labels become objects, which is what is wanted
            warnings.filterwarnings("ignore", "Dask currently has limited support")
            return values.to_dask_array()
    return values if values is None or is_dask(values) else np.asarray(values)


def l1_share(l1_ratio: Any) -> float:
    if checks.number("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, not {l1_ratio}")
    return float(l1_ratio)
