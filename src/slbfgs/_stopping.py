"""The stopping rule: is f - f* below the threshold? See docs/objectives.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ._conjugate import ConjugateGradients
from ._faces import Face
from ._metric import Metric
from ._models import Model
from ._objective import Anchor, Objective, new_seed, threshold
from ._result import Ending, Status
from ._typing import Array

# What the manual promises of a converged run: a true gap within this many thresholds.
PROMISE = 10


def face_at(objective: Objective, anchor: Anchor) -> Face:
    if objective.corners is None:
        return Face(anchor.gradient)
    return objective.corners.face(anchor.x, anchor.gradient)


@dataclass(frozen=True)
class Verdict:
    ending: Ending | None = None
    gap: float = math.inf  # as estimated
    step: Array | None = None  # that should close it


class Judge:
    """Examines an anchor that a method believes to be within the threshold."""

    def __init__(self, objective: Objective, tol: float, rng: np.random.Generator):
        self.objective, self.tol, self.rng = objective, tol, rng

    def converged(self, anchor: Anchor, gap: float, how: str) -> Verdict:
        limit = threshold(self.objective, anchor.value, self.tol)
        if (step := self.objective.escape(anchor, limit, self.rng)) is not None:
            return Verdict(step=step)
        if objection := self.objective.objection(anchor, limit, self.rng):
            return Verdict(Ending(Status.STALLED, objection))
        relative = gap / limit * self.tol if gap > 0 else 0.0
        message = f"the relative gap is {how} {relative:.1e}, with tol = {self.tol:g}."
        return Verdict(Ending(Status.CONVERGED, message), gap)

    def examine(self, anchor: Anchor, model: Model, metric: Metric) -> Verdict:
        """`model` must be fresh at the anchor, and `metric` its inverse on the anchor's face."""
        objective = self.objective
        limit = threshold(objective, anchor.value, self.tol)
        gap, step = self._newton_gap(anchor, model, metric, limit)
        trial = anchor
        steps: tuple[Array, ...] = ()
        # An outlying row with a vanishing loss can supply nearly all of the curvature in some
        # direction, and hide the gain that lies beyond it. As no loss is negative, f* is at least
        # the minimum without such rows.
        while gap <= limit and objective.may_fade(trial, model, metric, step):
            if len(steps) == 5:
                return Verdict(gap=2 * limit, step=step)
            steps += (step,)
            kept = trial
            trial = objective.sweep(anchor.x, replace(anchor.request, moments=True, beyond=steps))
            if np.array_equal(trial.gradient, kept.gradient):
                break
            model = objective.model(trial, model, model.effort, new_seed(self.rng), fresh=True)
            metric = model.metric(face_at(objective, trial).free, objective)
            gap, step = self._newton_gap(trial, model, metric, limit)
            gap += max(anchor.value - trial.value, 0)
        if gap <= limit:
            return self.converged(anchor, gap, "about")
        return Verdict(gap=gap, step=step)

    def _newton_gap(
        self, anchor: Anchor, model: Model, metric: Metric, limit: float
    ) -> tuple[float, Array]:
        """The gap in the exact quadratic model, and the step that closes it.

        Conjugate gradients run until the gain found exceeds the limit, or until what is left
        could not do so even if it all lay along an eigenvalue as small as the model's floor.
        """
        gradient, floor = face_at(self.objective, anchor).gradient, model.floor
        solver = ConjugateGradients(self.objective, anchor, gradient, metric, floor)
        if not solver.norm >= 0:  # rounding has spoilt the metric
            return math.inf, solver.step
        if not model.rough and floor > 0.1:
            return solver.most_left, solver.direction
        while not solver.found + solver.most_left <= limit:
            self.objective.budget.require(0)
            if not solver.advance():  # near a saddle, or on a slope without end, there is more
                return solver.found + solver.most_left, solver.step + solver.direction / floor**0.5
            if solver.found > limit and solver.gain < 0.01 * solver.found:
                return solver.found, solver.step
        return solver.found + abs(solver.norm) / 2, solver.step + solver.scaled
