"""A linear model's rows, in memory or in blocks, and what one look at them tells."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from . import _checks, _storage, _targets
from ._storage import Csr
from ._table import SAFE_SIZE, Frame, Table, median, target_scale
from ._targets import Loss, NullModel
from ._typing import Array

if TYPE_CHECKING:
    from ._source import Form, Source

T = TypeVar("T")


@dataclass(frozen=True)
class Given:
    """LinearModel's arguments about its rows. The arrays are not checked yet."""

    X: Any
    y: Any
    weight: Any
    offset: Any
    loss: Loss
    intercept: bool
    sample_bytes: int

    @property
    def per_row(self) -> dict[str, Any]:
        return {"y": self.y, "sample_weight": self.weight, "offset": self.offset}


@dataclass(frozen=True)
class Survey:
    """The columns and the target, in the coordinates of `frame`."""

    frame: Frame
    mean: Array
    square: Array
    peak: Array
    null: NullModel

    def widened(self, places: Array, n_columns: int) -> "Survey":
        """With these places for its columns, among others that are empty."""

        def spread(values: Array) -> Array:
            whole = np.zeros(n_columns)
            whole[places] = values
            return whole

        shift = None if self.frame.shift is None else spread(self.frame.shift)
        mean, square, peak = map(spread, (self.mean, self.square, self.peak))
        return Survey(replace(self.frame, shift=shift), mean, square, peak, self.null)


class Data(ABC):
    """Rows that can be visited as one or more tables."""

    n_rows: int
    n_columns: int
    row_entries: float
    dense: bool
    total_weight: float
    largest_share: float  # of any row's weight
    classes: Array | None
    loss: Loss
    intercept: bool
    survey: Survey

    @abstractmethod
    def reduce(
        self, function: Callable[[Table], T], merge: Callable[[T, T], T], n_threads: int = 1
    ) -> T:
        """The function's results on the tables, merged in a fixed order; None without rows."""

    def map(self, function: Callable[[Table], T]) -> list[T]:
        return self.reduce(partial(_listed, function), operator.add) or []

    @abstractmethod
    def source(self, frame: Frame, form: "Form", n_threads: int) -> "Source":
        """What one fit works with."""

    @abstractmethod
    def _refuse_not_finite(self) -> None:
        """Raise an error that locates the first NaN or infinity in X, if there is one."""

    @abstractmethod
    def _encode(self, total_weight: float) -> None:
        """From now on, `map` visits encoded tables."""

    def _prepare(self, given: Given) -> None:
        self.loss, self.intercept = loss, intercept = given.loss, given.intercept
        looks = self.map(partial(_first_look, loss=loss))
        if not looks:
            raise ValueError("X is empty: it has no rows")
        self.n_rows = sum(look.n_rows for look in looks)
        self.n_columns = looks[0].n_columns
        if any(look.n_columns != self.n_columns for look in looks):
            raise ValueError("the blocks of X differ in their number of columns")
        self.row_entries = sum(look.n_entries for look in looks) / self.n_rows
        self.dense = all(look.columns is not None for look in looks)
        self.total_weight = total_weight = sum(look.total_weight for look in looks)
        if not 0 < total_weight < np.inf:
            raise ValueError(f"sample_weight must have a positive, finite sum, not {total_weight}")
        self.largest_share = max(look.largest_weight for look in looks) / total_weight
        self.classes = None
        if loss.classifies:
            self.classes = _targets.distinct(np.concatenate([look.classes for look in looks]))
            _targets.check_classes(self.classes, loss)
        self._encode(total_weight)

        looks = [look for look in looks if look.total_weight > 0]
        frame = Frame(target_scale=target_scale(max(look.target_size for look in looks)))
        if intercept:
            shift = median([look.columns for look in looks]) if self.dense else None
            centre = float(median([look.target for look in looks]))
            frame = Frame(shift, None, centre, frame.target_scale)
        self.survey = self.look(frame)
        if not _checks.all_finite(self.survey.square):
            self._refuse_not_finite()
        if intercept and not self.dense:
            self._shift_full_columns()

    @property
    def outputs(self) -> int:
        if self.loss.kind == "multinomial" and self.classes is not None:
            return len(self.classes)
        return 1

    def look(self, frame: Frame) -> Survey:
        sums = partial(_sums, frame=frame, loss=self.loss, outputs=self.outputs)
        columns, targets = self.reduce(sums, _merge_sums)
        loss = Loss(self.loss.kind, self.loss.parameter / frame.target_scale)
        null = _targets.null_model(targets, loss, self.intercept, self.classes)
        return Survey(frame, columns[0], columns[1], columns[2], null)

    def _shift_full_columns(self) -> None:
        """A sparse column can have a huge mean beside its spread only if every row stores it."""
        survey = self.survey
        with np.errstate(all="ignore"):
            suspects = abs(survey.mean / survey.peak) > 0.999
        if suspects.any():
            full = suspects & (self.reduce(_stored_counts, operator.add) == self.n_rows)
            if full.any():
                shift = np.where(full, np.copysign(survey.peak, survey.mean), 0.0)
                self.survey = self.look(replace(survey.frame, shift=shift))

    def safe_survey(self, l2: Array) -> Survey:
        """The survey, taken again with scaled columns if some have an extreme size."""
        peak, frame = self.survey.peak, self.survey.frame
        extreme = (peak > SAFE_SIZE) | ((peak < 1 / SAFE_SIZE) & (peak > 0))
        if not np.count_nonzero(extreme):
            return self.survey
        # The penalty on a scaled coefficient must not overflow either.
        size = np.where(extreme, np.clip(np.maximum(peak, np.sqrt(l2)), 1e-300, 1e307), 1.0)
        scale = 2.0 ** np.floor(np.log2(size))
        shift = None if frame.shift is None else frame.shift / scale
        return self.look(replace(frame, shift=shift, column_scale=scale))


@dataclass(frozen=True)
class _Look:
    n_rows: int
    n_columns: int
    n_entries: int
    total_weight: float
    largest_weight: float
    classes: Any
    columns: Array | None
    target: float
    target_size: float


def _first_look(table: Table, loss: Loss) -> _Look:
    return _Look(
        table.n_rows,
        table.X.shape[1],
        _storage.n_entries(table.X),
        table.total_weight(),
        table.weight if isinstance(table.weight, float) else float(table.weight.max()),
        _targets.distinct(table.target) if loss.classifies else None,
        *table.typical(loss),
    )


def _sums(table: Table, frame: Frame, loss: Loss, outputs: int) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        table = table.in_frame(frame)
        targets = _targets.target_sums(table.target, table.weight, table.offset, loss, outputs)
        return table.column_sums(frame.shift), targets


def _merge_sums(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        columns = one[0] + other[0]
        columns[2] = np.maximum(one[0][2], other[0][2])
        return columns, one[1] + other[1]


def _listed(function: Callable[[Table], T], table: Table) -> list[T]:
    return [function(table)]


def _stored_counts(table: Table) -> Any:
    if not isinstance(table.X, Csr):
        return table.n_rows
    counts = np.zeros(table.X.shape[1], np.int64)
    for start in range(0, table.X.nnz, 2**22):
        counts += np.bincount(table.X.indices[start : start + 2**22], minlength=len(counts))
    return counts
