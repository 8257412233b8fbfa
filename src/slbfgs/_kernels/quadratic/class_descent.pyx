"""Coordinate descent on a softmax's quadratic model, a class at a time.

While the others stand still, a class has the model of one margin: each row pulls that margin
towards the mean of its other ones, with the curvature p (1 - p).
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t

from slbfgs._kernels.quadratic.sparse_columns cimport Column, SparseColumns
from slbfgs._kernels.rows.csr_row cimport row_add

import numpy as np

# Keeps 1 - p clear of its rounding, at the price of so little more curvature.
cdef double NEARLY_ONE = 1 - 1e-10

cdef struct Row:  # for the class in turn
    double curvature
    double lead  # of its margin over the others' mean


cdef inline double pull_on(Column column, const Row* rows) noexcept nogil:
    cdef double even = 0, odd = 0
    cdef Py_ssize_t k
    cdef Row one, other
    for k in range(0, column.size - 1, 2):
        one, other = rows[column.rows[k]], rows[column.rows[k + 1]]
        even += column.values[k] * one.curvature * one.lead
        odd += column.values[k + 1] * other.curvature * other.lead
    if column.size % 2:
        one = rows[column.rows[column.size - 1]]
        even += column.values[column.size - 1] * one.curvature * one.lead
    return even + odd


cdef class ClassDescent:
    """On coefficients that are sorted by class: class k has those from `starts[k]` to the next.

    `odds` has a line of weighted probabilities for each class, and `per_weight` the reciprocals of
    the weights. A point holds the coefficients and then any intercepts; so do `start`, the loss
    term's `gradient` there, and the `least` curvatures, to which the Hessian's diagonal is raised.
    """

    cdef SparseColumns columns
    cdef const Py_ssize_t[::1] chosen, starts
    cdef const double[:, ::1] odds
    cdef const double[::1] per_weight, start, gradient, l2, l1, lower, upper
    cdef double[::1] x, diagonal, centre
    cdef double[::1] restraint  # what `least` has added to the diagonal
    cdef double[::1] mean  # of each row's margins, by its probabilities
    cdef double[:, ::1] margins, rows  # the first as changes since the start
    cdef Py_ssize_t count, n_rows, entries_read
    cdef bint intercept
    cdef readonly double gain  # of the model, from the start to the point

    def __init__(
        self, SparseColumns columns, chosen, starts, odds, per_weight, start, gradient, least,
        l2, limits
    ):
        cdef Py_ssize_t k
        self.columns, self.chosen, self.starts, self.odds = columns, chosen, starts, odds
        self.per_weight, self.start, self.gradient = per_weight, start, gradient
        self.diagonal, self.l2 = least.copy(), l2
        self.l1, self.lower, self.upper = limits.l1, limits.lower, limits.upper
        self.count, self.n_rows = len(chosen), len(per_weight)
        self.intercept = len(start) > self.count
        self.x = start.copy()
        self.restraint, self.centre = np.empty((2, len(start)))
        self.margins, self.mean = np.full(odds.shape, 0.0), np.full(self.n_rows, 0.0)
        self.rows = np.empty((self.n_rows, 2))
        for k in range(self.odds.shape[0]):
            with nogil:
                self.measure(k)
            PyErr_CheckSignals()

    @property
    def point(self):
        return self.x.base.copy()

    @property
    def curvatures(self):
        """Along each entry of the point, with the intercepts following a coefficient."""
        return self.diagonal.base

    @property
    def added_curvatures(self):
        """What the model has on its diagonal beyond the loss term's."""
        return np.add(self.restraint, self.l2)

    def slopes(self):
        """Of the model at the point, without the L1 penalty."""
        cdef double[::1] found = np.empty(self.x.shape[0])
        cdef Row* rows = <Row*>&self.rows[0, 0]
        cdef Py_ssize_t j, k
        cdef double pull
        for k in range(self.odds.shape[0]):
            with nogil:
                pull = self.take_turn(k)
                for j in range(self.starts[k], self.starts[k + 1]):
                    found[j] = pull_on(self.columns.table[self.chosen[j]], rows)
                    self.entries_read += self.columns.table[self.chosen[j]].size // 2
                if self.intercept:
                    found[self.count + k] = pull
                self.end_turn(k, 0)
            PyErr_CheckSignals()
        for j in range(found.shape[0]):
            found[j] += self.gradient[j] + self.l2[j] * self.x[j]
            found[j] += self.restraint[j] * (self.x[j] - self.start[j])
        return found.base

    def take_entries_read(self):
        """Since the last call."""
        entries, self.entries_read = self.entries_read, 0
        return entries

    def sweep(self, bint everyone):
        """Of all coefficients or of the support. Gives the largest violation met, over its l1."""
        cdef Py_ssize_t k
        cdef double largest = 0
        for k in range(self.odds.shape[0]):
            with nogil:
                largest = max(self.visit(k, everyone), largest)
            PyErr_CheckSignals()
        return largest

    def move_to(self, const double[::1] point):
        cdef Py_ssize_t i, j, k
        cdef double step, bend = 0
        self.x[:], self.gain = point, 0
        self.mean[:] = 0
        for k in range(self.odds.shape[0]):
            with nogil:
                bend += self.find_margins(k)
            PyErr_CheckSignals()
        for i in range(self.n_rows):
            bend -= NEARLY_ONE * self.mean[i] * self.mean[i] / self.per_weight[i]
        for j in range(point.shape[0]):
            step = point[j] - self.start[j]
            self.gain -= step * (self.gradient[j] + self.restraint[j] * step / 2)
            if j < self.count:
                self.gain -= step * self.l2[j] * (point[j] + self.start[j]) / 2
                self.gain -= self.l1[j] * (fabs(point[j]) - fabs(self.start[j]))
        self.gain -= bend / 2

    cdef double find_margins(self, Py_ssize_t k) noexcept nogil:
        """Adds them to the mean, and returns their sum of squares under the odds."""
        cdef double* margins = &self.margins[k, 0]
        cdef const double* odds = &self.odds[k, 0]
        cdef Py_ssize_t i, j, last = self.count + k
        cdef double squares = 0, step = self.x[last] - self.start[last] if self.intercept else 0
        cdef Column column
        for i in range(self.n_rows):
            margins[i] = step
        for j in range(self.starts[k], self.starts[k + 1]):
            column, step = self.columns.table[self.chosen[j]], self.x[j] - self.start[j]
            if step != 0:
                self.entries_read += column.size // 2
                row_add(
                    <const double*>column.values, <const int32_t*>column.rows, column.size, step,
                    margins,
                )
        for i in range(self.n_rows):
            self.mean[i] += odds[i] * self.per_weight[i] * margins[i]
            squares += odds[i] * margins[i] * margins[i]
        self.entries_read += self.n_rows
        return squares

    cdef double take_turn(self, Py_ssize_t k) noexcept nogil:
        """Fills the rows, and returns their pull on the intercept. Until `end_turn`, the class's
        margins are what the leads leave of them, and the mean is without the leads."""
        cdef Row* rows = <Row*>&self.rows[0, 0]
        cdef double* margins = &self.margins[k, 0]
        cdef double* mean = &self.mean[0]
        cdef const double* odds = &self.odds[k, 0]
        cdef const double* per_weight = &self.per_weight[0]
        cdef Py_ssize_t i
        cdef double share, rest, lead, pull = 0
        for i in range(self.n_rows):
            share = odds[i] * per_weight[i]
            rest = 1 - NEARLY_ONE * share
            lead = (margins[i] - NEARLY_ONE * mean[i]) / rest
            rows[i] = Row(odds[i] * rest, lead)
            pull += odds[i] * rest * lead
            margins[i] -= lead
            mean[i] -= share * lead
        self.entries_read += self.n_rows
        return pull

    cdef void end_turn(self, Py_ssize_t k, double intercept_move) noexcept nogil:
        cdef const Row* rows = <Row*>&self.rows[0, 0]
        cdef double* margins = &self.margins[k, 0]
        cdef double* mean = &self.mean[0]
        cdef const double* odds = &self.odds[k, 0]
        cdef const double* per_weight = &self.per_weight[0]
        cdef Py_ssize_t i
        cdef double lead
        for i in range(self.n_rows):
            lead = rows[i].lead + intercept_move
            margins[i] += lead
            mean[i] += odds[i] * per_weight[i] * lead

    cdef void measure(self, Py_ssize_t k) noexcept nogil:
        """The class's diagonal, once its columns are centred."""
        cdef double* curvature = &self.rows[0, 0]
        cdef const double* odds = &self.odds[k, 0]
        cdef Py_ssize_t i, j
        cdef double first, second, weighted, total = 0
        cdef Column column
        for i in range(self.n_rows):
            curvature[i] = odds[i] * (1 - NEARLY_ONE * odds[i] * self.per_weight[i])
            total += curvature[i]
        if self.intercept:
            total = self.restrained(self.count + k, total)
        for j in range(self.starts[k], self.starts[k + 1]):
            column, first, second = self.columns.table[self.chosen[j]], 0, 0
            for i in range(column.size):
                weighted = column.values[i] * curvature[column.rows[i]]
                first += weighted
                second += weighted * column.values[i]
            self.entries_read += column.size // 2
            self.centre[j] = first / total if self.intercept and total > 0 else 0
            self.restrained(j, max(second - first * self.centre[j], 1e-10 * second) + self.l2[j])

    cdef inline double restrained(self, Py_ssize_t j, double curvature) noexcept nogil:
        self.diagonal[j] = max(self.diagonal[j], curvature)
        self.restraint[j] = self.diagonal[j] - curvature
        return self.diagonal[j]

    cdef double visit(self, Py_ssize_t k, bint everyone) noexcept nogil:
        cdef Row* rows = <Row*>&self.rows[0, 0]
        cdef double* x = &self.x[0]
        cdef Py_ssize_t i, j, last = self.count + k
        cdef double slope, target, move, total = 0, gain = 0, largest = 0, pull = self.take_turn(k)
        cdef Column column
        if self.intercept:
            total = self.diagonal[last]
            pull += self.gradient[last] + self.restraint[last] * (x[last] - self.start[last])
            gain = pull * pull / total / 2 if total > 0 else 0
        for j in range(self.starts[k], self.starts[k + 1]):
            if not ((everyone or x[j] != 0) and self.diagonal[j] > 0):
                continue
            column = self.columns.table[self.chosen[j]]
            self.entries_read += column.size
            slope = self.gradient[j] + pull_on(column, rows) - self.centre[j] * pull
            slope += self.l2[j] * x[j] + self.restraint[j] * (x[j] - self.start[j])
            target = x[j] - slope / self.diagonal[j]
            target = copysign(max(fabs(target) - self.l1[j] / self.diagonal[j], 0.0), target) + 0.0
            target = min(max(target, self.lower[j]), self.upper[j])
            move = target - x[j]
            if move == 0:
                continue
            gain -= move * (slope + self.diagonal[j] * move / 2)
            gain -= self.l1[j] * (fabs(target) - fabs(x[j]))
            pull += move * self.centre[j] * total
            x[j], largest = target, max(largest, fabs(move) * self.diagonal[j] / self.l1[j])
            for i in range(column.size):
                rows[column.rows[i]].lead += move * column.values[i]
        move = -pull / total if total > 0 else 0
        if self.intercept:
            x[last] += move
        self.end_turn(k, move)
        self.gain += gain
        return largest
