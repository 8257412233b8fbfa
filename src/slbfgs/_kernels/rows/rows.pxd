from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.vectors cimport CACHED_GRAM, DenseBlock, LossBlock

cdef enum:
    MAX_BLOCK = 256
    PLACES = 4 * MAX_BLOCK + 64


cdef struct Block:
    const int64_t* index
    Py_ssize_t count    # at most MAX_BLOCK
    Py_ssize_t ahead    # further valid indices, at most MAX_BLOCK, to be prefetched
    Py_ssize_t outputs  # margins a row
    double* scratch
    bint in_order       # the rows are neighbours, and `index` holds the first alone
    int64_t* places     # PLACES numbers, in which `locate` notes where the rows are stored
    bint with_loss      # one runs between `multiply` and `accumulate`
    const double* beside[2]  # arrays that it reads at each row's index, and that need prefetching


cdef struct Entries:  # of one row
    const int32_t* columns
    const double* values
    Py_ssize_t count


cdef inline int64_t row_of(const Block* block, Py_ssize_t i) noexcept nogil:
    return block.index[0] + i if block.in_order else block.index[i]


cdef inline double* on_a_line(const void* room) noexcept nogil:
    """The first cache line that starts within it."""
    return <double*>((<size_t>room + 63) & ~<size_t>63)


cdef inline Py_ssize_t panel_stride(Py_ssize_t width) noexcept nogil:
    """Of [rows, 1] for a Gram matrix. An odd number of cache lines spreads long rows over the sets
    of the cache."""
    return (width + 8) & ~7 | 8 * (width >= CACHED_GRAM)


cdef void panel_times(
    const Block* block, Py_ssize_t width, const double* panel, const double* coef, double* out
) noexcept nogil
cdef void add_panel(
    const Block* block, Py_ssize_t width, const double* panel, const double* factor, double* out
) noexcept nogil


cdef class Rows:
    cdef readonly Py_ssize_t n_rows, n_columns
    cdef readonly double row_entries
    cdef bint sparse
    cdef const double[::1] shift_array
    cdef const double* shift
    cdef const int64_t[::1] chosen
    cdef readonly Py_ssize_t gram_size

    cdef void locate(self, Block* block) noexcept nogil
    cdef void prefetch_beside(self, const Block* block) noexcept nogil
    cdef void share_prefetching(self, const Block* block, LossBlock* losses) noexcept nogil
    cdef Py_ssize_t block_rows(self, Py_ssize_t outputs) noexcept nogil
    cdef Py_ssize_t scratch_size(self, Py_ssize_t outputs, bint gram) noexcept nogil
    cdef Py_ssize_t gram_rows(self) noexcept nogil
    cdef void multiply(self, const Block* block, const double* coef, double* out) noexcept nogil
    cdef void accumulate(self, const Block* block, const double* factor, double* out) noexcept nogil
    cdef void moments(
        self, const Block* block, const double* factor, double* first, double* second
    ) noexcept nogil
    cdef void add_stats(self, const Block* block, const double* factor, double* out) noexcept nogil
    cdef void norms(self, const Block* block, const double* metric, double* out) noexcept nogil
    cdef void gram(self, const Block* block, const double* factor, double* out) noexcept nogil
    cdef Entries entries(self, Py_ssize_t row, int32_t* columns, double* values) noexcept nogil


cdef class DenseRows(Rows):
    cdef const unsigned char[:, ::1] data
    cdef bint single
    cdef Py_ssize_t stride_with_loss

    cdef void copy_row(self, Py_ssize_t row, double* out) noexcept nogil
    cdef Py_ssize_t listed_ahead(self, const Block* block) noexcept nogil
    cdef DenseBlock located(self, const Block* block) noexcept nogil
    cdef DenseBlock streaming(self, const Block* block) noexcept nogil
    cdef Py_ssize_t part_bytes(self, DenseBlock dense) noexcept nogil
    cdef const double* packed(self, const Block* block, Py_ssize_t* stride) noexcept nogil
