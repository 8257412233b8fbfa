"""Validated rows held in one place, and the coordinates that the solver sees them in."""

import math
from dataclasses import field, fields, replace
from typing import Any

import numpy as np

from slbfgs._data.matrix import divide_columns, kernel_rows, refuse_not_finite, stack_rows
from slbfgs._data.targets import encode, label_order, read_target
from slbfgs._interface.loss import Loss
from slbfgs._kernels.rows.survey import column_stats
from slbfgs._support import checks
from slbfgs._support.coded import Coded
from slbfgs._support.csr import ChosenRows, Csr, choose_rows, take_rows, whole_of
from slbfgs._support.records import record
from slbfgs._support.types import Array, Matrix

# Squares and products of numbers within this range, and its reciprocal, are safe in float64.
SAFE_SIZE = 1e60
_PROBE_ROWS = 31


@record
class Scaling:
    """The solver sees X / column_scale - shift, and (y - target_shift) / target_scale.

    The kernels subtract `shift` as they read, so a column with a huge mean loses no digits.
    `column_scale` is only for columns whose squares would overflow or vanish.
    """

    shift: Array | None = None
    column_scale: Array | None = None
    target_shift: float = 0.0
    target_scale: float = 1.0


@record
class Table:
    X: Matrix
    target: Array
    weight: Array | float  # each row's share of the objective, or one share for all
    offset: Array | None
    # Of a table just read: y's own order of labels, and a few rows from all over it
    label_order: tuple[Any, ...] | None = None
    probe: Array | slice = field(default_factory=lambda: slice(None))
    compact: Coded | None = None  # the same rows in a faster form, if they are read with...
    compact_shift: Array | None = None  # ...this shift

    @classmethod
    def read(
        cls, matrix: Matrix, y: Any, weight: Any, offset: Any, loss: Loss, names: Any = None
    ) -> "Table":
        """Checks what goes with the matrix. Labels and weights are still as given.

        Rows of weight zero are left out here, so nothing later can be swayed by what they hold.
        """
        n_rows = matrix.shape[0]
        target = read_target(y, loss, n_rows)
        if weight is not None:
            name = "sample_weight"
            weight = checks.one_a_row(name, checks.real_array(name, weight), n_rows)
            checks.not_negative(name, checks.finite(name, weight))
        if offset is not None:
            offset = checks.finite("offset", checks.real_array("offset", offset))
            if not loss._per_class:
                offset = checks.one_a_row("offset", offset, n_rows)
            elif offset.shape[:1] != (n_rows,):
                raise ValueError(f"offset has shape {offset.shape}, but X has {n_rows} rows")
        probe = _spread_over(n_rows)
        if weight is None or weight.all():
            loss._check_target(target)
            return cls(
                matrix, target, 1.0 if weight is None else weight, offset, label_order(y), probe
            )
        if not _finite_rows(matrix, np.flatnonzero(weight == 0)):
            refuse_not_finite(matrix, names)
        kept = np.flatnonzero(weight)
        if not loss._classifies:
            loss._check_target(np.where(weight > 0, target, 1.0))
        # These rows decide the solver's coordinates, which checkpoints depend on.
        rows = (
            kept.searchsorted(np.arange(n_rows)[probe])
            if weight[probe].all()
            else _spread_over(len(kept))
        )
        offset = None if offset is None else offset[kept]
        X = choose_rows(matrix, kept)
        return cls(X, target[kept], weight[kept], offset, label_order(y), rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return _aligned_table, tuple(getattr(self, item.name) for item in fields(self))

    @property
    def n_rows(self) -> int:
        return self.X.shape[0]

    @property
    def stored(self) -> Matrix:
        """What the kernels read."""
        return self.X if self.compact is None else self.compact

    def total_weight(self) -> float:
        if isinstance(self.weight, float):
            return self.weight * self.n_rows
        return float(self.weight.sum())

    def label_places(self, classes: int) -> Array:
        """Of a softmax: among all rows' outputs."""
        return np.arange(self.n_rows) * classes + self.target.astype(np.intp)

    def normalised(self) -> "Table":
        return replace(self, weight=self.weight / (self.total_weight() or 1.0))

    def encoded(self, classes: Array | None, loss: Loss, total_weight: float) -> "Table":
        """With the target as the kernels read it, and weights as shares."""
        if loss._per_class and classes is not None and self.offset is not None:
            shape = (self.n_rows, len(classes))
            if self.offset.shape != shape:
                raise ValueError(
                    f"offset must have a column for each of y's {shape[1]} classes, "
                    f"but its rows have shape {self.offset.shape[1:]}"
                )
        target, weight = encode(self.target, classes, loss), self.weight
        if not isinstance(weight, float) and len(weight) and weight.min() == weight.max():
            weight = float(weight[0])  # as in a fold
        return replace(self, target=target, weight=weight / total_weight)

    def scaled(self, scaling: Scaling) -> "Table":
        X, compact = self._scaled_rows(scaling)
        return Table(X, *self.per_row(slice(None), scaling), compact=compact)

    def _scaled_rows(self, scaling: Scaling) -> tuple[Matrix, Coded | None]:
        if scaling.column_scale is not None:
            return divide_columns(self.X, scaling.column_scale), None
        return self.X, self.compact if scaling.shift is self.compact_shift else None

    def per_row(self, rows: slice, scaling: Scaling) -> tuple[Array, Array | float, Array | None]:
        """The scaled target, the weights and the scaled offset of these rows."""
        target, offset = self.target[rows], None if self.offset is None else self.offset[rows]
        if scaling.target_shift:
            target = target - scaling.target_shift
        if scaling.target_scale != 1:
            target = target / scaling.target_scale
            offset = None if offset is None else offset / scaling.target_scale
        return target, self.weight if isinstance(self.weight, float) else self.weight[rows], offset

    def take(self, rows: Array, factors: Array | float) -> "Table":
        """A copy of these rows, their weights multiplied by `factors`."""
        weight = self.weight if isinstance(self.weight, float) else self.weight[rows]
        offset = None if self.offset is None else self.offset[rows]
        compact = None if self.compact is None else self.compact.take(rows)
        X = (take_rows if compact is None else choose_rows)(self.X, rows)
        return Table(X, self.target[rows], weight * factors, offset, compact=compact)

    @classmethod
    def stack(cls, tables: list["Table"]) -> "Table":
        offsets = [table.offset for table in tables if table.offset is not None]
        return cls(
            stack_rows([table.X for table in tables]),
            np.concatenate([table.target for table in tables]),
            np.concatenate([np.broadcast_to(table.weight, table.n_rows) for table in tables]),
            np.concatenate(offsets) if offsets else None,
        )

    def typical(self, loss: Loss) -> tuple[Array | None, float, float]:
        """Medians of a few rows of dense X and of y, and the largest size of y.

        Unlike a mean, a median ignores outliers, leaves an indicator column as it is, and turns
        a constant column into exact zeros.
        """
        rows, columns = self.probe, None
        if isinstance(whole := whole_of(self.X), np.ndarray):
            columns = median(whole[rows if whole is self.X else self.X.rows[rows]])
        if not loss._on_residuals:
            return columns, 0.0, 1.0
        target = self.target if self.offset is None else self.target - self.offset
        size = 1.0 if loss._kinked else float(max(target.max(), -target.min()))  # none is squared
        return columns, float(median(target[rows])), size

    def column_sums(self, scaling: Scaling) -> Array:
        """Three rows: the columns' weighted sums, weighted sums of squares and largest sizes."""
        weight = None if isinstance(self.weight, float) else self.weight
        X, compact = self._scaled_rows(scaling)
        sums = column_stats(kernel_rows(compact or X, scaling.shift), weight)
        if weight is None:
            sums[:2] *= self.weight
        return sums


def _finite_rows(X: Matrix, rows: Array) -> bool:
    return checks.all_finite(column_stats(kernel_rows(choose_rows(X, rows), None), None)[0])


def _spread_over(n_rows: int) -> slice:
    return slice(None, None, max(1, n_rows // _PROBE_ROWS))


def _aligned_table(*parts: Any) -> Table:
    """Arrays that come off a network can start at any byte, which the kernels do not allow."""

    def aligned(part: Any) -> Any:
        if isinstance(part, Csr | ChosenRows):
            return type(part)(*map(aligned, part))
        if isinstance(part, Coded):
            return Coded(*map(aligned, vars(part).values()))
        return part.copy() if isinstance(part, np.ndarray) and not part.flags.aligned else part

    return Table(*map(aligned, parts))


def median(values: Any) -> Array:
    """Along the first axis; always one of the values."""
    ordered = np.sort(values, axis=0) if len(values) > 1 else values
    return np.array(ordered[len(values) // 2], np.float64)


def target_scale(size: float, name: str = "y") -> float:
    """A power of two that brings a residual target of this size into the safe range."""
    if size > 1e150:
        raise ValueError(
            f"{name} has values of size {size:.3g}, whose squares overflow; rescale it"
        )
    if size == 0 or 1 / SAFE_SIZE < size < SAFE_SIZE:
        return 1.0
    return 2.0 ** max(math.floor(math.log2(size)), -1000)
