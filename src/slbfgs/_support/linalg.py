"""Inverses of nearly singular matrices, as triangular factors."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from slbfgs._support.types import Array, Product

# Added to a unit diagonal before factorising. It stays clear of the rounding in a Gram matrix.
SHIFT = 1e-12
MOST_SHIFT = 1e12  # to which it grows while a factorisation fails
# Of a unit direction, a product with rows of unit columns that is this small may be rounding.
_FLAT = 3e-14
_SETTLED = 1e-7  # of the largest curvature in a matrix, down to which it has digits to spare
_MOST_ROUNDS = 12  # about six of them span float64
LARGEST_SHARPENED = 500  # columns for `sharp_inverse_factor`, each of which may need a few passes


def reciprocal(values: Array) -> Array:
    """With zero for zero: a parameter without curvature or L1 penalty has no gradient either."""
    if values.min(initial=np.inf) > 0:
        return 1 / values
    safe = np.where(values > 0, values, np.inf)  # a masked division is several times slower
    return np.divide(1, safe, out=safe)


def add_multiple(out: Array, factor: float, vector: Array) -> None:
    """With no temporary. `out` must be a contiguous vector of float64."""
    blas.daxpy(vector, out, len(out), factor)


def inverse_of_root(root: Array) -> Array:
    """As `inverse_factor` for root.T @ root, but resolving twice as many digits."""
    scale = reciprocal(np.linalg.norm(root, axis=0))
    _, sizes, directions = np.linalg.svd(root * scale, full_matrices=False)
    # What is flat to rounding gets the usual shift, or noise in the gradient would run along it.
    sizes = np.where(sizes > _FLAT * sizes[0], sizes, SHIFT**0.5)
    return _as_triangle(directions / sizes[:, None]) * scale


def _as_triangle(rows: Array) -> Array:
    """A lower one, with the same product of its transpose and itself."""
    upper: Any = np.linalg.qr(rows[:, ::-1], mode="r")
    return upper[::-1, ::-1]


def sharp_inverse_factor(hessian: Array, product: Product) -> Array | None:
    """As `inverse_of_root`, from a Gram matrix and products with the rows that it came from.

    The matrix settles all directions but the flattest. A product along one of those has no large
    terms to cancel, so a few of them settle the next digits, and so on. Against a QR factorisation
    of the rows, that gains 7x on least squares with all the levels of hotel_rates' categories.
    """
    used = np.flatnonzero(hessian.diagonal() > 0)
    scale, size = hessian.diagonal()[used] ** -0.5, len(hessian)
    block, doubt = hessian[np.ix_(used, used)] * scale * scale[:, None], _SETTLED
    flat, settled = np.eye(len(used)), np.zeros((0, len(used)))  # directions, as rows
    for _ in range(_MOST_ROUNDS):
        new, flat = _split(block, doubt, flat)
        settled = np.vstack([new, settled])
        if not len(flat):
            break
        flat = np.linalg.qr(flat.T)[0].T
        pulls = np.array([product(spread(v * scale, used, size))[used] for v in flat]) * scale
        if not np.isfinite(pulls).all():
            return None
        block, overlap = flat @ pulls.T, pulls @ settled.T
        if not (steepest := block.diagonal().max()) > _FLAT**2:
            break
        block, flat = block - overlap @ overlap.T, flat - overlap @ settled
        doubt = max(_SETTLED * steepest, 10 * _FLAT * steepest**0.5)
        doubt = min(doubt, max(steepest / 4, _FLAT**2))
    else:
        return None
    factor = np.zeros_like(hessian)
    factor[np.ix_(used, used)] = _as_triangle(np.vstack([flat / SHIFT**0.5, settled])) * scale
    return factor


def _split(block: Array, least: float, directions: Array) -> tuple[Array, Array]:
    """Given the Hessian along some directions: mixtures of them with unit curvature, and the
    others, which have less than the `least`."""
    if not block.diagonal().max(initial=0.0) > least:  # LAPACK takes any first pivot
        return directions[:0], directions
    upper, pivots, rank, _ = lapack.dpstrf(block, tol=least)
    directions = directions[pivots - 1]
    settled = solve_triangular(upper[:rank, :rank], directions[:rank], "T", check_finite=False)
    return settled, directions[rank:] - upper[:rank, rank:].T @ settled


def spread(values: Array, places: Array, size: int) -> Array:
    """The values at these places, among zeros."""
    whole = np.zeros(size)
    whole[places] = values
    return whole


def null_space(hessian: Array) -> Array:
    """A basis, as columns, by Cholesky's factorisation with pivoting."""
    diagonal = hessian.diagonal()
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    upper, pivots, rank, _ = lapack.dpstrf(hessian * scale * scale[:, None], tol=SHIFT / 10)
    basis = np.empty((len(scale), len(scale) - rank))
    basis[pivots[rank:] - 1] = np.eye(basis.shape[1])
    if basis.size and rank:
        basis[pivots[:rank] - 1] = -solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    return basis * scale[:, None]
