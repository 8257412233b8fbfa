"""A round of a softmax's L1 fit: one proximal Newton step on the few coefficients that matter.

Against epochs on all of them, that gains 3x on 20,000 rows of wordnet, and 15x on 784 x 8,000
pixels.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from slbfgs._data.frames.columns import as_rows
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.term import Pass
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.quadratic.class_descent import ClassDescent
from slbfgs._kernels.quadratic.penalty import add_penalty
from slbfgs._problems.linear.lasso.choice import choose
from slbfgs._problems.linear.lasso.columns import SparseWorkingColumns
from slbfgs._problems.linear.lasso.models import MOST_SWEEPS, has_settled
from slbfgs._problems.linear.lasso.newton import ROUNDING
from slbfgs._problems.linear.lasso.softmax_head import Head, affordable_head, hessian_on
from slbfgs._support.types import Array

# How far one coefficient's own step may move a margin. A rare class has little curvature until its
# margins have risen, so it needs this limit, which follows how well the last model did.
_FIRST_REACH, _MOST_REACH = 3.0, 50.0
_MODEL_ERROR = 1e-3  # of the value; see Model.reach
_MIXED = 8  # steps that an extrapolation combines
_HALVINGS = 10
_HEAD_EVERY = 3  # sweeps


class SoftmaxWorkingSet:
    def __init__(self, term: InMemoryTerm, peak: Array):
        self._columns, self._peak = SparseWorkingColumns(term), peak
        self._classes, self._reach = term.spec.outputs, _FIRST_REACH
        self._per_weight = np.full(term.n_rows, 1 / term.table.weight)
        self._spent = 0.0  # entries that sweeps have read; along a path they fade

    def round(
        self,
        term: InMemoryTerm,
        limits: Constraints,
        start: Pass,
        guess: Callable[[], Array] | None,
        gap: float,
        damping: float,
        budget: Budget,
    ) -> Pass | None:
        """As `HasWorkingSet.fit_working_set`, with the pass at the step's end. The reach does the
        work of `damping`."""
        n_coef = len(self._peak) * self._classes
        wanted, _, complete = choose(start, n_coef, limits, self._classes)
        moving = wanted[(wanted % self._classes).argsort(kind="stable")]
        moving = np.concatenate([moving, np.arange(n_coef, len(start.x))])
        if not len(moving):
            return None
        limits, l2, x = limits.of(moving), term.spec.l2[moving], start.x[moving]
        value = start.value + add_penalty(x, x, l2, limits.l1)[0]
        if guess is not None:
            self._reach, self._spent = _FIRST_REACH, self._spent / 2
        gradient = start.sums[moving] + l2 * x
        least = abs(limits.subgradient(x, gradient)) / self._reach
        least[: len(wanted)] *= self._peak[moving[: len(wanted)] // self._classes]

        def hessian(places: Array) -> Array:
            budget.spend(term.n_rows)
            return hessian_on(term, start, moving[places])

        affordable = partial(self._affordable, moving, len(wanted), budget)
        # A head of them all needs no sweeps, which gains 1.5x on Births.
        if len(places := affordable()) == len(moving):
            whole = hessian(places)
            np.fill_diagonal(whole, np.maximum(whole.diagonal() + l2, least))
            end, promised = limits.minimise_quadratic(x, gradient, ActiveSetSolver(whole))
        else:
            descent = self._model(start, moving, len(wanted), least, l2, limits)
            if guess is not None:
                _try(descent, guess()[moving].clip(limits.lower, limits.upper))
            head = Head(descent, limits, affordable, hessian)
            error = _MODEL_ERROR * value * complete
            self._sweep(descent, head, limits, error, gap / value / 2, ROUNDING * value, budget)
            end, promised = descent.point, descent.gain
            del descent, head  # they hold two numbers for each margin
        for _ in range(_HALVINGS if promised > 0 else 0):
            if not budget.has_room(term.n_rows):
                break
            budget.spend(term.n_rows)
            point = start.x.copy()
            point[moving] = end
            found = term.full_pass(point, PassRequest())
            gain = value - found.value - add_penalty(end, end, l2, limits.l1)[0]
            times = 2 if gain > 0.8 * promised else 1 if gain > promised / 4 else 1 / 4
            self._reach = min(times * self._reach, _MOST_REACH)
            if gain >= -ROUNDING * value:
                return found
            end, promised = (end + x) / 2, promised / 2
        return None

    def _affordable(self, moving: Array, count: int, budget: Budget) -> Array:
        """The places of a head, for which a round may spend what all sweeps so far have cost."""
        n_rows, columns = len(self._per_weight), self._columns
        sizes = np.full(len(moving), n_rows + 1.0)  # so that the intercepts come first
        sizes[:count] = columns.kernel.sizes[moving[:count] // self._classes]
        funds = self._spent * budget.has_room(2 * n_rows)
        return affordable_head(sizes, self._classes, n_rows, columns.pass_entries, funds)

    def _model(
        self, at: Pass, moving: Array, count: int, least: Array, l2: Array, limits: Constraints
    ) -> ClassDescent:
        """The first `count` of the `moving` parameters are coefficients."""
        classes, x, gradient = self._classes, at.x[moving], at.sums[moving]
        chosen, owners = np.divmod(moving[:count], classes)
        used = np.unique(chosen)
        self._columns.hold(used, lambda: used)
        by_row = at.rows.odds.undamped()
        odds = as_rows([by_row], by_row.shape[::-1], np.float64)
        layout = self._columns.kernel, chosen, owners.searchsorted(np.arange(classes + 1))
        return ClassDescent(*layout, odds, self._per_weight, x, gradient, least, l2, limits)

    def _sweep(
        self,
        descent: ClassDescent,
        head: Head,
        limits: Constraints,
        error: float,
        accuracy: float,
        noise: float,
        budget: Budget,
    ) -> None:
        """Below a gain of `noise`, they go on only while their violations fall."""
        n_rows, gains, least = len(self._per_weight), [descent.gain], math.inf
        points: list[Array] = []  # since the last sweep of all coefficients
        pass_entries = (self._columns.pass_entries + n_rows) * self._classes
        for sweeps in range(1, MOST_SWEEPS + 1):
            everyone = not points
            if sweeps > 1 and sweeps % _HEAD_EVERY == 1 and (point := head.best()) is not None:
                _try(descent, point)
            violation = descent.sweep(everyone)
            if everyone:
                if descent.gain <= noise and violation > least / 2:
                    return
                least = min(least, violation)
            near = violation <= accuracy
            self._spent += (entries := descent.take_entries_read())
            rows = math.ceil(entries / pass_entries * n_rows)
            if not budget.has_room(rows + n_rows):
                return
            budget.spend(rows)
            gains.append(descent.gain)
            last = min(max(sweeps // 2, 1), _MIXED + 1)  # an extrapolation may be among them
            rate = (gains[-1] - gains[-1 - last]) / last
            if (near and everyone) or has_settled(sweeps, rate, descent.gain, error):
                return
            points.append(descent.point)
            if len(points) > _MIXED:
                _try(descent, _extrapolated(np.array(points), descent.curvatures, limits))
            if near or len(points) > _MIXED:
                points = []


def _try(descent: ClassDescent, point: Array) -> None:
    """Move there if the model is lower."""
    here, gain = descent.point, descent.gain
    descent.move_to(point)
    if not descent.gain > gain:
        descent.move_to(here)


def _extrapolated(points: Array, metric: Array, limits: Constraints) -> Array:
    """Anderson's mixture, whose steps cancel best, within the last point's orthant and bounds.

    It needs no margins of the earlier points, and spares two sweeps in three on wordnet.
    """
    steps = np.diff(points, axis=0)
    products = (steps * metric) @ steps.T
    shares = lapack.dgelss(products, np.ones(len(steps)), cond=1e-14)[1]
    mixed = points[-1] + shares @ (points[1:] - points[-1]) / shares.sum()
    mixed[(limits.l1 > 0) & ~(mixed * points[-1] > 0)] = 0
    return mixed.clip(limits.lower, limits.upper)
