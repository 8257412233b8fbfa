"""Checks and renumbers the column indices of a CSR matrix."""
from libc.stdint cimport int32_t, int64_t

from ._csr_types cimport integer

import numpy as np


def inspect_columns(const integer[::1] columns, const int64_t[::1] starts, Py_ssize_t n_columns):
    """The first row with a column out of range, or -1; and whether some row repeats a column.

    `starts` must already be known to rise, and to stay within `columns`.
    """
    cdef int64_t[::1] last_seen = np.zeros(n_columns, dtype=np.int64)
    cdef Py_ssize_t row, k, start, stop, bad_row = -1
    cdef int unsorted
    cdef bint repeats = False
    with nogil:
        for row in range(starts.shape[0] - 1):
            start, stop = starts[row], starts[row + 1]
            if start == stop:
                continue
            unsorted = 0
            for k in range(start + 1, stop):
                unsorted |= columns[k] <= columns[k - 1]
            if not unsorted and columns[start] >= 0 and columns[stop - 1] < n_columns:
                continue
            for k in range(start, stop):
                if columns[k] < 0 or columns[k] >= n_columns:
                    bad_row = row
                    break
                repeats |= last_seen[columns[k]] == row + 1
                last_seen[columns[k]] = row + 1
            if bad_row >= 0:
                break
    return bad_row, repeats


def renumber_columns(const integer[::1] columns, Py_ssize_t n_columns):
    """The columns that occur, in rising order; and `columns` as positions among those."""
    dtype = np.int32 if integer is int32_t else np.int64
    cdef integer[::1] position = np.zeros(n_columns, dtype), out = np.empty(columns.shape[0], dtype)
    cdef int64_t[::1] occurring = np.empty(n_columns, np.int64)
    cdef Py_ssize_t j, k, count = 0
    with nogil:
        for k in range(columns.shape[0]):
            position[columns[k]] = 1
        for j in range(n_columns):
            occurring[count] = j
            k = position[j]
            position[j] = count
            count += k
        for k in range(columns.shape[0]):
            out[k] = position[columns[k]]
    return occurring.base[:count], out.base
