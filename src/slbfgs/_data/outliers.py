"""Finds the rows whose loss vanishes along a step, which the stopping rule then leaves out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from slbfgs._data.table import Table
from slbfgs._data.term import ModelSpec
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._support.types import Array

_FADED = 0.3  # of the slope and the curvature that a margin had
_FEW = 1 / 8  # of the rows; up to so many, a copy is read sooner than all
_MOVE_ROUNDING = 1e-12  # as a share of its terms, with room for the error of the step itself


class MostMoves(NamedTuple):
    """By Cauchy and Schwarz, a margin moves by at most sqrt(its row's norm * size) + level."""

    norms: Array
    size: float
    level: float

    def may_reach(self, moves: Array | float) -> Array:
        room = np.maximum(moves - self.level, 0)
        return ~(self.norms < room * room / self.size)


class FadingRows:
    """The rule asks about a step more than once, so answers are kept until the point changes."""

    def __init__(self, table: Table, spec: ModelSpec, kernel_of: Callable[[Table], LinearKernel]):
        self._table, self._spec, self._kernel_of = table, spec, kernel_of
        self._point = b""
        self._known: dict[bytes, Array] = {}

    def knows(self, x: Array, step: Array) -> bool:
        return x.tobytes() == self._point and step.tobytes() in self._known

    def along(self, x: Array, here: Any, step: Array, most_moves: MostMoves | None = None) -> Array:
        """A flag for each margin. `here` is what a pass at x left for the rows.

        Given a bound on each margin's move, only the rows that it leaves in doubt are read. That
        gains 1.4x on an l2 path of covtype-svm.
        """
        if x.tobytes() != self._point:
            self._point, self._known = x.tobytes(), {}
        if (key := step.tobytes()) not in self._known:
            self._known[key] = self._find(x, here, step, most_moves)
        return self._known[key]

    def _find(self, x: Array, here: Any, step: Array, most_moves: MostMoves | None) -> Array:
        test = self._released if self._spec.loss._curvature_jumps else self._faded
        rows = None if most_moves is None else self._in_doubt(here, most_moves)
        if rows is None or len(rows) > _FEW * self._table.n_rows:
            return test(self._table, x, step, here.slope, here.curvature)
        fading = np.zeros(self._table.n_rows, bool)
        if len(rows):
            some = self._table.take(rows, 1.0)
            fading[rows] = test(some, x, step, here.slope[rows], here.curvature[rows])
        return fading

    @np.errstate(divide="ignore", invalid="ignore")
    def _in_doubt(self, here: Any, most_moves: MostMoves) -> Array:
        loss = self._spec.loss
        if not loss._curvature_jumps:  # it falls by at most exp(rate * move), and 1 / e > _FADED
            return np.flatnonzero(most_moves.may_reach(loss._convex / loss._curvature_rate))
        to_hinge = 0.99 * abs(here.slope) / here.curvature
        return np.flatnonzero(most_moves.may_reach(to_hinge) & (here.curvature > 0))

    def _faded(self, table: Table, x: Array, step: Array, slope: Array, curvature: Array) -> Array:
        outputs = self._spec.outputs
        there = np.empty((1 if outputs > 1 else 3, table.n_rows * outputs))
        self._kernel_of(table).full_pass(x + step, there)
        fading = there[-1] < _FADED * curvature
        if outputs > 1:  # the label's slope grows as its probability falls
            fading[table.label_places(outputs)] = False
        else:
            rows = np.flatnonzero(fading)
            fading[rows] = abs(there[1, rows]) < _FADED * abs(slope[rows])
        return fading

    def _released(
        self, table: Table, _: Array, step: Array, slope: Array, curvature: Array
    ) -> Array:
        """Rows that the step does not clearly leave before the hinge."""
        there, norms = np.empty((3, table.n_rows)), np.empty(table.n_rows)
        self._kernel_of(table).full_pass(step, there, 0, False, step**2, norms)
        moves = there[0]
        if table.offset is not None:
            moves -= table.offset
        # A huge row's move is the difference of huge terms, and its sign may be their rounding.
        doubt = np.multiply(np.sqrt(norms, out=norms), _MOVE_ROUNDING, out=norms)
        moves *= table.target
        moves += doubt
        moves *= curvature
        moves += np.multiply(slope, table.target, out=there[1])
        return (curvature > 0) & (moves >= 0)
