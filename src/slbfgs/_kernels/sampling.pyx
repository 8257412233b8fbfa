"""Batches of row indices. Each call runs its own generator from one 64-bit seed."""
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from slbfgs._kernels.kernel cimport part_start, parts_for, pointer, run_parts

import numpy as np

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL


cdef inline double uniform(uint64_t* state) noexcept nogil:
    """In [0, 1), from Steele, Lea and Flood's SplitMix64."""
    state[0] += GOLDEN
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return <int64_t>((z ^ (z >> 31)) >> 11) * (1.0 / 9007199254740992.0)


cdef inline double uniform_at(uint64_t seed, uint64_t place) noexcept nogil:
    """Any thread can jump to any place in the sequence."""
    seed += place * GOLDEN
    return uniform(&seed)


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


cdef struct Totals:
    const double* curvature
    const double* weight
    const double* norms
    double curvature_floor, norm_floor
    Py_ssize_t n_rows
    double* totals
    double* offsets  # of each part


cdef void share_totals(void* given, int part, int parts) noexcept nogil:
    cdef Totals job = (<Totals*>given)[0]
    cdef double total = 0, floor = job.curvature_floor / job.n_rows
    cdef Py_ssize_t i
    for i in range(part_start(job.n_rows, part, parts), part_start(job.n_rows, part + 1, parts)):
        if job.weight != NULL:
            floor = job.curvature_floor * job.weight[i]
        total += (job.curvature[i] + floor) * (job.norms[i] + job.norm_floor)
        job.totals[i + 1] = total
    job.offsets[part + 1] = total


cdef void share_offsets(void* given, int part, int parts) noexcept nogil:
    cdef Totals job = (<Totals*>given)[0]
    cdef Py_ssize_t i, stop = part_start(job.n_rows, part + 1, parts) if part else 0
    cdef double offset = job.offsets[part]
    for i in range(part_start(job.n_rows, part, parts), stop):
        job.totals[i + 1] += offset


def importance(
    const double[::1] curvature, const double[::1] weight, const double[::1] norms,
    double curvature_floor, double norm_floor, int n_threads=1
):
    """Running totals, from 0, of (curvature + floor * weight) * (norm + floor)."""
    cdef int part, parts = parts_for(curvature.shape[0], n_threads)
    cdef double[::1] totals = np.empty(curvature.shape[0] + 1), offsets = np.zeros(parts + 1)
    cdef Totals job = Totals(
        &curvature[0], pointer(weight), &norms[0], curvature_floor, norm_floor, curvature.shape[0],
        &totals[0], &offsets[0],
    )
    with nogil:
        totals[0] = 0
        run_parts(share_totals, &job, parts)
        for part in range(parts):
            offsets[part + 1] += offsets[part]
        run_parts(share_offsets, &job, parts)
    return totals.base


cdef enum:
    HAND = 128  # evenly spaced draws, whose rows are found together

cdef struct Deal:
    const double* totals
    Py_ssize_t last  # the last row that can be drawn
    double stretch  # of the totals, for each round
    Py_ssize_t batches, size
    uint64_t seed
    int64_t* rows
    double* factors


cdef inline void mark_rows(
    const Deal* job, Py_ssize_t row, double origin, int64_t* marks
) noexcept nogil:
    """Note each row at the first of a hand's draws that lies beyond its start, without a branch
    that depends on the data."""
    cdef Py_ssize_t draw
    cdef double scale = job.batches / job.stretch
    memset(marks, 0, HAND * sizeof(int64_t))
    while row < job.last:
        draw = <Py_ssize_t>(job.totals[row + 1] * scale - origin)
        if draw >= HAND:
            break
        row += 1
        marks[max(draw, 0)] = row


cdef void share_hands(void* given, int part, int parts) noexcept nogil:
    cdef Deal job = (<Deal*>given)[0]
    cdef const double* totals = job.totals
    cdef int64_t marks[HAND]
    cdef Py_ssize_t count = job.batches * job.size, hands = (count + HAND - 1) // HAND
    cdef Py_ssize_t hand, draw, first = hands * part // parts, row = 0, high = job.last
    cdef Py_ssize_t k, card = first * HAND % job.batches, batch
    while row < high:
        k = (row + high + 1) // 2
        if totals[k] < (first * HAND - 1) * job.stretch / job.batches:
            row = k
        else:
            high = k - 1
    k = first * HAND // job.batches
    batch = <Py_ssize_t>(uniform_at(job.seed, 2 * k) * job.batches)
    batch = (batch + card) % job.batches
    for hand in range(first, hands * (part + 1) // parts):
        # Hands and rounds start anywhere, or they could fall in step with periodic data.
        mark_rows(&job, row, hand * HAND - uniform_at(job.seed, 2 * hand + 1), marks)
        for draw in range(min(<Py_ssize_t>HAND, count - hand * HAND)):
            row = max(row, marks[draw])
            job.rows[batch * job.size + k] = row
            job.factors[batch * job.size + k] = job.stretch / (totals[row + 1] - totals[row])
            card, batch = card + 1, batch + 1 if batch + 1 < job.batches else 0
            if card == job.batches:
                card, k = 0, k + 1
                batch = <Py_ssize_t>(uniform_at(job.seed, 2 * k) * job.batches)


def weighted(
    const double[::1] totals, Py_ssize_t batches, Py_ssize_t size, uint64_t seed, int n_threads=1
):
    """Rows drawn by importance, and the factors that make each batch's sum unbiased.

    The draws are evenly spaced along `totals` and dealt out like cards. So every batch covers the
    whole data in rising order, and together they cover it as evenly as they can.
    """
    cdef int64_t[:, ::1] rows = np.empty((batches, size), np.int64)
    cdef double[:, ::1] factors = np.empty((batches, size))
    cdef Py_ssize_t last = totals.shape[0] - 2
    if not batches * size:
        return rows.base, factors.base
    cdef Deal job = Deal(
        &totals[0], last, totals[last + 1] / size, batches, size, seed, &rows[0, 0], &factors[0, 0]
    )
    with nogil:
        while job.last > 0 and totals[job.last] == totals[job.last + 1]:
            job.last -= 1
        run_parts(share_hands, &job, parts_for(last + 8 * batches * size, n_threads))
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
