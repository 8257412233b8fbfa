"""A loss that the user writes in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from slbfgs._interface.loss import Loss, NullModel, weighted_total
from slbfgs._support.stored import public
from slbfgs._support.types import Array

_CHUNK = 2**14  # rows a call, so that the function's temporaries stay in the cache
_PARTS = ("value", "slope", "curvature")
_MARGINS = np.array([-3.1, -1.3, -0.37, 0.21, 0.83, 2.4])  # at which derivatives are checked
_CHECKED_ROWS = 30


@public("slbfgs.losses")
@dataclass(frozen=True)
class Custom(Loss):
    """`fn(z, y)` gives each row's value, slope and curvature at its margin z, as three arrays.

    It is called on any subset of the rows, with y as floats. Its derivatives are checked against
    its values: here at y = 1, and by `LinearModel` at some of the real targets.
    """

    fn: Callable[[Array, Array], Any]

    _kernel = "custom"
    _needs_damping = True
    _nonnegative = False

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be callable, not {self.fn!r}")
        self._check_derivatives(np.ones(1))

    @property
    def _convex(self) -> bool:
        return False  # as far as is known

    @property
    def _for_kernel(self) -> Any:
        return self._tabulate

    def _call(self, z: Array, y: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            parts = self.fn(z.copy(), y.copy())
        if not hasattr(parts, "__len__") or len(parts) != 3:
            raise TypeError("fn must return three arrays: the value, the slope and the curvature")
        arrays = [np.asarray(part) for part in parts]
        for name, array in zip(_PARTS, arrays, strict=True):
            if array.dtype.kind not in "fiub":
                raise TypeError(f"fn's {name} must hold real numbers, not {array.dtype}")
            if array.shape != z.shape and (array.ndim or name == "value"):
                raise ValueError(
                    f"fn's {name} must have one entry a row, {z.shape}, but has shape {array.shape}"
                )
        return arrays

    def _tabulate(self, z: Array, y: Array, damping: float, out: Array) -> None:
        for start in range(0, len(z), _CHUNK):
            rows = slice(start, start + _CHUNK)
            value, slope, curvature = out[:, rows]
            value[:], slope[:], curvature[:] = self._call(z[rows], y[rows])
            if damping:  # as `damp` in losses.c, for values that need not end at zero
                size = abs(value)
                size += size.mean() + 1e-300
                floor = slope / size
                floor *= slope
                floor *= damping / 2
                np.fmax(curvature, floor, out=curvature)

    def _check_derivatives(self, y: Array) -> None:
        """A difference quotient must lie within the derivatives around it, even across a bend."""
        y = np.repeat(y[:: 1 + len(y) // _CHECKED_ROWS], len(_MARGINS))
        z = np.resize(_MARGINS, len(y))
        y, z = np.tile(y, 2), np.concatenate([z, z + y])
        with np.errstate(all="ignore"):
            (wrong, found, given), (also, _, _) = (self._mismatch(z, y, h) for h in (1e-5, 1e-2))
        for order, row in np.argwhere(wrong & also)[:1]:
            raise ValueError(
                f"fn's {_PARTS[order + 1]} is not the derivative of its {_PARTS[order]}: at "
                f"z = {z[row]:.6g} and y = {y[row]:.6g} it is {given[order, row]:.6g}, but "
                f"differences give {found[order, row]:.6g}"
            )

    def _mismatch(self, z: Array, y: Array, step: float) -> tuple[Array, Array, Array]:
        h = step * (1 + 1e-9 * abs(z))
        calls = [np.broadcast_arrays(*self._call(z + side * h, y)) for side in (-1, 0, 1)]
        single = any(part.dtype == np.float32 for part in calls[0])
        table = np.array(calls, float)
        found, given = (table[2, :2] - table[0, :2]) / (2 * h), table[:, 1:]
        size, rounding = abs(given).max(axis=0), 1e-6 if single else 1e-13
        terms = 1 + abs(table[1, :2]) + abs(z) * (size + abs(y) / 100)  # that may have cancelled
        room = 1e-4 * size + rounding * terms / h
        inside = (given.min(axis=0) - room <= found) & (found <= given.max(axis=0) + room)
        return ~inside & np.isfinite(table).all(axis=(0, 1)), found, given[1]

    def _target_sums(
        self, target: Array, weight: Array | float, offset: Array | None, outputs: int
    ) -> Array:
        self._check_derivatives(target)
        table = np.empty((3, len(target)))
        self._tabulate(np.zeros(len(target)) if offset is None else offset, target, 1.0, table)
        return np.array([weighted_total(weight, abs(part)) for part in table[::2]])

    def _null_model(self, sums: Array, intercept: bool) -> NullModel:
        """Margins of zero may be far from any good fit, so their loss counts for little."""
        size, curvature = (float(each) if 0 < each < np.inf else 1.0 for each in sums)
        return NullModel(np.zeros(1), min(size, max(1.0, 1e-8 * size)), curvature)
