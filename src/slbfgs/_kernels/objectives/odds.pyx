"""A softmax's curvature, from the weighted probabilities p that a pass leaves for each row.

A row's Hessian by its margins is diag(p) - p p' / sum(p).
"""
from libc.math cimport sqrt
from libc.string cimport memcpy

from slbfgs._kernels.kernel cimport ThreadedKernel, part_start, parts_for, run_parts
from slbfgs._kernels.rows.rows cimport MAX_BLOCK, Block, add_panel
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


cdef class Undamping(ThreadedKernel):
    """Takes out what damping has added to the labels' odds, by which rows exceed their weights."""

    cdef const double[:, ::1] odds
    cdef const double[::1] labels
    cdef const double[:] weight
    cdef double[:, ::1] scratch
    cdef Py_ssize_t classes
    cdef double damping

    def __init__(self, odds, labels, weight, double damping, int n_threads):
        super().__init__(0, n_threads)
        self.odds, self.labels, self.weight = odds, labels, np.broadcast_to(weight, len(odds))
        self.classes, self.damping = odds.shape[1], damping

    cdef void copy(self, Py_ssize_t first, Py_ssize_t count, double* out) noexcept nogil:
        cdef Py_ssize_t i, label
        cdef double excess
        memcpy(out, &self.odds[first, 0], count * self.classes * sizeof(double))
        for i in range(first, first + count):
            label = <Py_ssize_t>self.labels[i]
            if out[label] < self.damping * self.weight[i]:  # it raises none any higher
                excess = total_of(out, self.classes) - self.weight[i]
                out[label] = max(out[label] - max(excess, 0.0), 0.0)
            out += self.classes

    cdef double work(
        self, const void* task, Py_ssize_t start, Py_ssize_t stop, int part, double* sums
    ) noexcept nogil:
        cdef Py_ssize_t i, k, classes = self.classes
        cdef double* odds = &self.scratch[part, 0]
        cdef double scale
        cdef Block block
        block.outputs = classes
        while start < stop:
            block.count = min(<Py_ssize_t>MAX_BLOCK, stop - start)
            self.copy(start, block.count, odds)
            for i in range(block.count if self.weight.strides[0] else 0):
                scale = 1 / sqrt(self.weight[start + i] + 1e-300)
                for k in range(i * classes, (i + 1) * classes):
                    odds[k] *= scale
            add_panel(&block, classes, odds, odds, sums)
            start += block.count
        return 0

    def rows(self):
        cdef double[:, ::1] out = np.empty((self.odds.shape[0], self.classes))
        with nogil:
            self.copy(0, out.shape[0], &out[0, 0])
        return out.base

    def products(self):
        """The sum of p p' / sum(p) over the undamped rows."""
        cdef Py_ssize_t size = self.classes * self.classes
        cdef double[:, ::1] sums = np.empty((self.classes, self.classes))
        self.scratch = np.empty((self.n_threads, MAX_BLOCK * self.classes + 8))
        with nogil:
            self.run(NULL, self.odds.shape[0], 10 + size, &sums[0, 0], size, NULL)
        return sums.base / (1 if self.weight.strides[0] else self.weight[0] + 1e-300)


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
