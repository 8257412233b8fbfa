"""A softmax's curvature, from the weighted probabilities p that a pass leaves for each row.

A row's Hessian by its margins is diag(p) - p p' / sum(p).
"""
from slbfgs._kernels.kernel cimport part_start, parts_for, run_parts
from slbfgs._kernels.vectors cimport Simd, slbfgs_simd, total_of

import numpy as np

cdef const Simd* simd = slbfgs_simd()


cdef struct Diagonals:
    const double* odds
    Py_ssize_t n_rows, classes
    const double* scale
    double* out
    Py_ssize_t stride  # between the threads' sums, if there is no scale


cdef void share_diagonals(void* given, int part, int parts) noexcept nogil:
    cdef Diagonals job = (<Diagonals*>given)[0]
    cdef Py_ssize_t first = part_start(job.n_rows, part, parts)
    simd.odds_diagonals(
        job.odds + first * job.classes, part_start(job.n_rows, part + 1, parts) - first,
        job.classes, job.scale, job.out + (part * job.stride if job.scale == NULL else first),
    )


def class_curvatures(const double[:, ::1] odds, int n_threads):
    """The diagonals of the rows' Hessians, summed."""
    cdef Py_ssize_t n_rows = odds.shape[0], classes = odds.shape[1]
    cdef int parts = parts_for(n_rows * classes, n_threads)
    cdef double[:, ::1] sums = np.zeros((parts, classes + 8))  # apart, so no cache line is shared
    cdef Diagonals job = Diagonals(&odds[0, 0], n_rows, classes, NULL, &sums[0, 0], sums.shape[1])
    with nogil:
        run_parts(share_diagonals, &job, parts)
    return sums.base[:, :classes].sum(axis=0)


def row_curvatures(const double[:, ::1] odds, const double[::1] scale, int n_threads):
    """The diagonal of each row's Hessian, times `scale`."""
    cdef Py_ssize_t n_rows = odds.shape[0], classes = odds.shape[1]
    cdef double[::1] out = np.empty(n_rows)
    cdef Diagonals job = Diagonals(&odds[0, 0], n_rows, classes, &scale[0], &out[0], 0)
    with nogil:
        run_parts(share_diagonals, &job, parts_for(n_rows * classes, n_threads))
    return out.base


def hessian_from_pairs(const double[:, :, :] grams, Py_ssize_t classes):
    """By column, class, column and class; from a Gram matrix for each pair of classes."""
    cdef Py_ssize_t a, b, k, j, pair, width = grams.shape[1]
    cdef double[:, :, :, ::1] hessian = np.empty((width, classes, width, classes))
    cdef double[:, ::1] between = np.empty((classes, classes))
    with nogil:
        for a in range(width):
            for b in range(width):
                pair = 0
                for k in range(classes):
                    between[k, k] = 0
                    for j in range(k + 1, classes):
                        between[k, j] = between[j, k] = -grams[pair, a, b]
                        pair += 1
                    between[k, k] = -total_of(&between[k, 0], classes)
                    for j in range(classes):
                        hessian[a, k, b, j] = between[k, j]
    return hessian.base
