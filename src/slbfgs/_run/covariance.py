"""The covariance of a linear model's estimates, from one pass over its rows."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._interface.objective import PassRequest
from slbfgs._problems.linear.objective import LinearObjective
from slbfgs._support.machine import require_memory
from slbfgs._support.types import Array

# A column is collinear if the others leave it this share of its sum of squares, or less. The
# rounding of a Gram matrix would then decide most digits of its standard error.
_COLLINEAR = 1e-12
_INVOLVED = 1e-5  # a column's share in such a combination, above which it is part of it


@dataclass(frozen=True)
class Covariance:
    """For a softmax, of the differences from the first class. Collinear estimates have NaN."""

    std_error: Array
    matrix: Array
    dispersion: float
    distance: float  # from the point to the optimum, in standard errors


def estimate_covariance(objective: LinearObjective, x: Array, *, robust: bool) -> Covariance:
    outputs, total = max(objective.outputs - 1, 1), objective.data.total_weight
    size = objective.n_params // objective.outputs * outputs
    require_memory(48 * size**2, f"the covariance of {size:,} parameters")
    gradient, hessian, scatter, pearson = objective.term.gather(_sums, x, robust)
    gradient = (gradient + objective.l2 * x).reshape(-1, objective.outputs)[:, -outputs:].ravel()
    scatter = scatter if robust else hessian
    if objective.l2.any():
        # The classes' coefficients sum to zero, so their differences have this penalty.
        classes = np.eye(outputs) - (objective.outputs > 1) / objective.outputs
        hessian = hessian + np.kron(np.diag(objective.l2[:: objective.outputs]), classes)
    if not (np.isfinite(hessian).all() and np.isfinite(scatter).all()):
        raise ValueError("result.x gives a loss whose curvature is not finite")
    inverse, null = _generalised_inverse(hessian)
    matrix = inverse if scatter is hessian else inverse @ scatter @ inverse
    dispersion = 1.0
    if not robust and math.isnan(objective.data.loss._dispersion or 0):
        freedom = total - float(np.vdot(inverse, scatter))
        if not freedom > 1e-6:
            raise ValueError(
                f"the dispersion cannot be estimated: the rows' weights sum to {total:g}, which "
                f"leaves nothing beyond the {size} parameters. Weights are read as frequencies."
            )
        dispersion = pearson * total / freedom
    matrix = matrix * (dispersion / total)
    # Where the fit is exact, the step and the errors are both rounding.
    errors = np.sqrt(abs(matrix.diagonal())) + 1e-9 * np.sqrt(
        objective.reference * abs(inverse.diagonal())
    )
    distance = float(np.nanmax(abs(inverse @ gradient) / errors, initial=0.0))
    return _for_user(objective, matrix, null, dispersion, distance)


def _sums(x: Array, robust: bool, block: InMemoryTerm) -> tuple[Any, ...]:
    """The gradient; the Hessian, observed or expected; the scatter of the rows' gradients; and
    Pearson's statistic."""
    at, outputs = block.full_pass(x, PassRequest()), block.spec.outputs
    weight = np.reshape(block.table.weight, (-1, 1))
    curvature, pearson = at.rows.curvature.reshape(-1, outputs) / weight, 0.0
    if outputs > 1:
        slope = curvature.copy()
        slope.reshape(-1)[block.table.label_places(block.spec.outputs)] -= 1
        slope, odds = slope[:, 1:], curvature[:, 1:]
        hessian = _blocks(block, lambda k, j: odds[:, k] * ((k == j) - odds[:, j]))
    else:
        slope, own = at.rows.slope[:, None] / weight, curvature[:, 0]
        own = own if robust else block.spec.loss._information(at.rows.margin, own)
        hessian = _blocks(block, lambda k, j: own)
        pearson = float(np.sum(weight[:, 0] * slope[:, 0] ** 2 / own))
    scatter = _blocks(block, lambda k, j: slope[:, k] * slope[:, j]) if robust else 0.0
    return at.sums[: len(x)], hessian, scatter, pearson


def _blocks(block: InMemoryTerm, factors: Any) -> Array:
    """The sum over the rows of kron(x x', F), with F[k, j] = factors(k, j)."""
    width, outputs = block.table.X.shape[1] + block.spec.intercept, max(block.spec.outputs - 1, 1)
    whole = np.empty((width, outputs, width, outputs))
    for k, j in combinations_with_replacement(range(outputs), 2):
        gram = block.gram(factors(k, j) * block.table.weight)
        whole[:, k, :, j] = whole[:, j, :, k] = gram[:width, :width]
    return whole.reshape(width * outputs, -1)


def _generalised_inverse(hessian: Array) -> tuple[Array, Array]:
    """It gives the right variance of whatever can be estimated. Also a basis of the null space."""
    diagonal = hessian.diagonal()
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    unit = hessian * scale * scale[:, None]
    upper, pivots, rank, _ = lapack.dpstrf(unit, tol=_COLLINEAR)
    kept, dropped = pivots[:rank] - 1, pivots[rank:] - 1
    left = unit.diagonal()[dropped] - (upper[:rank, rank:] ** 2).sum(axis=0)
    if (left < -1e-6).any():
        raise ValueError("result.x is no minimum: the objective curves downwards there")
    inverse, null = np.zeros_like(unit), np.zeros((len(unit), len(dropped)))
    null[dropped] = np.eye(len(dropped))
    if rank:
        half = np.triu(lapack.dpotri(upper[:rank, :rank])[0])
        inverse[np.ix_(kept, kept)] = half + np.triu(half, 1).T
    if rank and len(dropped):
        null[kept] = -solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    null[abs(null) < _INVOLVED * abs(null).max(axis=0, initial=0)] = 0
    return inverse * scale * scale[:, None], null * scale[:, None]


def _for_user(
    objective: LinearObjective, matrix: Array, null: Array, dispersion: float, distance: float
) -> Covariance:
    scaling, outputs = objective.scaling, max(objective.outputs - 1, 1)
    n_coef = objective.data.n_columns * outputs
    involved = null != 0
    if scaling.shift is not None:  # the user's intercept is the solver's, less shift @ coef
        mixing = np.kron(scaling.shift, np.eye(outputs))
        matrix[n_coef:] -= mixing @ matrix[:n_coef]
        matrix[:, n_coef:] -= matrix[:, :n_coef] @ mixing.T
        terms = abs(null[n_coef:]) + abs(mixing) @ abs(null[:n_coef])
        involved[n_coef:] = abs(null[n_coef:] - mixing @ null[:n_coef]) > _INVOLVED * terms
    units = np.where(involved.any(axis=1), np.nan, scaling.target_scale)
    if scaling.column_scale is not None:
        units[:n_coef] /= np.repeat(scaling.column_scale, outputs)
    std_error = np.sqrt(np.maximum(matrix.diagonal(), 0)) * units
    matrix = (matrix + matrix.T) / 2 * units * units[:, None]
    return Covariance(std_error, matrix, dispersion * scaling.target_scale**2, distance)
