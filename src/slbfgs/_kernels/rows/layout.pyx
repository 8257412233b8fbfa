"""Turns columns into rows, as frames and Fortran-ordered arrays need."""
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t, uint8_t

from slbfgs._kernels.rows.csr_types cimport real
from slbfgs._kernels.vectors cimport slbfgs_prefetch

import numpy as np

TYPES = tuple(map(np.dtype, (np.float64, np.float32, np.int64, np.uint8)))  # that it reads

ctypedef fused entry:
    double
    float
    int64_t
    uint8_t

cdef enum:
    GROUP = 8  # rows
    LEAD = 256  # bytes
    SLAB = 1 << 24  # entries between looks at Ctrl-C

cdef struct Column:
    const void* start
    int kind  # its place in TYPES


cdef inline void put(
    const entry* column, Py_ssize_t count, real* out, Py_ssize_t width
) noexcept nogil:
    cdef Py_ssize_t i
    # The processor follows only a few dozen streams by itself.
    slbfgs_prefetch(<const char*>column + LEAD)
    if count == GROUP:
        for i in range(GROUP):
            out[i * width] = <real>column[i]
    else:
        for i in range(count):
            out[i * width] = <real>column[i]


cdef void put_group(
    const Column* columns, Py_ssize_t width, Py_ssize_t first, Py_ssize_t count, real* out
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(width):
        if columns[j].kind == 0:
            put(<const double*>columns[j].start + first, count, out + j, width)
        elif columns[j].kind == 1:
            put(<const float*>columns[j].start + first, count, out + j, width)
        elif columns[j].kind == 2:
            put(<const int64_t*>columns[j].start + first, count, out + j, width)
        else:
            put(<const uint8_t*>columns[j].start + first, count, out + j, width)


def fill_rows(list blocks, real[:, ::1] out):
    """Each block is an aligned, C-contiguous array whose rows are the next columns of `out`."""
    cdef Py_ssize_t j, stop, filled = 0, first = 0, n_rows = out.shape[0], width = out.shape[1]
    cdef unsigned char[::1] room = np.empty((width + 1) * sizeof(Column), np.uint8)
    cdef Column* columns = <Column*>&room[0]
    cdef const unsigned char[:, ::1] stored
    cdef int kind
    if sum(map(len, blocks)) != width or {block.shape[1] for block in blocks} - {n_rows}:
        raise ValueError(f"the columns do not make a table of shape {(n_rows, width)}")
    for block in blocks if n_rows else ():
        stored, kind = block.view(np.uint8), TYPES.index(block.dtype)
        for j in range(stored.shape[0]):
            columns[filled] = Column(&stored[j, 0], kind)
            filled += 1
    while first < n_rows and width:
        stop = min(n_rows, first + 1 + SLAB // width)
        with nogil:
            while first < stop:
                put_group(columns, width, first, min(GROUP, n_rows - first), &out[first, 0])
                first += GROUP
        PyErr_CheckSignals()
