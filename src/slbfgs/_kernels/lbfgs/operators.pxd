cdef class Operator:
    cdef readonly Py_ssize_t size
    cdef int n_threads

    cdef int apply(self, double* vector) except -1 nogil
