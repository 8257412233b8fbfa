"""With L1 or bounds on sparse levels: Newton's method under a barrier that fades.

Nested and crossed categories leave valleys along which sweeps and batches creep, and a Newton step
on one face runs far along them and jams. A barrier curves them, and changes only the Hessian's
diagonal, so the sparse factor serves. It takes about fifteen steps, however faint the penalty.
"""

import math
from collections.abc import Iterator

import numpy as np

from slbfgs._interface.abilities import HasSparseFactor
from slbfgs._interface.budget import Work
from slbfgs._interface.objective import (
    PROMISE,
    Anchor,
    PassRequest,
    remaining,
    rounding_level,
)
from slbfgs._interface.preconditioner import ROUGH_FLOOR, Factorised
from slbfgs._methods.line_search import ARMIJO
from slbfgs._methods.method import Move
from slbfgs._methods.solvers.barrier import Barrier
from slbfgs._methods.solvers.solver import Solver
from slbfgs._methods.step_control import FAR_OVERSHOOT, more_damping
from slbfgs._support.types import Array

_MOST_STEPS, _MOST_TRIALS = 100, 20
_MOST_JAMS = 12  # steps that far overshot, as on classes that a squared hinge separates
_IDLE_STEPS = 3  # near the optimum, that do not halve what is left to prove
# The barrier's whole weight goes from the first share of the gap to that share of the threshold,
# and falls so in each step. It stays above the second share of the decrement, or steps would jam.
_FALL, _OF_DECREMENT = 0.01, 0.03
# A proof needs each slope within its l1, so the steps aim below that by the slope's rounding.
_SLOPE_ROUNDING = 1e-14


class InteriorPoint(Solver):
    work = Work.INTERIOR_POINT

    def has_solved(self, anchor: Anchor) -> bool:
        return self.rule.bound(anchor) <= PROMISE * self._limit(anchor)

    def solve(self, anchor: Anchor) -> Move | None:
        """A point inside the barrier proves a bound on f*, which one in the corners must meet."""
        best, least, idle = anchor, np.full(2, np.inf), 0
        with self.objective.budget.doing(self.work):
            for inside, snapped, decrement in self._near_optima(anchor):
                gap = self.rule.bound(inside)
                self.rule.lower = max(self.rule.lower, inside.value - gap)
                end = self._visit(snapped, inside, 0.0)
                best = end if end.finite and end.value <= best.value else best
                left, limit = np.array([gap, decrement]), self._reachable(best)
                gains = (left < least / 2).any() or decrement > _FALL * limit
                idle, least = (0 if gains else idle + 1), np.fmin(left, least)
                # Without a proof the stopping rule must judge, and this spares it most of its work.
                settled = gap == math.inf and decrement <= ROUGH_FLOOR * limit
                if settled or idle == _IDLE_STEPS or self.rule.bound(best) <= self._limit(best):
                    break
        return None if best is anchor else Move(best.x, self.work, anchor=best)

    def _near_optima(self, start: Anchor) -> Iterator[tuple[Anchor, Array, float]]:
        """The points that seem within reach of tol, and the last. Each comes with where it would
        be without the barrier, and with the decrement of the step to it."""
        objective, budget = self.objective, self.objective.budget
        assert isinstance(objective, HasSparseFactor)
        if not budget.has_room(5 * objective.n_rows):
            return
        barrier, mu, anchor, hessian = self._begin(start)
        jams = 0
        for _ in range(_MOST_STEPS):
            pull, bend = barrier.model(anchor.x, mu)
            gradient = anchor.gradient + pull
            step = -hessian.plus_diagonal(bend).inverse(None, objective)(gradient)
            decrement = -float(gradient @ step)
            if (found := self._search(barrier, anchor, step, decrement, mu)) is None:
                break
            barrier.follow(anchor.x, step, mu)
            anchor, jams = found[0], jams + (found[1] < FAR_OVERSHOOT)
            limit = self._reachable(anchor)
            if jams == _MOST_JAMS or anchor.value <= self._limit(anchor):
                break
            if not budget.has_room(4 * objective.n_rows):
                break
            if mu * barrier.count + decrement <= PROMISE * limit:
                yield anchor, barrier.snapped(anchor.x, hessian.diagonal()), decrement
            least = max(_OF_DECREMENT * decrement, _FALL * limit) / barrier.count
            mu = max(_FALL * mu, min(mu, least))
            hessian = objective.sparse_hessian(anchor, hessian)
        yield anchor, barrier.snapped(anchor.x, hessian.diagonal()), math.inf

    def _begin(self, start: Anchor) -> tuple[Barrier, float, Anchor, Factorised]:
        objective, damping = self.objective, self.objective.traits.damping
        assert isinstance(objective, HasSparseFactor) and objective.constraints is not None
        anchor = self._visit(start.x, start, damping)  # a working set's pass may have been screened
        hessian = objective.sparse_hessian(anchor, None)
        rounding = _SLOPE_ROUNDING * np.sqrt(hessian.diagonal() * objective.reference)
        barrier = Barrier(objective.constraints, rounding, *objective.usual_scales())
        mu = _FALL * min(self.rule.bound(anchor), anchor.value) / barrier.count
        x = barrier.begin(anchor.x, anchor.gradient, hessian.diagonal(), mu)
        if not np.array_equal(x, anchor.x):
            anchor = self._visit(x, anchor, damping)
            hessian = objective.sparse_hessian(anchor, hessian)
        return barrier, mu, anchor, hessian

    def _search(
        self, barrier: Barrier, anchor: Anchor, step: Array, decrement: float, mu: float
    ) -> tuple[Anchor, float] | None:
        """A point that is lower under the barrier, and its share of the step."""
        objective, share, damping = self.objective, 1.0, anchor.request.damping
        noise = rounding_level(objective, anchor.value)
        for _ in range(_MOST_TRIALS if 0 <= decrement < math.inf else 0):
            if not objective.budget.has_room(2 * objective.n_rows):
                break
            # A near miss is often due to a few that crossed zero. Stopping them saves 4x on a lasso
            # of polls; but it upsets a step along collinear columns, so shorter ones go straight.
            x = barrier.moved(anchor.x, share * step, mu, crosses_zero=not 0.15 < share < 1)
            trial = self._visit(x, anchor, damping / 10 if share >= 0.5 else more_damping(damping))
            change = trial.value - anchor.value + barrier.change(anchor.x, x, mu)
            if trial.finite and change <= noise - ARMIJO * share * decrement:
                return trial, share
            share /= 2 if change < 10 * share * decrement else 5
        return None

    def _visit(self, x: Array, before: Anchor, damping: float) -> Anchor:
        request = PassRequest(damping, remaining=remaining(self.objective, before))
        return self.objective.full_pass(x, request)

    def _reachable(self, anchor: Anchor) -> float:
        return max(self._limit(anchor), rounding_level(self.objective, anchor.value))
