"""Batches of row indices. Each call runs its own generator from one 64-bit seed."""
from libc.stdint cimport int64_t, uint64_t

import numpy as np


cdef inline double uniform(uint64_t* state) noexcept nogil:
    """In [0, 1), from Steele, Lea and Flood's SplitMix64."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return <int64_t>((z ^ (z >> 31)) >> 11) * (1.0 / 9007199254740992.0)


def subsets(Py_ssize_t n_rows, Py_ssize_t batches, Py_ssize_t size, uint64_t seed):
    """Independent, uniformly drawn subsets, by Floyd's method."""
    cdef int64_t[:, ::1] rows = np.empty((batches, size), dtype=np.int64)
    cdef unsigned char[::1] taken = np.zeros(n_rows // 8 + 1, dtype=np.uint8)
    cdef Py_ssize_t batch, k, row, limit
    with nogil:
        for batch in range(batches):
            for k in range(size):
                limit = n_rows - size + k
                row = <Py_ssize_t>(uniform(&seed) * (limit + 1))
                if taken[row >> 3] >> (row & 7) & 1:
                    row = limit
                taken[row >> 3] |= 1 << (row & 7)
                rows[batch, k] = row
            for k in range(size):
                taken[rows[batch, k] >> 3] = 0
    return rows.base


def shuffle(int64_t[::1] rows, uint64_t seed):
    """In place, by Fisher and Yates's method."""
    cdef Py_ssize_t k, other
    with nogil:
        for k in range(1, rows.shape[0]):
            seed = seed * 6364136223846793005ULL + 1  # Knuth's; its top half is random enough
            other = (seed >> 32) * <uint64_t>(k + 1) >> 32
            rows[k], rows[other] = rows[other], rows[k]


def strata(Py_ssize_t n_rows, Py_ssize_t batches, Py_ssize_t size, uint64_t seed):
    """Uniform batches in rising order: one row from each of `size` equal stretches."""
    cdef int64_t[:, ::1] rows = np.empty((batches, size), dtype=np.int64)
    cdef Py_ssize_t batch, k
    cdef double stretch = n_rows / <double>size
    with nogil:
        for batch in range(batches):
            for k in range(size):
                rows[batch, k] = min(n_rows - 1, <Py_ssize_t>((k + uniform(&seed)) * stretch))
    return rows.base


def importance(
    const double[::1] curvature, const double[::1] weight, const double[::1] norms,
    double curvature_floor, double norm_floor
):
    """Running totals, from 0, of (curvature + floor * weight) * (norm + floor)."""
    cdef Py_ssize_t i, n_rows = curvature.shape[0]
    cdef double[::1] totals = np.empty(n_rows + 1)
    cdef double total = 0, floor = curvature_floor / n_rows
    with nogil:
        totals[0] = 0
        for i in range(n_rows):
            if weight is not None:
                floor = curvature_floor * weight[i]
            total += (curvature[i] + floor) * (norms[i] + norm_floor)
            totals[i + 1] = total
    return totals.base


def weighted(const double[::1] totals, Py_ssize_t batches, Py_ssize_t size, uint64_t seed):
    """Rows drawn by importance, and the factors that make each batch's sum unbiased.

    The draws are evenly spaced along `totals` and dealt out like cards. So every batch covers the
    whole data in rising order, and together they cover it as evenly as they can.
    """
    cdef int64_t[:, ::1] rows = np.empty((batches, size), dtype=np.int64)
    cdef double[:, ::1] factors = np.empty((batches, size))
    cdef Py_ssize_t k, card, batch, row = 0, last = totals.shape[0] - 2
    cdef double stretch = totals[last + 1] / size, spacing = stretch / max(batches, 1)
    cdef double phase, point
    with nogil:
        while last > 0 and totals[last] == totals[last + 1]:
            last -= 1
        for k in range(size):
            # Each round starts anywhere, or it could fall in step with periodic data.
            phase = uniform(&seed) * batches
            batch = <Py_ssize_t>phase
            phase -= batch
            for card in range(batches):
                batch = batch + 1 if batch + 1 < batches else 0
                point = (k * batches + card + phase) * spacing
                while row + 4 <= last and totals[row + 4] <= point:
                    row += 4
                if row + 4 <= last:  # without branches, which would be mispredicted
                    row += ((totals[row + 1] <= point) + (totals[row + 2] <= point)
                            + (totals[row + 3] <= point))
                else:
                    while row < last and totals[row + 1] <= point:
                        row += 1
                rows[batch, k] = row
                factors[batch, k] = stretch / (totals[row + 1] - totals[row])
    return rows.base, factors.base


def merge_repeats(int64_t[::1] rows, double[::1] factors):
    """In place, for rising rows: each once, with the sum of its factors. Returns their number."""
    cdef Py_ssize_t k, last = 0
    cdef bint same
    with nogil:
        for k in range(1, rows.shape[0]):
            same = rows[k] == rows[last]
            factors[last + (not same)] = factors[k] + (factors[last] if same else 0)
            last += not same
            rows[last] = rows[k]
    return last + 1
