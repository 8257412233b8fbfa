"""Some of X's columns, copied out compactly."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.matrix import plain
from slbfgs._kernels.quadratic.column_products import ColumnProducts
from slbfgs._kernels.quadratic.sparse_columns import SparseColumns
from slbfgs._support.coded import Coded
from slbfgs._support.csr import row_spans
from slbfgs._support.types import Array

# Of a dense X's columns: copying the first share out, one entry a cache line, takes a quarter
# of a pass; the second may be kept.
_MOST_COPIED, _MOST_KEPT = 1 / 100, 1 / 20


class Columns(ABC):
    def __init__(self, term: InMemoryTerm):
        self._term, self._width = term, term.table.X.shape[1]
        self.held = np.zeros(0, np.intp)  # X's column in each place
        self.n_entries = 0
        self.entries_read = 0.0  # by a product and its transpose, as a pass counts them

    def hold(self, wanted: Array, likely: Callable[[], Array]) -> None:
        """New columns take the places of those not `wanted`. The `likely` ones may come later."""
        marks = np.zeros(self._width, bool)
        marks[wanted] = True
        spare = np.flatnonzero(~marks[self.held])
        marks[self.held] = False
        new = wanted[marks[wanted]]
        if len(spare) > len(new) + len(wanted):
            self.held, new, spare = self.held[:0], wanted, spare[:0]
        if not len(new):
            return
        spare, old = spare[: len(new)], len(self.held)
        self.held = np.concatenate([self.held, new[len(spare) :]])
        self.held[spare] = new[: len(spare)]
        self._copy(np.concatenate([spare, np.arange(old, len(self.held))]), likely)

    @abstractmethod
    def _copy(self, places: Array, likely: Callable[[], Array]) -> None: ...

    @abstractmethod
    def gradient_of(self, columns: Array, slope: Array) -> Array | None:
        """For any of X's columns, unless a pass over all of them would do as well."""

    @abstractmethod
    def margins(self, coef: Array) -> Array: ...

    @abstractmethod
    def gradient(self, slope: Array) -> Array: ...

    @abstractmethod
    def products(self, places: Array, curvature: Array) -> tuple[Array, Array]:
        """These rows of the weighted Gram matrix, and these columns' weighted sums."""


class DenseWorkingColumns(Columns):
    def __init__(self, term: InMemoryTerm):
        super().__init__(term)
        self._X: Array = plain(term.table.X)
        self._shift = term.shift
        self._store = self._columns = self._nearby = np.zeros((0, 0))
        self._places, self._n_nearby = np.full(self._width, -1), 0  # of X's columns in `_nearby`

    def _copy(self, places: Array, likely: Callable[[], Array]) -> None:
        size, new = len(self.held), self.held[places]
        if size > len(self._store):
            self._store = np.empty((min(2 * size, self._X.shape[1]), len(self._X)))
            if len(self._columns):
                self._store[: len(self._columns)] = self._columns
        self._columns = self._store[:size]
        self._columns[places] = self._read(new)
        self.n_entries = self._columns.size

    def gradient_of(self, columns: Array, slope: Array) -> Array | None:
        (n_rows, width), new = self._X.shape, columns[self._places[columns] < 0]
        if len(new) > _MOST_COPIED * width or len(columns) > _MOST_KEPT * width:
            return None
        if self._n_nearby + len(new) > len(self._nearby):
            self._nearby = np.empty((int(_MOST_KEPT * width), n_rows))
            self._places[:], self._n_nearby, new = -1, 0, columns
        if len(new):
            self._places[new] = np.arange(self._n_nearby, self._n_nearby + len(new))
            self._nearby[self._places[new]] = self._read(new)
            self._n_nearby += len(new)
        self.entries_read += self._n_nearby * n_rows / 2
        return (self._nearby[: self._n_nearby] @ slope)[self._places[columns]]

    def _read(self, columns: Array) -> Array:
        some = self._X.take(columns, axis=1)
        return (some if self._shift is None else some - self._shift[columns]).T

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
    """Copying columns out of rows costs a sweep, so the likely ones come along."""

    def __init__(self, term: InMemoryTerm):
        super().__init__(term)
        X = term.table.X
        whole, *spans = row_spans(plain(X) if isinstance(X, Coded) else X)
        starts, stops = (side.astype(np.int64, copy=False) for side in spans)
        self.kernel = SparseColumns(whole, starts, stops, term.shift, term.n_threads)
        self._products: ColumnProducts | None = None

    def _copy(self, places: Array, likely: Callable[[], Array]) -> None:
        if not self.kernel.copied[self.held].all():
            wanted = np.zeros(self._width, bool)
            wanted[self.held] = wanted[likely()] = True
            self._products = None
            self.kernel.copy(wanted)
            self.entries_read += self.kernel.sizes.sum()
        self.n_entries = int(self.kernel.sizes[self.held].sum())

    def gradient_of(self, columns: Array, slope: Array) -> Array | None:
        if not self.kernel.copied[columns].all():
            return None
        self.entries_read += self.kernel.sizes[columns].sum() / 2
        return self.kernel.gradient(columns, slope)

    def margins(self, coef: Array) -> Array:
        self.entries_read += self.n_entries / 2
        return self.kernel.margins(self.held, coef)

    def gradient(self, slope: Array) -> Array:
        self.entries_read += self.n_entries / 2
        return self.kernel.gradient(self.held, slope)

    def products(self, places: Array, curvature: Array) -> tuple[Array, Array]:
        self.entries_read += self.n_entries
        some = self.held[places]
        if 4 * self.kernel.sizes[some].sum() > self.n_entries:  # the whole is symmetric
            gram = self._term.gram_of_some(curvature, self.held)[places]
            return gram[:, :-1], gram[:, -1]
        self._products = self._products or ColumnProducts(self.kernel)
        return self._products(some, self.held, curvature), self.kernel.gradient(some, curvature)
