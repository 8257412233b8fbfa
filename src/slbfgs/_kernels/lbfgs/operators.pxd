cdef class Operator:
    cdef readonly Py_ssize_t size
    cdef int n_threads

    cdef int apply(self, double* vector) except -1 nogil
    cdef void apply_part(self, double* vector, int part, int parts) noexcept nogil
    cdef void share_out(self, double* vector, int parts) noexcept nogil
