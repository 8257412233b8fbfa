"""Row kernels for CSR matrices."""
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.rows.csr_row cimport (
    ROW_LEAD, STREAM_LEAD, entries, entry, prefetch_row, row_add, row_dot, selected,
)
from slbfgs._kernels.rows.csr_types cimport integer, real
from slbfgs._kernels.rows.rows cimport PLACES, Block, Rows, row_of
from slbfgs._kernels.vectors cimport (
    DenseBlock, Pair, Simd, pair, pair_at, pair_high, pair_low, put_pair,
    slbfgs_prefetch, slbfgs_simd,
)

import numpy as np

from slbfgs._kernels.rows.rows import gram_slots, mirrored

cdef const Simd* simd = slbfgs_simd()

cdef enum Operation:
    MULTIPLY, ACCUMULATE, MOMENTS, STATS, NORMS, GRAM

cdef enum:
    RUN = 64  # entries handed to a vector primitive at once

cdef struct Job:
    Operation operation
    const Block* block
    const double* given  # the coefficients, the metric, or a factor a row
    double* out
    double* second
    const double* shift
    Py_ssize_t n_columns
    const int32_t* slots  # for a Gram matrix of some columns: each one's place in it, or -1
    Py_ssize_t stride     # of that matrix
    const int64_t* starts
    const int64_t* stops


cdef inline void row_moments(
    const real* data, const integer* columns, Py_ssize_t count, const double* shift,
    double factor, double* first, double* second
) noexcept nogil:
    cdef Py_ssize_t k
    cdef double value
    for k in range(count):
        value = entry(data, columns, k, shift)
        first[columns[k]] += factor * value
        second[columns[k]] += factor * value * value


cdef inline void row_stats(
    const real* data, const integer* columns, Py_ssize_t count, const double* shift,
    double factor, double* out
) noexcept nogil:
    cdef Py_ssize_t k
    cdef double value
    cdef double* sums
    for k in range(count):
        slbfgs_prefetch(data + k + STREAM_LEAD)
        slbfgs_prefetch(columns + k + STREAM_LEAD)
        value, sums = entry(data, columns, k, shift), out + 3 * <Py_ssize_t>columns[k]
        put_pair(sums, pair_at(sums) + pair(factor * value, factor * value * value))
        sums[2] = max(sums[2], fabs(value))


cdef inline double row_norm(
    const real* data, const integer* columns, Py_ssize_t count, const double* shift,
    const double* metric
) noexcept nogil:
    cdef Py_ssize_t k
    cdef Pair a, b, sums = pair(0, 0)
    cdef double value, rest = 0
    for k in range(0, count - 3, 4):
        slbfgs_prefetch(data + k + STREAM_LEAD)
        slbfgs_prefetch(columns + k + STREAM_LEAD)
        a, b = entries(data, columns, k, shift), entries(data, columns, k + 2, shift)
        sums += a * selected(metric, columns + k) * a + b * selected(metric, columns + k + 2) * b
    for k in range(count & ~3, count):
        value = entry(data, columns, k, shift)
        rest += value * metric[columns[k]] * value
    return pair_low(sums) + pair_high(sums) + rest


cdef inline void row_gram(
    const real* data, const integer* columns, Py_ssize_t count, const double* shift,
    double factor, const Job* job
) noexcept nogil:
    cdef Py_ssize_t k
    cdef double* last = job.out + job.n_columns * job.stride
    for k in range(count):
        row_add(data, columns, k + 1, shift, factor * entry(data, columns, k, shift),
                job.out + columns[k] * job.stride)
    row_add(data, columns, count, shift, factor, last)
    last[job.n_columns] += factor


cdef inline void row_gram_of_some(
    const real* data, const integer* columns, Py_ssize_t count, const double* shift,
    double factor, const Job* job
) noexcept nogil:
    cdef double* values = job.block.scratch
    cdef int32_t* slots = <int32_t*>(values + job.n_columns + 1)
    cdef Py_ssize_t k, kept = 0, apart = -1
    cdef double value
    cdef double* out
    for k in range(count):
        slots[kept], values[kept] = job.slots[columns[k]], entry(data, columns, k, shift)
        apart = k if slots[kept] > job.n_columns else apart
        kept += <size_t>slots[kept] < <size_t>job.n_columns
    row_gram(<const double*>values, <const int32_t*>slots, kept, NULL, factor, job)
    if apart >= 0:
        value = entry(data, columns, apart, shift)
        out = job.out + job.slots[columns[apart]] * job.stride
        row_add(<const double*>values, <const int32_t*>slots, kept, NULL, factor * value, out)
        out[job.n_columns] += factor * value
        out[job.n_columns + 1] += factor * value * value


cdef inline void row_of_outputs(
    const real* data, const integer* columns, Py_ssize_t count, const double* shift,
    Py_ssize_t i, const Job* job
) noexcept nogil:
    """With several outputs, an entry selects a short dense row of coefficients or of sums."""
    cdef const void* rows[RUN]
    cdef double values[RUN]
    cdef Py_ssize_t k, start = 0, outputs = job.block.outputs
    cdef DenseBlock dense = DenseBlock(&rows[0], 0, 0, outputs, NULL, False, NULL, 0)
    cdef const double* table = job.given if job.operation == MULTIPLY else job.out
    if job.operation == MULTIPLY:
        for k in range(outputs):
            job.out[i * outputs + k] = 0
    while start < count:
        dense.count = min(<Py_ssize_t>RUN, count - start)
        for k in range(dense.count):
            rows[k] = table + columns[start + k] * outputs
            values[k] = entry(data, columns, start + k, shift)
        start += dense.count
        if job.operation == MULTIPLY:
            simd.combine(&dense, values, job.out + i * outputs)
            continue
        simd.spread(&dense, values, job.given + i * outputs)
        if job.operation == MOMENTS:
            for k in range(dense.count):
                rows[k] = job.second + (<const double*>rows[k] - table)
                values[k] *= values[k]
            simd.spread(&dense, values, job.given + i * outputs)


cdef inline void prefetch_outputs(
    const integer* columns, Py_ssize_t start, Py_ssize_t stop, const Job* job
) noexcept nogil:
    """The coefficients or sums that these entries select."""
    cdef Py_ssize_t j, k, outputs = job.block.outputs
    cdef const double* table = job.given if job.operation == MULTIPLY else job.out
    for k in range(start, min(stop, start + RUN)):
        for j in range(0, outputs + 7, 8):
            slbfgs_prefetch(table + columns[k] * outputs + min(j, outputs - 1))


# The loops that take most of a fit. Each is a function of its own, and meson.build keeps it so,
# since the compiler otherwise runs out of registers.

cdef void multiply_rows(const real* data, const integer* columns, const Job* job) noexcept nogil:
    cdef Py_ssize_t i, start, count, later, ahead, ahead_stop
    for i in range(job.block.count):
        start, count = job.starts[i], job.stops[i] - job.starts[i]
        if job.block.in_order and job.shift == NULL:  # the usual cases get shorter loops
            job.out[i] = row_dot(data + start, columns + start, count, NULL, job.given, True, 0, 0)
            continue
        later = min(i + ROW_LEAD, job.block.count + job.block.ahead - 1)
        ahead, ahead_stop = job.starts[later] - start, job.stops[later] - start
        if job.shift == NULL:
            job.out[i] = row_dot(
                data + start, columns + start, count, NULL, job.given, False, ahead, ahead_stop
            )
        else:
            job.out[i] = row_dot(
                data + start, columns + start, count, job.shift, job.given, False, ahead, ahead_stop
            )


cdef void accumulate_rows(const real* data, const integer* columns, const Job* job) noexcept nogil:
    cdef Py_ssize_t i, start, count
    for i in range(job.block.count):
        start, count = job.starts[i], job.stops[i] - job.starts[i]
        if job.given[i] == 0:
            continue
        if job.shift == NULL:
            row_add(data + start, columns + start, count, NULL, job.given[i], job.out)
        else:
            row_add(data + start, columns + start, count, job.shift, job.given[i], job.out)


cdef void perform(const real* all_data, const integer* all_columns, const Job* job) noexcept nogil:
    cdef Py_ssize_t i, count, later
    cdef const real* data
    cdef const integer* columns
    cdef const double* given = job.given
    cdef const double* shift = job.shift
    cdef Operation operation = job.operation
    cdef bint several = job.block.outputs > 1 and operation != NORMS and operation != GRAM
    if operation == MULTIPLY and not several:
        multiply_rows(all_data, all_columns, job)
        return
    if operation == ACCUMULATE and not several:
        accumulate_rows(all_data, all_columns, job)
        return
    for i in range(job.block.count):
        data, columns = all_data + job.starts[i], all_columns + job.starts[i]
        count = job.stops[i] - job.starts[i]
        if several:
            later = min(i + 2 * ROW_LEAD, job.block.count - 1)
            prefetch_row(all_data, all_columns, job.starts[later], job.stops[later])
            if i + 1 < job.block.count:
                prefetch_outputs(all_columns, job.starts[i + 1], job.stops[i + 1], job)
            row_of_outputs(data, columns, count, shift, i, job)
        elif operation == STATS:
            row_stats(data, columns, count, shift, given[i], job.out)
        elif operation == NORMS:
            job.out[i] = row_norm(data, columns, count, shift, given)
        elif given[i] == 0:
            continue
        elif operation == MOMENTS:
            row_moments(data, columns, count, shift, given[i], job.out, job.second)
        elif job.slots != NULL:
            row_gram_of_some(data, columns, count, shift, given[i], job)
        else:
            row_gram(data, columns, count, shift, given[i], job)


cdef inline void find_spans(
    const integer[::1] indptr, const int64_t* chosen, const Block* block
) noexcept nogil:
    """Where the rows start; and unless each stops where the next starts, where they stop."""
    cdef Py_ssize_t i, row, count = block.count + min(block.ahead, ROW_LEAD)
    cdef int64_t* places = block.places
    if block.in_order and chosen == NULL:
        row = block.index[0]
        for i in range(count + 1):
            places[i] = indptr[row + i]
        return
    for i in range(count):
        row = row_of(block, i) if chosen == NULL else chosen[row_of(block, i)]
        places[i], places[PLACES // 2 + i] = indptr[row], indptr[row + 1]


cdef class SparseRows(Rows):
    """A valid CSR matrix without duplicate entries, used in place.

    Only stored entries are shifted, so `shift` must be zero for a column that some row lacks.
    With `only`, it gives the Gram matrices of `gram_slots`, and is good for nothing else.
    """

    cdef const unsigned char[::1] data, columns
    cdef const int32_t[::1] narrow_starts
    cdef const int64_t[::1] wide_starts
    cdef const int32_t[::1] slots
    cdef bint single, wide_columns, wide
    cdef Py_ssize_t stride

    def __init__(self, matrix, const double[::1] shift=None, only=None, apart=None, chosen=None):
        super().__init__(matrix.shape, matrix.nnz / matrix.shape[0], shift, chosen)
        self.sparse, self.slots, self.stride = True, None, self.n_columns + 1
        if only is not None:
            self.slots, (lines, self.stride) = gram_slots(self.n_columns, only, apart)
            self.n_columns, self.gram_size = len(only), lines * self.stride
        # An empty buffer has no first element to point at.
        self.data = (matrix.data if matrix.data.size else np.zeros(1)).view("u1")
        self.columns = (matrix.indices if matrix.indices.size else np.zeros(1)).view("u1")
        self.single = matrix.data.itemsize == 4
        self.wide_columns = matrix.indices.itemsize == 8
        self.wide = matrix.indptr.itemsize == 8
        if self.wide:
            self.wide_starts = matrix.indptr
        else:
            self.narrow_starts = matrix.indptr

    cdef Py_ssize_t scratch_size(self, Py_ssize_t outputs, bint gram) noexcept nogil:
        return 2 * (self.n_columns + 1) if gram else 0

    cdef void locate(self, const Block* block) noexcept nogil:
        cdef const int64_t* chosen = NULL if self.chosen is None else &self.chosen[0]
        if self.wide:
            find_spans(self.wide_starts, chosen, block)
        else:
            find_spans(self.narrow_starts, chosen, block)

    cdef void dispatch(
        self, Operation operation, const Block* block, const double* given, double* out,
        double* second
    ) noexcept nogil:
        cdef const int32_t* slots = NULL if self.slots is None else &self.slots[0]
        cdef Job job = Job(
            operation, block, given, out, second, self.shift, self.n_columns, slots, self.stride,
            block.places,
            block.places + (1 if block.in_order and self.chosen is None else PLACES // 2),
        )
        cdef const void* data = &self.data[0]
        cdef const void* columns = &self.columns[0]
        if self.single and self.wide_columns:
            perform(<const float*>data, <const int64_t*>columns, &job)
        elif self.single:
            perform(<const float*>data, <const int32_t*>columns, &job)
        elif self.wide_columns:
            perform(<const double*>data, <const int64_t*>columns, &job)
        else:
            perform(<const double*>data, <const int32_t*>columns, &job)

    cdef void multiply(self, const Block* block, const double* coef, double* out) noexcept nogil:
        self.dispatch(MULTIPLY, block, coef, out, NULL)

    cdef void accumulate(
        self, const Block* block, const double* factor, double* out
    ) noexcept nogil:
        self.dispatch(ACCUMULATE, block, factor, out, NULL)

    cdef void moments(
        self, const Block* block, const double* factor, double* first, double* second
    ) noexcept nogil:
        self.dispatch(MOMENTS, block, factor, first, second)

    cdef void add_stats(self, const Block* block, const double* factor, double* out) noexcept nogil:
        self.dispatch(STATS, block, factor, out, NULL)

    def arranged_stats(self, sums):
        return sums.reshape(-1, 3).T  # a column's three numbers share a cache line

    cdef void norms(self, const Block* block, const double* metric, double* out) noexcept nogil:
        self.dispatch(NORMS, block, metric, out, NULL)

    cdef void gram(self, const Block* block, const double* factor, double* out) noexcept nogil:
        self.dispatch(GRAM, block, factor, out, NULL)

    def finish_gram(self, sums):
        return mirrored(sums.reshape(-1, self.stride), self.n_columns + 1)
