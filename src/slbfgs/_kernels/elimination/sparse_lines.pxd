from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t


cdef struct Lines:  # the pattern of a matrix, as in CSR
    const int64_t* starts
    const int32_t* places


cdef inline Lines lines_of(arrays) except *:
    cdef const int64_t[::1] starts = arrays[0]
    cdef const int32_t[::1] places = arrays[1]
    cdef const int32_t* first = NULL
    if places.shape[0]:
        first = &places[0]
    return Lines(&starts[0], first)


cdef inline int spend(Py_ssize_t* work, Py_ssize_t more) except -1 nogil:
    """Looks for Ctrl-C after every few million steps."""
    work[0] += more
    if work[0] > 1 << 23:
        work[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0
