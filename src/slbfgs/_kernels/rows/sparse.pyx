"""Row kernels for CSR matrices. Most work on a packed copy of each block; see simd/sparse.c."""
from libc.stdint cimport int32_t, int64_t, uint32_t, uintptr_t
from libc.string cimport memset

from slbfgs._kernels.rows.csr_panel cimport PANEL, panel_gram, panel_of, repays_panel, write_out
from slbfgs._kernels.rows.csr_row cimport ROW_LEAD, SHORT_ROW, row_add, row_dot
from slbfgs._kernels.rows.csr_types cimport integer, real
from slbfgs._kernels.rows.rows cimport (
    MAX_BLOCK, PLACES, Block, Entries, Rows, add_panel, on_a_line, panel_stride, panel_times,
    row_of,
)
from slbfgs._kernels.vectors cimport (
    RUN_LINES, RUN_SLACK, Run, Simd, SparseBlock, prefetch_ahead, slbfgs_simd,
)

import numpy as np

from slbfgs._kernels.rows.rows import gram_slots

cdef const Simd* simd = slbfgs_simd()

cdef enum:
    USUAL_RUN = 1024  # entries
    LONGEST_RUN = 4 * USUAL_RUN  # unless one row is longer
    LONGEST_FOR_PANEL = 32 * LONGEST_RUN

cdef struct Scratch:
    SparseBlock stored
    bint is_packed
    Run run
    int64_t starts[MAX_BLOCK + 1]
    uintptr_t lines[RUN_LINES + RUN_SLACK]


cdef inline Run* run_of(const Block* block) noexcept nogil:
    cdef Scratch* scratch = <Scratch*>block.scratch
    if not scratch.is_packed:
        simd.pack_run(&scratch.stored, &scratch.run)
        scratch.is_packed = True
    return &scratch.run


# Each of these two loops is a function of its own, and meson.build keeps it so, since the compiler
# otherwise runs out of registers.

cdef void multiply_rows(
    const real* data, const integer* columns, const SparseBlock* rows, const double* coef,
    double* out
) noexcept nogil:
    cdef Py_ssize_t i, start, count, later
    for i in range(rows.count):
        start, count = rows.starts[i], rows.stops[i] - rows.starts[i]
        if rows.stops == rows.starts + 1:
            out[i] = row_dot(data + start, columns + start, count, coef, True, 0, 0)
            continue
        later = min(i + ROW_LEAD, rows.count + rows.ahead - 1)
        out[i] = row_dot(
            data + start, columns + start, count, coef, False, rows.starts[later] - start,
            rows.stops[later] - start,
        )


cdef void accumulate_rows(
    const real* data, const integer* columns, const SparseBlock* rows, const double* factor,
    double* out
) noexcept nogil:
    cdef Py_ssize_t i, start
    for i in range(rows.count):
        start = rows.starts[i]
        if factor[i] != 0:
            row_add(data + start, columns + start, rows.stops[i] - start, factor[i], out)


cdef inline void product_of(
    const real* data, const integer* columns, const SparseBlock* rows, bint transposed,
    const double* given, double* out
) noexcept nogil:
    if transposed:
        accumulate_rows(data, columns, rows, given, out)
    else:
        multiply_rows(data, columns, rows, given, out)


cdef void product_in_place(
    const Block* block, bint transposed, const double* given, double* out
) noexcept nogil:
    cdef const SparseBlock* rows = &(<Scratch*>block.scratch).stored
    cdef const void* data = rows.data
    if rows.single and rows.wide:
        product_of(<const float*>data, <const int64_t*>rows.columns, rows, transposed, given, out)
    elif rows.single:
        product_of(<const float*>data, <const int32_t*>rows.columns, rows, transposed, given, out)
    elif rows.wide:
        product_of(<const double*>data, <const int64_t*>rows.columns, rows, transposed, given, out)
    else:
        product_of(<const double*>data, <const int32_t*>rows.columns, rows, transposed, given, out)


cdef inline void row_gram(
    const double* values, const int32_t* columns, Py_ssize_t count, double factor,
    Py_ssize_t ones, double* out
) noexcept nogil:
    cdef Py_ssize_t k, stride = ones + 1
    for k in range(count):
        row_add(values, columns, k + 1, factor * values[k], out + columns[k] * stride)
    row_add(values, columns, count, factor, out + ones * stride)
    out[ones * stride + ones] += factor


cdef Py_ssize_t longest_row(const integer[::1] indptr) noexcept nogil:
    cdef Py_ssize_t i, longest = 0
    for i in range(indptr.shape[0] - 1):
        longest = max(longest, indptr[i + 1] - indptr[i])
    return longest


cdef inline void find_spans(
    const integer[::1] indptr, const int64_t* chosen, const Block* block
) noexcept nogil:
    """Where the rows start; and unless each stops where the next starts, where they stop."""
    cdef Py_ssize_t i, row, count = block.count + block.ahead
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
    With `only`, it gives the Gram matrix of those columns, and is good for nothing else.
    """

    cdef const unsigned char[::1] data, columns
    cdef const int32_t[::1] narrow_starts
    cdef const int64_t[::1] wide_starts
    cdef const int32_t[::1] slots
    cdef bint single, wide_columns, wide, in_place
    cdef bint has_panel  # its rows may be long enough for one
    cdef bint nearly_full  # so that several outputs go by the panel too
    cdef Py_ssize_t n_entries
    cdef Py_ssize_t room  # in each array of a run

    def __init__(self, matrix, const double[::1] shift=None, only=None, chosen=None):
        super().__init__(matrix.shape, matrix.nnz / matrix.shape[0], shift, chosen)
        self.sparse, self.slots = True, None
        self.n_entries = min(len(matrix.data), len(matrix.indices))
        # The two products gain by that on long rows: 1.3x on a pass over imdb.
        self.in_place = self.row_entries >= SHORT_ROW and shift is None
        if only is not None:
            self.slots = gram_slots(self.n_columns, only)
            self.n_columns, self.gram_size = len(only), (len(only) + 1) ** 2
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
        longest = longest_row(self.wide_starts) if self.wide else longest_row(self.narrow_starts)
        kept = min(self.row_entries, self.n_columns)
        self.has_panel = repays_panel(2 * PANEL * kept * kept, PANEL, self.n_columns)
        # By extrapolation from sparser rows, that gains 1.6x at half full with ten classes.
        self.nearly_full = self.has_panel and 3 * kept > self.n_columns and self.n_columns <= 4096
        if self.has_panel:
            longest = max(longest, <Py_ssize_t>min(PANEL * self.row_entries, LONGEST_FOR_PANEL))
        self.room = (max(LONGEST_RUN, longest) + 2 * RUN_SLACK) & ~15

    cdef Py_ssize_t block_rows(self, Py_ssize_t outputs) noexcept nogil:
        cdef Py_ssize_t rows = <Py_ssize_t>(USUAL_RUN / (self.row_entries + 1))
        if outputs > 1 and self.nearly_full:
            rows = min(<Py_ssize_t>PANEL, 32768 // self.n_columns)
        return max(8, min(<Py_ssize_t>MAX_BLOCK, rows + 4) & ~7)

    cdef Py_ssize_t gram_rows(self) noexcept nogil:
        return PANEL if self.has_panel else self.block_rows(1)

    cdef Py_ssize_t scratch_size(self, Py_ssize_t outputs, bint gram) noexcept nogil:
        cdef Py_ssize_t panel = (PANEL + 1) * panel_stride(self.n_columns) + 64
        cdef bint needed = self.has_panel if gram else outputs > 1 and self.nearly_full
        return sizeof(Scratch) // sizeof(double) + 3 * self.room + 16 + panel * needed

    cdef void locate(self, Block* block) noexcept nogil:
        cdef const int64_t* chosen = NULL if self.chosen is None else &self.chosen[0]
        cdef const int64_t* starts = block.places
        cdef bint adjacent = block.in_order and chosen == NULL
        cdef const int64_t* stops = starts + (1 if adjacent else PLACES // 2)
        cdef Scratch* scratch = <Scratch*>block.scratch
        cdef Run* run = &scratch.run
        cdef Py_ssize_t i, size = 0
        if self.wide:
            find_spans(self.wide_starts, chosen, block)
        else:
            find_spans(self.narrow_starts, chosen, block)
        scratch.starts[0], scratch.is_packed = 0, False
        for i in range(block.count):
            size += stops[i] - starts[i]
            scratch.starts[i + 1] = size
        while scratch.starts[block.count] > self.room - RUN_SLACK:
            block.count -= 1
        run.count, run.starts, run.lines = block.count, &scratch.starts[0], &scratch.lines[0]
        run.values = on_a_line(scratch + 1)
        run.terms = run.values + self.room
        run.columns = <uint32_t*>(run.terms + self.room)
        run.places = run.columns + self.room
        scratch.stored = SparseBlock(
            &self.data[0], &self.columns[0], self.single, self.wide_columns, self.n_entries,
            self.shift, starts, stops, block.count, block.ahead,
        )

    cdef void multiply(self, const Block* block, const double* coef, double* out) noexcept nogil:
        if block.outputs > 1 and self.nearly_full:
            write_out(run_of(block), self.n_columns, False, panel_of(run_of(block), self.room))
            panel_times(block, self.n_columns, panel_of(run_of(block), self.room), coef, out)
        elif block.outputs > 1:
            memset(out, 0, block.count * block.outputs * sizeof(double))
            simd.run_select(run_of(block), block.outputs, coef, out)
        elif self.in_place:
            product_in_place(block, False, coef, out)
        else:
            simd.run_dots(run_of(block), coef, False, out)

    cdef void accumulate(
        self, const Block* block, const double* factor, double* out
    ) noexcept nogil:
        if block.outputs > 1 and self.nearly_full:
            add_panel(block, self.n_columns, panel_of(run_of(block), self.room), factor, out)
        elif block.outputs > 1:
            simd.run_spread(run_of(block), block.outputs, factor, out)
        elif self.in_place:
            product_in_place(block, True, factor, out)
        else:
            simd.run_combine(run_of(block), factor, out)

    cdef void moments(
        self, const Block* block, const double* factor, double* first, double* second
    ) noexcept nogil:
        cdef Run* run = run_of(block)
        cdef Run squares
        cdef Py_ssize_t k
        if block.outputs == 1:
            simd.run_stats(run, factor, False, first)
            return
        self.accumulate(block, factor, first)
        if self.nearly_full:
            write_out(run, self.n_columns, True, panel_of(run, self.room))
            self.accumulate(block, factor, second)
            return
        for k in range(run.starts[run.count]):
            run.terms[k] = run.values[k] * run.values[k]
        squares = run[0]
        squares.values = run.terms
        simd.run_spread(&squares, block.outputs, factor, second)

    cdef void add_stats(self, const Block* block, const double* factor, double* out) noexcept nogil:
        simd.run_stats(run_of(block), factor, True, out)

    def arrange_moments(self, sums):
        sums[:] = sums.reshape(-1, 2).T.flatten()  # a column's numbers share a cache line

    def arranged_stats(self, sums):
        return sums.reshape(-1, 3).T

    cdef void norms(self, const Block* block, const double* metric, double* out) noexcept nogil:
        simd.run_dots(run_of(block), metric, True, out)

    cdef void gram(self, const Block* block, const double* factor, double* out) noexcept nogil:
        cdef Run* run = run_of(block)
        cdef Py_ssize_t i, size, rows = 0
        cdef double squares = 0
        if self.slots is not None:
            self.keep_slots(run)
        for i in range(block.count if self.has_panel else 0):
            size = (run.starts[i + 1] - run.starts[i]) * (factor[i] != 0)
            squares, rows = squares + size * size, rows + (size > 0)
        if repays_panel(squares, rows, self.n_columns):
            panel_gram(simd, run, factor, self.n_columns, panel_of(run, self.room), out)
            return
        for i in range(block.count):
            size = run.starts[i + 1] - run.starts[i]
            prefetch_ahead(run, 5 + size // 4)
            if factor[i] != 0:
                row_gram(
                    run.values + run.starts[i], <const int32_t*>run.columns + run.starts[i], size,
                    factor[i], self.n_columns, out,
                )

    cdef void keep_slots(self, Run* run) noexcept nogil:
        """Leaves the run with the entries that have a slot, and that slot as their column."""
        cdef const int32_t* slots = &self.slots[0]
        cdef int64_t* starts = <int64_t*>run.starts
        cdef Py_ssize_t i, k, start = 0, kept = 0
        cdef int32_t slot
        for i in range(run.count):
            prefetch_ahead(run, (starts[i + 1] - start) // 4)
            for k in range(start, starts[i + 1]):
                slot = slots[run.columns[k]]
                run.columns[kept], run.values[kept] = slot, run.values[k]
                kept += slot >= 0
            start, starts[i + 1] = starts[i + 1], kept

    cdef Entries entries(self, Py_ssize_t row, int32_t* columns, double* values) noexcept nogil:
        cdef const void* data = &self.data[0]
        cdef Py_ssize_t k, start
        cdef Entries found
        if self.chosen is not None:
            row = self.chosen[row]
        start = self.wide_starts[row] if self.wide else self.narrow_starts[row]
        found.count = (
            self.wide_starts[row + 1] if self.wide else self.narrow_starts[row + 1]
        ) - start
        found.columns = <const int32_t*>&self.columns[0] + start
        found.values = <const double*>data + (0 if self.single else start)
        if self.wide_columns:
            found.columns = columns
            for k in range(found.count):
                columns[k] = (<const int64_t*>&self.columns[0])[start + k]
        if values != NULL and (self.single or self.shift != NULL):
            for k in range(found.count):
                values[k] = (<const float*>data)[start + k] if self.single else found.values[k]
                values[k] -= 0 if self.shift == NULL else self.shift[found.columns[k]]
            found.values = values
        return found
