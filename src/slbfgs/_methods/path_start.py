"""What the earlier fits of a path leave to the next one, and the start that it makes of that."""

from typing import cast

import numpy as np

from slbfgs._interface.abilities import WarmStarts
from slbfgs._interface.budget import Work
from slbfgs._interface.objective import Anchor, Objective, new_seed, threshold
from slbfgs._interface.preconditioner import Preconditioner
from slbfgs._methods.stand_in import StandIn
from slbfgs._methods.trail import Solution, extended, next_start
from slbfgs._support.types import Array


class PathStart:
    def __init__(
        self, last: Anchor, solution: Solution, before: "PathStart | None", *, needed_epoch: bool
    ):
        """All are of the last fit: its end, its own `PathStart`, and whether that fell short."""
        self.last = last
        self._trail: list[Solution] = extended(before._trail if before else [], solution)
        self._lacked: list[Array] = before._lacks if before else []
        self._lacks: list[Array] = []  # of this fit's stand-in, if it comes to have one
        # Once a guess has fallen short, a sample of the rows corrects those that follow.
        self._corrects = bool(self._lacked) or (before is not None and needed_epoch)

    def guess(self, objective: Objective, hessian: Preconditioner | None) -> Array:
        return next_start(self._trail, objective, cast(WarmStarts, objective).l2, hessian)

    def corrected_guess(
        self,
        objective: Objective,
        hessian: Preconditioner | None,
        sample_rows: int | None,
        tol: float,
        rng: np.random.Generator,
    ) -> Array:
        guess, path = self.guess(objective, hessian), cast(WarmStarts, objective)
        if not self._corrects or sample_rows is None or hessian is None or hessian.rough:
            return guess
        if (sample := path.stand_in(self.last, sample_rows, new_seed(rng))) is None:
            return guess
        with objective.budget.doing(Work.START):
            stand_in = StandIn(sample, path.l2, self._trail, self._lacked)
            self._lacks = stand_in.lacks
            return stand_in.least(guess, hessian, threshold(objective, self.last.value, tol))
