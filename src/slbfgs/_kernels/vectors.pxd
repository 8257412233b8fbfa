# The vector primitives; simd/simd.h says what each does.
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t, uintptr_t


cdef extern from "simd/simd.h" nogil:
    enum: CACHE_LINE, CACHED_GRAM, ROUNDED_PANEL, RUN_LINES, RUN_SLACK

    ctypedef struct DenseBlock:
        const void** rows
        Py_ssize_t count
        Py_ssize_t ahead
        Py_ssize_t width
        const double* shift
        int single
        const char* stream
        Py_ssize_t stride

    ctypedef struct Coding:
        Py_ssize_t n_numbers
        Py_ssize_t n_codes
        const Py_ssize_t* places
        const Py_ssize_t* stretch
        const uint64_t* is_level
        int single
        void* numbers
        uint16_t* codes
        double* steps
        uint8_t* uneven
        Py_ssize_t most
        int rounded

    ctypedef struct SparseBlock:
        const void* data
        const void* columns
        int single
        int wide
        int64_t n_entries
        const double* shift
        const int64_t* starts
        const int64_t* stops
        Py_ssize_t count
        Py_ssize_t ahead

    ctypedef struct Run:
        Py_ssize_t count
        const int64_t* starts
        double* values
        uint32_t* columns
        double* terms
        uint32_t* places
        uintptr_t* lines
        uintptr_t* next
        uintptr_t* last

    ctypedef struct ThinProduct "Product":
        Py_ssize_t lines
        Py_ssize_t inner
        Py_ssize_t columns
        const double* left
        Py_ssize_t line_step
        Py_ssize_t inner_step
        const double* right
        double* out

    ctypedef struct LossBlock:
        int kind
        double parameter
        double width
        Py_ssize_t count
        Py_ssize_t outputs
        const double* margin
        const double* target
        const double* weight
        double* slope
        double* curvature
        int want_value
        double damping
        const char* stream
        Py_ssize_t pace
        int followed

    ctypedef double (*LossFunction)(const LossBlock*) noexcept nogil

    ctypedef struct Simd:
        const char* name
        void (*dots)(const DenseBlock*, const double*, double*) noexcept nogil
        void (*combine)(const DenseBlock*, const double*, double*) noexcept nogil
        void (*spread)(const DenseBlock*, const double*, const double*) noexcept nogil
        void (*norms)(const DenseBlock*, const double*, double*) noexcept nogil
        void (*moments)(const DenseBlock*, const double*, double*, double*, double*) noexcept nogil
        void (*pack)(const DenseBlock*, double*) noexcept nogil
        void (*roots)(const DenseBlock*, const double*, double*, Py_ssize_t) noexcept nogil
        void (*gram)(const DenseBlock*, const double*, Py_ssize_t, double*) noexcept nogil
        void (*rounded_gram)(
            const DenseBlock*, const double*, const double*, float*, double*
        ) noexcept nogil
        void (*encode)(const DenseBlock*, Coding*) noexcept nogil
        void (*add_product)(const ThinProduct*) noexcept nogil
        LossFunction loss
        double (*odds_change)(
            const double*, const double*, Py_ssize_t, double*, double*
        ) noexcept nogil
        void (*odds_diagonals)(
            const double*, Py_ssize_t, Py_ssize_t, const double*, double*
        ) noexcept nogil
        void (*pack_run)(const SparseBlock*, Run*) noexcept nogil
        void (*run_dots)(Run*, const double*, int, double*) noexcept nogil
        void (*run_combine)(Run*, const double*, double*) noexcept nogil
        void (*run_stats)(Run*, const double*, int, double*) noexcept nogil
        void (*run_select)(Run*, Py_ssize_t, const double*, double*) noexcept nogil
        void (*run_spread)(Run*, Py_ssize_t, const double*, double*) noexcept nogil

    void prefetch_ahead(Run*, Py_ssize_t)
    const Simd* slbfgs_simd()
    int slbfgs_loss_kind(const char*)
    void slbfgs_prefetch(const void*)


cdef extern from "simd/pair.h" nogil:
    ctypedef double Pair  # so that Cython allows arithmetic between two of them
    Pair pair(double, double)
    Pair pair_at(const double*)
    Pair pair_at_floats(const float*)
    double pair_low(Pair)
    double pair_high(Pair)
    void put_pair(double*, Pair)


cdef inline int loss_kind(str name) except -1:
    cdef int kind = slbfgs_loss_kind(name.encode())
    if kind < 0:
        raise ValueError(f"simd/pointwise.h has no loss named {name!r}")
    return kind


cdef inline double total_of(const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    cdef Pair low = pair(0, 0), high = low
    for k in range(0, count - 3, 4):
        low += pair_at(values + k)
        high += pair_at(values + k + 2)
    for k in range(count & ~3, count):
        low += pair(values[k], 0)
    return pair_low(low + high) + pair_high(low + high)


cdef inline double inner(
    const double* first, const double* second, Py_ssize_t count
) noexcept nogil:
    """Not by BLAS, which a small fit has not limited to one thread."""
    cdef Py_ssize_t k
    cdef Pair a = pair(0, 0), b = a, c = a, d = a
    for k in range(0, count - 7, 8):
        a += pair_at(first + k) * pair_at(second + k)
        b += pair_at(first + k + 2) * pair_at(second + k + 2)
        c += pair_at(first + k + 4) * pair_at(second + k + 4)
        d += pair_at(first + k + 6) * pair_at(second + k + 6)
    for k in range(count & ~7, count):
        a += pair(first[k] * second[k], 0)
    a = (a + b) + (c + d)
    return pair_low(a) + pair_high(a)
