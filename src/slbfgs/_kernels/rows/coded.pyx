"""Row kernels for dense columns beside categories, each stored as the column of its level."""
from libc.stdint cimport int32_t, uint16_t
from libc.string cimport memset

from slbfgs._kernels.rows.rows cimport Block, Rows, row_of
from slbfgs._kernels.vectors cimport slbfgs_prefetch

import numpy as np

from slbfgs._kernels.rows.rows import DenseRows

ctypedef fused code:
    uint16_t
    int32_t

cdef enum Operation:
    MULTIPLY, ACCUMULATE, STATS, GRAM

cdef struct Job:
    Operation operation
    const Block* block
    const double* given  # the coefficients, or a factor a row
    double* out
    Py_ssize_t n_codes, n_numbers
    Py_ssize_t n_columns  # of the whole matrix; as a code it stands for no column
    # For a Gram matrix
    const double* numbers
    const double* shift
    const int32_t* places
    const int32_t* slots
    Py_ssize_t size


cdef inline void row_gram(
    const code* row, const double* numbers, double factor, const Job* job
) noexcept nogil:
    """All products that have a level in them."""
    cdef Py_ssize_t j, k, slot
    cdef double* out
    for k in range(job.n_codes):
        if job.slots[row[k]] < 0:
            continue
        out = job.out + job.slots[row[k]] * job.size
        out[job.size - 1] += factor
        for j in range(k + 1):
            slot = job.slots[row[j]]
            if slot >= 0:
                out[slot] += factor
        for j in range(job.n_numbers):
            slot = job.slots[job.places[j]]
            if slot >= 0:
                out[slot] += factor * (numbers[j] - job.shift[j])


cdef void perform(const code* codes, const Job* given_job) noexcept nogil:
    cdef Job job = given_job[0]  # a copy can stay in registers
    cdef const Block* block = job.block
    cdef Py_ssize_t i, j, k, outputs = block.outputs
    cdef const code* row
    cdef double total
    for i in range(0 if block.in_order else block.ahead):
        slbfgs_prefetch(codes + block.index[block.count + i] * job.n_codes)
    for i in range(block.count):
        row = codes + row_of(block, i) * job.n_codes
        if job.operation == MULTIPLY and outputs == 1:
            total = job.out[i]
            for j in range(job.n_codes):
                if row[j] < job.n_columns:
                    total += job.given[row[j]]
            job.out[i] = total
        elif job.operation == ACCUMULATE and outputs == 1:
            total = job.given[i]
            for j in range(job.n_codes):
                if row[j] < job.n_columns:
                    job.out[row[j]] += total
        elif job.operation == GRAM:
            if job.given[i] != 0:
                row_gram(row, job.numbers + row_of(block, i) * job.n_numbers, job.given[i], &job)
        else:
            for j in range(job.n_codes):
                if row[j] == job.n_columns:
                    continue
                if job.operation == STATS:
                    job.out[row[j]] += job.given[i]
                    job.out[job.n_columns + row[j]] += job.given[i]
                    job.out[2 * job.n_columns + row[j]] = 1
                elif job.operation == MULTIPLY:
                    for k in range(outputs):
                        job.out[i * outputs + k] += job.given[row[j] * outputs + k]
                else:
                    for k in range(outputs):
                        job.out[row[j] * outputs + k] += job.given[i * outputs + k]


cdef class CodedRows(Rows):
    """A `Coded` matrix, used in place. Only its numbers are shifted.

    They go through `DenseRows`, with their coefficients and sums gathered in the scratch space.
    With `only`, it gives Gram matrices of those columns, and is good for nothing else.
    """

    cdef Rows dense
    cdef const double[:, ::1] numbers
    cdef const double[::1] dense_shift
    cdef const unsigned char[:, ::1] codes
    cdef const int32_t[::1] places, slots
    cdef Py_ssize_t n_numbers, n_codes, width
    cdef bint narrow

    def __init__(self, matrix, shift=None, only=None):
        self.n_numbers, self.n_codes = matrix.numbers.shape[1], matrix.codes.shape[1]
        super().__init__(matrix.shape, self.n_numbers + self.n_codes, None)
        self.sparse, self.width = True, matrix.shape[1]
        self.codes, self.narrow = matrix.codes.view("u1"), matrix.codes.itemsize == 2
        self.places = np.append(matrix.places, 0).astype(np.int32)  # never empty
        self.dense_shift = np.zeros(self.n_numbers + 1) if shift is None else shift[self.places]
        self.numbers = matrix.numbers if self.n_numbers else np.zeros((1, 1))
        self.dense = Rows((self.n_rows, 0), 0, None)
        if self.n_numbers:
            self.dense = DenseRows(matrix.numbers, None if shift is None else self.dense_shift)
        slots = np.full(self.width + 1, -1, np.int32)
        only = np.arange(self.width) if only is None else only
        slots[only] = np.arange(len(only))
        self.slots, self.n_columns = slots, len(only)

    cdef void locate(self, const Block* block) noexcept nogil:
        self.dense.locate(block)

    cdef Py_ssize_t block_rows(self, Py_ssize_t outputs) noexcept nogil:
        return self.dense.block_rows(outputs)

    cdef Py_ssize_t gram_rows(self) noexcept nogil:
        return self.dense.gram_rows()

    cdef Py_ssize_t scratch_size(self, Py_ssize_t outputs, bint gram) noexcept nogil:
        cdef Py_ssize_t own = (self.n_numbers + 1) * (self.n_numbers + 1 if gram else 0)
        return self.dense.scratch_size(outputs, gram) + own + 3 * self.n_numbers * outputs

    cdef inline double* cleared(self, const Block* block, Py_ssize_t parts) noexcept nogil:
        """Room for so many vectors over the dense columns."""
        cdef double* room = block.scratch + self.dense.scratch_size(block.outputs, False)
        memset(room, 0, parts * self.n_numbers * block.outputs * sizeof(double))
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

    cdef void on_levels(
        self, Operation operation, const Block* block, const double* given, double* out
    ) noexcept nogil:
        cdef Job job = Job(
            operation, block, given, out, self.n_codes, self.n_numbers, self.width,
            &self.numbers[0, 0], &self.dense_shift[0], &self.places[0], &self.slots[0],
            self.n_columns + 1,
        )
        if self.narrow:
            perform(<const uint16_t*>&self.codes[0, 0], &job)
        else:
            perform(<const int32_t*>&self.codes[0, 0], &job)

    cdef void multiply(self, const Block* block, const double* coef, double* out) noexcept nogil:
        if self.n_numbers:
            self.dense.multiply(block, self.gathered(block, coef), out)
        else:
            memset(out, 0, block.count * block.outputs * sizeof(double))
        self.on_levels(MULTIPLY, block, coef, out)

    cdef void accumulate(
        self, const Block* block, const double* factor, double* out
    ) noexcept nogil:
        cdef double* sums = self.cleared(block, 1)
        self.dense.accumulate(block, factor, sums)
        self.scatter(block, sums, out)
        self.on_levels(ACCUMULATE, block, factor, out)

    cdef void moments(
        self, const Block* block, const double* factor, double* first, double* second
    ) noexcept nogil:
        cdef double* sums = self.cleared(block, 2)
        cdef double* squares = sums + self.n_numbers * block.outputs
        self.dense.moments(block, factor, sums, squares)
        self.scatter(block, sums, first)
        self.scatter(block, squares, second)
        self.on_levels(ACCUMULATE, block, factor, first)
        self.on_levels(ACCUMULATE, block, factor, second)

    cdef void add_stats(self, const Block* block, const double* factor, double* out) noexcept nogil:
        cdef double* sums = self.cleared(block, 3)
        cdef double* peak = out + 2 * self.width
        cdef Py_ssize_t j
        self.dense.add_stats(block, factor, sums)
        self.scatter(block, sums, out)
        self.scatter(block, sums + self.n_numbers, out + self.width)
        for j in range(self.n_numbers):
            peak[self.places[j]] = max(peak[self.places[j]], sums[2 * self.n_numbers + j])
        self.on_levels(STATS, block, factor, out)

    cdef void norms(self, const Block* block, const double* metric, double* out) noexcept nogil:
        cdef Block single = block[0]
        single.outputs, single.scratch = 1, self.cleared(block, 0)
        if self.n_numbers:
            self.dense.norms(&single, self.gathered(&single, metric), out)
        else:
            memset(out, 0, block.count * sizeof(double))
        self.on_levels(MULTIPLY, &single, metric, out)

    cdef void gram(self, const Block* block, const double* factor, double* out) noexcept nogil:
        cdef Py_ssize_t i, j, row, column, ones = self.n_columns, size = self.n_numbers + 1
        cdef double* sums = block.scratch + self.dense.scratch_size(1, True)
        memset(sums, 0, size * size * sizeof(double))
        self.dense.gram(block, factor, sums)
        for i in range(0 if self.n_numbers else block.count):
            sums[0] += factor[i]
        for i in range(size):
            row = ones if i == self.n_numbers else self.slots[self.places[i]]
            for j in range(size if row >= 0 else 0):
                column = ones if j == self.n_numbers else self.slots[self.places[j]]
                if column >= 0:
                    out[row * (ones + 1) + column] += sums[i * size + j]
        self.on_levels(GRAM, block, factor, out)
