"""With an L1 penalty: fits on a few columns, each followed by a full pass to check the others."""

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
        gap = self.rule.bound(anchor)
        for _ in range(_ROUNDS):
            allowed = PROMISE * threshold(objective, anchor.value, self.tol)
            if gap <= allowed:
                return Move(anchor.x, self.work, finished=True, anchor=anchor)
            x = objective.fit_working_set(anchor, allowed / 2)
            if x is None or not objective.budget.has_room(objective.n_rows):
                break
            trial = objective.full_pass(x, request)
            gain, noise = anchor.value - trial.value, rounding_level(objective, anchor.value)
            if not (trial.finite and gain >= -noise):
                break
            anchor, before, gap = trial, gap, self.rule.bound(trial)
            if gain <= noise and not gap < before / 2:
                break
        if anchor.request.screened:  # other steps may move any coefficient
            anchor = objective.full_pass(anchor.x, PassRequest(request.damping))
        return None if anchor is start else Move(anchor.x, self.work, anchor=anchor)
