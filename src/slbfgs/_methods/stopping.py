"""The stopping rule: is f - f* below the threshold? See docs/objectives.md."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from slbfgs._interface.abilities import ChecksSolution, DetectsOutliers, EscapesSaddles, proven_gap
from slbfgs._interface.budget import Work
from slbfgs._interface.ending import Ending, Status
from slbfgs._interface.objective import (
    PROMISE,
    SINGLE_PRECISION,
    Anchor,
    Objective,
    active_set_at,
    new_seed,
    rounding_level,
    threshold,
)
from slbfgs._interface.preconditioner import Preconditioner, PreconditionerNeed
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._methods.conjugate_gradients import ConjugateGradients
from slbfgs._support.records import record
from slbfgs._support.types import Array

# An outlier can hide behind another. After so many rounds of leaving them out, take the step.
_OUTLIER_ROUNDS = 5


@record
class Verdict:
    ending: Ending | None = None
    gap: float = math.inf  # as estimated
    step: Array | None = None  # that should close it


class StoppingRule:
    """Examines an anchor that a method believes to be within the threshold."""

    def __init__(self, objective: Objective, tol: float, rng: np.random.Generator):
        self.objective, self.tol, self.rng = objective, tol, rng
        self._proof: tuple[Anchor, bool, float] | None = None
        self.lower = -math.inf  # a bound on f* that a solver has proven

    def bound(self, anchor: Anchor, *, tight: bool = False) -> float:
        """The proven gap, or infinity. The last is remembered, since a tight one costs a pass."""
        if self._proof is None or self._proof[0] is not anchor or tight > self._proof[1]:
            with self.objective.budget.doing(Work.STOPPING_RULE):
                bound = proven_gap(self.objective, anchor, tight=tight)
            self._proof = anchor, tight, math.inf if bound is None else bound
        return min(self._proof[2], max(anchor.value - self.lower, 0.0))

    def stalled(self, anchor: Anchor, estimate: float) -> Ending:
        objective = self.objective
        relative = estimate / max(2 * threshold(objective, anchor.value, 1.0), 1e-300)
        advice = objective.traits.stall_advice
        if objective.precision == SINGLE_PRECISION and self.tol < 100 * SINGLE_PRECISION:
            advice = (
                "The objective is computed in float32, whose rounding hides the rest. "
                "Raise tol, or use float64."
            )
        elif estimate <= rounding_level(objective, anchor.value) and self.tol < 1e-12:
            advice = (
                "That is the level of rounding: the point is as good as float64 allows. Raise tol."
            )
        return Ending(
            Status.STALLED,
            f"no step lowers the objective, and a relative gap within tol = {self.tol:g} cannot "
            f"be confirmed (the estimate is {relative:.1e}). {advice}",
        )

    def converged(self, anchor: Anchor, gap: float, how: str) -> Verdict:
        with self.objective.budget.doing(Work.STOPPING_RULE):
            return self._last_checks(anchor, gap, how)

    def _last_checks(self, anchor: Anchor, gap: float, how: str) -> Verdict:
        objective, rng = self.objective, self.rng
        limit = threshold(objective, anchor.value, self.tol)
        step = (
            objective.escape(anchor, limit, rng) if isinstance(objective, EscapesSaddles) else None
        )
        if step is not None:
            return Verdict(step=step)
        if isinstance(objective, ChecksSolution) and (
            fault := objective.failed_check(anchor, limit, rng)
        ):
            return Verdict(Ending(Status.STALLED, fault))
        relative = gap / limit * self.tol if gap > 0 else 0.0
        message = f"the relative gap is {how} {relative:.1e}, with tol = {self.tol:g}."
        return Verdict(Ending(Status.CONVERGED, message), gap)

    def examine(self, anchor: Anchor, preconditioner: Preconditioner, h0: Operator) -> Verdict:
        """The preconditioner must be fresh at the anchor, and `h0` its inverse there."""
        objective = self.objective
        limit = threshold(objective, anchor.value, self.tol)
        gap, step = self._newton_gap(anchor, preconditioner, h0, limit)
        trial = anchor
        steps: tuple[Array, ...] = ()
        # An outlying row with a vanishing loss can supply nearly all of the curvature in some
        # direction, and hide the gain that lies beyond it. As no loss is negative, f* is at least
        # the minimum without such rows.
        while (
            gap <= limit
            and isinstance(objective, DetectsOutliers)
            and objective.outliers_may_hide_gap(trial, preconditioner, h0, step)
        ):
            if len(steps) == _OUTLIER_ROUNDS:
                return Verdict(gap=2 * limit, step=step)
            steps += (objective.outlier_reach(anchor, preconditioner) * step,)
            kept = trial
            trial = objective.full_pass(
                anchor.x, replace(anchor.request, moments=preconditioner.rough, beyond=steps)
            )
            if objective.same_rows(trial, kept):
                break
            need = PreconditionerNeed(preconditioner.sample_level, new_seed(self.rng), fresh=True)
            preconditioner = objective.preconditioner(trial, preconditioner, need)
            h0 = preconditioner.inverse(active_set_at(objective, trial).free, objective)
            gap, step = self._newton_gap(trial, preconditioner, h0, limit)
            gap += max(anchor.value - trial.value, 0)
        if gap <= limit:
            return self.converged(anchor, gap, "about")
        return Verdict(gap=gap, step=step)

    def _newton_gap(
        self, anchor: Anchor, preconditioner: Preconditioner, h0: Operator, limit: float
    ) -> tuple[float, Array]:
        """The gap in the exact quadratic model, and the step that closes it.

        Conjugate gradients run until the gain found exceeds the limit, or until what is left
        could not do so even if it all lay along an eigenvalue as small as H0's floor.
        """
        face, floor = active_set_at(self.objective, anchor), preconditioner.floor
        if preconditioner.rough and isinstance(self.objective, DetectsOutliers):
            floor = self.objective.floor_of_penalty(anchor.x, preconditioner, limit)
        solver = ConjugateGradients(
            self.objective, anchor, face.gradient, h0, floor, preconditioner.collinearity
        )
        if not solver.norm >= 0:  # rounding has spoilt H0
            return math.inf, solver.step
        if preconditioner.trusted:
            return solver.most_left, solver.direction
        unbalanced_gain = self._unbalanced_gain(anchor, preconditioner)
        while True:
            flat = unbalanced_gain(solver.residual)
            most = solver.found + max(solver.most_left, flat / PROMISE)
            if most <= limit:
                return solver.found + abs(solver.norm) / 2, solver.step + solver.scaled
            self.objective.budget.require(0)
            if not solver.advance():  # near a saddle, or on a slope without end, there is more
                length = max(floor**-0.5, flat / solver.norm if solver.norm > 0 else 0.0)
                return most, solver.step + length * solver.direction
            # Beyond the active set's sides, a flat direction would gain without end.
            if solver.found > limit and (
                solver.gain < 0.01 * solver.found or face.is_left(anchor.x + solver.step)
            ):
                return solver.found, solver.step

    def _unbalanced_gain(
        self, anchor: Anchor, preconditioner: Preconditioner
    ) -> Callable[[Array], float]:
        """Of a residual. An L1 penalty slopes where there is no curvature, and so no floor."""
        objective, limits = self.objective, self.objective.constraints
        if limits is None or not (preconditioner.rough and limits.l1.any()):
            return lambda residual: 0.0
        x = anchor.x
        reach = objective.usual_moves(x) if isinstance(objective, DetectsOutliers) else abs(x)
        return partial(limits.unbalanced_gain, reach=reach)
