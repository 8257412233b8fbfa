"""The constructor's look at X: its columns' statistics, and smaller copies of dense rows.

It runs on one thread, since only a fit is told how many it may use.
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from slbfgs._kernels.kernel cimport pointer
from slbfgs._kernels.rows.rows cimport MAX_BLOCK, PLACES, Block, DenseRows, Rows
from slbfgs._kernels.vectors cimport Coding, DenseBlock, Simd, slbfgs_prefetch, slbfgs_simd

import numpy as np

cdef const Simd* simd = slbfgs_simd()

cdef enum:
    STRETCH = 16  # entries that are passed over together if all are zero

ctypedef fused bits:  # of a float or a double
    uint32_t
    uint64_t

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
        cdef Block block = Block(
            &first, 0, 0, 1, &scratch[0], True, &places[0], False, [NULL, NULL]
        )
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

    cdef Coding coding
    cdef unsigned char[::1] bytes
    cdef uint16_t[:, ::1] codes
    cdef Py_ssize_t row_bytes
    cdef readonly object numbers, steps, uneven

    @property
    def most(self):
        return self.coding.most

    @property
    def rounded(self):
        return bool(self.coding.rounded)

    def run(self, const Py_ssize_t[::1] places, bint single, Py_ssize_t n_codes):
        cdef Py_ssize_t j, k, count = places.shape[0]
        cdef Py_ssize_t n_rows = self.rows.n_rows, width = self.rows.n_columns
        cdef uint64_t[::1] is_level = np.full((width + 63) // 64, ~<uint64_t>0, np.uint64)
        cdef Py_ssize_t[::1] stretch = np.ones(count + 1, np.intp)
        for k in range(count - 1, -1, -1):
            j = places[k]
            is_level[j // 64] ^= <uint64_t>1 << j % 64
            if k + 1 < count and places[k + 1] == j + 1:
                stretch[k] += stretch[k + 1]
        self.numbers, self.bytes, self.codes = None, None, None  # of an earlier try
        room = np.empty(n_rows * count + 8, np.float32 if single else np.float64)
        self.numbers, self.bytes = room[:n_rows * count].reshape(n_rows, count), room.view("u1")
        self.row_bytes, self.codes = count * room.itemsize, np.empty((n_rows, n_codes), np.uint16)
        self.steps, self.uneven = np.zeros(width), np.zeros(width, bool)
        cdef double[::1] steps = self.steps
        cdef uint8_t[::1] uneven = self.uneven.view("u1")
        self.coding = Coding(
            count, n_codes, NULL, &stretch[0], &is_level[0], single, NULL, NULL, &steps[0],
            &uneven[0], 0, False,
        )
        if count:
            self.coding.places = &places[0]
        self.sweep(0)

    cdef void visit(self, const Block* block) noexcept nogil:
        cdef DenseBlock dense = (<DenseRows>self.rows).located(block)
        self.coding.numbers = &self.bytes[block.index[0] * self.row_bytes]
        self.coding.codes = &self.codes[block.index[0], 0]
        simd.encode(&dense, &self.coding)

    def drop_spare_codes(self):
        """The codes, in place, without the columns that no row has used."""
        cdef Py_ssize_t i, k, room = self.codes.shape[1], used = max(self.coding.most, 1)
        cdef uint16_t* codes = &self.codes[0, 0]
        with nogil:
            for i in range(self.codes.shape[0] if used < room else 0):
                for k in range(used):
                    codes[i * used + k] = codes[i * room + k]
        return self.codes.base.reshape(-1)[:self.codes.shape[0] * used].reshape(-1, used)


cdef inline Py_ssize_t sift(
    const bits* row, const uint8_t* always, Py_ssize_t width, bits* data, int32_t* columns
) noexcept nogil:
    """Copies the entries that are not zero, or are `always` wanted, and returns their number."""
    cdef Py_ssize_t j, k, stretch, start, count = 0
    cdef bits seen
    for stretch in range((width + STRETCH - 1) // STRETCH):
        start = stretch * STRETCH
        slbfgs_prefetch(<const char*>(row + start) + 2048)
        slbfgs_prefetch(<const char*>(row + start) + 2112)
        if start + STRETCH <= width:
            seen = 0
            for k in range(STRETCH):
                seen |= row[start + k]
            if not (seen | always[width + stretch]):
                continue
        for j in range(start, min(start + STRETCH, width)):
            data[count], columns[count] = row[j], <int32_t>j
            count += (<bits>(row[j] << 1) != 0) | always[j]  # without the sign of a zero
    return count


cdef class Sifter(Survey):
    """Writes dense rows as CSR. It stores every entry of the columns that are shifted."""

    cdef uint8_t[::1] always  # for each column, and then for each stretch
    cdef unsigned char[::1] data
    cdef int32_t[::1] columns
    cdef int64_t[::1] starts
    cdef Py_ssize_t size, most

    def run(self, Py_ssize_t most):
        """The three arrays, or None if they would have over `most` entries."""
        cdef Py_ssize_t width = self.rows.n_columns
        always = np.zeros(width, bool)
        if self.rows.shift != NULL:
            always = np.not_equal(self.rows.shift_array, 0)
        in_stretch = np.logical_or.reduceat(always, np.arange(0, width, STRETCH))
        self.always = np.concatenate([always, in_stretch]).view("u1")
        data = np.empty(most + width, np.float32 if (<DenseRows>self.rows).single else np.float64)
        self.data, self.columns = data.view("u1"), np.empty(most + width, np.int32)
        self.starts, self.size, self.most = np.zeros(self.rows.n_rows + 1, np.int64), 0, most
        self.sweep(0)
        if self.size > most:
            return None
        return data[:self.size], self.columns.base[:self.size], self.starts.base

    cdef void visit(self, const Block* block) noexcept nogil:
        cdef DenseBlock dense = (<DenseRows>self.rows).located(block)
        cdef Py_ssize_t i
        for i in range(block.count):
            if self.size > self.most:
                return
            if dense.single:
                self.size += sift(
                    <const uint32_t*>dense.rows[i], &self.always[0], dense.width,
                    <uint32_t*>&self.data[4 * self.size], &self.columns[self.size],
                )
            else:
                self.size += sift(
                    <const uint64_t*>dense.rows[i], &self.always[0], dense.width,
                    <uint64_t*>&self.data[8 * self.size], &self.columns[self.size],
                )
            self.starts[block.index[0] + i + 1] = self.size
