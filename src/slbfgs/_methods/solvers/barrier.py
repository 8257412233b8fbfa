"""An L1 penalty and bounds, rounded off so that Newton's method has no corner to jam in.

A bound at distance s costs -mu log(s). Splitting x into two positive parts under that barrier turns
l1 |x| into r - mu log(r), with r = mu + hypot(mu, l1 x). The slopes of both are variables of their
own, as in any primal-dual method: their curvature then survives a steep fall of mu.
"""

import numpy as np

from slbfgs._interface.constraints import Constraints
from slbfgs._support.linalg import reciprocal
from slbfgs._support.types import Array

# A step leaves at least this share of the way to a bound, and of an L1 slope's way to its limit.
_KEPT_OF_BOUND, _KEPT_OF_SLOPE = 0.01, 0.1
# A parameter goes into a corner if that costs at most this multiple of mu. Where the optimum is
# there but nothing presses it in, that costs about mu.
_SNAP = 100


class Barrier:
    """Its weight mu is given with each call. It keeps the slopes."""

    def __init__(self, limits: Constraints, relief: Array, sizes: Array, curvature: Array):
        """`relief` is taken off each l1, up to half. The others are the parameters' usual ones."""
        self._limits, self._usual_curvature = limits, curvature
        self._l1 = l1 = np.maximum(limits.l1 - relief, limits.l1 / 2)
        self._inner = np.nextafter(limits.lower, np.inf), np.nextafter(limits.upper, -np.inf)
        self._fixed = self._inner[0] > self._inner[1]
        walls = np.where(self._fixed, [[-np.inf], [np.inf]], [limits.lower, limits.upper])
        finite = np.isfinite(walls)
        used = finite.any(axis=1)
        self._walls, self._inwards = walls[used], np.array([[1.0], [-1.0]])[used]
        self.count = max(int(np.count_nonzero(finite) + np.count_nonzero(l1)), 1)
        # Where the loss is flat, a bound would push without end. This ridge is in units of mu.
        self._tether = reciprocal(sizes**2) * (finite.any(axis=0) & (l1 == 0))

    def begin(self, x: Array, gradient: Array, curvature: Array, mu: float) -> Array:
        """A point near x and off the bounds, where the slopes then balance the gradient."""
        limits, self._home = self._limits, x
        reach = (abs(gradient) + self._l1) / 2
        room = mu * reciprocal(reach + np.sqrt(reach**2 + mu * (curvature + mu * self._tether)))
        room = np.minimum(room, limits.upper / 2 - limits.lower / 2)
        x = self._within(x, x.clip(limits.lower + room, limits.upper - room))
        self._pushes = mu / self._distances(x)
        self._shares = self._l1 * x / self._rounded(x, mu)  # of l1, in its slope
        return x

    def model(self, x: Array, mu: float) -> tuple[Array, Array]:
        """The gradient, and the Hessian's diagonal."""
        distances, (shares, bend) = self._distances(x), self._l1_model(x, mu)
        pushes = (self._inwards / distances).sum(axis=0)
        gradient = self._l1 * shares + mu * (self._tether * (x - self._home) - pushes)
        curvature = self._l1 * bend + (self._pushes / distances).sum(axis=0) + mu * self._tether
        return gradient, np.where(self._fixed, np.inf, curvature)

    def moved(self, x: Array, step: Array, mu: float, *, crosses_zero: bool) -> Array:
        """Each parameter stops short of its own corners, so that none holds up the others."""
        lower, upper, taken = self._limits.lower, self._limits.upper, 1 - _KEPT_OF_BOUND
        if not crosses_zero:
            step = np.where((self._l1 * abs(x) > mu) & (step / x < -1), -taken * x, step)
        return self._within(x, x + step.clip(taken * (lower - x), taken * (upper - x)))

    def change(self, x: Array, end: Array, mu: float) -> float:
        """Of the rounded penalty less the true one."""
        before, after = self._rounded(x, mu), self._rounded(end, mu)
        logs = np.log(after / before).sum()
        logs += np.log1p(self._inwards * (end - x) / self._distances(x)).sum()
        tether = self._tether * (end - x) @ ((end + x) / 2 - self._home)
        true = self._limits.l1 @ (abs(end) - abs(x))
        return float((after - before).sum() - true + mu * (tether - logs))

    def follow(self, x: Array, step: Array, mu: float) -> None:
        """Move the slopes as the Newton step from x does, whatever share of it is taken."""
        shares, bend = self._l1_model(x, mu)
        kept, taken = _KEPT_OF_SLOPE * self._shares, 1 - _KEPT_OF_SLOPE
        self._shares = (shares + bend * step).clip(kept - taken, kept + taken)
        pushes = (mu - self._pushes * self._inwards * step) / self._distances(x)
        self._pushes = np.maximum(pushes, _KEPT_OF_BOUND * self._pushes)

    def snapped(self, x: Array, curvature: Array) -> Array:
        """With the parameters that only mu keeps out of a corner put into it."""
        curvature = np.maximum(curvature, self._usual_curvature)  # it may return on the way
        point, limits = x, self._limits
        for wall, distance, push in zip(self._walls, self._distances(x), self._pushes, strict=True):
            point = np.where(distance * curvature < _SNAP * push, wall, point)
        near_zero = abs(x) * curvature < _SNAP * self._l1 * (1 - abs(self._shares))
        near_zero |= self._usual_curvature == 0  # the loss does not depend on it
        return np.where(near_zero, np.clip(0.0, limits.lower, limits.upper), point)

    def _within(self, x: Array, end: Array) -> Array:
        """Rounding must not put it on a bound."""
        return np.where(self._fixed, x, end.clip(*self._inner)) if len(self._walls) else end

    def _distances(self, x: Array) -> Array:
        return self._inwards * (x - self._walls)

    def _rounded(self, x: Array, mu: float) -> Array:
        return mu + np.sqrt(mu * mu + (self._l1 * x) ** 2)

    def _l1_model(self, x: Array, mu: float) -> tuple[Array, Array]:
        """The rounded penalty's slope and curvature, over l1."""
        pull, rounded = self._l1 * x, self._rounded(x, mu)
        return pull / rounded, self._l1 * (1 - self._shares * pull / (rounded - mu)) / rounded
