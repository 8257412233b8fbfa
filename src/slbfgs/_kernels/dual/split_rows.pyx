"""CSR rows for the dual sweeps, cut into stretches of columns so that threads share every row."""
from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.rows.csr_row cimport prefetch_row
from slbfgs._kernels.rows.csr_types cimport integer, real
from slbfgs._kernels.vectors cimport Pair, pair, pair_high, pair_low, slbfgs_prefetch

import numpy as np

from slbfgs._support.csr import row_spans

cdef enum:
    # Rows to prefetch ahead
    ROW_LEAD = 4

cdef struct Job:
    int operation
    Group group
    const int64_t* bounds  # this part's start in the first row, and its stop
    Py_ssize_t stride      # from there to the next row's
    Column* columns
    double* values


cdef inline const int64_t* span_of(const Job* job, Py_ssize_t i) noexcept nogil:
    return job.bounds + job.stride * job.group.rows[min(i, job.group.count + job.group.ahead - 1)]


cdef inline Pair products(
    const real* data, const integer* indices, const Column* columns
) noexcept nogil:
    return pair(data[0], data[1]) * pair(columns[indices[0]].coef, columns[indices[1]].coef)


cdef void margins(const real* data, const integer* indices, Job job) noexcept nogil:
    cdef const Column* columns = job.columns
    cdef Py_ssize_t i, k, stop, ahead, ahead_stop
    cdef Pair a, b
    cdef double rest
    for i in range(job.group.count):
        slbfgs_prefetch(span_of(&job, i + 4 * ROW_LEAD))
        k, stop = span_of(&job, i)[0], span_of(&job, i)[1]
        ahead, ahead_stop = span_of(&job, i + ROW_LEAD)[0], span_of(&job, i + ROW_LEAD)[1]
        a = b = pair(0, 0)
        rest = 0
        while k + 8 <= stop:  # a burst of prefetches would hold up the coefficients
            slbfgs_prefetch(data + min(ahead, ahead_stop))
            slbfgs_prefetch(indices + min(ahead, ahead_stop))
            a += products(data + k, indices + k, columns)
            b += products(data + k + 2, indices + k + 2, columns)
            a += products(data + k + 4, indices + k + 4, columns)
            b += products(data + k + 6, indices + k + 6, columns)
            k += 8
            ahead += 8
        for k in range(k, stop):
            rest += data[k] * columns[indices[k]].coef
        prefetch_row(data, indices, ahead, ahead_stop)
        job.values[i] = pair_low(a + b) + pair_high(a + b) + rest


cdef void reaches(const real* data, const integer* indices, Job job) noexcept nogil:
    cdef const int64_t* span
    cdef Py_ssize_t i, k
    cdef double total
    for i in range(job.group.count):
        span, total = span_of(&job, i), 0
        for k in range(span[0], span[1]):
            total += data[k] * job.columns[indices[k]].reach * data[k]
        job.values[i] = total


cdef void move(const real* data, const integer* indices, Job job) noexcept nogil:
    cdef Column* columns = job.columns
    cdef Column* one
    cdef Column* other
    cdef const int64_t* span
    cdef Py_ssize_t i, k, stop
    cdef Pair moved, times
    for i in range(job.group.count):
        if job.values[i] == 0:
            continue
        span = span_of(&job, i)
        times = pair(job.values[i], job.values[i])
        k, stop = span[0], span[1]
        while k + 2 <= stop:  # a row's columns differ
            one, other = columns + indices[k], columns + indices[k + 1]
            moved = pair(one.coef, other.coef) - (
                times * pair(data[k], data[k + 1]) * pair(one.reach, other.reach)
            )
            one.coef, other.coef = pair_low(moved), pair_high(moved)
            k += 2
        if k < stop:
            columns[indices[k]].coef -= job.values[i] * data[k] * columns[indices[k]].reach


cdef inline void run(const real* data, const integer* indices, Job job) noexcept nogil:
    if job.operation == MARGINS:
        margins(data, indices, job)
    elif job.operation == MOVE:
        move(data, indices, job)
    else:
        reaches(data, indices, job)


def _cut(const integer[::1] indices, int64_t[:, ::1] bounds, const int64_t[::1] edges):
    """Fill in where each row passes each edge. False if some row's columns do not rise."""
    cdef Py_ssize_t i, k, part, parts = bounds.shape[1] - 1
    cdef int falls = 0
    cdef integer edge, below
    with nogil:
        for i in range(bounds.shape[0]):
            for k in range(bounds[i, 0] + 1, bounds[i, parts]):
                falls |= indices[k] < indices[k - 1]
            if falls:
                break
            for part in range(1, parts):
                edge, below = edges[part - 1], 0
                for k in range(bounds[i, 0], bounds[i, parts]):
                    below += indices[k] < edge
                bounds[i, part] = bounds[i, 0] + below
    return not falls


cdef class SplitRows:
    """A valid CSR matrix with entries and without duplicates. Unsorted rows stay in one part."""

    def __init__(self, matrix, int parts):
        bounds = np.empty((matrix.shape[0], parts + 1), np.int64)
        matrix, bounds[:, 0], bounds[:, parts] = row_spans(matrix)
        if parts > 1:
            sample = np.sort(matrix.indices[:: 1 + matrix.nnz // 9973])
            edges = sample[len(sample) * np.arange(1, parts) // parts].astype(np.int64)
            if not _cut(matrix.indices, bounds, edges):
                bounds, parts = np.ascontiguousarray(bounds[:, ::parts]), 1
        self.parts, self.bounds = parts, bounds
        self.data, self.indices = matrix.data.view("u1"), matrix.indices.view("u1")
        self.single, self.wide = matrix.data.itemsize == 4, matrix.indices.itemsize == 8

    cdef void perform(
        self, int operation, int part, Group group, Column* columns, double* values
    ) noexcept nogil:
        """The operation, within this part's columns."""
        cdef Job job = Job(operation, group, &self.bounds[0, part], self.parts + 1, columns, values)
        cdef const void* data = &self.data[0]
        cdef const void* indices = &self.indices[0]
        if self.single and self.wide:
            run(<const float*>data, <const int64_t*>indices, job)
        elif self.single:
            run(<const float*>data, <const int32_t*>indices, job)
        elif self.wide:
            run(<const double*>data, <const int64_t*>indices, job)
        else:
            run(<const double*>data, <const int32_t*>indices, job)
