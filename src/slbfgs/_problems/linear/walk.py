"""Moves along lines that are searched on the margins alone, for a model with one output."""

import numpy as np

from slbfgs._data.term import Pass
from slbfgs._interface.abilities import Walk
from slbfgs._interface.budget import Budget
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._kernels.quadratic.penalty import add_penalty
from slbfgs._support.linalg import add_multiple
from slbfgs._support.types import Array


class MarginWalk(Walk):
    """Half of a pass finds how the margins move, and the other half the gradient at the end."""

    def __init__(self, kernel: LinearKernel, start: Pass, l2: Array, budget: Budget):
        self._kernel, self._l2, self._budget, self._x = kernel, l2, budget, start.x.copy()
        self._margin, self._curvature = start.rows.margin, start.rows.curvature
        self._penalty = add_penalty(self._x, start.sums, l2, None)[0]
        self._rates = np.empty(len(self._margin))
        # Margins, slopes and curvatures: where it looks, and where it stands
        self._ahead, self._here = (np.empty((3, len(self._margin))) for _ in range(2))

    def aim(self, direction: Array) -> float:
        self._budget.spend(len(self._rates))
        shrunk = self._l2 * direction
        self._direction, self._slope = direction, float(shrunk @ self._x)  # of the penalty
        self._bend = float(shrunk @ direction)
        return self._kernel.rates(direction, self._curvature, self._rates) + self._bend

    def look(self, length: float) -> tuple[float, float, float]:
        self._length = length
        loss, slope, curvature = self._kernel.line(self._margin, self._rates, length, self._ahead)
        penalty = self._penalty + length * (self._slope + length * self._bend / 2)
        return loss + penalty, slope + self._slope + length * self._bend, curvature + self._bend

    def go(self) -> Array:
        self._here, self._ahead = self._ahead, self._here
        self._margin, slopes, self._curvature = self._here
        add_multiple(self._x, self._length, self._direction)
        sums = self._kernel.transposed_product(slopes)
        self._penalty, gradient = add_penalty(self._x, sums, self._l2, None)
        return gradient
