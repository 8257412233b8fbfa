"""Large arrays on whole huge pages.

The first touch of a small page can cost more than a pass over what it holds. NumPy asks for huge
ones only from 4 MB on, and does not align its arrays to them, so both ends of each get small ones.
"""
from cython.view cimport array
from libc.stdlib cimport free
from posix.stdlib cimport posix_memalign

import math

import numpy as np


cdef extern from *:
    """
    #include <sys/mman.h>
    #ifdef MADV_HUGEPAGE
    #define advise_huge(start, size) (void)madvise(start, size, MADV_HUGEPAGE)
    #else
    #define advise_huge(start, size) (void)0
    #endif
    """
    void advise_huge(void*, size_t)
    int PyTraceMalloc_Track(unsigned int, size_t, size_t)
    int PyTraceMalloc_Untrack(unsigned int, size_t)

cdef size_t HUGE_PAGE = 2**21
cdef unsigned int DOMAIN = np.lib.tracemalloc_domain


cdef void release(void* start) noexcept:
    PyTraceMalloc_Untrack(DOMAIN, <size_t>start)
    free(start)


def empty(shape, dtype=np.float64):
    """As `np.empty`."""
    cdef size_t size = math.prod(shape) if isinstance(shape, tuple) else shape
    cdef void* start = NULL
    size *= np.dtype(dtype).itemsize
    cdef size_t whole = (size + HUGE_PAGE // 2) // HUGE_PAGE * HUGE_PAGE
    if whole == 0 or posix_memalign(&start, HUGE_PAGE, max(size, whole)):
        return np.empty(shape, dtype)
    advise_huge(start, whole)
    PyTraceMalloc_Track(DOMAIN, <size_t>start, size)
    cdef array memory = <unsigned char[:size]>start
    memory.callback_free_data = release
    return np.ndarray(shape, dtype, memory)
