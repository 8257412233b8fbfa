"""The narrow matrix interface, and its dense form."""
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from slbfgs._kernels.blas cimport add_transposed_product, product
from slbfgs._kernels.kernel cimport pointer
from slbfgs._kernels.vectors cimport (
    CACHE_LINE, CACHED_GRAM, ROUNDED_PANEL, DenseBlock, LossBlock, Simd, ThinProduct,
    slbfgs_prefetch, slbfgs_simd,
)

import numpy as np

cdef const Simd* simd = slbfgs_simd()

# Up to this many outputs, our own product beats BLAS, which packs its operands again: a fit gains
# 2x on fashion-multinomial.
cdef Py_ssize_t FEW_OUTPUTS = 24
# A row's loss takes about as long as this many of its entries.
cdef Py_ssize_t LOSS_ENTRIES = 16


cdef void panel_times(
    const Block* block, Py_ssize_t width, const double* panel, const double* coef, double* out
) noexcept nogil:
    """`multiply` with several outputs, for a block whose rows are written out in full."""
    cdef ThinProduct thin = ThinProduct(
        block.count, width, block.outputs, panel, width, 1, coef, out
    )
    if block.outputs <= FEW_OUTPUTS:
        memset(out, 0, block.count * block.outputs * sizeof(double))
        simd.add_product(&thin)
    else:
        product(block.count, width, block.outputs, panel, coef, out)


cdef void add_panel(
    const Block* block, Py_ssize_t width, const double* panel, const double* factor, double* out
) noexcept nogil:
    """Likewise `accumulate`."""
    cdef ThinProduct thin = ThinProduct(
        width, block.count, block.outputs, panel, 1, width, factor, out
    )
    if block.outputs <= FEW_OUTPUTS:
        simd.add_product(&thin)
    else:
        add_transposed_product(width, block.count, block.outputs, panel, factor, out)


cdef class Rows:
    """Blocks of rows of X, each read as (row - shift).

    Coefficients, and sums over rows, hold `outputs` adjacent values a column; margins and factors
    hold `outputs` adjacent values a row. With `chosen`, these rows of X alone are seen.
    """

    def __init__(self, shape, double row_entries, const double[::1] shift, chosen=None):
        self.n_rows, self.n_columns = shape
        self.chosen, self.gram_size = chosen, (self.n_columns + 1) ** 2
        if chosen is not None:
            self.n_rows = len(chosen)
        self.row_entries = row_entries
        self.shift_array = shift
        self.shift = pointer(shift)

    cdef void locate(self, Block* block) noexcept nogil:
        """Comes before anything else on a block, and may shorten it."""

    cdef void prefetch_beside(self, const Block* block) noexcept nogil:
        """For rows out of order. They arrive during the product."""
        cdef Py_ssize_t i
        for i in range(block.count):
            slbfgs_prefetch(block.beside[0] + block.index[i])
            slbfgs_prefetch(block.beside[1] + block.index[i])

    cdef void share_prefetching(self, const Block* block, LossBlock* losses) noexcept nogil:
        """Give the loss its part of the next block to prefetch."""

    cdef Py_ssize_t block_rows(self, Py_ssize_t outputs) noexcept nogil:
        """How many rows stay in the cache from `multiply` to `accumulate`."""
        return MAX_BLOCK

    cdef Py_ssize_t scratch_size(self, Py_ssize_t outputs, bint gram) noexcept nogil:
        return 0

    cdef Py_ssize_t gram_rows(self) noexcept nogil:
        return MAX_BLOCK

    cdef void multiply(self, const Block* block, const double* coef, double* out) noexcept nogil:
        """out = rows @ coef"""

    cdef void accumulate(
        self, const Block* block, const double* factor, double* out
    ) noexcept nogil:
        """out += rows.T @ factor; follows `multiply` on the same block"""

    cdef void moments(
        self, const Block* block, const double* factor, double* first, double* second
    ) noexcept nogil:
        """first += rows.T @ factor; second += rows.T**2 @ factor

        With several outputs it follows `multiply` on the same block. With one, the two are
        adjacent, and may have any layout.
        """

    def arrange_moments(self, sums):
        """Of one output, in place: the first, and then the second."""

    cdef void add_stats(self, const Block* block, const double* factor, double* out) noexcept nogil:
        """Add the two moments, and raise the columns' peak sizes, in any layout."""

    def arranged_stats(self, sums):
        """Those sums as three rows."""
        return sums.reshape(3, -1)

    cdef void norms(self, const Block* block, const double* metric, double* out) noexcept nogil:
        """out = rows**2 @ metric"""

    cdef void gram(self, const Block* block, const double* factor, double* out) noexcept nogil:
        """Add [rows, 1].T diag(factor) [rows, 1] to `gram_size` sums, in any layout."""

    cdef Entries entries(self, Py_ssize_t row, int32_t* columns, double* values) noexcept nogil:
        """Of a row that is not dense. Those that cannot be read in place go into these lists,
        which have room for one more than all columns. If `values` is NULL, none are wanted."""
        return Entries(NULL, NULL, 0)

    def finish_gram(self, sums):
        """The matrix from those sums."""
        return mirrored(sums.reshape(self.n_columns + 1, -1))


def mirrored(double[:, ::1] halves):
    """Each pair of columns was added on one side of the diagonal, or the other."""
    cdef Py_ssize_t i, j, top, left, size = halves.shape[0]
    with nogil:
        for top in range(0, size, 16):  # in tiles, since one side is read by columns
            for left in range(0, top + 1, 16):
                for i in range(top, min(top + 16, size)):
                    for j in range(left, min(left + 16, i)):
                        halves[i, j] += halves[j, i]
                        halves[j, i] = halves[i, j]
    return halves.base


cdef class DenseRows(Rows):
    """A C-contiguous float64 or float32 array, used in place."""

    def __init__(self, array, const double[::1] shift=None, chosen=None):
        super().__init__(array.shape, array.shape[1], shift, chosen)
        self.data = array.view("u1")
        self.single = array.itemsize == 4
        # The loss takes the rest of each line: up to three eighths.
        self.stride_with_loss = max(40, CACHE_LINE - CACHE_LINE * LOSS_ENTRIES // self.n_columns)

    cdef void copy_row(self, Py_ssize_t row, double* out) noexcept nogil:
        cdef const void* stored = &self.data[row if self.chosen is None else self.chosen[row], 0]
        cdef Py_ssize_t j
        for j in range(self.n_columns):
            out[j] = (<const float*>stored)[j] if self.single else (<const double*>stored)[j]
        for j in range(0 if self.shift == NULL else self.n_columns):
            out[j] -= self.shift[j]

    cdef Py_ssize_t listed_ahead(self, const Block* block) noexcept nogil:
        """Coming rows that need a pointer, for want of a stream."""
        cdef bint streams = block.in_order and block.outputs == 1 and self.chosen is None
        return 0 if streams and block.with_loss else block.ahead

    cdef void locate(self, Block* block) noexcept nogil:
        cdef Py_ssize_t i, count = block.count + self.listed_ahead(block)
        cdef Py_ssize_t stride = self.data.shape[1]
        cdef const unsigned char* first = &self.data[0, 0]
        cdef const int64_t* index = block.index
        cdef const void** rows = <const void**>block.places
        if self.chosen is not None:
            for i in range(count):
                rows[i] = &self.data[self.chosen[row_of(block, i)], 0]
            return
        if block.in_order:
            first += index[0] * stride
            for i in range(count):
                rows[i] = first
                first += stride
        else:
            for i in range(count):
                rows[i] = first + index[i] * stride
        # Reaching for the last row through the buffer lets a build with bounds checks see it.
        rows[count - 1] = &self.data[row_of(block, count - 1), 0]

    cdef DenseBlock located(self, const Block* block) noexcept nogil:
        return DenseBlock(
            <const void**>block.places, block.count, self.listed_ahead(block), self.n_columns,
            self.shift, self.single, NULL, 0,
        )

    cdef DenseBlock streaming(self, const Block* block) noexcept nogil:
        """Rows in order prefetch the next block: a part each for product, loss and sum."""
        cdef DenseBlock dense = self.located(block)
        if block.in_order and block.outputs == 1 and self.chosen is None:
            dense.stream = <const char*>dense.rows[block.count - 1] + self.data.shape[1]
            dense.stride = self.stride_with_loss if block.with_loss else <Py_ssize_t>CACHE_LINE
            dense.ahead = 0
        return dense

    cdef Py_ssize_t part_bytes(self, DenseBlock dense) noexcept nogil:
        """Of the stream, for the product or for the sum."""
        return dense.count * self.data.shape[1] * dense.stride // (2 * CACHE_LINE)

    cdef void share_prefetching(self, const Block* block, LossBlock* losses) noexcept nogil:
        cdef DenseBlock dense = self.streaming(block)
        if dense.stream != NULL:
            losses.stream = dense.stream + self.part_bytes(dense)
            losses.pace = self.data.shape[1] - self.data.shape[1] * dense.stride // CACHE_LINE

    cdef Py_ssize_t block_rows(self, Py_ssize_t outputs) noexcept nogil:
        # Within the first cache; but some work is done once a block, so long rows use the second.
        cdef Py_ssize_t size = self.data.shape[1]
        cdef Py_ssize_t rows = max(12800 // size, min(32, 131072 // size))
        if outputs > 1:  # BLAS needs more of them
            rows = 32768 // self.n_columns
        return max(8, min(<Py_ssize_t>MAX_BLOCK, rows) & ~7)

    cdef Py_ssize_t scratch_size(self, Py_ssize_t outputs, bint gram) noexcept nogil:
        if gram:
            return MAX_BLOCK * (self.n_columns + 16) + 8
        return 0 if outputs == 1 else self.block_rows(outputs) * self.n_columns

    cdef Py_ssize_t gram_rows(self) noexcept nogil:
        """Few enough to stay in the first cache, if the sums do; else enough to repay a visit."""
        if self.n_columns >= CACHED_GRAM:
            return MAX_BLOCK // 2
        return min(<Py_ssize_t>MAX_BLOCK, 2560 // (self.n_columns + 8)) & ~3

    cdef void multiply(self, const Block* block, const double* coef, double* out) noexcept nogil:
        cdef DenseBlock dense = self.streaming(block)
        if block.outputs == 1:
            simd.dots(&dense, coef, out)
            return
        simd.pack(&dense, block.scratch)
        panel_times(block, dense.width, block.scratch, coef, out)

    cdef void accumulate(
        self, const Block* block, const double* factor, double* out
    ) noexcept nogil:
        cdef DenseBlock dense = self.streaming(block)
        if block.outputs > 1:
            add_panel(block, dense.width, block.scratch, factor, out)
            return
        if dense.stream != NULL:
            dense.stream += block.count * self.data.shape[1] - self.part_bytes(dense)
        simd.combine(&dense, factor, out)

    cdef void moments(
        self, const Block* block, const double* factor, double* first, double* second
    ) noexcept nogil:
        cdef DenseBlock dense = self.located(block)
        cdef Py_ssize_t j
        if block.outputs == 1:
            simd.moments(&dense, factor, first, second, NULL)
            return
        self.accumulate(block, factor, first)
        for j in range(block.count * self.n_columns):
            block.scratch[j] *= block.scratch[j]
        self.accumulate(block, factor, second)

    cdef void add_stats(self, const Block* block, const double* factor, double* out) noexcept nogil:
        cdef DenseBlock dense = self.located(block)
        simd.moments(&dense, factor, out, out + dense.width, out + 2 * dense.width)

    cdef void norms(self, const Block* block, const double* metric, double* out) noexcept nogil:
        cdef DenseBlock dense = self.located(block)
        simd.norms(&dense, metric, out)

    cdef const double* packed(self, const Block* block, Py_ssize_t* stride) noexcept nogil:
        """Where `gram` leaves [rows, 1] times the roots of their factors."""
        stride[0] = panel_stride(self.n_columns)
        return on_a_line(block.scratch)

    cdef void gram(self, const Block* block, const double* factor, double* out) noexcept nogil:
        cdef DenseBlock dense = self.located(block)
        cdef Py_ssize_t stride
        cdef double* packed = <double*>self.packed(block, &stride)
        simd.roots(&dense, factor, packed, stride)
        simd.gram(&dense, packed, stride, out)


cdef class RoundedRows(DenseRows):
    """For Gram matrices alone, whose products it takes in float32 once the columns are scaled."""

    cdef const double[::1] scale

    def __init__(self, array, shift, chosen, const double[::1] scale):
        super().__init__(array, shift, chosen)
        self.scale = scale

    cdef Py_ssize_t gram_rows(self) noexcept nogil:
        return MAX_BLOCK

    cdef Py_ssize_t scratch_size(self, Py_ssize_t outputs, bint gram) noexcept nogil:
        return (MAX_BLOCK + 1) * (self.n_columns + ROUNDED_PANEL) // 2 + 9 if gram else 0

    cdef void gram(self, const Block* block, const double* factor, double* out) noexcept nogil:
        cdef DenseBlock dense = self.located(block)
        simd.rounded_gram(&dense, factor, &self.scale[0], <float*>on_a_line(block.scratch), out)

    def finish_gram(self, sums):
        gram, scale = super().finish_gram(sums), np.asarray(self.scale)
        gram /= scale
        gram /= scale[:, None]
        return gram


def gram_slots(Py_ssize_t n_columns, only):
    """Each column's place in a Gram matrix of `only` some columns, or -1."""
    only = np.arange(n_columns) if only is None else only
    slots = np.full(n_columns + 1, -1, np.int32)
    slots[only] = np.arange(len(only))
    return slots
