"""The constructor's look at X: its columns' statistics, and a compact copy of dense rows.

It runs on one thread, since only a fit is told how many it may use.
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport isfinite
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy

from slbfgs._kernels.kernel cimport pointer
from slbfgs._kernels.rows.csr_types cimport real
from slbfgs._kernels.rows.rows cimport MAX_BLOCK, PLACES, Block, DenseRows, Rows
from slbfgs._kernels.vectors cimport DenseBlock, Simd, slbfgs_simd

import numpy as np


cdef extern from * nogil:
    int lowest_bit "__builtin_ctzll"(uint64_t)

cdef const Simd* simd = slbfgs_simd()

cdef Py_ssize_t GROUP = 4  # rows; so few are coded while the next arrive
cdef double SLAB = 2**24  # entries between looks at Ctrl-C


cdef class Survey:
    cdef Rows rows

    def __init__(self, Rows rows):
        self.rows = rows

    cdef void visit(self, const Block* block) noexcept nogil:
        pass

    cdef sweep(self, Py_ssize_t scratch_size):
        cdef double[::1] scratch = np.empty(scratch_size + 1)
        cdef int64_t first = 0
        cdef int64_t places[PLACES]
        cdef Block block = Block(&first, 0, 0, 1, &scratch[0], True, &places[0], False)
        cdef Py_ssize_t stop, n_rows = self.rows.n_rows, size = self.rows.block_rows(1)
        while first < n_rows:
            stop = min(n_rows, first + 1 + <Py_ssize_t>(SLAB / (self.rows.row_entries + 1)))
            with nogil:
                while first < stop:
                    block.count = min(size, stop - first)
                    block.ahead = min(size, stop - first - block.count)
                    self.rows.locate(&block)
                    self.visit(&block)
                    first += block.count
            PyErr_CheckSignals()


cdef class Statistics(Survey):
    cdef const double* weight
    cdef double ones[MAX_BLOCK]
    cdef double[::1] sums

    cdef void visit(self, const Block* block) noexcept nogil:
        if self.weight == NULL:
            self.rows.add_stats(block, self.ones, &self.sums[0])
        else:
            self.rows.add_stats(block, self.weight + block.index[0], &self.sums[0])


def column_stats(Rows rows, const double[::1] weight):
    """Three rows: the columns' weighted sums, weighted sums of squares and largest sizes."""
    cdef Statistics survey = Statistics(rows)
    cdef Py_ssize_t i
    for i in range(MAX_BLOCK):
        survey.ones[i] = 1
    # A page that is read before it is written, as one from np.zeros would be, faults twice.
    sums = np.full(3 * rows.n_columns + 1, 0.0)
    survey.weight, survey.sums = pointer(weight), sums
    survey.sweep(rows.scratch_size(1, False))
    return np.ascontiguousarray(rows.arranged_stats(sums[:3 * rows.n_columns]))


cdef class Coder(Survey):
    """Splits dense rows into the `places` that stay numbers, and codes for the other columns.

    Such a column must be zero or one step, as `rows` reads it. What went wrong is recorded, so that
    a second try can succeed: `uneven` columns, numbers `rounded`, and the `most` codes in a row.
    """

    cdef const Py_ssize_t[::1] places
    cdef uint64_t[::1] is_level
    cdef unsigned char[:, ::1] numbers
    cdef uint16_t[:, ::1] codes
    cdef double[::1] step
    cdef uint8_t[::1] is_uneven
    cdef bint single
    cdef readonly object steps, uneven
    cdef readonly Py_ssize_t most
    cdef readonly bint rounded

    def run(self, const Py_ssize_t[::1] places, numbers, uint16_t[:, ::1] codes):
        cdef Py_ssize_t j, width = self.rows.n_columns, words = (width + 63) // 64
        self.places, self.codes, self.single = places, codes, numbers.itemsize == 4
        self.numbers = numbers.view("u1") if len(places) else np.zeros((len(codes), 0), "u1")
        self.is_level = np.full(words, ~<uint64_t>0, np.uint64)
        for j in places:
            self.is_level[j // 64] ^= <uint64_t>1 << j % 64
        self.steps, self.uneven = np.zeros(width), np.zeros(width, bool)
        self.step, self.is_uneven = self.steps, self.uneven.view("u1")
        self.most = self.rounded = 0
        self.sweep(GROUP * (words + width))

    cdef void visit(self, const Block* block) noexcept nogil:
        cdef DenseBlock dense = (<DenseRows>self.rows).located(block)
        cdef Py_ssize_t first = block.index[0], left = dense.count + dense.ahead
        while first < block.index[0] + block.count:
            dense.count = min(GROUP, block.index[0] + block.count - first)
            dense.ahead = left = left - dense.count
            simd.marks(&dense, <uint64_t*>block.scratch)
            if dense.single:
                code_rows(self, <const float**>dense.rows, first, dense.count, block.scratch)
            else:
                code_rows(self, <const double**>dense.rows, first, dense.count, block.scratch)
            dense.rows, first = dense.rows + dense.count, first + dense.count

    def drop_spare_codes(self):
        """The codes, in place, without the columns that no row has used."""
        cdef Py_ssize_t i, k, room = self.codes.shape[1], used = max(self.most, 1)
        cdef uint16_t* codes = &self.codes[0, 0]
        with nogil:
            for i in range(self.codes.shape[0] if used < room else 0):
                for k in range(used):
                    codes[i * used + k] = codes[i * room + k]
        return self.codes.base.reshape(-1)[:self.codes.shape[0] * used].reshape(-1, used)


cdef inline bint put_singles(const double* values, Py_ssize_t count, float* out) noexcept nogil:
    """Whether any was rounded. Comparing bits lets the loop be vectorised."""
    cdef Py_ssize_t k
    cdef uint64_t before = 0, after = 0, changed = 0
    cdef double back
    for k in range(count):
        out[k] = <float>values[k]
        back = out[k]
        memcpy(&before, values + k, 8)
        memcpy(&after, &back, 8)
        changed |= before ^ after
    return changed != 0


cdef void code_rows(
    Coder coder, const real** rows, Py_ssize_t first, Py_ssize_t n_rows, double* scratch
) noexcept nogil:
    cdef Py_ssize_t i, j, k, word, count, width = coder.rows.n_columns, most = 0
    cdef Py_ssize_t words = coder.is_level.shape[0], n_numbers = coder.places.shape[0]
    cdef Py_ssize_t room = coder.codes.shape[1]
    cdef const uint64_t* marks = <const uint64_t*>scratch
    cdef const uint64_t* is_level = &coder.is_level[0]
    cdef const Py_ssize_t* places = &coder.places[0] if n_numbers else NULL
    cdef const double* shift = coder.rows.shift
    cdef double* steps = &coder.step[0]
    cdef uint16_t* codes = &coder.codes[first, 0]
    cdef void* out = &coder.numbers[first, 0] if n_numbers else NULL
    cdef double* numbers = scratch + GROUP * words if coder.single else <double*>out
    cdef const real* row
    cdef uint64_t left
    cdef double step
    for i in range(n_rows):
        row, count = rows[i], 0
        for k in range(n_numbers):
            numbers[i * n_numbers + k] = row[places[k]]
        for k in range(room):
            codes[k] = width + k
        for word in range(words):
            left = marks[i * words + word] & is_level[word]
            while left:
                j, left = 64 * word + lowest_bit(left), left & (left - 1)
                step = row[j] if shift == NULL else row[j] - shift[j]
                if step != steps[j]:
                    coder.is_uneven[j] |= not isfinite(step) or steps[j] != 0
                    steps[j] = step
                codes[min(count, room - 1)] = j
                count += 1
        codes, most = codes + room, max(most, count)
    coder.most = max(coder.most, most)
    if coder.single:
        coder.rounded |= put_singles(numbers, n_rows * n_numbers, <float*>out)
