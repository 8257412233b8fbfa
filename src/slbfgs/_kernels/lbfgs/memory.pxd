from slbfgs._kernels.lbfgs.operators cimport Operator


cdef class Memory:
    cdef readonly Py_ssize_t size, capacity, count, pushed
    cdef readonly double scale
    cdef readonly Operator h0
    cdef Py_ssize_t rescale
    cdef int parts
    cdef double[:, ::1] steps, changes, products, partial
    cdef double[::1] dots, alpha, scales, spare
    cdef dict copies
    cdef unsigned char[::1] copied

    cdef int store(self, const double* step, const double* change) except -1 nogil
    cdef int measure_scale(self, Py_ssize_t slot) except -1 nogil
    cdef void choose_scale(self) noexcept nogil
    cdef int apply(self, double* vector) except -1 nogil
    cdef void project(self, const double* rows, const double* vector) noexcept nogil
    cdef void expand(self, const double* rows, double* vector, double scale) noexcept nogil
