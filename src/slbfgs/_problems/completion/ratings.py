"""Observed entries, checked and sorted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from slbfgs._data.matrix import check_sparse
from slbfgs._data.table import target_scale
from slbfgs._support import checks
from slbfgs._support.machine import slabs
from slbfgs._support.types import Array


@dataclass(frozen=True)
class Ratings:
    """Sorted by row, then column. Rows and columns are both "nodes", rows first."""

    rows: Array
    cols: Array
    values: Array
    shape: tuple[int, int]
    mean: float
    unit: float  # 1, unless the values are extreme
    spread: float  # root mean square about `mean`, in that unit
    shares: Array  # of the ratings, for each node

    @classmethod
    def build(
        cls, rows: Array, cols: Array, values: Array, shape: tuple[int, int], center: bool
    ) -> "Ratings":
        unit = target_scale(float(max(values.max(), -values.min())), "ratings")
        mean = float(values.mean()) if center else 0.0
        square, col_counts = 0.0, np.zeros(shape[1])
        for start, stop in slabs(len(values), 0, 2**18 + 4 * shape[1]):
            part = (values[start:stop] - mean) / unit
            square += float(np.einsum("i,i", part, part))
            col_counts += np.bincount(cols[start:stop], minlength=shape[1])
        row_counts = np.diff(np.searchsorted(rows, np.arange(shape[0] + 1, dtype=np.int32)))
        shares = np.concatenate([row_counts, col_counts]) / len(values)
        return cls(rows, cols, values, shape, mean, unit, math.sqrt(square / len(values)), shares)

    @property
    def sides(self) -> tuple[slice, slice]:
        """The rows and the columns, among the nodes."""
        return slice(None, self.shape[0]), slice(self.shape[0], None)


def read_ratings(ratings: Any) -> tuple[Array, Array, Array, tuple[int, int]]:
    shape = None
    if scipy.sparse.issparse(ratings):
        if ratings.ndim != 2:
            raise ValueError(f"ratings must have two dimensions, but has shape {ratings.shape}")
        check_sparse("ratings", ratings)
        entries, shape = ratings.tocoo(copy=False), ratings.shape
        ratings = entries.row, entries.col, entries.data
    if not isinstance(ratings, tuple) or len(ratings) != 3:
        raise TypeError(
            "ratings must be a SciPy sparse matrix or a tuple (rows, cols, values), "
            f"not {type(ratings).__name__}"
        )
    rows, cols = (
        read_ids("the rows of ratings", ratings[0]),
        read_ids("the cols of ratings", ratings[1]),
    )
    values = checks.real_array("the values of ratings", ratings[2])
    if not (rows.ndim == 1 and rows.shape == cols.shape == values.shape):
        raise ValueError(
            "the rows, cols and values of ratings must be vectors of one length, but have shapes "
            f"{rows.shape}, {cols.shape} and {values.shape}"
        )
    if not values.size:
        raise ValueError("ratings is empty")
    if not checks.all_finite(values):
        i = int(np.argmin(np.isfinite(values)))
        raise checks.not_finite(
            "ratings", values[i], f"entry {i} (row {rows[i]}, column {cols[i]})"
        )
    return rows, cols, values, shape or (int(rows.max()) + 1, int(cols.max()) + 1)


def read_ids(name: str, given: Any, limit: int | None = None) -> Array:
    ids = checks.plain_array(name, given)
    if ids.dtype.kind not in "iu":
        numbers = checks.finite(name, checks.real_array(name, given), "entry")
        broken = (numbers != np.floor(numbers)) | (abs(numbers) > 2**62)
        if broken.any():
            entry = int(np.argmax(broken))
            raise ValueError(
                f"{name} must be integer ids, but entry {entry} is {numbers.flat[entry]}"
            )
        ids = numbers.astype(np.int64)
    checks.not_negative(name, ids, "entry")
    if limit is not None and ids.size and ids.max() >= limit:
        raise ValueError(
            f"{name} has the id {ids.max()}, but the ratings have ids 0 to {limit - 1}"
        )
    return ids


def sorted_ratings(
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
