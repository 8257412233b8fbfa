"""A linear model's rows, in memory or in blocks, and what one look at them tells."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from slbfgs._data.frames.schema import Schema
from slbfgs._data.matrix import entries_by_kind, n_entries, plain
from slbfgs._data.table import SAFE_SIZE, Scaling, Table, median, target_scale
from slbfgs._data.targets import check_classes, distinct, ordered_classes
from slbfgs._data.term import DataTerm, ModelSpec
from slbfgs._interface.loss import Loss, NullModel
from slbfgs._support import checks
from slbfgs._support.coded import Coded
from slbfgs._support.csr import Csr, whole_of
from slbfgs._support.linalg import spread
from slbfgs._support.machine import slabs
from slbfgs._support.records import record
from slbfgs._support.types import Array, State

T = TypeVar("T")
ROW_ARGUMENTS = ("X", "y", "sample_weight", "offset")

# A column whose mean is this share of its peak loses three digits unless it is shifted.
_NEARLY_CONSTANT = 0.999
_TARGET_SLAB = 2**14  # rows, whose temporaries stay in the cache and need no fresh pages


@record
class RowArguments:
    """LinearModel's arguments about its rows. The arrays are not checked yet."""

    X: Any
    y: Any
    weight: Any
    offset: Any
    loss: Loss
    intercept: bool
    sample_bytes: int
    classes: Array | None = None  # in place of those that y holds
    drop_first: bool = False

    @property
    def per_row(self) -> dict[str, Any]:
        return {"y": self.y, "sample_weight": self.weight, "offset": self.offset}


@record
class GivenBlocks:
    """In place of X and all that goes with it: Dask tasks that each give a block's four parts."""

    blocks: list[Any]
    columns: list[Any] | None
    unordered: bool = False  # each computation may give their rows in another order


@record
class ColumnStats:
    """The columns and the target, in the coordinates of `scaling`."""

    scaling: Scaling
    mean: Array
    square: Array
    peak: Array
    null: NullModel

    @cached_property
    def deviation(self) -> Array:
        """At least the standard one, whatever the rounding."""
        return np.sqrt(abs((1 + 1e-10) * self.square - self.mean**2))

    @cached_property
    def shares(self) -> Array:
        """Of the rows' weight that each column is in, by two lower bounds."""
        shares = np.fmax(self.square / self.peak**2, self.mean**2 / self.square)
        shares[self.square == 0] = 0
        return shares

    @cached_property
    def rising_shares(self) -> Array:
        return np.sort(self.shares)

    def unshifted(self) -> "ColumnStats":
        """Of the columns as given. Their peaks may be overstated."""
        if (shift := self.scaling.shift) is None:
            return self
        mean, square = self.mean + shift, self.square + shift * (2 * self.mean + shift)
        return ColumnStats(Scaling(), mean, square, self.peak + abs(shift), self.null)

    def widened(self, places: Array, n_columns: int) -> "ColumnStats":
        """With these places for its columns, among others that are empty."""
        wide = partial(spread, places=places, size=n_columns)
        shift = None if self.scaling.shift is None else wide(self.scaling.shift)
        mean, square, peak = map(wide, (self.mean, self.square, self.peak))
        return ColumnStats(replace(self.scaling, shift=shift), mean, square, peak, self.null)


class Dataset(ABC):
    """Rows that can be visited as one or more tables."""

    n_given: int
    n_rows: int  # of those, the ones that have weight
    n_columns: int
    row_entries: float
    given_dense: bool
    dense: bool  # as the tables hold it
    dense_entries: float  # of a row's, those that the dense kernels read
    coded_entries: float  # and those that are codes
    schema: Schema | None = None  # of a frame
    total_weight: float
    largest_share: float  # of any row's weight
    classes: Array | None
    loss: Loss
    intercept: bool
    stats: ColumnStats

    @abstractmethod
    def reduce(
        self, function: Callable[[Table], T], merge: Callable[[T, T], T], n_threads: int = 1
    ) -> T:
        """The function's results on the tables, merged in a fixed order; None without rows.

        A table whose rows all have weight zero is not visited.
        """

    def map(self, function: Callable[[Table], T]) -> list[T]:
        return self.reduce(partial(_listed, function), operator.add) or []

    @abstractmethod
    def term(self, scaling: Scaling, spec: ModelSpec, n_threads: int) -> DataTerm:
        """What one fit works with."""

    @abstractmethod
    def arguments(self) -> State:
        """X, y, sample_weight and offset, as plain arrays from which an equal dataset is made."""

    @abstractmethod
    def _refuse_not_finite(self) -> None:
        """Raise an error that locates the first NaN or infinity in X, if there is one."""

    @abstractmethod
    def _encode(self, total_weight: float) -> None:
        """From now on, `map` visits encoded tables."""

    def _compact(self, shift: Array | None) -> None:
        """Keep the rows in a faster form, if there is one."""
        return

    def _prepare(self, given: RowArguments) -> None:
        self.loss, self.intercept = loss, intercept = given.loss, given.intercept
        looks = self.map(partial(_first_look, loss=loss))
        if not looks and self.n_given:
            raise ValueError("sample_weight must have a positive, finite sum, not 0.0")
        if not looks:
            raise ValueError("X is empty: it has no rows")
        self.n_rows = sum(look.n_rows for look in looks)
        self.n_columns = looks[0].n_columns
        if any(look.n_columns != self.n_columns for look in looks):
            raise ValueError("the blocks of X differ in their number of columns")
        self.row_entries = sum(look.n_entries for look in looks) / self.n_rows
        self.dense_entries = min(look.dense_entries for look in looks)
        self.coded_entries = min(look.coded_entries for look in looks)
        self.given_dense = self.dense = all(look.columns is not None for look in looks)
        self.total_weight = total_weight = sum(look.total_weight for look in looks)
        if not 0 < total_weight < np.inf:
            raise ValueError(f"sample_weight must have a positive, finite sum, not {total_weight}")
        self.largest_share = max(look.largest_weight for look in looks) / total_weight
        self.classes = None
        if loss._classifies:
            orders = {look.label_order for look in looks}
            found = ordered_classes([look.classes for look in looks], orders)
            self.classes = found if given.classes is None else given.classes
            check_classes(self.classes, loss)
        self._encode(total_weight)

        scaling = Scaling(target_scale=target_scale(max(look.target_size for look in looks)))
        if intercept:
            shift = median([look.columns for look in looks]) if self.dense else None
            shift = shift if shift is not None and shift.any() else None
            centre = float(median([look.target for look in looks]))
            scaling = Scaling(shift, None, centre, scaling.target_scale)
        self._compact(scaling.shift)
        self.stats = self.measure(scaling)
        if not checks.all_finite(self.stats.square):
            self._refuse_not_finite()
        if intercept and not self.given_dense:
            self._shift_full_columns()

    @property
    def outputs(self) -> int:
        if self.loss._per_class and self.classes is not None:
            return len(self.classes)
        return 1

    def measure(self, scaling: Scaling) -> ColumnStats:
        sums = partial(_sums, scaling=scaling, loss=self.loss, outputs=self.outputs)
        columns, targets = self.reduce(sums, _merge_sums)
        loss = self.loss._for_target_scale(scaling.target_scale)
        null = loss._null_model(targets, self.intercept)
        return ColumnStats(scaling, columns[0], columns[1], columns[2], null)

    def _shift_full_columns(self) -> None:
        """A sparse column can have a huge mean beside its spread only if every row stores it."""
        stats = self.stats
        with np.errstate(all="ignore"):
            suspects = abs(stats.mean / stats.peak) > _NEARLY_CONSTANT
        if suspects.any():
            full = suspects & (self.reduce(_stored_counts, operator.add) == self.n_rows)
            if full.any():
                shift = np.where(full, np.copysign(stats.peak, stats.mean), 0.0)
                self.stats = self.measure(replace(stats.scaling, shift=shift))

    @cached_property
    def _extreme_columns(self) -> Array | None:
        peak = self.stats.peak
        extreme = (peak > SAFE_SIZE) | ((peak < 1 / SAFE_SIZE) & (peak > 0))
        return extreme if np.count_nonzero(extreme) else None

    def safe_stats(self, l2: Array) -> ColumnStats:
        """The statistics, taken again with scaled columns if some have an extreme size."""
        peak, scaling = self.stats.peak, self.stats.scaling
        if (extreme := self._extreme_columns) is None:
            return self.stats
        # The penalty on a scaled coefficient must not overflow either.
        size = np.where(extreme, np.clip(np.maximum(peak, np.sqrt(l2)), 1e-300, 1e307), 1.0)
        scale = 2.0 ** np.floor(np.log2(size))
        shift = None if scaling.shift is None else scaling.shift / scale
        return self.measure(replace(scaling, shift=shift, column_scale=scale))


@record
class _Look:
    n_rows: int
    n_columns: int
    n_entries: int
    dense_entries: int
    coded_entries: int
    total_weight: float
    largest_weight: float
    classes: Any
    label_order: tuple[Any, ...] | None
    columns: Array | None
    target: float
    target_size: float


def _first_look(table: Table, loss: Loss) -> _Look:
    dense, coded = entries_by_kind(table.X)
    return _Look(
        table.n_rows,
        table.X.shape[1],
        n_entries(table.X),
        dense,
        coded,
        table.total_weight(),
        table.weight if isinstance(table.weight, float) else float(table.weight.max()),
        distinct(table.target) if loss._classifies else None,
        table.label_order,
        *table.typical(loss),
    )


def _sums(table: Table, scaling: Scaling, loss: Loss, outputs: int) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        targets = sum(
            loss._target_sums(*table.per_row(slice(*slab), scaling), outputs)
            for slab in slabs(table.n_rows, 0, _TARGET_SLAB)
        )
        return table.column_sums(scaling), cast(Array, targets)


def _merge_sums(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        columns = one[0] + other[0]
        columns[2] = np.maximum(one[0][2], other[0][2])
        return columns, one[1] + other[1]


def _listed(function: Callable[[Table], T], table: Table) -> list[T]:
    return [function(table)]


def _stored_counts(table: Table) -> Any:
    if isinstance(table.X, Coded):
        return np.bincount(table.X.places, minlength=table.X.n_columns) * table.n_rows
    if not isinstance(whole_of(table.X), Csr):
        return table.n_rows
    X = plain(table.X)
    counts = np.zeros(X.shape[1], np.int64)
    for start in range(0, X.nnz, 2**22):
        counts += np.bincount(X.indices[start : start + 2**22], minlength=len(counts))
    return counts
