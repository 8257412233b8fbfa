"""Rows of a sparse Gram matrix, at one multiplication for each pair of entries that meet."""
from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.kernel cimport parts_for, run_parts
from slbfgs._kernels.quadratic.sparse_columns cimport Column, SparseColumns
from slbfgs._kernels.rows.csr_row cimport ROW_LEAD, prefetch_row, row_add

import numpy as np


cdef struct Job:
    const Column* table
    const Py_ssize_t* some
    Py_ssize_t count
    const double* values
    const int32_t* slots
    const int64_t* starts
    const int64_t* stops
    const double* weight
    double* out
    Py_ssize_t stride


cdef void share_products(void* shared, int part, int parts) noexcept nogil:
    cdef Job job = (<Job*>shared)[0]
    cdef Py_ssize_t k, row, start, j = part
    cdef Column column
    while j < job.count:
        column = job.table[job.some[j]]
        for k in range(column.size):
            row = column.rows[min(k + ROW_LEAD, column.size - 1)]
            prefetch_row(job.values, job.slots, job.starts[row], job.stops[row])
            row = column.rows[k]
            start = job.starts[row]
            row_add(job.values + start, job.slots + start, job.stops[row] - start,
                    column.values[k] * job.weight[row], job.out + j * job.stride)
        j += parts


cdef class ColumnProducts:
    """For the columns that have been copied by now. Those that it is asked about are entered in
    rows of its own, each of which has room for all."""

    cdef SparseColumns columns
    cdef double[::1] values
    cdef int32_t[::1] slots, slot_of
    cdef int64_t[::1] starts, stops
    cdef Py_ssize_t n_slots, n_entries

    def __init__(self, SparseColumns columns):
        self.columns, self.starts = columns, np.append(0, np.cumsum(columns.row_sizes))
        self.stops, self.slot_of = self.starts.copy(), np.full(len(columns.sizes), -1, np.int32)
        room = self.starts[self.starts.shape[0] - 1] + 1
        self.values, self.slots = np.empty(room), np.empty(room, np.int32)

    cdef void enter(self, Py_ssize_t j) noexcept nogil:
        cdef Column column = self.columns.table[j]
        cdef Py_ssize_t k, place
        self.slot_of[j] = <int32_t>self.n_slots
        for k in range(column.size):
            place = self.stops[column.rows[k]]
            self.values[place], self.slots[place] = column.values[k], <int32_t>self.n_slots
            self.stops[column.rows[k]] += 1
        self.n_slots += 1
        self.n_entries += column.size

    def __call__(
        self, const Py_ssize_t[::1] some, const Py_ssize_t[::1] others, const double[::1] weight
    ):
        """The weighted products of `some` columns with `others`."""
        cdef Py_ssize_t j, entries = 0
        with nogil:
            for j in range(others.shape[0]):
                if self.slot_of[others[j]] < 0:
                    self.enter(others[j])
            for j in range(some.shape[0]):
                entries += self.columns.table[some[j]].size
        cdef double[:, ::1] out = np.zeros((some.shape[0], self.n_slots + 8))
        cdef Job job = Job(
            self.columns.table, &some[0], some.shape[0], &self.values[0], &self.slots[0],
            &self.starts[0], &self.stops[0], &weight[0], &out[0, 0], out.shape[1],
        )
        cdef double row = 1 + self.n_entries / <double>weight.shape[0]
        with nogil:
            run_parts(share_products, &job, parts_for(entries * row, self.columns.n_threads))
        return out.base.take(self.slot_of.base[others], axis=1)
