"""The public description of a low-rank matrix completion problem."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from slbfgs._interface.budget import Budget
from slbfgs._interface.problem import Problem
from slbfgs._problems.completion.objective import CompletionObjective
from slbfgs._problems.completion.ratings import Ratings, read_ids, read_ratings, sorted_ratings
from slbfgs._support import checks
from slbfgs._support.machine import require_memory, slabs
from slbfgs._support.stored import public
from slbfgs._support.types import Array, State


@public("slbfgs")
class Factors(NamedTuple):
    row_factors: Array
    col_factors: Array
    row_bias: Array
    col_bias: Array
    mean: float


@public("slbfgs")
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
        self._rank, self._l2 = checks.integer("rank", rank), checks.number("l2", l2)
        self._biases = checks.flag("biases", biases)
        self._scale_penalty = checks.flag("scale_penalty", scale_penalty)
        self._center = center = checks.flag("center", center)
        rows, cols, values, shape = read_ratings(ratings)
        width = self._rank + self._biases
        self.n_samples, self.n_params = len(values), sum(shape) * width
        require_memory(100 * self.n_params, f"rank={rank} for ratings of shape {shape}")
        if max(shape) >= 2**31:
            raise ValueError(f"ratings has shape {shape}, but ids must be below 2^31")
        self._ratings = Ratings.build(*sorted_ratings(rows, cols, values, shape), shape, center)

    def __getstate__(self) -> State:
        ratings = self._ratings
        entries = ratings.values, (ratings.rows, ratings.cols)
        return {
            "ratings": scipy.sparse.coo_array(entries, shape=ratings.shape),
            "rank": self._rank,
            "l2": self._l2,
            "center": self._center,
            "biases": self._biases,
            "scale_penalty": self._scale_penalty,
        }

    def __repr__(self) -> str:
        rows, cols = self._ratings.shape
        return (
            f"MatrixCompletion({rows:,} x {cols:,}, {self.n_samples:,} ratings, rank={self._rank})"
        )

    def unpack(self, x: Any) -> Factors:
        """(row_factors, col_factors, row_bias, col_bias, mean); biases are zero if not fitted."""
        n_rows, rank = self._ratings.shape[0], self._rank
        table = checks.parameters("x", x, self.n_params).reshape(-1, rank + self._biases)
        factors = table[:, :rank].copy()
        bias = table[:, rank].copy() if self._biases else np.zeros(len(table))
        return Factors(
            factors[:n_rows], factors[n_rows:], bias[:n_rows], bias[n_rows:], self._ratings.mean
        )

    def predict(self, x: Any, rows: Any, cols: Any) -> Array:
        """The model's entries at these positions, which are broadcast against each other."""
        left, right, row_bias, col_bias, mean = self.unpack(x)
        rows, cols = read_ids("rows", rows, len(left)), read_ids("cols", cols, len(right))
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
