"""The curvature of a softmax's rows, from the probabilities that a pass has left for them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from slbfgs._data.table import Table
from slbfgs._kernels.objectives.odds import Undamping, class_curvatures, row_curvatures
from slbfgs._support.types import Array


class Odds:
    """Probabilities times the rows' weights. Damping may have raised those of the labels."""

    def __init__(self, values: Array, table: Table, damping: float, n_threads: int):
        self._values, self._table = values.reshape(table.n_rows, -1), table
        self._damping, self._n_threads = damping, n_threads

    @cached_property
    def _totals(self) -> Array:
        return self._values @ np.ones(self._values.shape[1])

    def _undamping(self) -> Undamping:
        table = self._table
        return Undamping(self._values, table.target, table.weight, self._damping, self._n_threads)

    def undamped(self) -> Array:
        return self._undamping().rows() if self._damping else self._values

    def of_class(self, k: int) -> Array:
        """Each row's curvature along one margin."""
        odds = self._values[:, k]
        return odds * np.maximum(1 - odds / (self._totals + 1e-300), 0)

    def for_sampling(self) -> Array:
        """A curvature for each row. Half of it is shared evenly among the classes, or samples would
        miss the rare ones. That gains 1.5x on yrbss and 1.7x on nlswork."""
        totals = class_curvatures(self._values, self._n_threads)
        shares = totals / (totals.mean() + 1e-300)
        return row_curvatures(self._values, 1 + 1 / (shares + 1e-300), self._n_threads)

    def between_pairs(self, rows: Array | None, factors: Array | float) -> Iterator[Array]:
        """These rows' curvatures for each pair of classes, in the order of an upper triangle."""
        odds = np.ascontiguousarray((self._values if rows is None else self._values[rows]).T)
        factors = factors / (odds.sum(axis=0) + 1e-300)
        for k, own in enumerate(odds * factors):
            yield from (own * other for other in odds[k + 1 :])

    def intercept_hessian(self) -> Array:
        """Undamped, since proofs rest on it."""
        between = self._undamping().products()
        np.fill_diagonal(between, 0)
        return np.diag(between.sum(axis=1)) - between
