"""The public description of a low-rank matrix completion problem."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from . import _checks, _storage
from ._budget import Budget
from ._completion_objective import CompletionObjective, Ratings
from ._machine import require_memory
from ._objective import Problem
from ._table import slabs
from ._typing import Array, State


class Factors(NamedTuple):
    row_factors: Array
    col_factors: Array
    row_bias: Array
    col_bias: Array
    mean: float


class MatrixCompletion(Problem):
    """mean of (mean + b_u + c_v + L_u.R_v - M_uv)^2 / 2 + l2/2 (|L|^2 + |R|^2 + |b|^2 + |c|^2)

    Parameters
    ----------
    ratings : sparse matrix, or a tuple (rows, cols, values)
        A stored zero is an observation. A pair may be rated only once.
    rank : int
    l2 : float
    center : bool
        Whether `mean` is the mean rating, or zero.
    biases : bool
        Whether to fit b and c.
    scale_penalty : bool
        Multiply each row's and column's penalty by its share of the ratings.
    """

    def __init__(
        self,
        ratings: Any,
        *,
        rank: int,
        l2: float = 0.0,
        center: bool = True,
        biases: bool = False,
        scale_penalty: bool = False,
    ):
        self._rank, self._l2 = _checks.integer("rank", rank), _checks.number("l2", l2)
        self._biases = _checks.flag("biases", biases)
        self._scale_penalty = _checks.flag("scale_penalty", scale_penalty)
        center = _checks.flag("center", center)
        rows, cols, values, shape = _read(ratings)
        width = self._rank + self._biases
        self.n_samples, self.n_params = len(values), sum(shape) * width
        require_memory(100 * self.n_params, f"rank={rank} for ratings of shape {shape}")
        if max(shape) >= 2**31:
            raise ValueError(f"ratings has shape {shape}, but ids must be below 2^31")
        self._ratings = Ratings.build(*_sorted(rows, cols, values, shape), shape, center)

    def __repr__(self) -> str:
        rows, cols = self._ratings.shape
        return (
            f"MatrixCompletion({rows:,} x {cols:,}, {self.n_samples:,} ratings, rank={self._rank})"
        )

    def unpack(self, x: Any) -> Factors:
        """(row_factors, col_factors, row_bias, col_bias, mean); biases are zero if not fitted."""
        n_rows, rank = self._ratings.shape[0], self._rank
        table = _checks.parameters("x", x, self.n_params).reshape(-1, rank + self._biases)
        factors = table[:, :rank].copy()
        bias = table[:, rank].copy() if self._biases else np.zeros(len(table))
        return Factors(
            factors[:n_rows], factors[n_rows:], bias[:n_rows], bias[n_rows:], self._ratings.mean
        )

    def predict(self, x: Any, rows: Any, cols: Any) -> Array:
        """The model's entries at these positions, which are broadcast against each other."""
        left, right, row_bias, col_bias, mean = self.unpack(x)
        rows, cols = _ids("rows", rows, len(left)), _ids("cols", cols, len(right))
        try:
            rows, cols = np.broadcast_arrays(rows, cols)
        except ValueError:
            raise ValueError(f"rows has shape {rows.shape}, but cols has {cols.shape}") from None
        shape, rows, cols = rows.shape, rows.reshape(-1), cols.reshape(-1)
        entries = mean + row_bias[rows] + col_bias[cols]
        for start, stop in slabs(len(rows), self._rank, 2**20):
            part = slice(start, stop)
            entries[part] += np.einsum("ik,ik->i", left[rows[part]], right[cols[part]])
        return entries.reshape(shape)[()]

    def _open(
        self, n_threads: int, budget: Budget, *, published: bool = False
    ) -> CompletionObjective:
        shares = self._ratings.shares
        l2 = self._l2 * (shares if self._scale_penalty else np.ones_like(shares))
        return CompletionObjective(
            self._ratings, self._rank, self._biases, l2, n_threads, budget, published
        )

    def _fingerprint(self) -> State:
        ratings = self._ratings
        return {
            "shape": np.array(ratings.shape),
            "ratings": np.array([ratings.mean, ratings.spread]),
            "positions": ratings.shares,
            "rank": self._rank,
            "l2": self._l2,
            "biases": self._biases,
            "scale_penalty": self._scale_penalty,
        }


def _read(ratings: Any) -> tuple[Array, Array, Array, tuple[int, int]]:
    shape = None
    if scipy.sparse.issparse(ratings):
        if ratings.ndim != 2:
            raise ValueError(f"ratings must have two dimensions, but has shape {ratings.shape}")
        _storage.check_sparse("ratings", ratings)
        entries, shape = ratings.tocoo(copy=False), ratings.shape
        ratings = entries.row, entries.col, entries.data
    if not isinstance(ratings, tuple) or len(ratings) != 3:
        raise TypeError(
            "ratings must be a SciPy sparse matrix or a tuple (rows, cols, values), "
            f"not {type(ratings).__name__}"
        )
    rows, cols = _ids("the rows of ratings", ratings[0]), _ids("the cols of ratings", ratings[1])
    values = _checks.real_array("the values of ratings", ratings[2])
    if not (rows.ndim == 1 and rows.shape == cols.shape == values.shape):
        raise ValueError(
            "the rows, cols and values of ratings must be vectors of one length, but have shapes "
            f"{rows.shape}, {cols.shape} and {values.shape}"
        )
    if not values.size:
        raise ValueError("ratings is empty")
    if not _checks.all_finite(values):
        i = int(np.argmin(np.isfinite(values)))
        raise _checks.not_finite(
            "ratings", values[i], f"entry {i} (row {rows[i]}, column {cols[i]})"
        )
    return rows, cols, values, shape or (int(rows.max()) + 1, int(cols.max()) + 1)


def _ids(name: str, given: Any, limit: int | None = None) -> Array:
    ids = _checks.plain_array(name, given)
    if ids.dtype.kind not in "iu":
        numbers = _checks.finite(name, _checks.real_array(name, given), "entry")
        broken = (numbers != np.floor(numbers)) | (abs(numbers) > 2**62)
        if broken.any():
            entry = int(np.argmax(broken))
            raise ValueError(
                f"{name} must be integer ids, but entry {entry} is {numbers.flat[entry]}"
            )
        ids = numbers.astype(np.int64)
    _checks.not_negative(name, ids, "entry")
    if limit is not None and ids.size and ids.max() >= limit:
        raise ValueError(
            f"{name} has the id {ids.max()}, but the ratings have ids 0 to {limit - 1}"
        )
    return ids


def _sorted(
    rows: Array, cols: Array, values: Array, shape: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """By row, then column; in place if they already are."""
    rows, cols = (np.require(ids, np.int32, ["C", "A"]) for ids in (rows, cols))
    if ((rows[1:] > rows[:-1]) | ((rows[1:] == rows[:-1]) & (cols[1:] > cols[:-1]))).all():
        return rows, cols, values
    matrix = scipy.sparse.coo_array((values, (rows, cols)), shape=shape).tocsr()
    if matrix.nnz < len(values):
        pairs = np.sort(rows.astype(np.int64) * shape[1] + cols)
        row, col = divmod(int(pairs[np.argmax(pairs[1:] == pairs[:-1])]), shape[1])
        raise ValueError(
            f"ratings repeats the pair (row {row}, column {col}); keep one, or their mean"
        )
    rows = np.repeat(np.arange(shape[0], dtype=np.int32), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.int32, copy=False), matrix.data
