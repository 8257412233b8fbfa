"""Dual sweeps on one thread under l2 alone: a row moves while its coefficients are in the cache."""
from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.rows.csr_row cimport (
    ROW_LEAD, SHORT_ROW, entries, row_add, row_dot, selected,
)
from slbfgs._kernels.rows.csr_types cimport integer, real
from slbfgs._kernels.dual.step cimport PlainRow, one_loss, set_slope, step
from slbfgs._kernels.vectors cimport Pair, loss_kind, pair, pair_high, pair_low, slbfgs_prefetch

import numpy as np

from slbfgs._support.csr import row_spans

cdef enum:
    # Rows to prefetch ahead
    ENTRY_LEAD = 8
    STATE_LEAD = 20

cdef struct Sweep:
    int kind
    PlainRow* rows
    double* coef
    double reach, intercept, intercept_reach
    bint short_rows
    double value, gap, gain


# Short rows go in pairs. The first entry is counted 0 or 1 times before them, to spare a branch.

cdef inline double short_dot(
    const real* data, const integer* columns, Py_ssize_t start, Py_ssize_t stop, const double* coef
) noexcept nogil:
    cdef Py_ssize_t k, odd = (stop - start) & 1
    if start == stop:
        return 0
    cdef Pair sums = pair(<double>odd * data[start] * coef[columns[start]], 0)
    for k in range(start + odd, stop, 2):
        sums += entries(data + k) * selected(coef, columns + k)
    return pair_low(sums) + pair_high(sums)


cdef inline void short_add(
    const real* data, const integer* columns, Py_ssize_t start, Py_ssize_t stop, double factor,
    double* coef
) noexcept nogil:
    cdef Py_ssize_t k, odd = (stop - start) & 1
    cdef Pair moved, times = pair(factor, factor)
    if start == stop:
        return
    coef[columns[start]] += factor * (<double>odd * data[start])
    for k in range(start + odd, stop, 2):
        moved = selected(coef, columns + k) + times * entries(data + k)
        coef[columns[k]], coef[columns[k + 1]] = pair_low(moved), pair_high(moved)


cdef void visit_rows(
    const real* data, const integer* columns, const int64_t* order, Py_ssize_t count, Sweep* shared
) noexcept nogil:
    cdef Sweep sweep = shared[0]  # a copy can stay in registers
    cdef double* coef = sweep.coef
    cdef PlainRow* row
    cdef const PlainRow* later
    cdef Py_ssize_t i, k, start, stop
    cdef double margin, change, error, slope, curvature, value = 0, gap = 0, gain = 0
    for i in range(count):
        slbfgs_prefetch(sweep.rows + order[min(i + STATE_LEAD, count - 1)])
        row = sweep.rows + order[i]
        start, stop = row.start, row.stop
        if sweep.short_rows:
            later = sweep.rows + order[min(i + ENTRY_LEAD, count - 1)]
            slbfgs_prefetch(data + later.start)
            slbfgs_prefetch(data + later.start + 8)
            slbfgs_prefetch(data + later.stop)
            slbfgs_prefetch(columns + later.start)
            slbfgs_prefetch(columns + later.stop)
            margin = short_dot(data, columns, start, stop, coef)
        else:
            later = sweep.rows + order[min(i + ROW_LEAD, count - 1)]
            margin = row_dot(
                data + start, columns + start, stop - start, coef, False,
                later.start - start, later.stop - start,
            )
        if row.reach < 0:
            row.reach = sweep.intercept_reach
            for k in range(start, stop):
                row.reach += data[k] * sweep.reach * data[k]
        margin += sweep.intercept + row.offset
        value += one_loss(sweep.kind, margin, row.target, row.weight, &slope, &curvature)
        change = step(sweep.kind, row, margin, slope, curvature, &error)
        gap += row.reach * error * error
        gain += row.reach * error * change
        sweep.intercept -= sweep.intercept_reach * change
        change *= -sweep.reach
        if sweep.short_rows:
            short_add(data, columns, start, stop, change, coef)
        elif change != 0:
            row_add(data + start, columns + start, stop - start, change, coef)
    shared.intercept, shared.value = sweep.intercept, value
    shared.gap, shared.gain = gap / 2, gain / 2


cdef class SingleRowKernel:
    """As GroupedKernel with groups of one, where every column has the first one's reach.

    `columns` is in Fortran's order. The table's X has entries, and no duplicates.
    """

    cdef Sweep sweep
    cdef const unsigned char[::1] data, indices
    cdef double[::1, :] columns
    cdef unsigned char[::1] state
    cdef bint single, wide

    def __init__(self, kind, table, columns):
        X, *spans = row_spans(table.X)
        cdef const int64_t[::1] starts = spans[0].astype(np.int64, copy=False)
        cdef const int64_t[::1] stops = spans[1].astype(np.int64, copy=False)
        cdef const double[:] target = table.target, weight, offset
        cdef double steepest = 0.25 if kind == "logistic" else 1
        cdef Py_ssize_t i
        self.data, self.indices, self.columns = X.data.view("u1"), X.indices.view("u1"), columns
        self.single, self.wide = X.data.itemsize == 4, X.indices.itemsize == 8
        self.state = np.empty((table.n_rows + 1) * sizeof(PlainRow), np.uint8)
        cdef PlainRow* rows = <PlainRow*>&self.state[-<size_t>&self.state[0] % sizeof(PlainRow)]
        weight = np.broadcast_to(table.weight, table.n_rows)
        offset = np.broadcast_to(0.0 if table.offset is None else table.offset, table.n_rows)
        for i in range(target.shape[0]):
            rows[i] = PlainRow(target[i], weight[i], offset[i], 0, steepest * weight[i], -1,
                               starts[i], stops[i])
        self.sweep = Sweep(
            loss_kind(kind), rows, &self.columns[0, 0], columns[0, 1], 0, columns[-1, 1],
            X.nnz < SHORT_ROW * X.shape[0], 0, 0, 0,
        )

    def begin_at(self, const double[::1] slopes):
        """In place of zeros. The coefficients must agree with them."""
        cdef Py_ssize_t i
        for i in range(slopes.shape[0]):
            set_slope(self.sweep.kind, self.sweep.rows + i, slopes[i])

    def slopes(self):
        cdef double[::1] slopes = np.empty(self.state.shape[0] // sizeof(PlainRow) - 1)
        cdef Py_ssize_t i
        for i in range(slopes.shape[0]):
            slopes[i] = self.sweep.rows[i].slope
        return slopes.base

    def visit(self, const int64_t[::1] order):
        cdef Sweep* sweep = &self.sweep
        cdef const void* data = &self.data[0]
        cdef const void* indices = &self.indices[0]
        cdef Py_ssize_t count = order.shape[0], last = self.columns.shape[0] - 1
        sweep.intercept = self.columns[last, 0]
        with nogil:
            if self.single and self.wide:
                visit_rows(<const float*>data, <const int64_t*>indices, &order[0], count, sweep)
            elif self.single:
                visit_rows(<const float*>data, <const int32_t*>indices, &order[0], count, sweep)
            elif self.wide:
                visit_rows(<const double*>data, <const int64_t*>indices, &order[0], count, sweep)
            else:
                visit_rows(<const double*>data, <const int32_t*>indices, &order[0], count, sweep)
        self.columns[last, 0] = sweep.intercept
        return sweep.value, sweep.gap, sweep.gain
