"""Dual sweeps for a softmax under l2 alone. A row's probabilities move along a straight line
towards those of its margins, so they stay positive and keep their sum."""
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from slbfgs._kernels.rows.csr_row cimport prefetch_row
from slbfgs._kernels.rows.csr_types cimport integer, real
from slbfgs._kernels.vectors cimport (
    DenseBlock, LossBlock, Simd, loss_kind, slbfgs_prefetch, slbfgs_simd,
)

import numpy as np

from slbfgs._support.csr import row_spans

cdef const Simd* simd = slbfgs_simd()

cdef enum:
    GROUP = 8  # rows, at most
    # Rows to prefetch ahead. Each of these is found through the one before.
    STATE_LEAD = 4 * GROUP
    ENTRY_LEAD = 2 * GROUP

cdef struct Row:
    double target, weight
    int64_t start, stop  # of its entries


cdef inline void prefetch_line(const double* line, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(0, width, 8):
        slbfgs_prefetch(line + k)


def _table(Py_ssize_t lines, Py_ssize_t width):
    """Of zeros, from the start of a cache line."""
    room = np.zeros(lines * width + 7)
    return room[-room.ctypes.data % 64 // 8:][:lines * width].reshape(lines, width)


cdef class SoftmaxKernel:
    """As GroupedKernel, on one thread and with one reach for all columns.

    `coef` has a line for each column, then one for the intercepts.
    """

    cdef readonly object coef
    cdef double[:, ::1] lines, odds, margins, slopes, wanted  # padded to whole vectors
    cdef const double[:, ::1] offset
    cdef const unsigned char[::1] data, indices
    cdef unsigned char[::1] rows
    # For each row of a group: the lines that its entries select, and their factors
    cdef size_t[:, ::1] selected
    cdef double[:, ::1] factors
    cdef double reach, intercept_reach, value, gap, gain
    cdef Py_ssize_t outputs, group
    cdef int kind
    cdef bint single, wide

    def __init__(self, form, double reach, double intercept_reach, Py_ssize_t group):
        X, *spans = row_spans(form.X)
        cdef const int64_t[::1] starts = spans[0].astype(np.int64, copy=False)
        cdef const int64_t[::1] stops = spans[1].astype(np.int64, copy=False)
        cdef const double[:] target = form.target
        cdef const double[:] weight = np.broadcast_to(form.weight, form.n_rows)
        cdef Py_ssize_t i, longest = 0, width = (form.outputs + 7) & ~7
        self.data, self.indices = X.data.view("u1"), X.indices.view("u1")
        self.single, self.wide = X.data.itemsize == 4, X.indices.itemsize == 8
        self.reach, self.intercept_reach = reach, intercept_reach
        self.group = max(1, min(group, <Py_ssize_t>GROUP))
        self.outputs, self.offset, self.kind = form.outputs, form.offset, loss_kind(form.loss)
        self.lines = lines = _table(X.shape[1] + 1, width)
        self.coef = lines[:, :self.outputs]
        self.odds = _table(form.n_rows, width)
        self.margins, self.slopes, self.wanted = [_table(GROUP + 1, width) for _ in range(3)]
        # The padding gets no odds. The last line stays as it is, to start the others from.
        np.asarray(self.margins)[:, self.outputs:] = -np.inf
        self.rows = np.empty(form.n_rows * sizeof(Row), np.uint8)
        for i in range(target.shape[0]):
            (<Row*>&self.rows[0])[i] = Row(target[i], weight[i], starts[i], stops[i])
            self.odds[i, <Py_ssize_t>target[i]] = weight[i]  # its slopes are then zero
            longest = max(longest, stops[i] - starts[i])
        self.selected = np.empty((GROUP, longest + 2), np.uintp)
        self.factors = np.empty((GROUP, longest + 2))

    def begin_at(self, odds):
        np.asarray(self.odds)[:, :self.outputs] = odds.reshape(-1, self.outputs)

    cdef inline const Row* row(self, int64_t i) noexcept nogil:
        return <const Row*>&self.rows[0] + i

    cdef inline DenseBlock selection(self, Py_ssize_t place, Py_ssize_t count) noexcept nogil:
        return DenseBlock(
            <const void**>&self.selected[place, 0], count, 0, self.lines.shape[1], NULL, False,
            NULL, 0,
        )

    cdef inline double select(
        self, const real* data, const integer* columns, int64_t i, Py_ssize_t place
    ) noexcept nogil:
        """Row i's lines, then the intercepts, then its own odds. Returns its reach."""
        cdef Py_ssize_t k, start = self.row(i).start, count = self.row(i).stop - start
        cdef Py_ssize_t width = self.lines.shape[1]
        cdef const double* lines = &self.lines[0, 0]
        cdef size_t* selected = &self.selected[place, 0]
        cdef double* factors = &self.factors[place, 0]
        cdef double square = 0
        for k in range(count):
            selected[k], factors[k] = <size_t>(lines + columns[start + k] * width), data[start + k]
            square += factors[k] * factors[k]
            prefetch_line(<const double*>selected[k], width)
        selected[count], factors[count] = <size_t>&self.lines[self.lines.shape[0] - 1, 0], 1
        selected[count + 1] = <size_t>&self.odds[i, 0]
        return self.intercept_reach + self.reach * square

    cdef inline void find_margins(self, int64_t i, Py_ssize_t place) noexcept nogil:
        cdef DenseBlock block = self.selection(place, self.row(i).stop - self.row(i).start + 1)
        if self.offset is None:
            memcpy(&self.margins[place, 0], &self.margins[GROUP, 0], block.width * sizeof(double))
        else:
            memcpy(&self.margins[place, 0], &self.offset[i, 0], self.outputs * sizeof(double))
        simd.combine(&block, &self.factors[place, 0], &self.margins[place, 0])

    cdef inline void find_wanted(self, const int64_t* group, Py_ssize_t size) noexcept nogil:
        cdef double target[GROUP]
        cdef double weight[GROUP]
        cdef Py_ssize_t place
        cdef LossBlock loss = LossBlock(
            self.kind, 0, 0, size, self.lines.shape[1], &self.margins[0, 0], &target[0], &weight[0],
            &self.slopes[0, 0], &self.wanted[0, 0], True, 0, NULL, 0, False,
        )
        for place in range(size):
            target[place] = self.row(group[place]).target
            weight[place] = self.row(group[place]).weight
        self.value += simd.loss(&loss)

    cdef inline double find_share(self, int64_t i, Py_ssize_t place, double reach) noexcept nogil:
        """Of the way that the row is to go. That way replaces its slopes."""
        cdef double size
        cdef double share = 1 / (1 + reach * simd.odds_change(
            &self.odds[i, 0], &self.wanted[place, 0], self.odds.shape[1], &self.slopes[place, 0],
            &size,
        ))
        self.gap += reach * size / 2
        self.gain += reach * size * share / 2
        return share

    cdef inline void move(self, int64_t i, Py_ssize_t place, double share) noexcept nogil:
        cdef Py_ssize_t k, count = self.row(i).stop - self.row(i).start
        cdef DenseBlock block = self.selection(place, count + 2)
        cdef double* factors = &self.factors[place, 0]
        cdef double times = -share * self.reach
        for k in range(count):
            factors[k] *= times
        factors[count], factors[count + 1] = -share * self.intercept_reach, share
        simd.spread(&block, factors, &self.slopes[place, 0])

    cdef void visit_rows(
        self, const real* data, const integer* columns, const int64_t* order, Py_ssize_t count
    ) noexcept nogil:
        cdef double reach[GROUP]
        cdef double share[GROUP]
        cdef Py_ssize_t place, size, later
        while count > 0:
            size = min(count, self.group)
            for place in range(size):
                slbfgs_prefetch(self.row(order[min(place + STATE_LEAD, count - 1)]))
                later = order[min(place + ENTRY_LEAD, count - 1)]
                prefetch_line(&self.odds[later, 0], self.odds.shape[1])
                prefetch_row(data, columns, self.row(later).start, self.row(later).stop)
                reach[place] = self.select(data, columns, order[place], place)
            for place in range(size):
                self.find_margins(order[place], place)
            self.find_wanted(order, size)
            for place in range(size):
                share[place] = self.find_share(order[place], place, reach[place])
            for place in range(size):
                self.move(order[place], place, share[place])
            order, count = order + size, count - size

    def visit(self, const int64_t[::1] order):
        cdef const void* data = &self.data[0]
        cdef const void* indices = &self.indices[0]
        cdef Py_ssize_t count = order.shape[0]
        self.value = self.gap = self.gain = 0
        with nogil:
            if self.single and self.wide:
                self.visit_rows(<const float*>data, <const int64_t*>indices, &order[0], count)
            elif self.single:
                self.visit_rows(<const float*>data, <const int32_t*>indices, &order[0], count)
            elif self.wide:
                self.visit_rows(<const double*>data, <const int64_t*>indices, &order[0], count)
            else:
                self.visit_rows(<const double*>data, <const int32_t*>indices, &order[0], count)
        return self.value, self.gap, self.gain
