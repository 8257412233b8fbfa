"""Proximal Newton steps on the columns that a working set holds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from slbfgs._data.in_memory import InMemoryTerm, RowState
from slbfgs._data.term import Pass
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._kernels.quadratic.penalty import add_penalty
from slbfgs._problems.linear.duality_gap import Plane, duality_gap
from slbfgs._problems.linear.lasso.columns import Columns
from slbfgs._problems.linear.lasso.models import Model, ModelSolver
from slbfgs._support.types import Array

_MOST_STEPS, _IDLE_STEPS, _HALVINGS = 30, 3, 20
_PASSES_A_CHECK = 4  # of the other columns
_REACH = 1e-2  # of the value; see Model
_REMEMBERED_STEPS = 5
ROUNDING = 1e-14  # of a value; the last steps gain less


@dataclass(slots=True)
class Point:
    coef: Array
    intercept: float
    loss: float
    value: float
    rows: RowState
    gradient: Array | None = None  # of the loss term, once it is needed


class Overshoots:
    """The curvature that steps met on the way, where they were too long, as beyond a hinge.

    The next few models keep a fading share of it. That gains 8x on an SVM of 200 images.
    """

    floor: Array | None = None
    _steps_left = 0

    def learn(self, start: RowState, end: RowState) -> None:
        met = np.nan_to_num((end.slope - start.slope) / (end.margin - start.margin), posinf=0.0)
        self.floor = met if self.floor is None else np.maximum(met, self.floor)
        self._steps_left = _REMEMBERED_STEPS

    def fade(self) -> None:
        self._steps_left -= 1
        self.floor = None if self.floor is None or self._steps_left <= 0 else self.floor / 3


class ProximalNewton:
    """For one round, in which the columns stay the same."""

    def __init__(
        self,
        columns: Columns,
        solver: ModelSolver,
        overshoots: Overshoots,
        term: InMemoryTerm,
        limits: Constraints,
        damping: float,
    ):
        self._columns, self._solver, self._term, self._damping = columns, solver, term, damping
        held, self._spec, self._overshoots = columns.held, term.spec, overshoots
        self._l2 = term.spec.l2[held]
        self._limits = limits.of(held)

    def point_of(self, known: Pass) -> Point:
        """Its other coefficients must be zero."""
        held = self._columns.held
        gradient = None if known.request.screened else known.sums[held]
        intercept = float(known.x[-1]) if self._spec.intercept else 0.0
        return self._point(known.x[held], intercept, known.value, known.rows, gradient)

    def towards(self, point: Point, guess: Callable[[], Array]) -> Point:
        """The better of the two. An exact step on a quadratic has no use for a guess."""
        if self._spec.loss._quadratic and self._solver.exact:
            return point
        x = guess()
        coef = np.minimum(np.maximum(x[self._columns.held], self._limits.lower), self._limits.upper)
        move = float(x[-1]) - point.intercept if self._spec.intercept else 0.0
        trial = self._moved(point, coef, move, self._columns.margins(coef - point.coef))
        return trial if trial.value < point.value else point

    def descend(self, point: Point, gap: float, complete: bool, budget: Budget) -> Point:
        """Towards a point within `gap` of the optimum on these columns.

        Digits are wasted while a column is missing. So it ends after one step unless they are
        `complete`, and as soon as its steps have cost far more than a check of the others.
        """
        n_rows, left, steps_left, idle = self._term.n_rows, self._gap(point), 0.0, 0
        check_at = budget.passes + _PASSES_A_CHECK if complete else 0.0
        for step in range(_MOST_STEPS):
            model = self._model(point, gap, left, steps_left, complete)
            better, rows = self._step(point, model), self._columns.rows_read()
            if not budget.has_room(rows + n_rows):
                break
            budget.spend(rows)
            if better is None:
                break
            if budget.passes >= check_at:
                return better
            gained, before = better.value < point.value * (1 - ROUNDING), left
            point, left = better, self._gap(better)
            idle = 0 if gained or left < before / 2 else idle + 1
            if left <= gap or idle == _IDLE_STEPS:
                break
            if step and not self._spec.loss._quadratic:  # the first takes in new columns, or an l1
                was, now, wanted = np.log([before, left, gap])
                steps_left = (now - wanted) / (was - now) if now < was else math.inf
        return point

    def gradient(self, point: Point) -> Array:
        if point.gradient is None:
            point.gradient = self._columns.gradient(point.rows.slope)
        return point.gradient

    def _point(
        self, coef: Array, intercept: float, loss: float, rows: RowState, gradient: Array | None
    ) -> Point:
        value = loss + add_penalty(coef, coef, self._l2, self._limits.l1)[0]
        return Point(coef, intercept, loss, value, rows, gradient)

    def _moved(self, point: Point, coef: Array, move: float, change: Array | float) -> Point:
        """`coef` changes the margins so, and the intercept takes that `move`."""
        margins = point.rows.margin + change
        if move:
            margins += move
        loss, rows = self._term.at_margins(margins, self._damping)
        return self._point(coef, point.intercept + move, loss, rows, None)

    def _gap(self, point: Point) -> float:
        plane = Plane(self.gradient(point))
        return duality_gap(plane, point.coef, point.loss, self._l2, self._limits)

    def _model(
        self, point: Point, gap: float, left: float, steps_left: float, complete: bool
    ) -> Model:
        # The duality gap is about the largest violation times the value. A model of any other
        # loss than a quadratic deserves a few digits, no more.
        accuracy, rows = gap / point.value / 2, point.rows
        if not self._spec.loss._quadratic:
            accuracy = max(accuracy, min(left / point.value, 1) / 100)
        return Model(
            point.coef,
            self.gradient(point),
            rows.curvature,
            float(rows.slope.sum()) if self._spec.intercept else None,
            self._l2,
            self._limits,
            accuracy,
            _REACH * point.value * complete,
            steps_left,
        )

    def _step(self, point: Point, model: Model) -> Point | None:
        if (floor := self._overshoots.floor) is not None:
            curvature = np.maximum(model.curvature, floor)
            model = replace(model, curvature=curvature, steps_left=math.inf)
        better = self._search(point, *self._solver.minimise(model))
        if better or self._spec.loss._quadratic:
            return better
        # A step may have left a rare column without curvature, and this one is then far too long.
        damped = self._term.at_margins(point.rows.margin, 1.0)[1].curvature
        model = replace(model, curvature=damped, steps_left=math.inf)
        return self._search(point, *self._solver.minimise(model))

    def _search(self, point: Point, coef: Array, move: float) -> Point | None:
        step = coef - point.coef
        change = self._columns.margins(step)
        self._overshoots.fade()
        for halvings in range(_HALVINGS if move or np.count_nonzero(step) else 0):
            trial = self._moved(point, coef, move, change)
            if trial.value <= point.value * (1 + ROUNDING):
                level = not self._spec.intercept or self._spec.loss._quadratic
                return trial if level else self._levelled(trial)
            if not halvings and self._spec.loss._most_curvature < math.inf:
                self._overshoots.learn(point.rows, trial.rows)
            step, move, change = step / 2, move / 2, change / 2
            coef = point.coef + step
        return None

    def _levelled(self, point: Point) -> Point:
        """The proof needs the intercept's slope to vanish, and this step reads no column."""
        move = -float(point.rows.slope.sum() / point.rows.curvature.sum())
        trial = self._moved(point, point.coef, move, 0.0)
        return trial if trial.value <= point.value * (1 + ROUNDING) else point
