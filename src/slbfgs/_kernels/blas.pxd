# BLAS for row-major matrices. Its integers are 32-bit: callers keep every dimension below 2^31.
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrmv


cdef inline void matrix_times(
    int rows, int columns, const double* matrix, int stride, const double* vector, double* out
) noexcept nogil:
    """out = matrix @ vector"""
    cdef double one = 1, zero = 0
    cdef int step = 1
    dgemv("T", &columns, &rows, &one, <double*>matrix, &stride, <double*>vector, &step,
          &zero, out, &step)


cdef inline void add_combination(
    int rows, int columns, const double* matrix, int stride, const double* factors, double keep,
    double* out
) noexcept nogil:
    """out = keep * out + factors @ matrix"""
    cdef double one = 1
    cdef int step = 1
    dgemv("N", &columns, &rows, &one, <double*>matrix, &stride, <double*>factors, &step,
          &keep, out, &step)


cdef inline void product(
    int rows, int inner, int columns, const double* left, const double* right, double* out
) noexcept nogil:
    """out = left @ right"""
    cdef double one = 1, zero = 0
    dgemm("N", "N", &columns, &rows, &inner, &one, <double*>right, &columns, <double*>left,
          &inner, &zero, out, &columns)


cdef inline void add_transposed_product(
    int rows, int inner, int columns, const double* left, const double* right, double* out
) noexcept nogil:
    """out += left.T @ right, where both have `inner` rows"""
    cdef double one = 1
    dgemm("N", "T", &columns, &rows, &inner, &one, <double*>right, &columns, <double*>left,
          &rows, &one, out, &columns)


cdef inline void add_gram(int rows, int columns, const double* matrix, double* out) noexcept nogil:
    """out += matrix.T @ matrix, in the lower triangle"""
    cdef double one = 1
    dsyrk("U", "N", &columns, &rows, &one, <double*>matrix, &columns, &one, out, &columns)


cdef inline void times_own_transpose(int size, const double* lower, double* vector) noexcept nogil:
    """vector = lower.T @ lower @ vector"""
    cdef int step = 1
    dtrmv("U", "T", "N", &size, <double*>lower, &size, vector, &step)
    dtrmv("U", "N", "N", &size, <double*>lower, &size, vector, &step)
