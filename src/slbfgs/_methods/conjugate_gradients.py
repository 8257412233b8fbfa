"""Conjugate gradients on the Newton system at an anchor, with H0 as the preconditioner."""

import numpy as np

from slbfgs._interface.abilities import PlansEpochs, ProvesGap
from slbfgs._interface.budget import Work
from slbfgs._interface.objective import PROMISE, Anchor, Objective, threshold
from slbfgs._interface.preconditioner import Collinearity
from slbfgs._interface.strategy import Strategy
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._methods.method import Move
from slbfgs._methods.newton_step import NewtonStep
from slbfgs._support.types import Array

# A solve starts anew from a real pass, which corrects its rounding.
_LONGEST_SOLVE, _FINEST_SOLVE = 400, 1e-14
_LONGEST_UNDER_A_FACTOR = 20  # one that needs more is out of date
# Curvature this far below the floor is rounding, or a sign that there is no minimum that way.
_FLAT = 1e-3


class ConjugateGradients:
    """`floor` is the least eigenvalue that H0 times the Hessian is taken to have."""

    def __init__(
        self,
        objective: Objective,
        anchor: Anchor,
        gradient: Array,
        h0: Operator,
        floor: float,
        collinearity: Collinearity | None = None,
    ):
        self._objective, self._anchor, self._h0, self._floor = objective, anchor, h0, floor
        self._collinearity = collinearity
        self.residual = -gradient
        self.direction = self.scaled = h0(self.residual)
        self.norm = float(self.residual @ self.scaled)  # of the residual, squared, under H0
        self.first_norm, self.iterations = self.norm, 0
        self._length = self.norm  # of the direction, as H0's inverse measures it
        self.step = np.zeros_like(gradient)
        self.found = 0.0  # the step's gain in the quadratic model
        self.gain = 0.0  # the last iteration's part of that

    @property
    def most_left(self) -> float:
        """The further gain, if the residual lay along eigenvalues as small as the floor.

        Among collinear columns only its part along the flat directions can. To find that, each
        direction is weighted by the square of the shift's share in its curvature. That gains 1.3x
        to 1.5x on lasso paths of Fertility, whose two-level categories tie.
        """
        most = abs(self.norm) / self._floor
        if self._collinearity is not None:
            pull = self._collinearity.shift * self.scaled
            # Iterations would find a gain down to this curvature, as of a lone, separated row.
            flat = abs(float(pull @ self._h0(pull))) / (_FLAT * self._floor)
            most = min(most, abs(self.norm) / self._collinearity.floor_elsewhere + flat)
        return most / 2

    def advance(self) -> bool:
        """One iteration, at the cost of a pass. False if the direction is flat or curves down."""
        direction, norm = self.direction, self.norm
        product = self._objective.hessp(self._anchor, direction)
        curvature = float(direction @ product)
        if norm == 0 or not curvature > _FLAT * self._floor * self._length:
            return False
        self.gain = norm * norm / (2 * curvature)
        self.found += self.gain
        self.iterations += 1
        self.step += norm / curvature * direction
        self.residual -= norm / curvature * product
        self.scaled = self._h0(self.residual)
        self.norm = float(self.residual @ self.scaled)
        ratio = self.norm / norm
        self.direction = self.scaled + ratio * direction
        self._length = self.norm + ratio * ratio * self._length  # a power would raise on overflow
        return True


def truncated_newton(start: NewtonStep, strategy: Strategy, tol: float) -> Move | None:
    """It ends where the stopping rule would, or once a better H0 is due, if not before."""
    objective, anchor, budget = start.objective, start.anchor, start.objective.budget
    assert strategy.newton_residual is not None and isinstance(objective, PlansEpochs)
    known, residual = start.preconditioner, strategy.newton_residual
    floors, rough = (known.floor, known.collinearity), known.rough
    solver = ConjugateGradients(objective, anchor, anchor.gradient, start.h0, *floors)
    for _ in range(_LONGEST_SOLVE if rough else _LONGEST_UNDER_A_FACTOR):
        limit = threshold(objective, anchor.value - solver.found, max(tol, _FINEST_SOLVE))
        if _would_pass(start, solver, limit) or not budget.has_room(2 * objective.n_rows):
            break
        if not solver.advance() or (rough and objective.better_h0_is_due(known)):
            break
        settled = solver.iterations * solver.gain < 0.1 * solver.found  # Nash and Sofer's test
        if settled and solver.norm < residual**2 * solver.first_norm:
            break
    if not solver.found > 0:
        return None
    return Move(anchor.x + solver.step, Work.CONJUGATE_GRADIENTS, step=start)


def _would_pass(start: NewtonStep, solver: ConjugateGradients, limit: float) -> bool:
    """By the estimate or by a proof. The proof can come far sooner: 1.4x on a ridge of flights'
    ids. It gets a third of its room, and the last gains must bear it out."""
    objective, anchor = start.objective, start.anchor
    if solver.most_left <= limit / 2:
        return True
    if not (max(solver.norm, PROMISE * solver.gain) <= limit and isinstance(objective, ProvesGap)):
        return False
    end = anchor.x + solver.step, -solver.residual, anchor.value - solver.found
    return objective.gap_bound_hint(*end, start.preconditioner) <= PROMISE / 3 * limit
