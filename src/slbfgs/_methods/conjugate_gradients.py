"""Conjugate gradients from an anchor, with H0 as the preconditioner."""

from typing import cast

import numpy as np

from slbfgs._interface.abilities import PlansEpochs, ProvesGap, Walks
from slbfgs._interface.budget import Work
from slbfgs._interface.objective import PROMISE, Anchor, Objective, rounding_level, threshold
from slbfgs._interface.preconditioner import Collinearity
from slbfgs._interface.strategy import Strategy
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._methods.line_search import search_walk
from slbfgs._methods.method import Move
from slbfgs._methods.newton_step import NewtonStep
from slbfgs._support.linalg import add_multiple
from slbfgs._support.types import Array

# A solve starts anew from a real pass, which corrects its rounding. That is costly: at 400
# iterations it doubled the passes of a weak ridge on hashed words.
_LONGEST_SOLVE, _FINEST_SOLVE = 1000, 1e-14
# A walk takes as many passes as the run has, and at least these. H0 is then renewed.
_SHORTEST_WALK = 8
_LONGEST_UNDER_A_FACTOR = 20  # one that needs more is out of date
# Curvature this far below the floor is rounding, or a sign that there is no minimum that way.
_FLAT = 1e-3


class ConjugateGradients:
    """On the Newton system. `floor` is the least eigenvalue assumed of H0 times the Hessian."""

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
        self.found = 0.0  # the step's gain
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
        add_multiple(self.step, norm / curvature, direction)
        add_multiple(self.residual, -norm / curvature, product)
        self.scaled = self._h0(self.residual)
        self.norm = float(self.residual @ self.scaled)
        ratio = self.norm / norm
        self._turn(ratio)
        self._length = self.norm + ratio * ratio * self._length  # a power would raise on overflow
        return True

    def _turn(self, ratio: float) -> None:
        self.direction = ratio * self.direction
        self.direction += self.scaled


class NonlinearConjugateGradients(ConjugateGradients):
    """On the objective itself, by Hestenes and Stiefel's rule and exact line searches."""

    def __init__(self, start: NewtonStep):
        objective, anchor, known = start.objective, start.anchor, start.preconditioner
        super().__init__(objective, anchor, anchor.gradient, start.h0, known.floor)
        self._walk, self._slope = cast(Walks, objective).walk(anchor), -self.norm

    def advance(self) -> bool:
        walk, slope, before = self._walk, self._slope, self.residual
        if not (slope < 0 and (curvature := walk.aim(self.direction)) > 0):
            return False
        value = self._anchor.value - self.found
        noise = rounding_level(self._objective, value)
        if (end := search_walk(walk, value + noise, slope, curvature)) is None:
            return False
        length, end_value, end_slope = end
        self.gain = value - end_value if value - end_value > 10 * noise else -length * slope / 2
        self.found += self.gain
        self.iterations += 1
        add_multiple(self.step, length, self.direction)
        self.residual = walk.go()
        np.negative(self.residual, out=self.residual)
        self.scaled = self._h0(self.residual)
        self.norm = float(self.residual @ self.scaled)
        ratio = max((self.norm - float(before @ self.scaled)) / (end_slope - slope), 0.0)
        ratio *= ratio * end_slope < self.norm / 2  # or the direction might not lead down
        self._turn(ratio)
        self._slope = ratio * end_slope - self.norm
        return True


def truncated_newton(start: NewtonStep, strategy: Strategy, tol: float) -> Move | None:
    """It ends where the stopping rule would, or once a better H0 is due, if not before."""
    objective, anchor, budget = start.objective, start.anchor, start.objective.budget
    assert strategy.newton_residual is not None and isinstance(objective, PlansEpochs)
    known, residual = start.preconditioner, strategy.newton_residual
    floors, rough = (known.floor, known.collinearity), known.rough
    longest = _LONGEST_SOLVE if rough else _LONGEST_UNDER_A_FACTOR
    if rough and anchor.value < strategy.walk_below:
        solver: ConjugateGradients = NonlinearConjugateGradients(start)
        longest, residual = min(max(_SHORTEST_WALK, int(budget.passes)), longest), 0.0
    else:
        solver = ConjugateGradients(objective, anchor, anchor.gradient, start.h0, *floors)
    for _ in range(longest):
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
