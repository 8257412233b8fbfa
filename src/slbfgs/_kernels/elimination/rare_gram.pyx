"""The rows of a Gram matrix that belong to rare columns. Each is summed from a few rows of X."""
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.elimination.sparse_lines cimport Lines, lines_of, spend
from slbfgs._kernels.kernel cimport parts_for, run_parts
from slbfgs._kernels.rows.rows cimport Entries, Rows

import numpy as np

cdef enum:
    CHUNK = 1 << 15  # entries that a part may find in a turn, beside those of its last column
    TURN = 1 << 23   # and those of X that it may read


def rows_by_column(Rows X, const unsigned char[::1] is_wanted, Py_ssize_t likely):
    """As in CSC, with only the columns that are wanted, whose entries are `likely` so many."""
    cdef Py_ssize_t i, j, k, size = 0, work = 0, width = X.n_columns
    cdef int32_t[::1] room = np.empty(width + 1, np.int32), rows
    cdef int32_t[:, ::1] found = np.empty((likely + 2 * width, 2), np.int32)
    cdef int64_t[::1] starts = np.zeros(width + 2, np.int64)
    cdef Entries row
    with nogil:
        for i in range(X.n_rows):
            if size + width >= found.shape[0]:
                with gil:
                    found = np.concatenate([found, np.empty_like(found)])
            row = X.entries(i, &room[0], NULL)
            for k in range(row.count):
                j = row.columns[k]
                found[size, 0], found[size, 1] = i, j
                size += is_wanted[j]
            spend(&work, row.count + 1)
    rows = np.empty(size, np.int32)
    with nogil:
        for k in range(size):
            starts[found[k, 1] + 2] += 1
        for j in range(width):
            starts[j + 2] += starts[j + 1]
        for k in range(size):
            j = found[k, 1] + 1
            rows[starts[j]] = found[k, 0]
            starts[j] += 1
    return starts.base[:width + 1], rows.base


cdef class Part:
    """A thread's share of the columns, which it sums in turns."""

    cdef Rows X
    cdef Lines rows
    cdef const Py_ssize_t[::1] columns
    cdef const double[::1] factors
    cdef int64_t[::1] lengths  # of all parts' rows of the Gram matrix
    cdef Py_ssize_t done, size
    cdef bint ones
    cdef int32_t[::1] places, seen, column_room
    cdef double[::1] values, sums, value_room
    cdef list chunks

    def __init__(self, Rows X, by_column, columns, factors, lengths):
        cdef Py_ssize_t room = X.n_columns + 2
        self.X, self.rows, self.columns = X, lines_of(by_column), columns
        self.factors, self.lengths, self.ones = factors, lengths, len(lengths) > X.n_columns
        self.seen, self.sums = np.full(room, -1, np.int32), np.zeros(room)
        self.column_room, self.value_room = np.empty(room, np.int32), np.empty(room)
        self.places, self.values = np.empty(CHUNK + room, np.int32), np.empty(CHUNK + room)
        self.chunks = []

    cdef void take_turn(self) noexcept nogil:
        cdef Py_ssize_t j, work = 0
        self.size = 0
        while self.done < self.columns.shape[0] and self.size < CHUNK and work < TURN:
            j = self.columns[self.done]
            work += self.sum_column(j)
            self.size += self.lengths[j]
            self.done += 1

    cdef Py_ssize_t sum_column(self, Py_ssize_t j) noexcept nogil:
        """Returns the entries that it read."""
        cdef int32_t* places = &self.places[self.size]
        cdef int32_t* seen = &self.seen[0]
        cdef double* sums = &self.sums[0]
        cdef Py_ssize_t i, k, other, length = 1 + self.ones, work = 0
        cdef double factor, total = 0
        cdef Entries row
        places[0], places[1], seen[j] = j, self.X.n_columns, j
        for i in range(self.rows.starts[j], self.rows.starts[j + 1]):
            row = self.X.entries(self.rows.places[i], &self.column_room[0], &self.value_room[0])
            k = 0
            while row.columns[k] != j:
                k += 1
            factor = self.factors[self.rows.places[i]] * row.values[k]
            total, work = total + factor, work + row.count
            for k in range(row.count):
                other = row.columns[k]
                sums[other] += factor * row.values[k]
                places[length] = other
                length += seen[other] != j
                seen[other] = j
        sums[self.X.n_columns], self.lengths[j] = total, length
        for k in range(length):
            self.values[self.size + k], sums[places[k]] = sums[places[k]], 0
        return work


cdef void share_turn(void* parts, int part, int count) noexcept nogil:
    (<Part>(<void**>parts)[part]).take_turn()


def rare_gram(
    Rows X, by_column, rare, const double[::1] factors, bint ones, Py_ssize_t most, int n_threads
):
    """The `rare` rows of X.T diag(factors) X, with or without a last column of ones in X.

    Returns the pattern and its entries, or None if those are over `most`. Each row begins at its
    diagonal, and the factors have no part in the pattern.
    """
    before = np.diff(by_column[0])[rare].cumsum()
    cdef Py_ssize_t entries = before[len(rare) - 1] if len(rare) else 0, size = 0, done = 0
    cdef int k, count = parts_for(entries * (X.row_entries + 4) / 4, n_threads)
    cdef size_t[::1] pointers = np.empty(count, np.uintp)
    cdef Part part
    starts = np.zeros(X.n_columns + ones + 1, np.int64)
    shares = np.split(rare, before.searchsorted(np.arange(1, count) * entries // count))
    parts = [Part(X, by_column, columns, factors, starts[1:]) for columns in shares]
    for k in range(count):
        pointers[k] = <size_t><void*>parts[k]
    while True:
        with nogil:
            run_parts(share_turn, &pointers[0], count)
        done = 0
        for part in parts:
            found = part.places.base[:part.size].copy(), part.values.base[:part.size].copy()
            part.chunks.append(found)
            size, done = size + part.size, done + part.done
        if size > most:
            return None
        if done == len(rare):
            break
        PyErr_CheckSignals()
    places, values = map(np.concatenate, zip(*[chunk for part in parts for chunk in part.chunks]))
    return (starts.cumsum(), places), values
