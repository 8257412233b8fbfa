"""Row kernels for dense columns beside categories, each stored as the column of its level."""
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t
from libc.string cimport memset

from slbfgs._kernels.rows.rows cimport Block, DenseRows, Entries, Rows, row_of
from slbfgs._kernels.vectors cimport (
    RUN_SLACK, Pair, Run, Simd, pair, pair_at, put_pair, slbfgs_prefetch, slbfgs_simd,
)

import numpy as np

from slbfgs._kernels.rows.rows import gram_slots, mirrored


cdef extern from * nogil:
    bint likely(bint)  # Cython's own macro


cdef const Simd* simd = slbfgs_simd()

cdef enum:
    RUN_ROOM = 512  # entries

cdef double ONES[RUN_ROOM]
np.asarray(<double[:RUN_ROOM]>ONES).fill(1)

ctypedef fused code:
    uint16_t
    int32_t

cdef enum Operation:
    MULTIPLY, ACCUMULATE, GRAM

cdef struct Job:
    Operation operation
    const Block* block
    const double* given  # the coefficients, or a factor a row
    double* out
    Py_ssize_t n_codes
    Py_ssize_t limit  # codes from here on are passed over
    # Odd rows add to sums this much further on. Neighbours often share a level, and would wait.
    Py_ssize_t twin
    # For a Gram matrix
    const int32_t* slots
    Py_ssize_t stride
    const double* packed  # as DenseRows leaves them; NULL without numbers
    Py_ssize_t packed_stride, n_numbers
    double* mixed  # the levels' products with [numbers, 1]


cdef inline void prefetch_row(
    const code* codes, const Job* job, const Block* block, Py_ssize_t i, bint end
) noexcept nogil:
    """For row i of the next block. The product takes one half, and the sum the other."""
    cdef int64_t row = block.index[block.count + i]
    slbfgs_prefetch(codes + (row + end) * job.n_codes - end)
    slbfgs_prefetch(block.beside[end] + row)


cdef inline void one_output(const code* codes, Job job, Py_ssize_t count) noexcept nogil:
    """For the first `count` codes of each row."""
    cdef Block block = job.block[0]
    cdef Py_ssize_t i, j, ahead = 0 if block.in_order else block.ahead
    cdef const code* row
    cdef double* out
    cdef double total
    if job.operation == MULTIPLY:
        for i in range(block.count):
            row, total = codes + row_of(&block, i) * job.n_codes, job.out[i]
            if i < ahead:
                prefetch_row(codes, &job, &block, i, False)
            for j in range(count):
                if likely(row[j] < job.limit):
                    total += job.given[row[j]]
            job.out[i] = total
        return
    for i in range(block.count):
        row, total = codes + row_of(&block, i) * job.n_codes, job.given[i]
        out = job.out + (i & 1) * job.twin
        if i < ahead:
            prefetch_row(codes, &job, &block, i, True)
        for j in range(count):
            if likely(row[j] < job.limit):
                out[row[j]] += total


cdef void in_unrolled_runs(const code* codes, Job job) noexcept nogil:
    """A loop over a row's few codes would cost more than its body."""
    cdef Py_ssize_t count, left = job.n_codes
    while left:
        count = left if left <= 5 else 9 if left >= 9 else 7 if left >= 7 else 3
        if count == 1:
            one_output(codes, job, 1)
        elif count == 2:
            one_output(codes, job, 2)
        elif count == 3:
            one_output(codes, job, 3)
        elif count == 4:
            one_output(codes, job, 4)
        elif count == 5:
            one_output(codes, job, 5)
        elif count == 7:
            one_output(codes, job, 7)
        else:
            one_output(codes, job, 9)
        codes, left = codes + count, left - count


cdef inline Py_ssize_t copy_levels(
    const code* row, Py_ssize_t width, uint32_t limit, uint32_t* out
) noexcept nogil:
    """Those below the limit, and their count. The first loop is vectorised, and mostly enough."""
    cdef Py_ssize_t j, count = 0
    cdef uint32_t beyond = 0
    for j in range(width):
        out[j] = row[j]
        beyond |= <uint32_t>row[j] >= limit
    if not beyond:
        return width
    for j in range(width):
        out[count] = row[j]
        count += <uint32_t>row[j] < limit
    return count


cdef void many_outputs(const code* codes, Job job) noexcept nogil:
    """As a run of ones: so many rows at a time, or parts of rows, as it has room for."""
    cdef uint32_t columns[RUN_ROOM + RUN_SLACK]
    cdef int64_t starts[RUN_ROOM + 1]
    cdef Run run
    cdef Py_ssize_t i, size, first, done = 0, outputs = job.block.outputs
    cdef Py_ssize_t width = min(job.n_codes, <Py_ssize_t>RUN_ROOM)
    cdef const code* row
    run.starts, run.values, run.columns = &starts[0], &ONES[0], &columns[0]
    run.next = run.last = NULL
    starts[0] = 0
    while done < job.n_codes:
        width, first = min(width, job.n_codes - done), 0
        while first < job.block.count:
            run.count, size = min(RUN_ROOM // width, job.block.count - first), 0
            for i in range(run.count):
                row = codes + row_of(job.block, first + i) * job.n_codes + done
                size = starts[i + 1] = size + copy_levels(row, width, job.limit, &columns[size])
            memset(&columns[size], 0, RUN_SLACK * sizeof(uint32_t))
            if job.operation == MULTIPLY:
                simd.run_select(&run, outputs, job.given, job.out + first * outputs)
            else:
                simd.run_spread(&run, outputs, job.given + first * outputs, job.out)
            first += run.count
        done += width


cdef void level_products(const code* codes, Job job) noexcept nogil:
    """With each other, in the row of the later slot; and with the numbers."""
    cdef Py_ssize_t i, j, k, slot, count, width = (job.n_numbers + 2) & ~1
    cdef int32_t* slots = <int32_t*>job.block.scratch
    cdef const code* row
    cdef const double* numbers
    cdef double* out
    cdef Pair root
    for i in range(job.block.count):
        row, count = codes + row_of(job.block, i) * job.n_codes, 0
        for k in range(job.n_codes):
            slots[count] = job.slots[row[k]]
            count += slots[count] >= 0
        for k in range(count):
            slot, out = slots[k], job.mixed + slots[k] * width
            for j in range(k):
                job.out[max(slot, slots[j]) * job.stride + min(slot, slots[j])] += job.given[i]
            if job.packed == NULL:
                out[0] += job.given[i]
                continue
            numbers = job.packed + i * job.packed_stride
            root = pair(numbers[job.n_numbers], numbers[job.n_numbers])
            for j in range(0, width, 2):
                put_pair(out + j, pair_at(out + j) + root * pair_at(numbers + j))


cdef void perform(const code* codes, Job job) noexcept nogil:
    cdef Py_ssize_t i
    if job.operation == GRAM or (job.operation == MULTIPLY and job.block.outputs > 1):
        for i in range(0 if job.block.in_order else job.block.ahead):
            prefetch_row(codes, &job, job.block, i, False)
    if job.operation == GRAM:
        level_products(codes, job)
    elif job.block.outputs > 1:
        many_outputs(codes, job)
    else:
        in_unrolled_runs(codes, job)


cdef class CodedRows(Rows):
    """A `Coded` matrix, used in place. Only its numbers are shifted.

    They go through `DenseRows`, with their coefficients and sums gathered in the scratch space.
    So do those of `Compact` levels, which are few: each is multiplied by its step there, and codes
    for no column get a zero, so that no branch is mispredicted.
    With `only`, it gives the Gram matrix of those columns, and is good for nothing else.
    """

    cdef DenseRows dense
    cdef const unsigned char[:, ::1] codes
    cdef const int32_t[::1] places, slots
    cdef const double[::1] steps
    cdef Py_ssize_t n_numbers, n_codes, width, table_size
    cdef bint narrow

    def __init__(self, matrix, shift=None, only=None):
        self.n_numbers, self.n_codes = matrix.numbers.shape[1], matrix.codes.shape[1]
        super().__init__(matrix.shape, self.n_numbers + self.n_codes, None)
        self.sparse, self.width = True, matrix.shape[1]
        self.codes, self.narrow = matrix.codes.view("u1"), matrix.codes.itemsize == 2
        self.places, self.steps = matrix.places.astype(np.int32), getattr(matrix, "steps", None)
        self.table_size = self.n_numbers + (self.steps is not None) * (self.width + self.n_codes)
        if self.n_numbers:
            self.dense = DenseRows(matrix.numbers, None if shift is None else shift[matrix.places])
        slots = gram_slots(self.width, only)
        self.slots = np.concatenate([slots, np.full(self.n_codes, -1, np.int32)])
        self.n_columns = self.width if only is None else len(only)
        self.gram_size = (self.n_columns + 1) * (self.n_columns + 1 + ((self.n_numbers + 2) & ~1))
        self.gram_size += (self.n_numbers + 1) ** 2

    cdef void locate(self, Block* block) noexcept nogil:
        if self.n_numbers:
            self.dense.locate(block)

    cdef void prefetch_beside(self, const Block* block) noexcept nogil:
        """The loops over codes do it, at an even rate."""

    cdef Py_ssize_t block_rows(self, Py_ssize_t outputs) noexcept nogil:
        return self.dense.block_rows(outputs) if self.n_numbers else Rows.gram_rows(self)

    cdef Py_ssize_t gram_rows(self) noexcept nogil:
        return self.dense.gram_rows() if self.n_numbers else Rows.gram_rows(self)

    cdef inline Py_ssize_t dense_scratch(self, Py_ssize_t outputs, bint gram) noexcept nogil:
        return self.dense.scratch_size(outputs, gram) if self.n_numbers else 0

    cdef Py_ssize_t scratch_size(self, Py_ssize_t outputs, bint gram) noexcept nogil:
        return self.dense_scratch(outputs, gram) + 3 * self.table_size * outputs + self.n_codes

    cdef inline double* cleared(self, const Block* block, Py_ssize_t size) noexcept nogil:
        cdef double* room = block.scratch + self.dense_scratch(block.outputs, False)
        memset(room, 0, size * block.outputs * sizeof(double))
        return room

    cdef inline double* gathered(self, const Block* block, const double* whole) noexcept nogil:
        cdef double* room = self.cleared(block, 0)
        cdef Py_ssize_t j, k, outputs = block.outputs
        for j in range(self.n_numbers):
            for k in range(outputs):
                room[j * outputs + k] = whole[self.places[j] * outputs + k]
        return room

    cdef inline void scatter(
        self, const Block* block, const double* sums, double* whole
    ) noexcept nogil:
        cdef Py_ssize_t j, k, outputs = block.outputs
        for j in range(self.n_numbers):
            for k in range(outputs):
                whole[self.places[j] * outputs + k] += sums[j * outputs + k]

    cdef void run(self, Job job) noexcept nogil:
        if self.narrow:
            perform(<const uint16_t*>&self.codes[0, 0], job)
        else:
            perform(<const int32_t*>&self.codes[0, 0], job)

    cdef inline Job new_job(
        self, Operation operation, const Block* block, const double* given, double* out
    ) noexcept nogil:
        cdef Py_ssize_t limit = self.width + (self.steps is not None) * self.n_codes
        return Job(
            operation, block, given, out, self.n_codes, limit, 0, &self.slots[0],
            self.n_columns + 1, NULL, 0, self.n_numbers, NULL,
        )

    cdef inline void add_stepped(
        self, Py_ssize_t outputs, const double* given, bint squared, double* out
    ) noexcept nogil:
        cdef Py_ssize_t j, k
        cdef const double* steps = &self.steps[0]
        if outputs == 1 and not squared:
            for j in range(self.width):
                out[j] += steps[j] * given[j]
            return
        for j in range(self.width):
            for k in range(j * outputs, (j + 1) * outputs):
                out[k] += steps[j] * given[k] * (steps[j] if squared else 1)

    cdef void multiply_levels(
        self, const Block* block, const double* coef, bint squared, double* out
    ) noexcept nogil:
        cdef double* table
        if not self.n_numbers:
            memset(out, 0, block.count * block.outputs * sizeof(double))
        if self.steps is not None:
            table = self.cleared(block, self.table_size)
            self.add_stepped(block.outputs, coef, squared, table)
            coef = table
        self.run(self.new_job(MULTIPLY, block, coef, out))

    cdef void accumulate_levels(
        self, const Block* block, const double* factor, double* first, double* second
    ) noexcept nogil:
        """`second`, for the squares, may be NULL."""
        cdef Job job = self.new_job(ACCUMULATE, block, factor, first)
        cdef Py_ssize_t j
        if self.steps is None:
            self.run(job)
            if second != NULL:
                job.out = second
                self.run(job)
            return
        job.twin = self.table_size if block.outputs == 1 else 0
        job.out = self.cleared(block, self.table_size + job.twin)
        self.run(job)
        for j in range(job.twin):
            job.out[j] += job.out[job.twin + j]
        self.add_stepped(block.outputs, job.out, False, first)
        if second != NULL:
            self.add_stepped(block.outputs, job.out, True, second)

    cdef void multiply(self, const Block* block, const double* coef, double* out) noexcept nogil:
        if self.n_numbers:
            self.dense.multiply(block, self.gathered(block, coef), out)
        self.multiply_levels(block, coef, False, out)

    cdef void accumulate(
        self, const Block* block, const double* factor, double* out
    ) noexcept nogil:
        cdef double* sums = self.cleared(block, self.n_numbers)
        if self.n_numbers:
            self.dense.accumulate(block, factor, sums)
            self.scatter(block, sums, out)
        self.accumulate_levels(block, factor, out, NULL)

    cdef void moments(
        self, const Block* block, const double* factor, double* first, double* second
    ) noexcept nogil:
        cdef double* sums = self.cleared(block, 2 * self.n_numbers)
        cdef double* squares = sums + self.n_numbers * block.outputs
        if self.n_numbers:
            self.dense.moments(block, factor, sums, squares)
            self.scatter(block, sums, first)
            self.scatter(block, squares, second)
        self.accumulate_levels(block, factor, first, second)

    cdef void add_stats(self, const Block* block, const double* factor, double* out) noexcept nogil:
        cdef double* sums = self.cleared(block, 3 * self.n_numbers)
        cdef double* peak = out + 2 * self.width
        cdef Py_ssize_t j
        if self.n_numbers:
            self.dense.add_stats(block, factor, sums)
            self.scatter(block, sums, out)
            self.scatter(block, sums + self.n_numbers, out + self.width)
        for j in range(self.n_numbers):
            peak[self.places[j]] = max(peak[self.places[j]], sums[2 * self.n_numbers + j])
        self.accumulate_levels(block, factor, out, NULL)

    def arranged_stats(self, sums):
        """A level's other statistics follow from its sum."""
        cdef double[:, ::1] stats = sums.reshape(3, -1)
        cdef Py_ssize_t j
        for j in range(self.width):
            if stats[2, j] == 0 and 0 < fabs(stats[0, j]):
                stats[2, j] = 1 if self.steps is None else fabs(self.steps[j])
                stats[1, j] = fabs(stats[0, j]) * stats[2, j]
        return stats.base

    cdef void norms(self, const Block* block, const double* metric, double* out) noexcept nogil:
        cdef Block single = block[0]
        single.outputs, single.scratch = 1, self.cleared(block, 0)
        if self.n_numbers:
            self.dense.norms(&single, self.gathered(&single, metric), out)
        self.multiply_levels(&single, metric, True, out)

    cdef void gram(self, const Block* block, const double* factor, double* out) noexcept nogil:
        """The sums are those of levels by levels, of levels by numbers, and of numbers alone."""
        cdef Block own = block[0]
        cdef Job job = self.new_job(GRAM, &own, factor, out)
        cdef double* dense = out + self.gram_size - (self.n_numbers + 1) ** 2
        cdef double total = 0
        cdef Py_ssize_t i
        own.scratch += self.dense_scratch(1, True)
        job.mixed = out + job.stride * job.stride
        if self.n_numbers:
            self.dense.gram(block, factor, dense)
            job.packed = self.dense.packed(block, &job.packed_stride)
        else:
            for i in range(block.count):
                total += factor[i]
            dense[0] += total
        self.run(job)

    cdef Entries entries(self, Py_ssize_t row, int32_t* columns, double* values) noexcept nogil:
        cdef const unsigned char* stored = &self.codes[row, 0] if self.n_codes else NULL
        cdef Py_ssize_t k, level, count = self.n_numbers, width = self.width
        for k in range(count):
            columns[k] = self.places[k]
        if count and values != NULL:
            self.dense.copy_row(row, values)
        for k in range(self.n_codes):
            level = (<uint16_t*>stored)[k] if self.narrow else (<int32_t*>stored)[k]
            if level < width:
                columns[count] = level
                if values != NULL:
                    values[count] = 1 if self.steps is None else self.steps[level]
                count += 1
        return Entries(columns, values, count)

    def finish_gram(self, double[::1] sums):
        cdef Py_ssize_t i, j, row, ones = self.n_columns, size = self.n_numbers + 1
        cdef Py_ssize_t lines = ones + 1
        cdef double[:, ::1] gram = sums.base[:lines * lines].reshape(lines, lines)
        cdef const double* mixed = &sums[lines * lines]
        cdef const double* dense = &sums[self.gram_size - size * size]
        cdef Py_ssize_t[::1] slots = np.full(size, ones)  # of [numbers, 1]
        cdef double[::1] steps = np.ones(lines)
        for j in range(self.n_numbers):
            slots[j] = self.slots[self.places[j]]
        for j in range(0 if self.steps is None else self.width):
            if self.slots[j] >= 0 and self.steps[j]:
                steps[self.slots[j]] = self.steps[j]
        for i in range(lines):
            for j in range(0 if self.steps is None else i):
                gram[i, j] *= steps[i] * steps[j]
            for j in range(size):
                if slots[j] >= 0:
                    gram[i, slots[j]] += steps[i] * mixed[j]
            gram[i, i] += steps[i] * mixed[size - 1] * steps[i]
            mixed += (size + 1) & ~1
        for i in range(size):
            row = slots[i]
            for j in range(size if row >= 0 else 0):
                if slots[j] >= 0:
                    gram[row, slots[j]] += dense[i * size + j]
        return mirrored(gram.base)
