# The product of one CSR row with a vector, and its addition to one.
from slbfgs._kernels.rows.csr_types cimport integer, real
from slbfgs._kernels.vectors cimport (
    Pair, pair, pair_at, pair_at_floats, pair_high, pair_low, slbfgs_prefetch,
)


cdef enum:
    STREAM_LEAD = 256  # entries to prefetch ahead, when rows are read in order
    # Rows to prefetch ahead, when they are not
    ROW_LEAD = 3
    # On rows with fewer entries, an unrolled loop loses more at its ends than it gains.
    SHORT_ROW = 24


cdef inline void prefetch_row(
    const real* data, const integer* columns, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(start, min(stop, start + 256), 16):
        slbfgs_prefetch(data + k)
        slbfgs_prefetch(data + k + 8)
        slbfgs_prefetch(columns + k)
    slbfgs_prefetch(data + stop)
    slbfgs_prefetch(columns + stop)


cdef inline Pair selected(const double* table, const integer* columns) noexcept nogil:
    return pair(table[columns[0]], table[columns[1]])


cdef inline Pair entries(const real* data) noexcept nogil:
    if real is float:
        return pair_at_floats(data)
    else:
        return pair_at(data)


cdef inline double row_dot(
    const real* data, const integer* columns, Py_ssize_t count, const double* coef,
    bint streaming, Py_ssize_t ahead, Py_ssize_t ahead_stop
) noexcept nogil:
    """Meanwhile prefetches the stream of entries, or else those from `ahead` to `ahead_stop`."""
    cdef Pair a = pair(0, 0), b = a  # two chains hide the latency of an addition
    cdef Py_ssize_t k, whole = count & ~7
    cdef double rest = 0
    for k in range(0, whole, 8):
        ahead = k + STREAM_LEAD if streaming else min(ahead, ahead_stop)
        slbfgs_prefetch(data + ahead)
        slbfgs_prefetch(columns + ahead)
        ahead += 8
        a += entries(data + k) * selected(coef, columns + k)
        b += entries(data + k + 2) * selected(coef, columns + k + 2)
        a += entries(data + k + 4) * selected(coef, columns + k + 4)
        b += entries(data + k + 6) * selected(coef, columns + k + 6)
    for k in range(whole, count):
        rest += data[k] * coef[columns[k]]
    if not streaming:
        prefetch_row(data, columns, ahead, ahead_stop)
    return pair_low(a + b) + pair_high(a + b) + rest


cdef inline void row_add(
    const real* data, const integer* columns, Py_ssize_t count, double factor, double* out
) noexcept nogil:
    cdef Py_ssize_t k, whole = count & ~3
    cdef Pair a, b, times = pair(factor, factor)
    for k in range(0, whole, 4):  # a row's columns differ, so the loads need not wait for stores
        a = selected(out, columns + k) + times * entries(data + k)
        b = selected(out, columns + k + 2) + times * entries(data + k + 2)
        out[columns[k]], out[columns[k + 1]] = pair_low(a), pair_high(a)
        out[columns[k + 2]], out[columns[k + 3]] = pair_low(b), pair_high(b)
    for k in range(whole, count):
        out[columns[k]] += factor * data[k]
