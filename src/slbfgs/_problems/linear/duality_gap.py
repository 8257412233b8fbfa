"""A proven bound on f - f* for a convex linear model with a penalty.

Any slopes a_i within the loss's range give a plane below the loss term. If they sum to zero, the
plane does not depend on the intercept, and its minimum with the penalty is a lower bound on f*.
"""

import math
from dataclasses import dataclass

import numpy as np

from slbfgs._data.term import DataTerm, Pass
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import PassRequest
from slbfgs._support import checks
from slbfgs._support.types import Array


@dataclass(frozen=True)
class Plane:
    """Lies below the loss term; at the anchor, by at most `slack`."""

    gradient: Array  # by the coefficients
    doubt: Array | float = 0.0  # how far each entry of the true gradient may be from that
    slack: float = 0.0


def level_plane(term: DataTerm, at: Pass, peak: Array, budget: Budget | None) -> Plane | None:
    """The tangent plane at a pass, tilted until it is level along the intercepts.

    With a budget, a further pass finds its gradient exactly. Without, the columns' `peak` sizes
    bound how far the tilt has moved it.
    """
    n_coef = len(at.x) if not term.spec.intercept else len(at.x) - term.spec.outputs
    gradient, slope = at.sums[:n_coef], at.sums[n_coef : len(at.x)]
    if not np.count_nonzero(slope):
        return Plane(gradient)
    hessian = term.intercept_hessian(at)
    if not checks.all_finite(hessian):
        return None
    if len(slope) == 1:
        return _level_one(term, at, float(hessian[0, 0]), peak, budget)
    # Probabilities moved to first order stay positive, and chi-squared bounds their divergence.
    move = -np.linalg.lstsq(hessian, slope, rcond=1e-13)[0]
    if not np.ptp(move) < 1 or abs(hessian @ move + slope).max() > 1e-14:
        return None
    slack = abs(float(move @ slope))
    if budget is None:
        return Plane(gradient, np.outer(peak, hessian.diagonal() * np.ptp(move)).ravel(), slack)
    budget.spend(budget.n_rows)
    change = term.hessp(at, np.concatenate([np.zeros(n_coef), move]))
    return Plane(gradient + change[:n_coef], 0.0, slack)


def _level_one(
    term: DataTerm, at: Pass, curvature: float, peak: Array, budget: Budget | None
) -> Plane | None:
    """A mixture of the tangent planes at two intercepts on either side of the best one."""
    gradient, slope = at.sums[: len(at.x) - 1], float(at.sums[len(at.x) - 1])
    size = max(2 * abs(slope) / (curvature or 1.0), 1e-15 * abs(at.x[-1]))
    for attempt in range(12):
        move = -math.copysign(size * 16**attempt, slope)
        if budget is None:
            if term.intercept_slope(at, move) / slope <= 0:
                # All the rows' slopes moved the same way, by |slope| in sum.
                return Plane(gradient, peak * abs(slope), abs(slope * move))
            continue
        budget.spend(budget.n_rows)
        other = term.full_pass(np.append(at.x[:-1], at.x[-1] + move), PassRequest()).sums
        if other[-1] / slope <= 0:
            share = slope / (slope - other[-1])
            return Plane(gradient + share * (other[:-1] - gradient), 0.0, abs(slope * move))
    return None


def duality_gap(
    plane: Plane, coef: Array, loss: float, l2: Array, constraints: Constraints | None
) -> float:
    """How far the anchor's value is above the minimum of the plane plus the penalty."""
    if constraints is None:
        excess = abs(plane.gradient + l2 * coef) + plane.doubt
        return plane.slack + float((excess / l2) @ excess) / 2
    l1, lower, upper = (
        part[: len(coef)] for part in (constraints.l1, constraints.lower, constraints.upper)
    )
    low, high = plane.gradient - plane.doubt, plane.gradient + plane.doubt
    # A zero that its penalty holds can gain nothing, and most coefficients may be such.
    open_ = np.flatnonzero((coef != 0) | ~(np.maximum(high, -low) <= l1))
    coef, l2, l1, lower, upper, low, high = (
        part[open_] for part in (coef, l2, l1, lower, upper, low, high)
    )

    unbounded = (lower == -np.inf).all() and (upper == np.inf).all()
    steepest = np.maximum(high, -low)
    if not unbounded:
        steepest = np.maximum(
            np.where(lower == -np.inf, high, 0), np.where(upper == np.inf, -low, 0)
        )
    limits = np.divide(l1, steepest, out=np.ones_like(l1), where=(steepest > l1) & (l1 > 0))
    # No loss is negative, so a share of the plane lies below the loss term too.
    shares = np.array([[1.0], [float(limits.min(initial=1.0)) * (1 - 1e-15)]])
    slope = np.array([low, high])[:, None] * shares
    # The most that each coefficient can gain against each slope
    excess = slope - np.minimum(np.maximum(slope, -l1), l1)
    best = np.where(excess == 0, 0.0, -excess / l2)
    best = best if unbounded else best.clip(lower, upper)
    gain = (coef - best) * (slope + l2 * (coef + best) / 2) + l1 * (abs(coef) - abs(best))
    gains = np.where(np.isfinite(best), gain, np.inf).max(axis=0).sum(axis=1)
    return plane.slack + float(((1 - shares[:, 0]) * loss + gains).min())
