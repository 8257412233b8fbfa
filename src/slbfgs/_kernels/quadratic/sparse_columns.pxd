from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.kernel cimport Share


cdef struct Column:
    double* values  # NULL until it is copied
    int32_t* rows
    Py_ssize_t size


cdef struct Source:  # rows of a CSR matrix
    const void* data
    const void* columns
    bint single, wide, dense
    const int64_t* starts
    const int64_t* stops
    const double* shift
    Py_ssize_t n_rows, n_columns


cdef class SparseColumns:
    cdef Source source
    cdef Column* table
    cdef list buffers  # that those two point into
    cdef int n_threads
    cdef int32_t[:, ::1] places  # in each column, of each thread's next entry
    cdef int64_t[::1] row_sizes  # the entries of each row that have been copied
    cdef readonly object sizes, copied

    cdef int parts_on(self, const Py_ssize_t[::1] some)
    cdef share_out(
        self, Share share, const Py_ssize_t[::1] some, const double* given, double* out,
        Py_ssize_t stride
    )
