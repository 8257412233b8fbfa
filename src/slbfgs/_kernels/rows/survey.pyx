"""The first look at X: its columns' statistics, and a compact copy of dense rows.

The rows are cut into pieces by their shape alone, so no result depends on the number of threads.
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy

from slbfgs._kernels.kernel cimport pointer, run_parts
from slbfgs._kernels.rows.csr_types cimport real
from slbfgs._kernels.rows.rows cimport MAX_BLOCK, PLACES, Block, DenseRows, Rows
from slbfgs._kernels.vectors cimport DenseBlock, Simd, slbfgs_simd

import numpy as np


cdef extern from * nogil:
    int lowest_bit "__builtin_ctzll"(uint64_t)

cdef const Simd* simd = slbfgs_simd()

cdef Py_ssize_t GROUP = 8  # rows; so few are coded while the next arrive
cdef Py_ssize_t MOST_PIECES = 16
cdef double LEAST_PIECE = 1e5  # entries
cdef double SLAB = 2**26  # entries between looks at Ctrl-C


cdef class Survey:
    cdef Rows rows
    cdef Py_ssize_t pieces, start, stop
    cdef double[:, ::1] scratch

    def __init__(self, Rows rows):
        cdef double entries = rows.n_rows * (rows.row_entries + 4)
        self.rows, self.pieces = rows, 1
        # Each piece has sums of its own to clear and to add.
        while self.pieces < MOST_PIECES and entries > 2 * self.pieces * (
            LEAST_PIECE + 20 * rows.n_columns
        ):
            self.pieces *= 2

    cdef void visit(self, const Block* block, Py_ssize_t piece) noexcept nogil:
        pass

    cdef sweep(self, Py_ssize_t scratch_size, int n_threads):
        cdef Py_ssize_t n_rows = self.rows.n_rows
        self.scratch = np.empty((self.pieces, scratch_size + 8))
        self.stop = 0
        while self.stop < n_rows:
            self.start = self.stop
            self.stop = min(n_rows, self.start + 1 + <Py_ssize_t>(SLAB / (self.rows.row_entries + 4)))
            with nogil:
                run_parts(share_pieces, <void*>self, min(n_threads, self.pieces))
            PyErr_CheckSignals()

    cdef void sweep_piece(self, Py_ssize_t piece) noexcept nogil:
        cdef int64_t first = self.start + (self.stop - self.start) * piece // self.pieces
        cdef int64_t stop = self.start + (self.stop - self.start) * (piece + 1) // self.pieces
        cdef int64_t places[PLACES]
        cdef Block block = Block(&first, 0, 0, 1, &self.scratch[piece, 0], True, &places[0], False)
        cdef Py_ssize_t size = self.rows.block_rows(1)
        while first < stop:
            block.count = min(size, stop - first)
            block.ahead = min(size, stop - first - block.count)
            self.rows.locate(&block)
            self.visit(&block, piece)
            first += block.count


cdef void share_pieces(void* survey, int part, int parts) noexcept nogil:
    cdef Py_ssize_t piece, pieces = (<Survey>survey).pieces
    for piece in range(pieces * part // parts, pieces * (part + 1) // parts):
        (<Survey>survey).sweep_piece(piece)


cdef class Statistics(Survey):
    cdef const double* weight
    cdef double ones[MAX_BLOCK]
    cdef double[:, ::1] sums

    cdef void visit(self, const Block* block, Py_ssize_t piece) noexcept nogil:
        cdef const double* factor = &self.ones[0]
        if self.weight != NULL:
            factor = self.weight + block.index[0]
        self.rows.add_stats(block, factor, &self.sums[piece, 0])


def column_stats(Rows rows, const double[::1] weight, int n_threads):
    """Three rows: the columns' weighted sums, weighted sums of squares and largest sizes."""
    cdef Statistics survey = Statistics(rows)
    cdef Py_ssize_t i, piece, width = rows.n_columns
    for i in range(MAX_BLOCK):
        survey.ones[i] = 1
    # A page that is read before it is written, as one from np.zeros would be, faults twice.
    sums = np.full((survey.pieces, 3 * width + 8), 0.0)
    survey.weight, survey.sums = pointer(weight), sums
    survey.sweep(rows.scratch_size(1, False), n_threads)
    cdef const double[:, :] part
    cdef double[:, ::1] out = np.full((3, width), 0.0)
    for piece in range(survey.pieces):
        part = rows.arranged_stats(sums[piece, :3 * width])
        for i in range(width):
            out[0, i] += part[0, i]
            out[1, i] += part[1, i]
            out[2, i] = max(out[2, i], part[2, i])
    return out.base


cdef class Coder(Survey):
    """Splits dense rows into the `places` that stay numbers, and codes for the other columns.

    Such a column must be zero or one step, as `rows` reads it. What went wrong is recorded, so that
    a second try can succeed: `uneven` columns, numbers `rounded`, and `most` codes in a row.
    """

    cdef const Py_ssize_t[::1] places
    cdef uint64_t[::1] is_level
    cdef unsigned char[:, ::1] numbers
    cdef uint16_t[:, ::1] codes
    cdef double[:, ::1] piece_steps
    cdef uint8_t[:, ::1] piece_uneven
    cdef Py_ssize_t[:, ::1] piece_most
    cdef bint single
    cdef readonly object steps, uneven, most, rounded

    def run(self, const Py_ssize_t[::1] places, numbers, uint16_t[:, ::1] codes, int n_threads):
        cdef Py_ssize_t j, width = self.rows.n_columns, words = (width + 63) // 64
        self.places, self.codes, self.single = places, codes, numbers.itemsize == 4
        self.numbers = numbers.view("u1") if len(places) else np.zeros((len(codes), 0), "u1")
        self.is_level = np.full(words, ~<uint64_t>0, np.uint64)
        for j in places:
            self.is_level[j // 64] ^= <uint64_t>1 << j % 64
        steps, uneven = np.zeros((self.pieces, width + 8)), np.zeros((self.pieces, width + 64), "u1")
        most = np.zeros((self.pieces, 16), np.intp)
        self.piece_steps, self.piece_uneven, self.piece_most = steps, uneven, most
        self.sweep(GROUP * (words + width), n_threads)
        for piece in range(1, self.pieces):
            for j in range(width):
                self.piece_uneven[0, j] |= self.piece_uneven[piece, j]
                if self.piece_steps[piece, j] != 0:
                    self.note_step(0, j, self.piece_steps[piece, j])
        self.steps, self.uneven = steps[0, :width], uneven[0, :width].view(bool)
        self.most, self.rounded = most[:, :2].max(axis=0).tolist()

    cdef inline void note_step(self, Py_ssize_t piece, Py_ssize_t j, double step) noexcept nogil:
        self.piece_uneven[piece, j] |= step != step or 0 != self.piece_steps[piece, j] != step
        self.piece_steps[piece, j] = step

    cdef void visit(self, const Block* block, Py_ssize_t piece) noexcept nogil:
        cdef DenseBlock dense = (<DenseRows>self.rows).located(block)
        cdef Py_ssize_t first = block.index[0], left = dense.count + dense.ahead
        while first < block.index[0] + block.count:
            dense.count = min(GROUP, block.index[0] + block.count - first)
            dense.ahead = left = left - dense.count
            simd.marks(&dense, <uint64_t*>block.scratch)
            if dense.single:
                code_rows(self, <const float**>dense.rows, first, dense.count, piece)
            else:
                code_rows(self, <const double**>dense.rows, first, dense.count, piece)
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
    Coder coder, const real** rows, Py_ssize_t first, Py_ssize_t n_rows, Py_ssize_t piece
) noexcept nogil:
    cdef Py_ssize_t i, j, k, word, count, width = coder.rows.n_columns, most = 0
    cdef Py_ssize_t words = coder.is_level.shape[0], n_numbers = coder.places.shape[0]
    cdef Py_ssize_t room = coder.codes.shape[1]
    cdef const uint64_t* marks = <const uint64_t*>&coder.scratch[piece, 0]
    cdef const uint64_t* is_level = &coder.is_level[0]
    cdef const Py_ssize_t* places = &coder.places[0] if n_numbers else NULL
    cdef const double* shift = coder.rows.shift
    cdef const double* steps = &coder.piece_steps[piece, 0]
    cdef uint16_t* codes = &coder.codes[first, 0]
    cdef void* out = &coder.numbers[first, 0] if n_numbers else NULL
    cdef double* numbers = &coder.scratch[piece, GROUP * words] if coder.single else <double*>out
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
                    coder.note_step(piece, j, step)
                codes[min(count, room - 1)] = j
                count += 1
        codes, most = codes + room, max(most, count)
    coder.piece_most[piece, 0] = max(coder.piece_most[piece, 0], most)
    if coder.single:
        coder.piece_most[piece, 1] |= put_singles(numbers, n_rows * n_numbers, <float*>out)
