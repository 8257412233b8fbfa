"""Columns that are copied out of a CSR matrix as they are needed."""
from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.blas cimport add_multiple
from slbfgs._kernels.kernel cimport Share, part_start, parts_for, pointer, run_parts
from slbfgs._kernels.rows.csr_row cimport row_add, row_dot
from slbfgs._kernels.rows.csr_types cimport integer
from slbfgs._kernels.vectors cimport slbfgs_prefetch

import numpy as np


cdef enum:
    RUN = 256  # entries that are sifted at once

cdef struct Sweep:  # of all rows
    Source source
    int32_t* places
    const unsigned char* wanted  # NULL: only count
    const Column* table
    int64_t* row_sizes

cdef struct Job:  # on some columns
    const Column* table
    const Py_ssize_t* some
    Py_ssize_t count
    const double* given
    double* out
    Py_ssize_t stride  # between the threads' own sums there


cdef inline void copy_run(
    const integer* columns, Sweep job, int32_t* places, Py_ssize_t row, Py_ssize_t start,
    Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t sifted[RUN]
    cdef Py_ssize_t i, j, k, count = 0, skipped = job.source.dense * job.source.starts[row]
    cdef double value
    for k in range(start, stop):  # without a branch, which would be mispredicted
        sifted[count] = k
        count += job.wanted[columns[k - skipped]]
    job.row_sizes[row] += count
    for i in range(count):
        k = sifted[i]
        j = columns[k - skipped]
        if job.source.single:
            value = (<const float*>job.source.data)[k]
        else:
            value = (<const double*>job.source.data)[k]
        if job.source.shift != NULL:
            value -= job.source.shift[j]
        job.table[j].values[places[j]], job.table[j].rows[places[j]] = value, <int32_t>row
        places[j] += 1


cdef void sweep_rows(const integer* columns, Sweep job, int part, int parts) noexcept nogil:
    cdef int32_t* places = job.places + part * job.source.n_columns
    cdef Py_ssize_t k, row, start, stop, skipped, n_rows = job.source.n_rows
    for row in range(part_start(n_rows, part, parts), part_start(n_rows, part + 1, parts)):
        start, stop = job.source.starts[row], job.source.stops[row]
        if job.wanted == NULL:
            skipped = job.source.dense * start
            for k in range(start - skipped, stop - skipped):
                places[columns[k]] += 1
            continue
        while start < stop:
            copy_run(columns, job, places, row, start, min(start + RUN, stop))
            start += RUN


cdef void share_sweep(void* shared, int part, int parts) noexcept nogil:
    cdef Sweep job = (<Sweep*>shared)[0]
    if job.source.wide:
        sweep_rows(<const int64_t*>job.source.columns, job, part, parts)
    else:
        sweep_rows(<const int32_t*>job.source.columns, job, part, parts)


cdef void share_margins(void* shared, int part, int parts) noexcept nogil:
    cdef Job job = (<Job*>shared)[0]
    cdef Py_ssize_t j = part
    cdef Column column
    while j < job.count:
        column = job.table[job.some[j]]
        if job.given[j] != 0:
            row_add(<const double*>column.values, <const int32_t*>column.rows, column.size,
                    job.given[j], job.out + part * job.stride)
        j += parts


cdef void share_gradient(void* shared, int part, int parts) noexcept nogil:
    cdef Job job = (<Job*>shared)[0]
    cdef Py_ssize_t j = part
    cdef Column column
    while j < job.count:
        column = job.table[job.some[min(j + parts, job.count - 1)]]
        slbfgs_prefetch(column.values)
        slbfgs_prefetch(column.rows)
        column = job.table[job.some[j]]
        job.out[j] = row_dot(<const double*>column.values, <const int32_t*>column.rows,
                             column.size, job.given, True, 0, 0)
        j += parts


cdef class SparseColumns:
    """Of the rows of a CSR matrix that have these spans. Columns go by their numbers in it, and
    must be `copied` before they are used. All have their `sizes`.

    If its rows are full, the indices of one may stand for all.
    """

    def __init__(
        self, matrix, const int64_t[::1] starts, const int64_t[::1] stops, const double[::1] shift,
        int n_threads
    ):
        cdef Py_ssize_t width = matrix.shape[1], entries = matrix.nnz
        # An empty buffer has no first element to point at.
        cdef const unsigned char[::1] data, index
        data, index = [(part if entries else np.zeros(1)).view("u1") for part in matrix[:2]]
        cdef unsigned char[::1] table = np.zeros(width * sizeof(Column), np.uint8)
        self.buffers, self.table = [data, index, starts, stops, shift, table], <Column*>&table[0]
        self.source = Source(
            &data[0], &index[0], matrix.data.itemsize == 4, matrix.indices.itemsize == 8,
            len(matrix.indices) < entries, &starts[0], &stops[0], pointer(shift), starts.shape[0],
            width,
        )
        self.n_threads, self.copied = n_threads, np.zeros(width, bool)
        self.row_sizes = np.zeros(starts.shape[0], np.int64)
        # Each further thread has its own counts to clear and add.
        parts = max(1, min(parts_for(entries, n_threads), entries // width))
        self.places = counts = np.zeros((parts, width), np.int32)
        cdef Sweep job = Sweep(self.source, &self.places[0, 0], NULL, NULL, NULL)
        with nogil:
            run_parts(share_sweep, &job, self.places.shape[0])
        ends = counts.cumsum(axis=0, dtype=np.int32)
        self.places, self.sizes = ends - counts, ends[len(ends) - 1].astype(np.intp)

    def copy(self, wanted):
        """Those that are marked, and new. It takes a sweep of the rows."""
        cdef const unsigned char[::1] marks = (wanted & ~self.copied).view("u1")
        cdef const Py_ssize_t[::1] new = np.flatnonzero(marks), sizes = self.sizes
        cdef Py_ssize_t j, used = 0, total = self.sizes[new].sum()
        cdef double[::1] values = np.empty(total + 1)
        cdef int32_t[::1] rows = np.empty(total + 1, np.int32)
        cdef Sweep job = Sweep(
            self.source, &self.places[0, 0], &marks[0], self.table, &self.row_sizes[0]
        )
        self.buffers += [values, rows]
        self.copied |= wanted
        for j in new:
            self.table[j] = Column(&values[used], &rows[used], sizes[j])
            used += sizes[j]
        with nogil:
            run_parts(share_sweep, &job, self.places.shape[0])

    cdef int parts_on(self, const Py_ssize_t[::1] some):
        cdef Py_ssize_t j, entries = 0
        for j in some:
            entries += self.table[j].size
        return parts_for(entries / 2, self.n_threads)

    cdef share_out(
        self, Share share, const Py_ssize_t[::1] some, const double* given, double* out,
        Py_ssize_t stride
    ):
        """Threads take the columns in turn, which shares out the long ones."""
        if not some.shape[0]:
            return
        cdef Job job = Job(self.table, &some[0], some.shape[0], given, out, stride)
        cdef int parts = self.parts_on(some)
        with nogil:
            run_parts(share, &job, parts)

    def margins(self, const Py_ssize_t[::1] some, const double[::1] coef):
        cdef double[:, ::1] sums = np.zeros((self.parts_on(some), self.source.n_rows + 8))
        self.share_out(share_margins, some, pointer(coef), &sums[0, 0], sums.shape[1])
        for part in range(1, sums.shape[0]):
            add_multiple(self.source.n_rows, 1, &sums[part, 0], &sums[0, 0])
        return sums.base[0, :self.source.n_rows]

    def gradient(self, const Py_ssize_t[::1] some, const double[::1] slope):
        cdef double[::1] out = np.empty(some.shape[0] + 1)
        self.share_out(share_gradient, some, &slope[0], &out[0], 0)
        return out.base[:some.shape[0]]
