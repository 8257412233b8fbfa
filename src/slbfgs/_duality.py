"""A proven bound on f - f* for a convex linear model with a penalty.

Any slopes a_i within the loss's range give a plane below the loss term. If they sum to zero, the
plane does not depend on the intercept, and its minimum with the penalty is a lower bound on f*.
"""

from dataclasses import dataclass

import numpy as np

from ._faces import Corners
from ._typing import Array


@dataclass(frozen=True)
class Plane:
    """Lies below the loss term; at the anchor, by at most `slack`."""

    gradient: Array  # by the coefficients
    doubt: Array | float = 0.0  # how far each entry of the true gradient may be from that
    slack: float = 0.0


def gap(plane: Plane, coef: Array, loss: float, l2: Array, corners: Corners | None) -> float:
    """How far the anchor's value is above the minimum of the plane plus the penalty."""
    if corners is None:
        excess = abs(plane.gradient + l2 * coef) + plane.doubt
        return plane.slack + float((excess / l2) @ excess) / 2
    l1, lower, upper = (part[: len(coef)] for part in (corners.l1, corners.lower, corners.upper))
    low, high = plane.gradient - plane.doubt, plane.gradient + plane.doubt

    def descent(slope: Array) -> Array:
        """The most that each coefficient can gain against this slope."""
        excess = slope - np.clip(slope, -l1, l1)
        best = np.where(excess == 0, 0.0, -excess / l2).clip(lower, upper)
        gain = (coef - best) * (slope + l2 * (coef + best) / 2) + l1 * (abs(coef) - abs(best))
        return np.where(np.isfinite(best), gain, np.inf)

    def shrunk(share: float) -> float:
        # No loss is negative, so a share of the plane lies below the loss term too.
        gains = np.maximum(descent(share * low), descent(share * high))
        return plane.slack + (1 - share) * loss + float(gains.sum())

    steepest = np.maximum(np.where(lower == -np.inf, high, 0), np.where(upper == np.inf, -low, 0))
    limits = np.divide(l1, steepest, out=np.ones_like(l1), where=(steepest > l1) & (l1 > 0))
    return min(shrunk(1.0), shrunk(float(limits.min()) * (1 - 1e-15)))
