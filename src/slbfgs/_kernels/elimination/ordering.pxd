from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.elimination.sparse_lines cimport Lines


cdef enum:
    # A step that reaches more than one in so many of the core's columns costs less as a dense row.
    DENSE_SHARE = 4

cdef enum:  # of a link
    STEP, ENTRY, BEFORE


cdef class Elimination:
    cdef readonly object pattern, core
    cdef readonly Py_ssize_t steps, entries
    cdef Lines gram
    cdef const unsigned char[::1] is_rare
    # Step k eliminates the column order[k]. It reaches those at places[starts[k]:starts[k + 1]],
    # of which those up to rare_ends[k] are rare.
    cdef int32_t[::1] order, places
    cdef int64_t[::1] starts, rare_ends
    # For each rare column, a list of the steps that reach it: the step, its entry, the link before
    cdef int32_t[::1] last_link
    cdef int32_t[:, ::1] links
    cdef Py_ssize_t n_links
    cdef int32_t[::1] core_place  # or -1
    cdef unsigned char[::1] is_gone, is_absorbed
    cdef int64_t[::1] seen
    cdef int64_t visit
    cdef Py_ssize_t work

    cdef Py_ssize_t rare_reach(self, Py_ssize_t j, Py_ssize_t limit) except -1 nogil
    cdef void eliminate(self, Py_ssize_t j, Py_ssize_t reach) noexcept nogil
    cdef int make_room(self) except -1 nogil
