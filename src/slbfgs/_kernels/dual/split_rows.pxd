from libc.stdint cimport int64_t


cdef struct Column:
    double coef
    double reach  # how far the coefficient falls when its entry of X.T @ slope rises by one


cdef struct Group:
    const int64_t* rows
    Py_ssize_t count
    Py_ssize_t ahead  # further valid rows, to be prefetched


cdef class SplitRows:
    cdef readonly int parts
    cdef const unsigned char[::1] data, indices
    cdef const int64_t[:, ::1] bounds
    cdef bint single, wide

    cdef void perform(
        self, int operation, int part, Group group, Column* columns, double* values
    ) noexcept nogil


cdef enum:
    MARGINS  # values = rows @ coef
    REACHES  # values = rows**2 @ reach
    MOVE     # coef -= reach * (rows.T @ values)
