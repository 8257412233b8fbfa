"""Conjugate gradients on the Newton system at an anchor, with H0 as the preconditioner."""

import numpy as np

from ._metric import Metric
from ._objective import Anchor, Objective, threshold
from ._typing import Array

# A whole solve gives way to ordinary epochs, which can change H0 and correct rounding.
_LONGEST_SOLVE, _FINEST_SOLVE = 100, 1e-14


class ConjugateGradients:
    """`floor` is the least eigenvalue that H0 times the Hessian is taken to have."""

    def __init__(
        self, objective: Objective, anchor: Anchor, gradient: Array, metric: Metric, floor: float
    ):
        self._objective, self._anchor, self._metric, self._floor = objective, anchor, metric, floor
        self._residual = -gradient
        self.direction = self.scaled = metric(self._residual)
        self.norm = float(self._residual @ self.scaled)  # of the residual, squared, under H0
        self._length = self.norm  # of the direction, as H0's inverse measures it
        self.step = np.zeros_like(gradient)
        self.found = 0.0  # the step's gain in the quadratic model
        self.gain = 0.0  # the last iteration's part of that

    @property
    def most_left(self) -> float:
        """The further gain if all of the residual lay along an eigenvalue as small as the floor."""
        return abs(self.norm) / (2 * self._floor)

    def advance(self) -> bool:
        """One iteration, at the cost of a pass. False if the direction is flat or curves down."""
        direction, norm = self.direction, self.norm
        product = self._objective.hessp(self._anchor, direction)
        curvature = float(direction @ product)
        if not curvature > 1e-3 * self._floor * self._length:
            return False
        self.gain = norm * norm / (2 * curvature)
        self.found += self.gain
        self.step += norm / curvature * direction
        self._residual -= norm / curvature * product
        self.scaled = self._metric(self._residual)
        self.norm = float(self._residual @ self.scaled)
        self.direction = self.scaled + self.norm / norm * direction
        self._length = self.norm + (self.norm / norm) ** 2 * self._length
        return True


def solve_quadratic(
    objective: Objective, anchor: Anchor, metric: Metric, floor: float, tol: float
) -> Array | None:
    """Runs on until the stopping rule needs no iterations of its own."""
    solver = ConjugateGradients(objective, anchor, anchor.gradient, metric, floor)
    for _ in range(_LONGEST_SOLVE):
        limit = threshold(objective, anchor.value - solver.found, max(tol, _FINEST_SOLVE))
        if solver.most_left <= limit / 2 or not objective.budget.has_room(2 * objective.n_rows):
            break
        if not solver.advance():
            break
    return anchor.x + solver.step if solver.found > 0 else None
