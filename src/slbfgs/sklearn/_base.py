"""What all the estimators share: input, the solve, and the linear predictor."""

import copy
import warnings
from functools import partial
from typing import Any, Self, cast

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning as SklearnWarning
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from slbfgs._data.frames.columns import (
    column_names,
    frame_values,
    has_mixed_numbers,
    has_sparse_columns,
)
from slbfgs._data.frames.schema import Schema, has_categories
from slbfgs._data.matrix import as_operand, check_sparse
from slbfgs._interface.ending import Status
from slbfgs._methods.options import Options
from slbfgs._problems.linear.problem import LinearModel, is_dask, linear_margins
from slbfgs._run.limits import Limits
from slbfgs._run.result import ConvergenceWarning, Result
from slbfgs._run.run import Run
from slbfgs._support import checks
from slbfgs._support.types import Array
from slbfgs.sklearn._samples import LazySamples, Part, Samples, checked_weights


class EstimatorConvergenceWarning(ConvergenceWarning, SklearnWarning):
    """Caught by a filter for either library's warning."""


class LinearEstimator(BaseEstimator):
    coef_: Array
    intercept_: Any
    fit_intercept: bool
    tol: float
    max_iter: int | None
    random_state: Any
    _columns: dict[str, Any] | None = None  # a Schema's fields, if X was a frame with categories

    @property
    def feature_names_(self) -> Array:
        """One a coefficient: "distance", "carrier[UA]"."""
        if self._columns is not None:
            return np.array(Schema(**self._columns).feature_names, object)
        names = [f"x{j}" for j in range(self.n_features_in_)]
        return getattr(self, "feature_names_in_", np.array(names, object))

    @property
    def _width(self) -> int:
        return self.n_features_in_ if self._columns is None else len(self.feature_names_)

    def _store(self, parameters: dict[str, Any]) -> None:
        """Keep the constructor's arguments, given as its locals(), under their own names."""
        for name, value in parameters.items():
            if name != "self":
                setattr(self, name, value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        *,
        multi_output: bool = False,
        numeric: bool = False,
    ) -> Samples:
        """LinearModel checks the values of X, in the pass that it makes anyway."""
        self.__dict__.pop("_columns", None)
        if is_dask(X):
            self._check_dask(X, reset=True)
            lazy = LazySamples.read(X, y, sample_weight, multi_output=multi_output, numeric=numeric)
            if has_categories(X):
                lazy, schema = lazy.coded(X)
                self._columns = schema.fields()
            return lazy
        options = {"multi_output": multi_output, "y_numeric": numeric}
        if has_categories(X):
            validate_data(self, X, reset=True, skip_check_array=True)
            y = check_X_y(np.empty((X.shape[0], 1), bool), y, **options)[1]
            schema, X = Schema.learn(X, checked_weights(sample_weight, y.shape[0]), False)
            self._columns = schema.fields()
        else:
            X, y = self._validate(X, y, reset=True, ensure_all_finite=False, **options)
        weights = checked_weights(sample_weight, y.shape[0])
        if weights is not None and not weights.any():
            raise ValueError("sample_weight must have at least one weight that is not zero")
        return Samples((X, y, weights))

    def _validate(self, X: Any, *y: Any, reset: bool, **options: Any) -> Any:
        """What scikit-learn's own conversion would make dense, copy twice, unmask or crash on is
        seen to first.
        """
        for name, values in zip("Xy", (X, *y), strict=False):
            if isinstance(values, np.ma.MaskedArray):
                checks.plain_array(name, values)
        if scipy.sparse.issparse(X) and X.ndim == 2 and not reset:
            check_sparse("X", X)
        if not (has_sparse_columns(X) or (reset and has_mixed_numbers(X))):
            formats = True if reset else ("csr", "csc")
            return validate_data(self, X, *y, reset=reset, accept_sparse=formats, **options)
        validate_data(self, X, reset=reset, skip_check_array=True)
        matrix = frame_values(X, list(X.columns))
        return (check_X_y if y else check_array)(matrix, *y, accept_sparse=True, **options)

    def _check_dask(self, X: Any, *, reset: bool) -> None:
        if self._columns is not None:  # each block's columns are matched by name
            return
        names = column_names(X)
        stand_in = np.empty((0, X.shape[1])) if names is None else X._meta
        validate_data(self, stand_in, reset=reset, skip_check_array=True)

    def _seed(self) -> Any:
        """Without a random_state a fit is repeatable, as with scikit-learn's default solvers."""
        if isinstance(self.random_state, np.random.RandomState):
            return self.random_state.randint(2**31)
        return 0 if self.random_state is None else self.random_state

    def _solve(
        self, problem: LinearModel, rows: Any = slice(1), callback: Any = None
    ) -> tuple[Array, Any, int, float]:
        """Coefficients, intercept, epochs and gap bound. `rows` picks those of a warm start."""
        progress = bool(getattr(self, "verbose", 0))
        run = Run(
            problem,
            Options(),
            self._limits(),
            rng=self._seed(),
            progress=progress,
            callback=callback,
        )
        result = self._checked(run.solve(self._warm_start(problem, rows)))
        bound = np.nan if result.gap_bound is None else result.gap_bound
        return *problem.unpack(result.x), result.nit, bound

    def _limits(self) -> Limits:
        epochs = checks.integer("max_iter", 1000 if self.max_iter is None else self.max_iter, 0)
        return Limits.check(tol=self.tol, max_passes=np.inf, max_epochs=epochs)

    def _checked(self, result: Result) -> Result:
        if result.status not in (Status.CONVERGED, Status.STOPPED):
            message = f"{type(self).__name__}: {result.message}"
            warnings.warn(message, EstimatorConvergenceWarning, stacklevel=4)
        return result

    def _warm_start(self, problem: LinearModel, rows: Any) -> Array | None:
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return None
        table = np.atleast_2d(dense(self.coef_))
        if self.fit_intercept:
            table = np.column_stack([table, np.broadcast_to(self.intercept_, len(table))])
        if not isinstance(rows, slice) and max(rows) >= len(table):
            return None
        x0 = table[rows].T.reshape(-1)
        return x0 if len(x0) == problem.n_params and checks.all_finite(x0) else None

    def _without_names(self) -> Self:
        """A copy that takes plain blocks, for a frame whose names have been checked."""
        model = copy.copy(self)
        model.__dict__.pop("feature_names_in_", None)
        return model

    def _outcomes(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
        """y, the predictions and the weights in memory; from Dask, in one computation."""
        if not is_dask(X):
            return y, cast(Any, self).predict(X), sample_weight
        check_is_fitted(self, "coef_")
        self._check_dask(X, reset=False)
        samples = LazySamples.read(X, y, sample_weight, multi_output=True, numeric=False)
        parts = filter(None, samples.gather(partial(_block_outcomes, self._without_names())))
        y, predicted, weights = zip(*parts, strict=True)
        return (
            np.concatenate(y),
            np.concatenate(predicted),
            None if sample_weight is None else np.concatenate(weights),
        )

    def _predict(self, X: Any, finish: Any) -> Any:
        """finish(margins); lazily, block by block, for Dask input."""
        check_is_fitted(self, "coef_")
        coef, intercept = self.coef_, self.intercept_
        schema = None if self._columns is None else Schema(**self._columns)

        def of_block(block: Any) -> Array:
            if schema is not None:
                return finish(linear_margins(schema, dense(coef), intercept, block, None))
            return finish(safe_sparse_dot(as_operand(block), coef.T, dense_output=True) + intercept)

        if not is_dask(X):
            if schema is not None:
                return of_block(X)
            return finish(
                safe_sparse_dot(self._validate(X, reset=False), coef.T, dense_output=True)
                + intercept
            )
        self._check_dask(X, reset=False)
        empty = finish(np.empty((0, *coef.shape[:-1])))
        if schema is not None:
            X = X[schema.names] if hasattr(X, "to_dask_array") else X
        with warnings.catch_warnings():  # nullable columns become objects, which is what is wanted
            warnings.filterwarnings("ignore", "Dask currently has limited support")
            array = (X.to_dask_array() if hasattr(X, "to_dask_array") else X).rechunk({1: -1})
        if empty.ndim == 1:
            return array.map_blocks(of_block, drop_axis=1, meta=empty, dtype=empty.dtype)
        chunks = (array.chunks[0], empty.shape[1:])
        return array.map_blocks(of_block, chunks=chunks, meta=empty, dtype=empty.dtype)


def _block_outcomes(model: Any, X: Any, y: Array, weight: Array | None) -> Part | None:
    if not len(y):
        return None
    return y, model.predict(X if model._columns else as_operand(X)), weight


def dense(table: Any) -> Array:
    return table.toarray() if scipy.sparse.issparse(table) else table


def l1_share(l1_ratio: Any) -> float:
    if checks.number("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, not {l1_ratio}")
    return float(l1_ratio)
