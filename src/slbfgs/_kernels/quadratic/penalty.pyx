"""Sweeps over all coefficients under an L1 penalty, of which most are zeros with nothing to do."""
from libc.math cimport INFINITY, copysign, fabs, isfinite

from slbfgs._kernels.kernel cimport pointer

import numpy as np


def least_subgradient(const double[::1] x, const double[::1] gradient, const double[::1] l1):
    cdef double[::1] out = np.empty(x.shape[0])
    cdef Py_ssize_t j
    with nogil:
        for j in range(x.shape[0]):
            if x[j] != 0:
                out[j] = gradient[j] + copysign(l1[j], x[j])
            else:
                out[j] = shrunk(gradient[j], l1[j])
    return out.base


def penalty_slope(const double[::1] x, const double[::1] step, const double[::1] l1, bint arriving):
    """Along the step, as it leaves x or arrives there."""
    cdef Py_ssize_t j
    cdef double total = 0, side = -1 if arriving else 1
    with nogil:
        for j in range(x.shape[0]):
            total += copysign(l1[j], x[j] if x[j] != 0 else side * step[j]) * step[j]
    return total


def steepest_face(
    const double[::1] x, const double[::1] gradient, const double[::1] l1,
    const double[::1] lower, const double[::1] upper
):
    """That which steepest descent enters from x: the gradient on it, which parameters are free,
    and the two sides of its box."""
    cdef double[:, ::1] out = np.empty((3, x.shape[0]))
    cdef unsigned char[::1] free = np.empty(x.shape[0], np.uint8)
    cdef Py_ssize_t j
    cdef double pull, side
    with nogil:
        for j in range(x.shape[0]):
            pull = gradient[j] + copysign(l1[j], x[j]) if x[j] != 0 else shrunk(gradient[j], l1[j])
            side = 0 if l1[j] == 0 else x[j] if x[j] != 0 else -pull
            free[j] = not (
                (l1[j] > 0 and side == 0)
                or (x[j] <= lower[j] and pull >= 0)
                or (x[j] >= upper[j] and pull <= 0)
            )
            if free[j]:
                out[0, j] = pull
                out[1, j] = max(lower[j], 0.0) if side > 0 else lower[j]
                out[2, j] = min(upper[j], 0.0) if side < 0 else upper[j]
            else:
                out[0, j], out[1, j], out[2, j] = 0, x[j], x[j]
    return out.base[0], free.base.view(bool), (out.base[1], out.base[2])


cdef inline double shrunk(double slope, double l1) noexcept nogil:
    return 0 if fabs(slope) <= l1 else slope - copysign(l1, slope)


cdef inline double gain(
    double coef, double slope, double l2, double l1, double lower, double upper
) noexcept nogil:
    """The most that a coefficient can gain against this slope."""
    cdef double excess = shrunk(slope, l1), best = 0 if excess == 0 else -excess / l2, found
    best = lower if best < lower else upper if best > upper else best
    found = (coef - best) * (slope + l2 * (coef + best) / 2) + l1 * (fabs(coef) - fabs(best))
    return found if isfinite(best) and found == found else INFINITY


cdef inline double entry(const double* values, Py_ssize_t j) noexcept nogil:
    return 0 if values == NULL else values[j]


def gap_to_plane(
    const double[::1] coef, const double[::1] gradient, const double[::1] doubt, double loss,
    const double[::1] l2, const double[::1] l1, const double[::1] lower, const double[::1] upper
):
    """How far the value at `coef` is above the minimum of its tangent plane plus the penalty.

    No loss is negative, so a share of the plane lies below the loss term too, and that is tried.
    """
    cdef Py_ssize_t[::1] moving = np.empty(coef.shape[0] + 1, np.intp)
    cdef Py_ssize_t j, k, whole, count = 0
    cdef double steepest, part, low, high, total, share = 1, least = INFINITY
    cdef const double* unsure = pointer(doubt)
    with nogil:
        for j in range(coef.shape[0]):
            if coef[j] != 0 or not fabs(gradient[j]) + entry(unsure, j) <= l1[j]:
                moving[count] = j
                count += 1
        for k in range(count):
            j = moving[k]
            steepest = max(
                gradient[j] + entry(unsure, j) if lower[j] == -INFINITY else 0.0,
                entry(unsure, j) - gradient[j] if upper[j] == INFINITY else 0.0,
            )
            if steepest > l1[j] > 0:
                share = min(share, l1[j] / steepest)
        for whole in range(2):
            part = 1 if whole else share * (1 - 1e-15)
            total = (1 - part) * loss
            for k in range(count):
                j = moving[k]
                low = part * (gradient[j] - entry(unsure, j))
                high = part * (gradient[j] + entry(unsure, j))
                total += max(
                    gain(coef[j], low, l2[j], l1[j], lower[j], upper[j]),
                    gain(coef[j], high, l2[j], l1[j], lower[j], upper[j]),
                )
            least = min(least, total)
    return least


def smooth_gap_to_plane(
    const double[::1] coef, const double[::1] gradient, const double[::1] doubt,
    const double[::1] l2
):
    """The same under l2 alone."""
    cdef const double* unsure = pointer(doubt)
    cdef Py_ssize_t j
    cdef double excess, total = 0
    with nogil:
        for j in range(coef.shape[0]):
            excess = fabs(gradient[j] + l2[j] * coef[j]) + entry(unsure, j)
            total += excess / l2[j] * excess
    return total / 2


def add_penalty(
    const double[::1] x, const double[::1] sums, const double[::1] l2, const double[::1] l1
):
    """The penalty's value, and the first of `sums` plus the gradient of its smooth part."""
    cdef double[::1] gradient = np.empty(x.shape[0])
    cdef const double* lasso = pointer(l1)
    cdef Py_ssize_t j, stretch
    cdef double part, value = 0
    with nogil:
        for stretch in range((x.shape[0] + 255) // 256):  # a single long sum would lose digits
            part = 0
            for j in range(256 * stretch, min(256 * (stretch + 1), x.shape[0])):
                gradient[j] = sums[j] + l2[j] * x[j]
                part += l2[j] * x[j] * x[j] / 2 + entry(lasso, j) * fabs(x[j])
            value += part
    return value, gradient.base


def pulled(
    const double[::1] x, const double[::1] gradient, const double[::1] l1,
    const double[::1] lower, const double[::1] upper, double least
):
    """The coefficients whose pull from zero is over the `least` share of their l1, and those
    shares. The ones that are not zero count as infinite."""
    cdef Py_ssize_t[::1] found = np.empty(x.shape[0], np.intp)
    cdef double[::1] shares = np.empty(x.shape[0])
    cdef Py_ssize_t j, count = 0
    with nogil:
        for j in range(x.shape[0]):
            if x[j] != 0:
                shares[count] = INFINITY
            elif fabs(gradient[j]) > least * l1[j] and (
                lower[j] < 0 if gradient[j] > 0 else upper[j] > 0
            ):
                shares[count] = fabs(gradient[j]) / l1[j]
            else:
                continue
            found[count] = j
            count += 1
    return found.base[:count], shares.base[:count]


def in_doubt(
    const double[::1] gradient, double rest, const double[::1] norms, double tilt,
    const double[::1] peaks, const double[::1] l1, const unsigned char[::1] known
):
    """Where a gradient that may be off by rest * norm + tilt * peak could move a zero."""
    cdef Py_ssize_t[::1] found = np.empty(norms.shape[0], np.intp)
    cdef Py_ssize_t j, count = 0
    with nogil:
        for j in range(norms.shape[0]):
            if not fabs(gradient[j]) + rest * norms[j] + tilt * peaks[j] <= l1[j] and not known[j]:
                found[count] = j
                count += 1
    return found.base[:count]
