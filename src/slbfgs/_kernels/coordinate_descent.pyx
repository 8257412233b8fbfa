"""Coordinate descent on a small quadratic model with an L1 penalty and bounds."""
from libc.math cimport copysign, fabs


def descend(
    const double[:, ::1] hessian, const double[::1] l1, const double[::1] lower,
    const double[::1] upper, double[::1] x, double[::1] gradient, int sweeps
):
    """Update x in place, and with it `gradient`, that of the quadratic at x."""
    cdef Py_ssize_t j, k, size = x.shape[0]
    cdef double target, move
    cdef int _
    with nogil:
        for _ in range(sweeps):
            for j in range(size):
                target = x[j] - gradient[j] / hessian[j, j]
                target = copysign(max(fabs(target) - l1[j] / hessian[j, j], 0.0), target) + 0.0
                target = min(max(target, lower[j]), upper[j])
                move = target - x[j]
                if move != 0:
                    x[j] = target
                    for k in range(size):
                        gradient[k] += move * hessian[j, k]
