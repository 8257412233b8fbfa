"""With an L1 penalty: fits on a few columns, each followed by a full pass to check the others."""

import math
from collections.abc import Callable
from typing import cast

from slbfgs._interface.abilities import HasWorkingSet, WarmStarts
from slbfgs._interface.budget import Work
from slbfgs._interface.objective import PROMISE, Anchor, PassRequest, rounding_level
from slbfgs._methods.method import Move
from slbfgs._methods.solvers.solver import Solver
from slbfgs._support.types import Array

_ROUNDS = 100  # each may take a single step


class WorkingSets(Solver):
    work = Work.WORKING_SETS

    def follow(self, last: Anchor, guess: Callable[[], Array]) -> Anchor:
        """The first anchor of a fit on a path: one round on from the `last` fit's."""
        objective = cast(HasWorkingSet, self.objective)
        with self.objective.budget.doing(self.work):
            anchor = objective.fit_working_set(last, self._allowed(last) / 2, guess)
        if anchor is not None and anchor.finite:
            return anchor
        known = cast(WarmStarts, self.objective).repenalised(last)
        return known or self.objective.full_pass(last.x, PassRequest(self.objective.traits.damping))

    def has_solved(self, anchor: Anchor) -> bool:
        return self.rule.bound(anchor) <= self._allowed(anchor)

    def solve(self, anchor: Anchor) -> Move | None:
        objective, start, gap = self.objective, anchor, math.inf
        assert isinstance(objective, HasWorkingSet)
        for _ in range(_ROUNDS):
            if (trial := objective.fit_working_set(anchor, self._allowed(anchor) / 2)) is None:
                break
            gain, noise = anchor.value - trial.value, rounding_level(objective, anchor.value)
            if not (trial.finite and gain >= -noise):
                break
            anchor, before, gap = trial, gap, self.rule.bound(trial)
            if self.has_solved(anchor):
                return Move(anchor.x, self.work, anchor=anchor)
            if (gain <= noise and not gap < before / 2) or self.gives_way(anchor):
                break
        if anchor.request.screened:  # other steps may move any coefficient
            anchor = objective.full_pass(anchor.x, PassRequest(anchor.request.damping))
        return None if anchor is start else Move(anchor.x, self.work, anchor=anchor)

    def _allowed(self, anchor: Anchor) -> float:
        return PROMISE * self._limit(anchor)
