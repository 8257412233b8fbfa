"""With an L1 penalty: fits on a few columns, each followed by a full pass to check the others."""

import math

from slbfgs._interface.abilities import HasWorkingSet
from slbfgs._interface.budget import Work
from slbfgs._interface.objective import PROMISE, Anchor, PassRequest, rounding_level, threshold
from slbfgs._methods.method import Move
from slbfgs._methods.solvers.solver import Solver

_ROUNDS = 30  # the set can double in each


class WorkingSets(Solver):
    work = Work.WORKING_SETS

    def solve(self, anchor: Anchor) -> Move | None:
        objective, start = self.objective, anchor
        request = PassRequest(anchor.request.damping, screened=True)
        assert isinstance(objective, HasWorkingSet)
        gap = math.inf
        for _ in range(_ROUNDS):
            x = objective.fit_working_set(anchor, self._allowed(anchor) / 2)
            if x is None or not objective.budget.has_room(objective.n_rows):
                break
            trial = objective.full_pass(x, request)
            gain, noise = anchor.value - trial.value, rounding_level(objective, anchor.value)
            if not (trial.finite and gain >= -noise):
                break
            anchor, before, gap = trial, gap, self.rule.bound(trial)
            if gap <= self._allowed(anchor) or (gain <= noise and not gap < before / 2):
                break
        if self.rule.bound(anchor) <= self._allowed(anchor):
            return Move(anchor.x, self.work, finished=True, anchor=anchor)
        if anchor.request.screened:  # other steps may move any coefficient
            anchor = objective.full_pass(anchor.x, PassRequest(request.damping))
        return None if anchor is start else Move(anchor.x, self.work, anchor=anchor)

    def _allowed(self, anchor: Anchor) -> float:
        return PROMISE * threshold(self.objective, anchor.value, self.tol)
