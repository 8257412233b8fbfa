"""An L1 fit on the few columns that matter, by proximal Newton steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.in_memory import InMemoryTerm, RowState
from slbfgs._data.matrix import n_entries
from slbfgs._data.term import Pass
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import Anchor, PassRequest
from slbfgs._kernels.quadratic.penalty import add_penalty, pulled
from slbfgs._problems.linear.duality_gap import Plane, duality_gap
from slbfgs._problems.linear.lasso.columns import DenseWorkingColumns, SparseWorkingColumns
from slbfgs._problems.linear.lasso.models import ByCoordinates, ByGram, Model
from slbfgs._problems.linear.lasso.screening import Screen
from slbfgs._support.csr import whole_of
from slbfgs._support.types import Array

# A set may double in a round, or grow by so many columns. Against twice as many, that gains 1.3x on
# a fit of 2,264 x 747 pixels.
_LEAST_GROWTH = 50
# A column whose gradient is this share of its l1 often enters once the others have moved.
_NEARLY_IN = 0.9
_LARGEST_GRAM = 3000
# Sweeps are faster than updates of a factor, unless the Gram matrix has under so many times the
# columns' entries.
_GRAM_OVER_ENTRIES = 2
_NEWTON_STEPS, _IDLE_STEPS, _HALVINGS = 30, 3, 20
_ROUNDING = 1e-14  # of a value; the last steps gain less


@dataclass(frozen=True)
class _Point:
    coef: Array
    intercept: float
    loss: float
    value: float
    rows: RowState


class WorkingSet:
    """It lasts along a path, and with it the columns, their Gram matrix and its factor."""

    def __init__(self, term: InMemoryTerm, stats: ColumnStats | None, most_passes: float):
        """With `stats`, for a path, passes are screened. A fit may take `most_passes`."""
        self._most_passes = most_passes
        X = whole_of(term.table.X)
        self._sparse, self._n_columns = not isinstance(X, np.ndarray), X.shape[1]
        self._row_entries = n_entries(term.table.X) / term.n_rows
        self._columns = (SparseWorkingColumns if self._sparse else DenseWorkingColumns)(term)
        self._screen = stats and Screen(self._columns, stats, term.table.weight, term.n_rows)
        self._by_gram, self._sweeps_failed = ByGram(self._columns), False
        self.guess: Callable[[], Array] | None = None  # for the next solve, on its support
        self._unchecked: Array | None = None  # the last solution, until a real pass is made

    def remember(self, real: Pass) -> None:
        self._unchecked = None
        if self._screen:
            self._screen.remember(real)

    def screened_pass(self, x: Array, limits: Constraints | None, budget: Budget) -> Pass | None:
        """At the point that `solve` last gave, if few columns are in doubt."""
        assert limits is not None
        found = self._screen.pass_at(x, limits.l1) if self._screen else None
        budget.spend(int(self._rows_read()))
        return found

    def margins_at(self, x: Array) -> Array | None:
        """If that is the point that `solve` last gave. They are free of its steps' rounding."""
        if x is not self._unchecked:
            return None
        margins, offset = self._columns.margins(x[self._columns.held]), self._term.table.offset
        margins += x[self._n_columns :].sum()
        return margins if offset is None else margins + offset

    def _rows_read(self) -> float:
        entries, self._columns.entries_read = self._columns.entries_read, 0
        return entries / self._row_entries if entries else 0.0

    def solve(
        self, term: InMemoryTerm, limits: Constraints, anchor: Anchor, gap: float, budget: Budget
    ) -> Array | None:
        """A point within `gap` of the optimum on a new set; None if this is not the way."""
        guess, self.guess = self.guess, None  # it refers to the objective, which refers to this
        wanted, likely, complete = self._choose(anchor, limits)
        if not len(wanted) or (len(wanted) > _LARGEST_GRAM and not self._sparse):
            return None
        if budget.passes >= self._most_passes:
            return None
        self._unchecked = None
        self._columns.hold(wanted, likely)
        held = self._columns.held
        self._term, self._l2, self._damping = term, term.spec.l2[held], anchor.request.damping
        self._limits = Constraints(limits.l1[held], limits.lower[held], limits.upper[held])
        intercept = float(anchor.x[-1]) if term.spec.intercept else 0.0
        start = _Point(
            anchor.x[held], intercept, anchor.detail.value, anchor.value, anchor.detail.rows
        )
        point = self._from_guess(start, guess) or start
        if point is start and not anchor.request.screened:
            gradient = anchor.gradient[held] - self._l2 * point.coef
        else:
            gradient = self._columns.gradient(point.rows.slope)
        point, gradient = self._descend(point, gradient, gap, complete, budget)
        if point is start:
            return None
        self._unchecked = x = np.zeros(len(anchor.x))
        x[held], x[self._n_columns :] = point.coef, point.intercept
        if self._screen:
            sums = np.append(gradient, point.rows.slope.sum()) if term.spec.intercept else gradient
            request = PassRequest(self._damping, screened=True)
            self._screen.estimate(
                Pass(x, request, point.loss, sums, term.sketch(point.rows.curvature), point.rows)
            )
        return x

    def _descend(
        self, point: _Point, gradient: Array, gap: float, complete: bool, budget: Budget
    ) -> tuple[_Point, Array]:
        left, steps_left, idle = self._gap(point, gradient), 0.0, 0
        # While columns are still missing, it is enough to learn which.
        gap = gap if complete else max(gap, left / 100)
        for step in range(_NEWTON_STEPS):
            spare = (self._most_passes - budget.passes) * self._term.n_rows * self._row_entries
            model = self._model(point, gradient, gap, left, steps_left, spare)
            better, rows = self._newton_step(point, model), self._rows_read()
            if not budget.has_room(rows + self._term.n_rows):
                break
            budget.spend(math.ceil(rows))
            if better is None:
                break
            gained, before = better.value < point.value * (1 - _ROUNDING), left
            point, gradient = better, self._columns.gradient(better.rows.slope)
            left = self._gap(point, gradient)
            idle = 0 if gained or left < before / 2 else idle + 1
            if left <= gap or idle == _IDLE_STEPS or budget.passes >= self._most_passes:
                break
            if step:  # the first has a new penalty or new columns to take in
                was, now, wanted = np.log([before, left, gap])
                steps_left = (now - wanted) / (was - now) if now < was else np.inf
        return point, gradient

    def _from_guess(self, point: _Point, guess: Callable[[], Array] | None) -> _Point | None:
        if guess is None or (self._term.spec.loss._quadratic and self._solver() is self._by_gram):
            return None
        x = guess()
        coef = np.minimum(np.maximum(x[self._columns.held], self._limits.lower), self._limits.upper)
        intercept = float(x[-1]) if self._term.spec.intercept else 0.0
        change = self._columns.margins(coef - point.coef) + (intercept - point.intercept)
        trial = self._at(coef, intercept, point.rows.margin + change)
        return trial if trial.value < point.value else None

    def _solver(self) -> ByGram | ByCoordinates:
        columns, size = self._columns, len(self._columns.held)
        small = size <= _LEAST_GROWTH or size**2 <= _GRAM_OVER_ENTRIES * columns.n_entries
        by_gram = (small or self._sweeps_failed) and size <= _LARGEST_GRAM
        if isinstance(columns, SparseWorkingColumns) and not by_gram:
            return ByCoordinates(columns)
        return self._by_gram

    def _choose(
        self, anchor: Anchor, limits: Constraints
    ) -> tuple[Array, Callable[[], Array], bool]:
        """The support and the columns nearest to entering it; those that are next in line; and
        whether all that would enter now are in."""
        x = anchor.x[: self._n_columns]
        near = partial(pulled, x, anchor.gradient, limits.l1, limits.lower, limits.upper)
        wanted, shares = near(_NEARLY_IN)
        support = int(np.count_nonzero(shares == np.inf))
        room = support + max(support, _LEAST_GROWTH)
        complete = bool(np.count_nonzero(shares > 1) <= room)
        return _strongest(wanted, shares, room), lambda: _strongest(*near(0), 4 * room), complete

    def _at(self, coef: Array, intercept: float, margins: Array) -> _Point:
        loss, rows = self._term.at_margins(margins, self._damping)
        value = loss + add_penalty(coef, coef, self._l2, self._limits.l1)[0]
        return _Point(coef, intercept, loss, value, rows)

    def _gap(self, point: _Point, gradient: Array) -> float:
        return duality_gap(Plane(gradient), point.coef, point.loss, self._l2, self._limits)

    def _model(
        self,
        point: _Point,
        gradient: Array,
        gap: float,
        left: float,
        steps_left: float,
        spare: float,
    ) -> Model:
        spec, rows = self._term.spec, point.rows
        # The duality gap is about the largest violation times the value. A model of any other
        # loss than a quadratic deserves a few digits, no more.
        accuracy = gap / point.value / 2
        if not spec.loss._quadratic:
            accuracy = max(accuracy, min(left / point.value, 1) / 100)
        return Model(
            point.coef,
            gradient,
            rows.curvature,
            self._term.sketch(rows.curvature),
            float(rows.slope.sum()) if spec.intercept else None,
            self._l2,
            self._limits,
            accuracy,
            0.0 if spec.loss._quadratic else steps_left,
            spare,
        )

    def _newton_step(self, point: _Point, model: Model) -> _Point | None:
        found = self._solver().minimise(model)
        # Near copies of a column slow sweeps, but no factor. Turning to one gains 2.4x on 550 rows
        # of imdb with the Poisson loss.
        if found is None and not self._sweeps_failed and self._most_passes == math.inf:
            self._sweeps_failed = True
            return self._newton_step(point, model) if self._solver() is self._by_gram else None
        better = found and self._search(point, *found)
        if better or not found or self._term.spec.loss._quadratic:
            return better
        # A step may have left a rare column without curvature, and this one is then far too long.
        damped = self._term.at_margins(point.rows.margin, 1.0)[1].curvature
        found = self._solver().minimise(replace(model, curvature=damped, steps_left=np.inf))
        return found and self._search(point, *found)

    def _search(self, point: _Point, coef: Array, move: float) -> _Point | None:
        spec, step = self._term.spec, coef - point.coef
        change = self._columns.margins(step) + move
        for _ in range(_HALVINGS if step.any() or move else 0):
            trial = self._at(coef, point.intercept + move, point.rows.margin + change)
            if trial.value <= point.value * (1 + _ROUNDING):
                level = not spec.intercept or spec.loss._quadratic
                return trial if level else self._levelled(trial)
            step, move, change = step / 2, move / 2, change / 2
            coef = point.coef + step
        return None

    def _levelled(self, point: _Point) -> _Point:
        """The proof needs the intercept's slope to vanish, and this step reads no column."""
        move = -float(point.rows.slope.sum() / point.rows.curvature.sum())
        trial = self._at(point.coef, point.intercept + move, point.rows.margin + move)
        return trial if trial.value <= point.value * (1 + _ROUNDING) else point


def _strongest(columns: Array, shares: Array, count: int) -> Array:
    if len(columns) <= count:
        return columns
    return np.sort(columns[np.argpartition(-shares, count)[:count]])
