"""Conjugate gradients on the Newton system at an anchor, with H0 as the preconditioner."""

import numpy as np

from slbfgs._interface.budget import Work
from slbfgs._interface.objective import Anchor, Objective, threshold
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._methods.method import Move
from slbfgs._methods.newton_step import NewtonStep
from slbfgs._methods.solvers.solver import Solver
from slbfgs._support.types import Array

# A whole solve gives way to ordinary epochs, which can change H0 and correct rounding.
_LONGEST_SOLVE, _FINEST_SOLVE = 100, 1e-14
# Curvature this far below the floor is rounding, or a sign that there is no minimum that way.
_FLAT = 1e-3


class ConjugateGradients:
    """`floor` is the least eigenvalue that H0 times the Hessian is taken to have."""

    def __init__(
        self, objective: Objective, anchor: Anchor, gradient: Array, h0: Operator, floor: float
    ):
        self._objective, self._anchor, self._h0, self._floor = objective, anchor, h0, floor
        self._residual = -gradient
        self.direction = self.scaled = h0(self._residual)
        self.norm = float(self._residual @ self.scaled)  # of the residual, squared, under H0
        self.first_norm, self.iterations = self.norm, 0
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
        if not curvature > _FLAT * self._floor * self._length:
            return False
        self.gain = norm * norm / (2 * curvature)
        self.found += self.gain
        self.iterations += 1
        self.step += norm / curvature * direction
        self._residual -= norm / curvature * product
        self.scaled = self._h0(self._residual)
        self.norm = float(self._residual @ self.scaled)
        self.direction = self.scaled + self.norm / norm * direction
        self._length = self.norm + (self.norm / norm) ** 2 * self._length
        return True


class QuadraticSolver(Solver):
    """Runs on until the stopping rule needs no iterations of its own.

    Against full-batch L-BFGS it gains 1.9x on insteval-weak.
    """

    work, preconditioned = Work.CONJUGATE_GRADIENTS, True

    def solve(self, anchor: Anchor, step: NewtonStep | None) -> Move | None:
        assert step is not None
        objective, floor = self.objective, step.preconditioner.floor
        solver = ConjugateGradients(objective, anchor, anchor.gradient, step.h0, floor)
        for _ in range(_LONGEST_SOLVE):
            limit = threshold(objective, anchor.value - solver.found, max(self.tol, _FINEST_SOLVE))
            if solver.most_left <= limit / 2 or not objective.budget.has_room(2 * objective.n_rows):
                break
            if not solver.advance() or self._enough(solver):
                break
        return Move(anchor.x + solver.step, self.work, step=step) if solver.found > 0 else None

    def _enough(self, solver: ConjugateGradients) -> bool:
        return False


class TruncatedNewton(QuadraticSolver):
    """One step on any objective, solved only as far as its quadratic model deserves."""

    def _enough(self, solver: ConjugateGradients) -> bool:
        """Nash and Sofer's test on the gain, and a tenth of the residual."""
        settled = solver.iterations * solver.gain < 0.1 * solver.found
        return settled and solver.norm < 0.01 * solver.first_norm
