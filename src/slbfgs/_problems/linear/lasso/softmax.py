"""A round of a softmax's L1 fit: one proximal Newton step on the few coefficients that matter.

Against epochs on all of them, that gains 3x on 20,000 rows of wordnet, and 15x on 784 x 8,000
pixels.
"""

import math
from collections.abc import Callable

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
from slbfgs._problems.linear.costs import EPOCH
from slbfgs._problems.linear.lasso.choice import choose
from slbfgs._problems.linear.lasso.columns import SparseWorkingColumns
from slbfgs._problems.linear.lasso.models import LARGEST_GRAM, MOST_SWEEPS, has_settled
from slbfgs._problems.linear.lasso.newton import ROUNDING
from slbfgs._problems.linear.lasso.softmax_hessian import hessian_on
from slbfgs._support.types import Array

# How far one coefficient's own step may move a margin. A rare class has little curvature until its
# margins have risen, so it needs this limit, which follows how well the last model did.
_FIRST_REACH, _MOST_REACH = 3.0, 50.0
_MODEL_ERROR = 1e-3  # of the value; see Model.reach
_MIXED = 8  # steps that an extrapolation combines
_HALVINGS = 10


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
        # Sweeps creep along collinear columns. Buying exact steps once they have cost as much gains
        # 2.5x on tables with ids, most of which would otherwise run out of passes.
        if self._exact_price(term, wanted) <= self._spent and budget.has_room(2 * term.n_rows):
            budget.spend(term.n_rows)
            hessian = hessian_on(term, start, moving)
            np.fill_diagonal(hessian, np.maximum(hessian.diagonal() + l2, least))
            end, promised = limits.minimise_quadratic(x, gradient, ActiveSetSolver(hessian))
        else:
            descent = self._model(start, moving, len(wanted), least, l2, limits)
            if guess is not None:
                _try(descent, guess()[moving].clip(limits.lower, limits.upper))
            error = _MODEL_ERROR * value * complete
            self._sweep(descent, limits, error, gap / value / 2, budget)
            end, promised = descent.point, descent.gain
            del descent  # it holds two numbers for each margin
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

    def _exact_price(self, term: InMemoryTerm, wanted: Array) -> float:
        """Of a model's Hessian and its factor, in entries of a sweep."""
        if len(wanted) > LARGEST_GRAM:
            return math.inf
        classes, n_rows = self._classes, term.n_rows
        # Of a pair of classes, which share about half of their columns
        entries = float(self._columns.kernel.sizes[wanted // classes].sum()) * 1.5 / classes
        gram = 2 * self._columns.pass_entries + 10 * n_rows + entries**2 / n_rows + EPOCH / 10
        return classes * (classes - 1) / 2 * gram + 20 * len(wanted) ** 2 + len(wanted) ** 3 / 10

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
        limits: Constraints,
        error: float,
        accuracy: float,
        budget: Budget,
    ) -> None:
        n_rows, gains = len(self._per_weight), [descent.gain]
        points: list[Array] = []  # since the last sweep of all coefficients
        pass_entries = (self._columns.pass_entries + n_rows) * self._classes
        for sweeps in range(1, MOST_SWEEPS + 1):
            everyone = not points
            near = descent.sweep(everyone) <= accuracy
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
