"""Some of X's columns, copied out compactly."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse

from slbfgs._kernels.quadratic.coordinate_descent import SparseColumns
from slbfgs._support.csr import Csr
from slbfgs._support.types import Array, Matrix


class Columns(ABC):
    def __init__(self, X: Matrix, shift: Array | None):
        self._X, self._shift = X, shift
        self.held = np.zeros(0, np.intp)  # X's column in each place
        self.n_entries = 0
        self.entries_read = 0.0  # by a product and its transpose, as a pass counts them

    def hold(self, wanted: Array, likely: Array) -> None:
        """New columns take the places of those not `wanted`. The `likely` ones may come later."""
        new = np.setdiff1d(wanted, self.held, assume_unique=True)
        spare = np.flatnonzero(~np.isin(self.held, wanted))
        if len(spare) > len(new) + len(wanted):
            self.held, new, spare = self.held[:0], wanted, spare[:0]
        spare = spare[: len(new)]
        size = len(self.held) + len(new) - len(spare)
        places = np.r_[spare, len(self.held) : size]
        self.held = np.resize(self.held, size)
        self.held[places] = new
        self._copy(places, likely)

    @abstractmethod
    def _copy(self, places: Array, likely: Array) -> None: ...

    @abstractmethod
    def margins(self, coef: Array) -> Array: ...

    @abstractmethod
    def gradient(self, slope: Array) -> Array: ...

    @abstractmethod
    def products(self, places: Array, curvature: Array) -> tuple[Array, Array]:
        """These rows of the weighted Gram matrix, and these columns' weighted sums."""


class DenseWorkingColumns(Columns):
    _X: Array
    _store = _columns = np.zeros((0, 0))

    def _copy(self, places: Array, likely: Array) -> None:
        size, new = len(self.held), self.held[places]
        if size > len(self._store):
            self._store = np.empty((min(2 * size, self._X.shape[1]), len(self._X)))
            if len(self._columns):
                self._store[: len(self._columns)] = self._columns
        self._columns = self._store[:size]
        self._columns[places] = self._X.take(new, axis=1).T
        if self._shift is not None:
            self._columns[places] -= self._shift[new, None]
        self.n_entries = self._columns.size

    def margins(self, coef: Array) -> Array:
        self.entries_read += self.n_entries / 2
        return coef @ self._columns

    def gradient(self, slope: Array) -> Array:
        self.entries_read += self.n_entries / 2
        return self._columns @ slope

    def products(self, places: Array, curvature: Array) -> tuple[Array, Array]:
        self.entries_read += self.n_entries
        if len(places) == len(self.held):  # a symmetric product is half the work
            scaled = self._columns * np.sqrt(curvature)
            return scaled @ scaled.T, self._columns @ curvature
        weighted = self._columns[places] * curvature
        return weighted @ self._columns.T, weighted.sum(axis=1)


class SparseWorkingColumns(Columns):
    """Copying columns out of rows costs a pass, so the likely ones come along."""

    _X: Csr
    _copied = np.zeros(0, np.intp)

    def _copy(self, places: Array, likely: Array) -> None:
        if not np.isin(self.held[places], self._copied).all():
            self._copied = np.union1d(self.held, likely)
            rows = self._X.to_scipy()[:, self._copied].astype(float, copy=False)
            if self._shift is not None:
                rows.data -= self._shift[self._copied][rows.indices]
            columns = scipy.sparse.csc_array(rows)
            self.kernel, self._sizes = SparseColumns(columns, rows), np.diff(columns.indptr)
            self.entries_read += self._X.nnz
        self.chosen = self._copied.searchsorted(self.held)
        self.n_entries = int(self._sizes[self.chosen].sum())

    def margins(self, coef: Array) -> Array:
        out = np.zeros(self._X.shape[0])
        self.kernel.add_margins(self.chosen, coef, out)
        self.entries_read += self.n_entries / 2
        return out

    def gradient(self, slope: Array) -> Array:
        self.entries_read += self.n_entries / 2
        return self.kernel.gradient(self.chosen, slope)

    def products(self, places: Array, curvature: Array) -> tuple[Array, Array]:
        self.entries_read += self.n_entries
        some = self.chosen[places]
        block = self.kernel.products(some, self.chosen, curvature)
        return block, self.kernel.gradient(some, curvature)
