"""Some of X's columns, copied out compactly."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.matrix import kernel_rows, n_entries, plain
from slbfgs._kernels.quadratic import dense_columns
from slbfgs._kernels.quadratic.column_products import ColumnProducts
from slbfgs._kernels.quadratic.sparse_columns import SparseColumns
from slbfgs._support.csr import ChosenRows, Csr, row_spans
from slbfgs._support.types import Array, Matrix

# Of a dense X's columns: copying the first share out, one entry a cache line, takes a quarter
# of a pass; the second may be kept.
_MOST_COPIED, _MOST_KEPT = 1 / 100, 1 / 20


class Columns(ABC):
    def __init__(self, term: InMemoryTerm):
        self._term, self._width = term, term.table.X.shape[1]
        self.held = np.zeros(0, np.intp)  # X's column in each place
        self.is_held = np.zeros(self._width, bool)
        self.n_entries, self.gram_cost = 0, 0.0  # the second as `Costs` counts
        self.pass_entries = n_entries(term.table.X)
        self.entries_read = 0.0  # by a product and its transpose, as a pass counts them

    def rows_read(self) -> int:
        """Since the last call, as a budget counts them."""
        entries, self.entries_read = self.entries_read, 0
        return math.ceil(entries / self.pass_entries * self._term.n_rows) if entries else 0

    def hold(self, wanted: Array, likely: Callable[[], Array], most: float = math.inf) -> None:
        """New columns take the places of those not `wanted`, and others stay unless they are many
        or would exceed the `most`. The `likely` ones may come later."""
        new, spare = wanted[~self.is_held[wanted]], self.held[:0]
        kept = len(wanted) - len(new)
        if len(self.held) - kept > len(new) + len(wanted) or len(wanted) <= most < len(self.held):
            self.is_held[self.held] = False
            self.held, new = self.held[:0], wanted
        elif not len(new):
            return
        else:
            self.is_held[wanted] = False
            spare = self.is_held[self.held].nonzero()[0][: len(new)]
            self.is_held[self.held[spare]] = False
        old, self.is_held[wanted] = len(self.held), True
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
        self._rows, self._threads = kernel_rows(term.table.X, term.shift), term.n_threads
        self._store = self._columns = self._nearby = np.zeros((0, term.n_rows))
        self._places, self._n_nearby = np.full(self._width, -1), 0  # of X's columns in `_nearby`

    def _copy(self, places: Array, likely: Callable[[], Array]) -> None:
        size = len(self.held)
        if size > len(self._store):
            self._store = np.empty((min(2 * size, self._width), self._term.n_rows))
            self._store[: len(self._columns)] = self._columns
        self._columns = self._store[:size]
        dense_columns.copy_columns(
            self._rows, self.held[places], self._store, places, self._threads
        )
        self.n_entries = self._columns.size
        self.gram_cost = 0.035 * size * self.n_entries

    def gradient_of(self, columns: Array, slope: Array) -> Array | None:
        new = columns[self._places[columns] < 0]
        if len(new) > _MOST_COPIED * self._width or len(columns) > _MOST_KEPT * self._width:
            return None
        if self._n_nearby + len(new) > len(self._nearby):
            self._nearby = np.empty((int(_MOST_KEPT * self._width), len(slope)))
            self._places[:], self._n_nearby, new = -1, 0, columns
        if len(new):
            self._places[new] = places = np.arange(self._n_nearby, self._n_nearby + len(new))
            dense_columns.copy_columns(self._rows, new, self._nearby, places, self._threads)
            self._n_nearby += len(new)
        self.entries_read += self._n_nearby * len(slope) / 2
        found = dense_columns.gradient(self._nearby[: self._n_nearby], slope, self._threads)
        return found[self._places[columns]]

    def margins(self, coef: Array) -> Array:
        self.entries_read += self.n_entries / 2
        return dense_columns.margins(self._columns, coef, self._threads)

    def gradient(self, slope: Array) -> Array:
        self.entries_read += self.n_entries / 2
        return dense_columns.gradient(self._columns, slope, self._threads)

    def products(self, places: Array, curvature: Array) -> tuple[Array, Array]:
        self.entries_read += self.n_entries
        block = dense_columns.products(self._columns, places, curvature, self._threads)
        some = self._columns if len(places) == len(self.held) else self._columns[places]
        return block, dense_columns.gradient(some, curvature, self._threads)


class SparseWorkingColumns(Columns):
    """Copying columns out of rows costs a sweep, so the likely ones come along."""

    def __init__(self, term: InMemoryTerm):
        super().__init__(term)
        whole, *spans = row_spans(_compressed(term.table.X))
        starts, stops = (side.astype(np.int64, copy=False) for side in spans)
        self.kernel = SparseColumns(whole, starts, stops, term.shift, term.n_threads)
        self._all_entries = int(self.kernel.sizes.sum())
        self._products: ColumnProducts | None = None

    def _copy(self, places: Array, likely: Callable[[], Array]) -> None:
        if not self.kernel.copied[self.held].all():
            wanted = np.zeros(self._width, bool)
            wanted[self.held] = wanted[likely()] = True
            self._products = None
            self.kernel.copy(wanted)
            self.entries_read += self._all_entries
        self.n_entries = int(self.kernel.sizes[self.held].sum())
        n_rows = self._term.n_rows  # the kernels write long ones out in full
        a_row = min((self.n_entries / n_rows) ** 2 / 2, 0.02 * len(self.held) ** 2)
        self.gram_cost = n_rows * a_row + 2 * self._all_entries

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


def _compressed(X: Matrix) -> Matrix:
    """As `SparseColumns` reads it. Dense rows stay in place."""
    if isinstance(X, ChosenRows):
        return X._replace(whole=_compressed(X.whole))
    if not isinstance(X, np.ndarray):
        return plain(X)
    n_rows, width = X.shape
    return Csr(X.reshape(-1), np.arange(width), np.arange(n_rows + 1) * width, (n_rows, width))
