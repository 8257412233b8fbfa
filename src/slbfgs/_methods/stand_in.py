"""Along a path of tall data: starts that one sample of the rows has corrected.

A polynomial through the last solutions misses how the loss bends, above all in rare columns. The
sample shows most of that. What its gradient lacks is known at each solution, and is small and
smooth, so only that is extrapolated. Many fits then end with their first pass, which gains 1.2x on
an l2 path of covtype, and 1.9x on a multinomial lasso path of wvs_immig.
"""

from dataclasses import replace

from slbfgs._interface.objective import Objective, PassRequest
from slbfgs._interface.preconditioner import Preconditioner
from slbfgs._methods.method import new_memory
from slbfgs._methods.newton_step import NewtonStep
from slbfgs._methods.trail import Solution, extrapolate, known_gradients
from slbfgs._support.linalg import reciprocal
from slbfgs._support.types import Array

_MOST_STEPS = 6  # each costs a pass over the sample


class StandIn:
    """The sample's objective, tilted by what its gradient should lack at the next solution."""

    def __init__(self, sample: Objective, l2: Array, trail: list[Solution], before: list[Array]):
        """`before` are the `lacks` of the last fit's stand-in, if it had one."""
        self._sample, self._trail, gradients = sample, trail, list(known_gradients(trail, l2))
        new = [
            gradient - sample.full_pass(each.x, PassRequest()).gradient
            for each, gradient in zip(trail, gradients[: 1 if before else None], strict=False)
        ]
        self.lacks = (new + before)[: len(gradients)]

    def least(self, x: Array, hessian: Preconditioner, limit: float) -> Array:
        """By Newton's steps from x, until one promises no more than the `limit`."""
        sample, metric = self._sample, reciprocal(hessian.diagonal())
        lack = extrapolate(self.lacks, self._trail[: len(self.lacks)], metric)
        memory, step = new_memory(sample, 1), None
        for _ in range(_MOST_STEPS):
            at = sample.full_pass(x, PassRequest())
            at = replace(at, value=at.value + float(lack @ x), gradient=at.gradient + lack)
            if not at.finite or (step and at.value >= step.anchor.value):
                return step.anchor.x if step else x
            step = NewtonStep(sample, at, hessian, memory, False, step)
            x = step.end(1)
            if step.estimate <= limit:
                break
        return x
