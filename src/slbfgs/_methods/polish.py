"""After convergence under a factorised Hessian: more digits, and a choice among equal optima."""

from collections.abc import Iterator
from dataclasses import replace

from slbfgs._interface.abilities import HasManyOptima
from slbfgs._interface.objective import Anchor, Objective, rounding_level, threshold
from slbfgs._interface.preconditioner import Factorised, Preconditioner
from slbfgs._interface.strategy import Strategy
from slbfgs._support.types import Array

_MOST_STEPS = 4  # each gains several digits, or the Hessian is too poor to gain any


def polish(
    objective: Objective,
    anchor: Anchor,
    preconditioner: Preconditioner | None,
    strategy: Strategy,
    tol: float,
) -> Iterator[Anchor]:
    """Ever better anchors, none of them higher than the first by more than rounding."""
    if not isinstance(preconditioner, Factorised) or objective.constraints is not None:
        return
    ceiling = anchor.value + max(
        rounding_level(objective, anchor.value), threshold(objective, 0.0, tol)
    )
    request = replace(anchor.request, seed=None)

    def visit(x: Array) -> Anchor | None:
        trial = objective.full_pass(x, request)
        if not (trial.finite and trial.value <= ceiling):
            return None
        return trial.at_most(anchor.value)

    if preconditioner.exact and strategy.refine_to:
        h0 = preconditioner.inverse(None, objective)
        step = -h0(anchor.gradient)
        for _ in range(_MOST_STEPS):
            if (abs(step) <= strategy.refine_to * abs(anchor.x)).all():
                break
            if (trial := visit(anchor.x + step)) is None:
                break
            before, step = -float(step @ anchor.gradient), -h0(trial.gradient)
            if not (after := -float(step @ trial.gradient)) < before:
                break
            yield (anchor := trial)
            if after > before / 100:  # the gradient's own rounding has been reached
                break
    if isinstance(objective, HasManyOptima):
        x = objective.least_norm(anchor.x, preconditioner)
        if x is not None and (trial := visit(x)) is not None:
            yield trial
