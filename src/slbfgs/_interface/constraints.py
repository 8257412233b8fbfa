"""An L1 penalty and bounds: an epoch works within one orthant and box, where f is smooth."""

import numpy as np

from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.quadratic.penalty import least_subgradient, penalty_slope, steepest_face
from slbfgs._support.records import record
from slbfgs._support.types import Array

_UNBALANCED = 0.1  # of a coefficient's l1


@record
class ActiveSet:
    """A box on which f is smooth, and the parameters that may move in it."""

    gradient: Array
    free: Array | None = None
    box: tuple[Array, Array] | tuple[None, None] = (None, None)

    def is_left(self, x: Array) -> bool:
        lower, upper = self.box
        return lower is not None and bool(((x < lower) | (x > upper)).any())

    def first_bend(self, x: Array, step: Array) -> float:
        """The share of a step, at most all, that just takes a parameter to a side of the box."""
        lower, upper = self.box
        assert lower is not None and upper is not None
        room = np.where(step > 0, upper, lower) - x
        beyond = (abs(step) > abs(room)) & (room != 0)
        return min(float((room[beyond] / step[beyond]).min(initial=1.0)) * (1 + 1e-12), 1.0)


@record
class Constraints:
    """An L1 penalty counts as one, since it too holds parameters at a corner of f."""

    l1: Array
    lower: Array
    upper: Array

    def of(self, places: Array) -> "Constraints":
        return Constraints(self.l1[places], self.lower[places], self.upper[places])

    def penalty(self, x: Array) -> float:
        return float(self.l1 @ abs(x))

    def slope(self, x: Array, step: Array, *, arriving: bool) -> float:
        """The penalty's derivative along `step`, as it leaves x or arrives there."""
        return penalty_slope(x, step, self.l1, arriving)

    def subgradient(self, x: Array, gradient: Array) -> Array:
        """That of least size, ignoring the bounds."""
        return least_subgradient(x, gradient, self.l1)

    def unbalanced_gain(self, gradient: Array, reach: Array) -> float:
        """What the penalty might gain where the loss is flat, however slight its slope: from those
        coefficients whose pull the active set's `gradient` leaves unbalanced, within `reach`."""
        places = np.flatnonzero(abs(gradient) > _UNBALANCED * self.l1)
        return float(np.minimum(abs(gradient[places]), self.l1[places]) @ reach[places])

    def active_set(self, x: Array, gradient: Array) -> ActiveSet:
        """The one that steepest descent enters from x."""
        return ActiveSet(*steepest_face(x, gradient, self.l1, self.lower, self.upper))

    def minimise_quadratic(
        self, start: Array, gradient: Array, solver: ActiveSetSolver
    ) -> tuple[Array, float]:
        """The minimum of a quadratic model at `start` plus the penalty, and the decrease to it."""
        x, slope = start.copy(), gradient.copy()
        solver.minimise(self.l1, self.lower, self.upper, x, slope)
        change = (x - start) @ (gradient + slope) / 2 + self.l1 @ (abs(x) - abs(start))
        return x, max(-float(change), 0.0)
