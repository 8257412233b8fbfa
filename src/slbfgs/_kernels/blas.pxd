# BLAS for row-major matrices. Its integers may be 32-bit, so dimensions stay below 2^31.
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemm, dgemv, drot, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri
from slbfgs_blas_integer cimport Int


cdef inline void matrix_times(
    Int rows, Int columns, const double* matrix, Int stride, const double* vector, double* out
) noexcept nogil:
    """out = matrix @ vector"""
    cdef double one = 1, zero = 0
    cdef Int step = 1
    dgemv("T", &columns, &rows, &one, <double*>matrix, &stride, <double*>vector, &step,
          &zero, out, &step)


cdef inline void add_combination(
    Int rows, Int columns, const double* matrix, Int stride, const double* factors, double keep,
    double* out
) noexcept nogil:
    """out = keep * out + factors @ matrix"""
    cdef double one = 1
    cdef Int step = 1
    dgemv("N", &columns, &rows, &one, <double*>matrix, &stride, <double*>factors, &step,
          &keep, out, &step)


cdef inline void product(
    Int rows, Int inner, Int columns, const double* left, const double* right, double* out
) noexcept nogil:
    """out = left @ right"""
    cdef double one = 1, zero = 0
    dgemm("N", "N", &columns, &rows, &inner, &one, <double*>right, &columns, <double*>left,
          &inner, &zero, out, &columns)


cdef inline void add_transposed_product(
    Int rows, Int inner, Int columns, const double* left, const double* right, double* out
) noexcept nogil:
    """out += left.T @ right, where both have `inner` rows"""
    cdef double one = 1
    dgemm("N", "T", &columns, &rows, &inner, &one, <double*>right, &columns, <double*>left,
          &rows, &one, out, &columns)


cdef inline void solve_upper(
    Int size, const double* upper, Int stride, bint transposed, double* vector
) noexcept nogil:
    """vector = inverse(upper) @ vector, or the same with upper.T"""
    cdef Int step = 1
    cdef char how = ord("N") if transposed else ord("T")
    if size > 0:
        dtrsv("L", &how, "N", &size, <double*>upper, &stride, vector, &step)


cdef inline void solve_upper_for_rows(
    Int size, const double* upper, Int stride, Int count, double* rows, Int row_stride
) noexcept nogil:
    """rows = rows @ inverse(upper)"""
    cdef double one = 1
    if count == 1:  # dtrsm would first pack the triangle
        solve_upper(size, upper, stride, True, rows)
    elif size > 0:
        dtrsm("L", "L", "N", "N", &size, &count, &one, <double*>upper, &stride, rows, &row_stride)


cdef inline bint factorise(Int size, double* matrix, Int stride) noexcept nogil:
    """The upper triangle becomes U, with U.T @ U the matrix, if that is positive definite."""
    cdef Int failed = 0
    if size > 0:
        dpotrf("L", &size, matrix, &stride, &failed)
    return failed == 0


cdef inline bint invert_factor(Int size, double* matrix) noexcept nogil:
    """The lower triangle becomes W, with W.T @ W the inverse, if that is positive definite."""
    cdef Int failed = 0
    if size > 0:
        dpotrf("U", &size, matrix, &size, &failed)
    if size > 0 and not failed:
        dtrtri("U", "N", &size, matrix, &size, &failed)
    return failed == 0


cdef inline void rotate(Int size, double* a, double* b, double cosine, double sine) noexcept nogil:
    cdef Int step = 1
    drot(&size, a, &step, b, &step, &cosine, &sine)


cdef inline void add_multiple(Int size, double factor, const double* a, double* out) noexcept nogil:
    cdef Int step = 1
    daxpy(&size, &factor, <double*>a, &step, out, &step)


cdef inline double dot(Int size, const double* a, const double* b) noexcept nogil:
    cdef Int step = 1
    return ddot(&size, <double*>a, &step, <double*>b, &step)


cdef inline void add_row_products(
    Int rows, Int others, Int length, const double* left, const double* right, Int stride,
    double* out
) noexcept nogil:
    """out += left @ right.T, where the rows of `right` lie `stride` apart"""
    cdef double one = 1
    dgemm("T", "N", &others, &rows, &length, &one, <double*>right, &stride, <double*>left, &length,
          &one, out, &others)


cdef inline void add_row_gram(Int rows, Int length, const double* left, double* out) noexcept nogil:
    """out += left @ left.T, in the lower triangle"""
    cdef double one = 1
    dsyrk("U", "T", &rows, &length, &one, <double*>left, &length, &one, out, &rows)


cdef inline void subtract_column_gram(
    Int rows, Int columns, const double* matrix, double* out
) noexcept nogil:
    """out -= matrix.T @ matrix, in the upper triangle"""
    cdef double one = 1, minus = -1
    dsyrk("L", "N", &columns, &rows, &minus, <double*>matrix, &columns, &one, out, &columns)
