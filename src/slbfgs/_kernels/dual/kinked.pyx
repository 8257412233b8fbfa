"""Dual sweeps for a loss with a kink, with momentum, in which rows at rest drop out."""
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.rows.csr_row cimport row_add, row_dot
from slbfgs._kernels.rows.csr_types cimport integer, real
from slbfgs._kernels.vectors cimport slbfgs_prefetch

import numpy as np

from slbfgs._support.csr import row_spans

cdef enum:
    # Rows to prefetch ahead
    ENTRY_LEAD = 4
    STATE_LEAD = 16

cdef struct Row:  # one cache line
    double corner     # the margin at the kink, without the offset
    double low, high  # the slopes on its two sides, times the row's weight
    double slope      # the dual one, between those
    double before     # the same, after the sweep before the last
    double inverse    # of how far the margin falls when that rises by one; negative until known
    int64_t start, stop

cdef struct Sweep:
    Row* rows
    double* coef
    double* before  # the coefficients, likewise
    Py_ssize_t n_columns
    double reach, intercept_reach, momentum, rest
    double intercept, ahead  # after the sweep, and after the extrapolation
    double loss, gap, squares  # the last, of the residuals of the rows that moved
    Py_ssize_t moved, kept


cdef void visit_rows(
    const real* data, const integer* columns, int64_t* order, Py_ssize_t count, Sweep* shared
) noexcept nogil:
    cdef Sweep sweep = shared[0]  # a copy can stay in registers
    cdef Row* row
    cdef const Row* later
    cdef Py_ssize_t i, k, start, length
    cdef double residual, side, slope, change, norm
    for i in range(count):
        slbfgs_prefetch(sweep.rows + order[min(i + STATE_LEAD, count - 1)])
        row, later = sweep.rows + order[i], sweep.rows + order[min(i + ENTRY_LEAD, count - 1)]
        start, length = row.start, row.stop - row.start
        residual = sweep.intercept - row.corner + row_dot(
            data + start, columns + start, length, sweep.coef, False,
            later.start - start, later.stop - start,
        )
        side = (&row.low)[residual > 0]  # a branch here would be hard to predict
        sweep.loss += side * residual
        if row.slope == side:
            order[sweep.kept] = order[i]
            sweep.kept += fabs(residual) <= sweep.rest or row.slope != row.before
            continue
        if row.inverse < 0:
            norm = 1e-300
            for k in range(start, row.stop):
                norm += <double>data[k] * data[k]
            row.inverse = 1 / (sweep.intercept_reach + sweep.reach * norm)
        sweep.gap += (side - row.slope) * residual
        sweep.squares += residual * residual
        sweep.moved += 1
        order[sweep.kept] = order[i]
        sweep.kept += 1
        slope = max(row.low, min(row.high, row.slope + residual * row.inverse))
        row.slope, change = slope, row.slope - slope
        sweep.intercept += sweep.intercept_reach * change
        row_add(data + start, columns + start, length, sweep.reach * change, sweep.coef)
    shared[0] = sweep
    extrapolate(data, columns, order, shared)


cdef void extrapolate(
    const real* data, const integer* columns, const int64_t* order, Sweep* sweep
) noexcept nogil:
    """The coefficients are linear in the slopes, so only rows that reach an end are read."""
    cdef Py_ssize_t i
    cdef Row* row
    cdef double ahead, slope, momentum = sweep.momentum
    sweep.ahead = sweep.intercept
    for i in range(sweep.n_columns):
        ahead = sweep.coef[i] + momentum * (sweep.coef[i] - sweep.before[i])
        sweep.before[i], sweep.coef[i] = sweep.coef[i], ahead
    for i in range(sweep.kept):
        row = sweep.rows + order[i]
        ahead = row.slope + momentum * (row.slope - row.before)
        slope = max(row.low, min(row.high, ahead))
        sweep.ahead += sweep.intercept_reach * (row.slope - slope)
        row.before, row.slope = row.slope, slope
        if slope != ahead:
            row_add(
                data + row.start, columns + row.start, row.stop - row.start,
                sweep.reach * (ahead - slope), sweep.coef,
            )


cdef class KinkKernel:
    """The first row of `coef` receives the coefficients, and the second their extrapolation.

    The rows' multipliers range from `low` to `high`. The intercept moves as a column would whose
    squared value over l2 is `intercept_reach`.
    """

    cdef Sweep sweep
    cdef const unsigned char[::1] data, indices
    cdef double[:, ::1] coef
    cdef object table, weight
    cdef bint single, wide

    def __init__(self, form, low, high, double[:, ::1] coef, double intercept_reach):
        X, starts, stops = row_spans(form.X)
        self.data, self.indices, self.coef = X.data.view("u1"), X.indices.view("u1"), coef
        self.single, self.wide = X.data.itemsize == 4, X.indices.itemsize == 8
        room = np.zeros(8 * form.n_rows + 8)
        self.table = table = room[-room.ctypes.data % 64 // 8:][:8 * form.n_rows].reshape(-1, 8)
        self.weight = form.weight
        table[:, 0] = form.target if form.offset is None else form.target - form.offset
        table[:, 1], table[:, 2], table[:, 5] = low * form.weight, high * form.weight, -1
        places = table.view(np.int64)
        places[:, 6], places[:, 7] = starts, stops
        cdef double[:, ::1] rows = table
        self.sweep = Sweep(
            <Row*>&rows[0, 0], &self.coef[1, 0], &self.coef[0, 0], X.shape[1], 1 / form.l2,
            intercept_reach, 0, 0, 0, 0, 0, 0, 0, 0, 0,
        )

    def multipliers(self):
        return self.table[:, 4] / self.weight

    def visit(self, int64_t[::1] order, double intercept, double momentum, double rest):
        """Rows at an end of their range, with a residual beyond `rest`, are taken out of `order`.

        Returns how many are left; the intercept, and its extrapolation; the losses and the duality
        gap that the rows saw; and the typical residual of those that moved.
        """
        cdef Sweep* sweep = &self.sweep
        cdef const void* data = &self.data[0]
        cdef const void* indices = &self.indices[0]
        cdef Py_ssize_t count = order.shape[0]
        sweep.intercept, sweep.momentum, sweep.rest = intercept, momentum, rest
        sweep.loss = sweep.gap = sweep.squares = sweep.moved = sweep.kept = 0
        with nogil:
            if self.single and self.wide:
                visit_rows(<const float*>data, <const int64_t*>indices, &order[0], count, sweep)
            elif self.single:
                visit_rows(<const float*>data, <const int32_t*>indices, &order[0], count, sweep)
            elif self.wide:
                visit_rows(<const double*>data, <const int64_t*>indices, &order[0], count, sweep)
            else:
                visit_rows(<const double*>data, <const int32_t*>indices, &order[0], count, sweep)
        typical = sqrt(sweep.squares / max(sweep.moved, 1))
        return sweep.kept, sweep.intercept, sweep.ahead, sweep.loss, sweep.gap, typical
