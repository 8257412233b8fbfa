"""The inverse of a Hessian's Cholesky factor. In NumPy, a small one would take twice as long."""
from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from slbfgs._kernels.blas cimport invert_factor
from slbfgs._kernels.vectors cimport inner

import numpy as np

from slbfgs._support.linalg import MOST_SHIFT, SHIFT


cdef struct Used:  # the parameters that the factor covers
    Py_ssize_t count
    Py_ssize_t* places
    double* scale  # to a unit diagonal


cdef void put_scaled(
    const double[:, :] hessian, Used used, double shift, double* unit
) noexcept nogil:
    cdef Py_ssize_t i, j, row
    for i in range(used.count):
        row = used.places[i]
        for j in range(i + 1):
            unit[j] = hessian[row, used.places[j]] * used.scale[j] * used.scale[i]
        unit[i] += shift
        unit += used.count


cdef void spread_out(Used used, Py_ssize_t size, double* factor) noexcept nogil:
    """Undo the scale, and move the triangle to its places. Each entry moves on, so go backwards."""
    cdef Py_ssize_t i, j
    cdef double entry
    for i in range(used.count - 1, -1, -1):
        for j in range(i, -1, -1):
            entry, factor[i * used.count + j] = factor[i * used.count + j], 0
            factor[used.places[i] * size + used.places[j]] = entry * used.scale[j]


def inverse_factor(const double[:, :] hessian, free=None):
    """A lower triangle W with W.T @ W the inverse; about how many directions needed a shift; and
    that shift, as a share of the diagonal.

    Parameters that are not free, or have no curvature at all, get zeros.
    """
    cdef Py_ssize_t j, size = hessian.shape[0]
    factor = np.zeros((size, size))
    if size == 0:
        return factor, 0.0, SHIFT
    cdef double[:, ::1] out = factor
    cdef double[::1] scale = np.empty(size)
    cdef Py_ssize_t[::1] places = np.empty(size, np.intp)
    cdef const unsigned char[:] is_free = None if free is None else free.view(np.uint8)
    cdef Used used = Used(0, &places[0], &scale[0])
    cdef double diagonal, shifted = INFINITY, shift = SHIFT, most_shift = MOST_SHIFT
    cdef double* unit = &out[0, 0]
    with nogil:
        for j in range(size):
            diagonal = hessian[j, j]
            if diagonal > 0 and (is_free is None or is_free[j]):
                places[used.count], scale[used.count] = j, 1 / sqrt(diagonal)
                used.count += 1
        while shift < most_shift:
            put_scaled(hessian, used, shift, unit)
            if invert_factor(used.count, unit):
                shifted = shift * inner(unit, unit, used.count * used.count)
                break
            shift *= 100
        else:  # the diagonal alone
            memset(unit, 0, used.count * used.count * sizeof(double))
            for j in range(used.count):
                unit[j * used.count + j] = 1
        spread_out(used, size, unit)
    return factor, shifted, shift
