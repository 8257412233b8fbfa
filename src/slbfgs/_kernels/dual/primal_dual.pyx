"""The variables that an interior point method keeps for each kinked term, and their Newton steps.

A residual is the difference of two positive parts, and its multiplier has room on either side
within its range. At the optimum the positive part times the room above is zero, and so is the other
pair's product. The gap is those products' weighted sum. In NumPy, a fit of a small dense table
takes twice as long.
"""
from libc.math cimport fabs, hypot

import numpy as np


cdef struct Side:
    double part, room
    double part_change
    double aim  # the part at which its product with the room would be as wanted

cdef struct Term:
    Side above, below
    double residual, curvature
    double change  # of the multiplier


cdef class PrimalDual:
    """`slopes` and `curvatures` are those of the next step's model, times the weights."""

    cdef const double[::1] low, high, weight, width
    cdef double[::1] _slopes, _curvatures
    cdef object memory
    cdef Term* terms
    cdef Py_ssize_t count
    cdef double by_primal, by_dual, by_both  # the gap's terms in the two shares of a step
    cdef readonly object slopes, curvatures
    cdef readonly double gap
    cdef readonly double value  # of the lines that the multipliers pick

    def __init__(self, low, high, weight, width, const double[::1] residuals, double product):
        """It starts where each part times its room is that `product`.

        A term's curvature stays below the reciprocal of its `width`.
        """
        self.low, self.high, self.weight, self.count = low, high, weight, len(weight)
        self.width = width
        self.slopes, self.curvatures = np.empty((2, self.count))
        self._slopes, self._curvatures = self.slopes, self.curvatures
        cdef double[::1] memory = np.zeros(self.count * sizeof(Term) // sizeof(double))
        self.memory, self.terms = memory, <Term*>&memory[0]
        cdef Py_ssize_t k
        cdef double span, pull, least
        cdef Term* term
        with nogil:
            for k in range(self.count):
                term, span = self.terms + k, self.high[k] - self.low[k]
                pull = span / 2 * fabs(residuals[k])
                least = product * (1 + product / (hypot(product, pull) + pull)) / span
                term.residual = residuals[k]
                term.above.part = least + max(residuals[k], 0.0)
                term.below.part = least + max(-residuals[k], 0.0)
                term.above.room = product / term.above.part
                term.below.room = product / term.below.part
        self.move(residuals, 0, 0)

    cdef inline double multiplier(self, Py_ssize_t k) noexcept nogil:
        """From its nearer end, which keeps its digits."""
        cdef double above = self.terms[k].above.room, below = self.terms[k].below.room
        cdef double[2] either = [self.low[k] + below, self.high[k] - above]
        return either[above < below]

    cdef inline void put_slope(self, Py_ssize_t k) noexcept nogil:
        cdef Term* term = self.terms + k
        self._slopes[k] = self.weight[k] * (self.multiplier(k) + term.curvature * excess(term))

    def move(self, const double[::1] moves, double primal, double dual):
        """Take these shares of the last step, and aim the next at products of zero."""
        cdef Py_ssize_t k
        cdef double rooms, gap = 0, value = 0
        cdef Term* term
        with nogil:
            for k in range(self.count):
                term = self.terms + k
                term.residual += primal * moves[k]
                advance(&term.above, primal, -dual * term.change)
                advance(&term.below, primal, dual * term.change)
                rooms = term.above.room * term.below.room
                term.curvature = rooms / (
                    term.above.part * term.below.room + term.below.part * term.above.room
                    + self.width[k] * rooms
                )
                self._curvatures[k] = self.weight[k] * term.curvature
                self.put_slope(k)
                gap += self.weight[k] * (
                    term.above.part * term.above.room + term.below.part * term.below.room
                )
                value += self.weight[k] * self.multiplier(k) * term.residual
        self.gap, self.value = gap, value

    def aim(self, double product):
        """At this product, allowing for what the last step's own two changes add to it."""
        cdef Py_ssize_t k
        cdef Term* term
        with nogil:
            for k in range(self.count):
                term = self.terms + k
                term.above.aim = (product + term.above.part_change * term.change) / term.above.room
                term.below.aim = (product - term.below.part_change * term.change) / term.below.room
                self.put_slope(k)

    def follow(self, const double[::1] moves):
        """Complete a step that moves the residuals so. Gives the multiples of it at which a part
        would vanish, and a room."""
        cdef Py_ssize_t k
        cdef double primal = 1e-9, dual = 1e-9, by_primal = 0, by_dual = 0, by_both = 0
        cdef double change, up, down, weight
        cdef Term* term
        cdef Side* above
        cdef Side* below
        with nogil:
            for k in range(self.count):
                term, weight = self.terms + k, self.weight[k]
                above, below = &term.above, &term.below
                change = term.change = term.curvature * (moves[k] + excess(term))
                up, down = change / above.room, -change / below.room
                above.part_change = above.aim - above.part * (1 - up)
                below.part_change = below.aim - below.part * (1 - down)
                dual = max(dual, max(up, down))
                primal = max(
                    primal, max(-above.part_change / above.part, -below.part_change / below.part)
                )
                by_primal += weight * (
                    above.part_change * above.room + below.part_change * below.room
                )
                by_dual += weight * change * (below.part - above.part)
                by_both += weight * change * (below.part_change - above.part_change)
        self.by_primal, self.by_dual, self.by_both = by_primal, by_dual, by_both
        return 1 / primal, 1 / dual

    def gap_after(self, double primal, double dual):
        """These shares of the last step."""
        return self.gap + primal * self.by_primal + dual * (self.by_dual + primal * self.by_both)

    def multipliers(self):
        """They, and how freely each can move: about its lesser room."""
        cdef double[:, ::1] out = np.empty((2, self.count))
        cdef Py_ssize_t k
        with nogil:
            for k in range(self.count):
                out[0, k] = self.multiplier(k)
                out[1, k] = 1 / (1 / self.terms[k].above.room + 1 / self.terms[k].below.room)
        return out.base


cdef inline double excess(const Term* term) noexcept nogil:
    return term.residual - term.above.aim + term.below.aim


cdef inline void advance(Side* side, double share, double room_change) noexcept nogil:
    side.part += share * side.part_change
    side.room += room_change
    side.aim = 0
