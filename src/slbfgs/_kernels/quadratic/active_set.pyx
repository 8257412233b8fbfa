"""A primal active-set method for a quadratic with an L1 penalty and bounds.

A Cholesky factor of the free parameters' Hessian is updated as they come and go, so correlated
columns, which cost coordinate descent thousands of sweeps, cost nothing extra.
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport copysign, fabs, hypot, sqrt
from libc.string cimport memmove

from slbfgs._kernels.blas cimport (
    add_multiple, dot, factorise, rotate, solve_upper, solve_upper_for_rows,
)

import numpy as np

# Added to the diagonal, as a share of it. A parameter that depends on the free ones then gets a
# huge step, which stops where another reaches a corner: a pivot of the simplex method.
cdef double SHIFT = 1e-12

cdef enum:
    PANEL = 32


cdef class ActiveSetSolver:
    """The factor lasts from one `minimise` to the next, so the Hessian must not change, except
    for parameters that have been dropped by `forget`. Its rows may be longer than x."""

    cdef const double[:, ::1] hessian
    cdef double[:, ::1] factor  # upper
    cdef double[:, ::1] panel  # its next columns, as rows
    cdef Py_ssize_t[::1] order  # the free parameters, as the factor has them
    cdef Py_ssize_t count
    cdef unsigned char[::1] is_free
    cdef double[::1] low, high, pull, step, before
    cdef double[::1] turn  # what a step's crossing of zero adds to the pull
    cdef const double[::1] l1, lower, upper
    cdef double[::1] x, gradient

    def __init__(self, const double[:, ::1] hessian):
        size = hessian.shape[0]
        self.hessian, self.factor = hessian, np.empty((size, size))
        self.panel = np.empty((min(PANEL, size), size))
        self.order, self.is_free = np.empty(size, np.intp), np.zeros(size, np.uint8)
        self.low, self.high, self.pull, self.step, self.before, self.turn = np.empty((6, size))

    def forget(self, const Py_ssize_t[::1] parameters):
        cdef Py_ssize_t j, k
        for j in parameters:
            for k in range(self.count if self.is_free[j] else 0):
                if self.order[k] == j:
                    self.remove(k)
                    break

    def minimise(self, l1, lower, upper, x, gradient):
        """Update x in place, and with it `gradient`, the quadratic's at x. Returns the rounds."""
        cdef double gain, noise, last = 0, total = 0, rounding = 0
        cdef Py_ssize_t j, idle = 0, rounds = 0
        cdef bint new
        self.l1, self.lower, self.upper, self.x, self.gradient = l1, lower, upper, x, gradient
        with nogil:
            self.match_start()
            for j in range(self.x.shape[0]):  # what the last digits of x are worth
                rounding += 1e-30 * self.x[j] * self.hessian[j, j] * self.x[j]
        while rounds < 100 + 2 * self.x.shape[0]:
            rounds += 1
            with nogil:
                # Along a flat direction, as between tied columns, rounding alone seems to gain.
                noise = rounding / self.least_pivot()
                gain = self.descend()
            PyErr_CheckSignals()
            total += gain
            # The same gain again is from a slope without end, where a column has no curvature.
            new = gain > 1e-15 * total + noise and fabs(gain - last) > 1e-6 * gain
            idle, last = 0 if new else idle + 1, gain
            # A step that the shift held back leaves a gain behind, so a large one is repeated.
            if idle == 3 or (not self.admit() and gain <= 1e-6 * total + rounding):
                break
        return rounds

    cdef double least_pivot(self) noexcept nogil:
        """As a share of its diagonal entry."""
        cdef Py_ssize_t k
        cdef double diagonal, least = 1
        for k in range(self.count):
            diagonal = self.hessian[self.order[k], self.order[k]]
            if self.factor[k, k] ** 2 < least * diagonal:
                least = self.factor[k, k] ** 2 / diagonal
        return max(least, SHIFT)

    cdef inline bint at_corner(self, Py_ssize_t j) noexcept nogil:
        cdef double value = self.x[j]
        return (value == 0 and self.l1[j] > 0) or value <= self.lower[j] or value >= self.upper[j]

    cdef inline void enter_side(self, Py_ssize_t j, double side) noexcept nogil:
        """Keep the parameter to this side of zero, where the penalty is smooth."""
        self.low[j], self.high[j] = self.lower[j], self.upper[j]
        if self.l1[j] > 0 and side > 0:
            self.low[j] = max(self.low[j], 0.0)
        elif self.l1[j] > 0:
            self.high[j] = min(self.high[j], 0.0)

    cdef void match_start(self) noexcept nogil:
        """Make the free parameters those that are at no corner."""
        cdef Py_ssize_t j, k, changes = 0, size = self.x.shape[0]
        for j in range(size):
            changes += self.is_free[j] == self.at_corner(j)
            self.enter_side(j, self.x[j])
        if 8 * changes > self.count:  # LAPACK is that much faster than updates
            self.factorise_anew()
        for k in range(self.count - 1, -1, -1):
            if self.at_corner(self.order[k]):
                self.remove(k)
        k = self.count
        for j in range(size):
            if not (self.is_free[j] or self.at_corner(j)):
                self.order[k] = j
                k += 1
        self.append(k)

    cdef void factorise_anew(self) noexcept nogil:
        cdef Py_ssize_t i, j, k, size = self.x.shape[0]
        self.count = 0
        for j in range(size):
            self.is_free[j] = not self.at_corner(j) and self.hessian[j, j] > 0
            self.order[self.count] = j
            self.count += self.is_free[j]
        for i in range(self.count):
            for k in range(i, self.count):
                self.factor[i, k] = self.hessian[self.order[i], self.order[k]]
            self.factor[i, i] *= 1 + SHIFT
        if not factorise(self.count, &self.factor[0, 0], self.factor.shape[1]):
            self.count = 0  # `append` copes with any pivot
            for j in range(size):
                self.is_free[j] = False

    cdef void append(self, Py_ssize_t stop) noexcept nogil:
        """Free the parameters that wait in `order` up to `stop`. A panel of them shares one read
        of the factor."""
        cdef Py_ssize_t i, k, known, count
        while self.count < stop:
            known, count = self.count, min(<Py_ssize_t>PANEL, stop - self.count)
            for i in range(count):
                for k in range(known + i):
                    self.panel[i, k] = self.hessian[self.order[known + i], self.order[k]]
            solve_upper_for_rows(
                known, &self.factor[0, 0], self.factor.shape[1], count, &self.panel[0, 0],
                self.panel.shape[1],
            )
            for i in range(count):
                self.finish_column(known, i)
            for k in range(known + count):
                for i in range(max(k - known, 0), count):
                    self.factor[k, known + i] = self.panel[i, k]
            self.count += count

    cdef void finish_column(self, Py_ssize_t known, Py_ssize_t i) noexcept nogil:
        """Row i of the panel, beyond the `known` parameters, ends with the new pivot."""
        cdef Py_ssize_t k, j = self.order[known + i]
        cdef double* column = &self.panel[i, 0]
        cdef double diagonal = self.hessian[j, j], rest
        for k in range(i):
            column[known + k] -= dot(known + k, column, &self.panel[k, 0])
            column[known + k] /= self.panel[k, known + k]
        if diagonal > 0:
            rest = fabs(diagonal - dot(known + i, column, column)) + SHIFT * diagonal
        else:  # the penalty's pull alone is to take it all the way to zero
            rest = self.l1[j] / fabs(2 * self.x[j]) if self.l1[j] > 0 and self.x[j] != 0 else 1
        column[known + i], self.is_free[j] = sqrt(rest), True

    cdef void remove(self, Py_ssize_t place) noexcept nogil:
        cdef Py_ssize_t i, first, last = self.count - 1
        cdef double size
        self.is_free[self.order[place]] = False
        self.count = last
        if place == last:
            return
        for i in range(last + 1):
            first = max(place, i - 1)
            memmove(&self.factor[i, first], &self.factor[i, first + 1], (last - first) * 8)
        for i in range(place, last):
            self.order[i], self.pull[i] = self.order[i + 1], self.pull[i + 1]
            size = hypot(self.factor[i, i], self.factor[i + 1, i])
            rotate(
                last - i, &self.factor[i, i], &self.factor[i + 1, i], self.factor[i, i] / size,
                self.factor[i + 1, i] / size,
            )

    cdef double descend(self) noexcept nogil:
        """Newton steps on the free parameters, until one meets no corner. Returns the gain."""
        cdef Py_ssize_t j, k, blocked, size = self.x.shape[0]
        cdef double decrement, gain = 0
        for j in range(size):
            self.before[j] = self.x[j]
        for k in range(self.count):
            j = self.order[k]
            self.pull[k] = self.gradient[j] + (self.l1[j] if self.high[j] > 0 else -self.l1[j])
        while self.count:
            for k in range(self.count):
                self.step[k] = -self.pull[k]
            solve_upper(self.count, &self.factor[0, 0], self.factor.shape[1], True, &self.step[0])
            solve_upper(self.count, &self.factor[0, 0], self.factor.shape[1], False, &self.step[0])
            decrement = -dot(self.count, &self.step[0], &self.pull[0])
            if not 0 < decrement < 1e300:
                break
            blocked = self.walk(decrement, &gain)
            if blocked < 0:
                break
            self.remove(blocked)
        for j in range(size):
            if self.x[j] != self.before[j]:
                add_multiple(
                    size, self.x[j] - self.before[j], &self.hessian[j, 0], &self.gradient[0]
                )
        return gain

    cdef Py_ssize_t walk(self, double decrement, double* gain) noexcept nogil:
        """Along the step while the model falls. Returns the place that a corner has blocked, or -1.

        It goes on through zero where it can, which spares the factor two updates: all the levels
        of a category may have to cross it together.
        """
        cdef Py_ssize_t j, k, blocked
        cdef double room, share, jump, corner = 0, done = 0, end = 1
        for k in range(self.count):
            self.turn[k] = 0
        while True:
            share, blocked = end, -1
            for k in range(self.count):
                j = self.order[k]
                room = (self.high[j] if self.step[k] > 0 else self.low[j]) - self.x[j]
                if fabs(room) < share * fabs(self.step[k]):
                    share, blocked = fabs(room / self.step[k]), k
            gain[0] += (share - done) * (end - (share + done) / 2) * decrement
            if blocked < 0:
                break
            j, done = self.order[blocked], share
            corner = self.high[j] if self.step[blocked] > 0 else self.low[j]
            jump = copysign(2 * self.l1[j], self.step[blocked])
            end -= jump * self.step[blocked] / decrement
            if end <= share or self.x[j] == 0 or not self.lower[j] < corner < self.upper[j]:
                break
            self.turn[blocked] = jump
            self.enter_side(j, jump)
        for k in range(self.count):
            j = self.order[k]
            self.x[j] = min(max(self.x[j] + share * self.step[k], self.low[j]), self.high[j])
            self.pull[k] = (1 - share) * self.pull[k] + self.turn[k]
        if blocked >= 0:
            self.x[self.order[blocked]] = corner
        return blocked

    cdef inline double steepest(self, Py_ssize_t j) noexcept nogil:
        """The slope of the way down from a corner, or zero."""
        cdef double value = self.x[j], slope = self.gradient[j]
        if value == 0:
            slope = copysign(max(fabs(slope) - self.l1[j], 0.0), slope)
        else:
            slope += copysign(self.l1[j], value)
        if (slope > 0 and value <= self.lower[j]) or (slope < 0 and value >= self.upper[j]):
            return 0
        return slope

    cdef bint admit(self) noexcept nogil:
        """Free the parameters that would gain most. Many at once would mostly be sent back."""
        cdef Py_ssize_t j, best, admitted = 0, size = self.x.shape[0]
        cdef double* gains = &self.before[0]
        for j in range(size):
            gains[j] = 0
            if not self.is_free[j]:
                gains[j] = self.steepest(j) ** 2 / (self.hessian[j, j] + 1e-300)
        while admitted < 4 + self.count // 16:
            best = 0
            for j in range(size):
                best = j if gains[j] > gains[best] else best
            if not gains[best] > 0:
                break
            gains[best] = 0
            self.enter_side(best, self.x[best] if self.x[best] != 0 else -self.steepest(best))
            self.order[self.count + admitted] = best
            admitted += 1
        self.append(self.count + admitted)
        return admitted > 0
