"""Finds the rows whose loss vanishes along a step, which the stopping rule then leaves out."""

from typing import Any

import numpy as np

from slbfgs._data.table import Table
from slbfgs._data.term import ModelSpec
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._support.types import Array

_FADED = 0.3  # of the slope and the curvature that a margin had
_MOVE_ROUNDING = 1e-12  # as a share of its terms, with room for the error of the step itself


class FadingRows:
    """The rule asks about a step more than once, so answers are kept until the point changes."""

    def __init__(self, kernel: LinearKernel, table: Table, spec: ModelSpec):
        self._kernel, self._table, self._spec = kernel, table, spec
        self._point = b""
        self._known: dict[bytes, Array] = {}

    def knows(self, x: Array, step: Array) -> bool:
        return x.tobytes() == self._point and step.tobytes() in self._known

    def along(self, x: Array, here: Any, step: Array) -> Array:
        """A flag for each margin. `here` is what a pass at x left for the rows."""
        if x.tobytes() != self._point:
            self._point, self._known = x.tobytes(), {}
        if (key := step.tobytes()) not in self._known:
            jumps = self._spec.loss._curvature_jumps
            self._known[key] = self._released(here, step) if jumps else self._faded(here, x + step)
        return self._known[key]

    def _faded(self, here: Any, end: Array) -> Array:
        outputs = self._spec.outputs
        there = np.empty((1 if outputs > 1 else 3, self._table.n_rows * outputs))
        self._kernel.full_pass(end, there)
        fading = there[-1] < _FADED * here.curvature
        if outputs > 1:  # the label's slope grows as its probability falls
            fading[self._table.label_places(outputs)] = False
        else:
            rows = np.flatnonzero(fading)
            fading[rows] = abs(there[1, rows]) < _FADED * abs(here.slope[rows])
        return fading

    def _released(self, here: Any, step: Array) -> Array:
        """Rows that the step does not clearly leave before the hinge."""
        table = self._table
        there, norms = np.empty((3, table.n_rows)), np.empty(table.n_rows)
        self._kernel.full_pass(step, there, 0, False, step[: table.X.shape[1]] ** 2, norms)
        moves = there[0]
        if table.offset is not None:
            moves -= table.offset
        # A huge row's move is the difference of huge terms, and its sign may be their rounding.
        doubt = np.multiply(np.sqrt(norms, out=norms), _MOVE_ROUNDING, out=norms)
        moves *= table.target
        moves += doubt
        moves *= here.curvature
        moves += np.multiply(here.slope, table.target, out=there[1])
        return (here.curvature > 0) & (moves >= 0)
