"""A proven bound on f - f* for a convex linear model with a penalty.

Any slopes a_i within the loss's range give a plane below the loss term. If they sum to zero, the
plane does not depend on the intercept, and its minimum with the penalty is a lower bound on f*.
"""

import math

import numpy as np

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.term import DataTerm, Pass
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.loss import weighted_total
from slbfgs._kernels.quadratic.penalty import gap_to_plane, smooth_gap_to_plane
from slbfgs._support import checks
from slbfgs._support.records import record
from slbfgs._support.types import Array


@record
class Plane:
    """Lies below the loss term; at the anchor, by at most `slack`."""

    gradient: Array  # by the coefficients
    doubt: Array | None = None  # how far each entry of the true gradient may be from that
    slack: float = 0.0


def level_plane(
    term: DataTerm, at: Pass, columns: ColumnStats, budget: Budget | None
) -> Plane | None:
    """The tangent plane at a pass, tilted until it is level along the intercepts.

    With a budget, a further pass finds its gradient exactly. Without, the columns' statistics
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
        return _level_one(term, at, float(hessian[0, 0]), columns, budget)
    # Probabilities moved to first order stay positive, and chi-squared bounds their divergence.
    move = -np.linalg.lstsq(hessian, slope, rcond=1e-13)[0]
    if not np.ptp(move) < 1 or abs(hessian @ move + slope).max() > 1e-14:
        return None
    slack = abs(float(move @ slope))
    if budget is None:
        doubt = np.outer(columns.peak, hessian.diagonal() * np.ptp(move))
        return Plane(gradient, doubt.ravel(), slack)
    budget.spend(budget.n_rows)
    tilt = np.concatenate([np.zeros(n_coef), move])
    change = term.product(at.x, tilt) if at.request.damping else term.hessp(at, tilt)
    return Plane(gradient + change[:n_coef], None, slack)


def _level_one(
    term: DataTerm, at: Pass, curvature: float, columns: ColumnStats, budget: Budget | None
) -> Plane | None:
    """A mixture of the tangent planes at two intercepts on either side of the best one."""
    gradient, slope = at.sums[: len(at.x) - 1], float(at.sums[len(at.x) - 1])
    size = max(2 * abs(slope) / (curvature or 1.0), 1e-15 * abs(at.x[-1]))
    # Over so short a move the curvature keeps over half of its size, so the slope changes sign.
    loss = term.spec.loss
    undamped = not at.request.damping or loss._quadratic
    sure = curvature > 0 and undamped and loss._curvature_rate * size < 1
    for attempt in range(12):
        move = -math.copysign(size * 16**attempt, slope)
        if budget is None:
            if sure:
                mean_curvature = curvature * math.exp(-loss._curvature_rate * size / 2)
            elif (other_slope := term.intercept_slope(at, move)) / slope <= 0:
                mean_curvature = (other_slope - slope) / move
            else:
                continue
            low, high = _tilted_means(columns, loss._most_curvature / (mean_curvature or 1e-300))
            middle, doubt = (low + high) * (slope / 2), (high - low) * (abs(slope) / 2)
            return Plane(gradient - middle, doubt, abs(slope * move))
        budget.spend(budget.n_rows)
        other = term.moved_intercept(at, move).sums
        if other[-1] / slope <= 0:
            share = slope / (slope - other[-1])
            return Plane(gradient + share * (other[:-1] - gradient), None, abs(slope * move))
    return None


def _tilted_means(columns: ColumnStats, most_ratio: float) -> tuple[Array, Array]:
    """Bounds on the columns' means under other weights, each at most this multiple of a row's own.

    The rows' slopes all move one way, and by such weights. Against the columns' peaks alone,
    Cauchy and Schwarz often tighten the gap a thousandfold, which spares most wide fits a pass.
    """
    reach = columns.deviation * math.sqrt(max(most_ratio - 1, 0) + 1e-12)
    return np.fmax(columns.mean - reach, -columns.peak), np.fmin(columns.mean + reach, columns.peak)


def plane_with_slopes(term: InMemoryTerm, at: Pass, slopes: Array) -> Plane:
    """With about these slopes for the rows, which include their weights.

    Where rows outweigh the penalty, a dual method's own slopes give a far tighter bound than the
    tangent does: a fit gains 1.4x on imdb-counts.
    """
    loss, table = term.spec.loss, term.table
    slopes = np.divide(slopes, table.weight, out=np.zeros_like(slopes), where=table.weight > 0)
    slopes = slopes.clip(*loss._slope_range(table.target))
    if term.spec.intercept:  # shrinking the heavier side keeps every slope in its range
        up, down = (weighted_total(table.weight, np.maximum(side, 0)) for side in (slopes, -slopes))
        slopes *= np.where(slopes > 0, min(up, down) / (up or 1), min(up, down) / (down or 1))
    heights = loss._above_tangent(at.rows.margin, table.target, slopes)
    gradient = term.column_sums(table.weight * slopes)[: table.X.shape[1]]
    return Plane(gradient, None, weighted_total(table.weight, heights))


def duality_gap(
    plane: Plane, coef: Array, loss: float, l2: Array, constraints: Constraints | None
) -> float:
    """How far the anchor's value is above the minimum of the plane plus the penalty."""
    if constraints is None:
        return plane.slack + smooth_gap_to_plane(coef, plane.gradient, plane.doubt, l2)
    return plane.slack + gap_to_plane(
        coef,
        plane.gradient,
        plane.doubt,
        loss,
        l2,
        constraints.l1,
        constraints.lower,
        constraints.upper,
    )
