"""An L1 penalty and bounds: an epoch works within one orthant and box, where f is smooth."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.quadratic.penalty import least_subgradient
from slbfgs._support.types import Array


@dataclass(frozen=True)
class ActiveSet:
    """A box on which f is smooth, and the parameters that may move in it."""

    gradient: Array
    free: Array | None = None
    box: tuple[Array, Array] | tuple[None, None] = (None, None)

    def descend(self, x: Array, step: Array, inverse: Callable[[Array], Array]) -> Array:
        """x + step, where the step is -inverse(gradient), made to go downhill within the box.

        The step of the others assumes that every parameter moves in full. So those that the box
        stops go straight to its side, and the others' step is found again without them.
        """
        lower, upper = self.box
        if lower is None or upper is None:
            return x + step
        side, stopped = np.where(self.gradient > 0, lower, upper), np.zeros(len(x), dtype=bool)
        for _ in range(4):
            newly = (self.gradient * (x + step - side) < 0) & ~stopped
            if not newly.any():
                break
            stopped |= newly
            step = np.where(stopped, side - x, -inverse(self.gradient * ~stopped))
        for share in 0.25 ** np.arange(30):
            end = (x + np.where(stopped, 2, share) * step).clip(lower, upper)
            if self.gradient @ (end - x) < 0:
                break
        return end


@dataclass(frozen=True)
class Constraints:
    """An L1 penalty counts as one, since it too holds parameters at a corner of f."""

    l1: Array
    lower: Array
    upper: Array

    def penalty(self, x: Array) -> float:
        return float(self.l1 @ abs(x))

    def slope(self, x: Array, step: Array, *, arriving: bool) -> float:
        """The penalty's derivative along `step`, as it leaves x or arrives there."""
        signs = np.where(x != 0, np.sign(x), -np.sign(step) if arriving else np.sign(step))
        return float((self.l1 * signs) @ step)

    def subgradient(self, x: Array, gradient: Array) -> Array:
        """That of least size, ignoring the bounds."""
        return least_subgradient(x, gradient, self.l1)

    def active_set(self, x: Array, gradient: Array) -> ActiveSet:
        """The one that steepest descent enters from x."""
        pull = self.subgradient(x, gradient)
        free = ~(
            ((x == 0) & (self.l1 > 0) & (pull == 0))
            | ((x <= self.lower) & (pull >= 0))
            | ((x >= self.upper) & (pull <= 0))
        )
        side = np.where(x == 0, -pull, x) * (self.l1 > 0)
        lower = np.where(side > 0, np.maximum(self.lower, 0), self.lower)
        upper = np.where(side < 0, np.minimum(self.upper, 0), self.upper)
        return ActiveSet(pull * free, free, (np.where(free, lower, x), np.where(free, upper, x)))

    def minimise_quadratic(
        self, start: Array, gradient: Array, solver: ActiveSetSolver
    ) -> tuple[Array, float]:
        """The minimum of a quadratic model at `start` plus the penalty, and the decrease to it."""
        x, slope = start.copy(), gradient.copy()
        solver.minimise(self.l1, self.lower, self.upper, x, slope)
        change = (x - start) @ (gradient + slope) / 2 + self.l1 @ (abs(x) - abs(start))
        return x, max(-float(change), 0.0)
