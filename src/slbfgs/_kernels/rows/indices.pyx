"""Checks and renumbers the column indices of a CSR matrix."""
from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.rows.csr_types cimport integer

import numpy as np

cdef enum:
    STRETCH = 64  # rows that are looked at together


cdef bint all_in_order(
    const integer* columns, const int64_t* starts, Py_ssize_t n_rows, Py_ssize_t n_columns
) noexcept nogil:
    """Whether every row's columns rise, within range. One loop over all is the fastest way."""
    cdef Py_ssize_t row, k, start, stop, falls = 0
    cdef bint outside = False
    for k in range(starts[0] + 1, starts[n_rows]):
        falls += columns[k] <= columns[k - 1]
    for row in range(n_rows):
        start, stop = starts[row], starts[row + 1]
        if start < stop:
            outside |= (columns[start] < 0) | (columns[stop - 1] >= n_columns)
            if start > starts[0]:  # a fall between two rows is in order
                falls -= columns[start] <= columns[start - 1]
    return falls == 0 and not outside


def inspect_columns(const integer[::1] columns, const int64_t[::1] starts, Py_ssize_t n_columns):
    """The first row with a column out of range, or -1; and whether some row repeats a column.

    `starts` must already be known to rise, and to stay within `columns`.
    """
    cdef int64_t[::1] last_seen = None
    cdef Py_ssize_t first, row, k, last = 0, n_rows = starts.shape[0] - 1
    cdef bint repeats = False
    with nogil:
        while last < n_rows and columns.shape[0]:
            first, last = last, min(last + STRETCH, n_rows)
            if all_in_order(&columns[0], &starts[first], last - first, n_columns):
                continue
            if last_seen is None:
                with gil:
                    last_seen = np.zeros(n_columns, dtype=np.int64)
            for row in range(first, last):
                for k in range(starts[row], starts[row + 1]):
                    if columns[k] < 0 or columns[k] >= n_columns:
                        with gil:
                            return row, repeats
                    repeats |= last_seen[columns[k]] == row + 1
                    last_seen[columns[k]] = row + 1
    return -1, repeats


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
