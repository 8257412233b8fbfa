"""Coordinate descent on a quadratic model whose Hessian is known by its sparse columns.

Sweeps are followed by a search in the span of the last few steps, which bears any order of columns.
"""
from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from slbfgs._kernels.blas cimport add_combination, add_multiple, dot, factorise, solve_upper
from slbfgs._kernels.quadratic.sparse_columns cimport Column, SparseColumns
from slbfgs._kernels.rows.csr_row cimport row_add, row_dot
from slbfgs._kernels.vectors cimport slbfgs_prefetch

import numpy as np

cdef enum:
    STEPS = 4  # that span the search
    BISECTIONS = 16
    SEARCH_COST = 3  # for a row, in entries of a sweep

cdef struct Term:  # of one coefficient, in units of its `length`
    double gradient  # at the start, once the intercept has been eliminated
    double l2, l1, lower, upper, start, length
    double centre  # its column's product with the intercept's
    const float* model
    const int32_t* rows
    Py_ssize_t size


cdef inline void fill(
    Term* term, Column column, const double* root, double root_weight, double* values,
    float* model, int32_t* curved
) noexcept nogil:
    """With the column times the roots, at unit length once centred. Rows without curvature, such
    as most are under a hinge, are left out; the others then go to `curved`."""
    cdef Py_ssize_t k, size = 0
    cdef double value, factor, scale, first = 0, second = 0
    for k in range(column.size):
        factor = root[column.rows[k]]
        values[size] = value = column.values[k] * factor
        curved[size] = column.rows[k]
        first += value * factor
        second += value * value
        size += factor != 0
    first *= root_weight
    value = max(second - first * first, 1e-6 * second) + term.l2
    term.length = sqrt(value) if value > 0 else 1
    scale = 1 / term.length
    term.centre, term.l2 = first * scale, term.l2 * scale * scale
    term.model, term.size, term.rows = model, size, curved if size < column.size else column.rows
    for k in range(size):
        model[k] = <float>(values[k] * scale)


cdef class CoordinateDescent:
    """On the `chosen` columns, with the `root` of each row's curvature.

    `intercept_weight` is the reciprocal of the intercept's curvature, or zero. A point, or a step,
    holds the coefficients, then the change in the rows' scaled margins, and last its sum along the
    intercept.
    """

    cdef Term* terms
    cdef list buffers  # that they point into
    cdef double[::1] point, searched, way  # the last two: where the last search ended, and its way
    cdef double[:, ::1] steps  # between the ends of the last searches, each in turn
    cdef int64_t[::1] order
    cdef Py_ssize_t count, length, searches, next_search
    cdef double root_weight, pull
    cdef const double[::1] coef, lower, upper
    cdef readonly Py_ssize_t entries_read
    cdef readonly double gain  # of the model so far, at least

    def __init__(
        self, SparseColumns columns, const Py_ssize_t[::1] chosen, const double[::1] root,
        const double[::1] l2, double intercept_weight
    ):
        cdef Py_ssize_t j, entries = 1, longest = 1
        for j in chosen:
            entries += columns.table[j].size
            longest = max(longest, columns.table[j].size)
        # A model needs no more than single precision, since the next one corrects it.
        cdef float[::1] models = np.empty(entries, np.float32)
        cdef int32_t[::1] rows = np.empty(entries, np.int32)
        cdef double[::1] scratch = np.empty(longest)
        cdef unsigned char[::1] terms = np.empty(chosen.shape[0] * sizeof(Term), np.uint8)
        cdef float* model = &models[0]
        cdef int32_t* curved = &rows[0]
        cdef Term* term
        self.buffers, self.terms = [columns, models, rows, terms], <Term*>&terms[0]
        self.count, self.length = chosen.shape[0], chosen.shape[0] + root.shape[0] + 1
        self.steps, self.way = np.empty((STEPS, self.length)), np.empty(self.length)
        self.order, self.root_weight = np.empty(self.count, np.int64), sqrt(intercept_weight)
        with nogil:
            for j in range(self.count):
                term = self.terms + j
                term.l2 = l2[j]
                fill(
                    term, columns.table[chosen[j]], &root[0], self.root_weight, &scratch[0], model,
                    curved,
                )
                model += term.size
                curved += term.size * (term.rows == curved)

    def start(
        self, const double[::1] coef, const double[::1] gradient, double intercept_slope,
        const double[::1] l1, const double[::1] lower, const double[::1] upper
    ):
        """The gradient is that of the loss term."""
        cdef Py_ssize_t j
        cdef Term* term
        self.coef, self.lower, self.upper = coef, lower, upper
        self.point, self.pull = np.zeros(self.length), intercept_slope * self.root_weight
        self.next_search = SEARCH_COST * self.length
        for j in range(self.count):
            term = self.terms + j
            term.gradient = gradient[j] / term.length - self.pull * term.centre
            term.lower, term.upper = lower[j] * term.length, upper[j] * term.length
            term.l1, term.start = l1[j] / term.length, coef[j] * term.length
            self.point[j] = term.start
        self.searched = self.point.base.copy()

    def solution(self):
        """The coefficients, and the intercept's move."""
        cdef double[::1] coef = np.empty(self.count)
        cdef Py_ssize_t j
        cdef double x
        for j in range(self.count):  # the units' rounding must not move one off its corner
            x = self.point[j]
            coef[j] = self.coef[j] if x == self.terms[j].start else x / self.terms[j].length
            if x <= self.terms[j].lower or coef[j] < self.lower[j]:
                coef[j] = self.lower[j]
            if x >= self.terms[j].upper or coef[j] > self.upper[j]:
                coef[j] = self.upper[j]
        return coef.base, -(self.pull + self.point[self.length - 1]) * self.root_weight

    def sweep(self, const int64_t[::1] order, bint everyone):
        """Of all columns or of the support, in this order. Gives the largest move over its l1."""
        cdef Py_ssize_t j, count = 0
        cdef double largest
        for j in order:
            self.order[count] = j
            count += everyone | (self.point[j] != 0)
        with nogil:
            largest = self.visit(count)
            if self.entries_read >= self.next_search:
                self.search()
                self.next_search = self.entries_read + SEARCH_COST * self.length
        return largest

    cdef double visit(self, Py_ssize_t count) noexcept nogil:
        """So many columns of the order."""
        cdef Py_ssize_t j, k, last = self.length - self.count - 1
        cdef double target, move, largest = 0, gain = 0
        cdef double* x = &self.point[0]
        cdef double* u = x + self.count
        cdef const Term* term
        for k in range(count):
            term = self.terms + self.order[min(k + 4, count - 1)]
            slbfgs_prefetch(term)
            slbfgs_prefetch(&term.size)
            term = self.terms + self.order[min(k + 2, count - 1)]
            slbfgs_prefetch(term.model)
            slbfgs_prefetch(term.rows)
            j = self.order[k]
            term = self.terms + j
            self.entries_read += term.size
            target = x[j] - (
                term.gradient + term.l2 * x[j] - term.centre * u[last]
                + row_dot(term.model, term.rows, term.size, u, True, 0, 0)
            )
            target = copysign(max(fabs(target) - term.l1, 0.0), target) + 0.0
            target = min(max(target, term.lower), term.upper)
            move = target - x[j]
            if move != 0:
                largest, gain = max(largest, fabs(move) / term.l1), gain + move * move / 2
                self.shift(x, j, move)
                x[j] = target
        self.gain += gain
        return largest

    cdef inline void shift(self, double* point, Py_ssize_t j, double move) noexcept nogil:
        """Its margins, as this move of a coefficient does."""
        cdef const Term* term = self.terms + j
        point[self.length - 1] += move * term.centre
        row_add(term.model, term.rows, term.size, move, point + self.count)

    cdef inline double margins_product(self, const double* a, const double* b) noexcept nogil:
        cdef Py_ssize_t last = self.length - 1
        return dot(last - self.count, a + self.count, b + self.count) - a[last] * b[last]

    cdef void search(self) noexcept nogil:
        cdef double* x = &self.point[0]
        cdef double* before = &self.searched[0]
        cdef double* step = &self.steps[self.searches % STEPS, 0]
        cdef double* way = &self.way[0]
        cdef double shares[STEPS]
        cdef double gain, share = 0
        cdef Py_ssize_t j, count = min(self.searches + 1, <Py_ssize_t>STEPS)
        for j in range(self.length):
            step[j] = x[j] - before[j]
        gain = self.best_shares(count, shares)
        if gain > 0:
            add_combination(count, self.length, &self.steps[0, 0], self.length, shares, 0, way)
            share = self.best_stop(gain)
            self.gain += share * share * gain
        if share > 0:
            add_multiple(self.length, share, way, x)
        for j in range(self.length):
            step[j], before[j] = x[j] - before[j], x[j]
        self.searches += 1

    cdef double best_shares(self, Py_ssize_t count, double* shares) noexcept nogil:
        """Of so many steps, which lose their moves of any coefficient that is now in a corner.

        Returns the gain, if none of the others were to meet one.
        """
        cdef double products[STEPS * STEPS]
        cdef double moves[STEPS]
        cdef const double* x = &self.point[0]
        cdef const double* step
        cdef const Term* term
        cdef Py_ssize_t i, j, k
        cdef double slope, gain
        for i in range(STEPS):
            shares[i] = moves[i] = 0
        for i in range(STEPS * STEPS):
            products[i] = 0
        for j in range(self.count):
            term = self.terms + j
            if x[j] == 0 or not term.lower < x[j] < term.upper:
                for i in range(count):
                    if self.steps[i, j] != 0:
                        self.shift(&self.steps[i, 0], j, -self.steps[i, j])
                        self.steps[i, j] = 0
                continue
            slope = term.gradient + term.l2 * x[j] + copysign(term.l1, x[j])
            for i in range(count):
                moves[i] = self.steps[i, j]
            for i in range(STEPS):
                shares[i] -= slope * moves[i]
                for k in range(i + 1):  # a little more than l2 keeps rounding from running away
                    products[k * STEPS + i] += (term.l2 + 1e-10) * moves[k] * moves[i]
        for i in range(count):
            step = &self.steps[i, 0]
            shares[i] -= self.margins_product(step, x)
            for k in range(i + 1):
                products[k * STEPS + i] += self.margins_product(step, &self.steps[k, 0])
            # In a tiny step the margins' rounding would pass for a way down, and then grow.
            products[i * STEPS + i] += 1e-6 * products[i * STEPS + i] + 1e-13 * self.gain + 1e-300
        if not factorise(count, products, STEPS):
            return 0
        solve_upper(count, products, STEPS, True, shares)
        gain = dot(count, shares, shares) / 2
        solve_upper(count, products, STEPS, False, shares)
        return gain

    cdef double best_stop(self, double gain) noexcept nogil:
        """The share of the way up to which the model falls, within the bounds."""
        cdef const double* x = &self.point[0]
        cdef const double* way = &self.way[0]
        cdef const Term* term
        cdef Py_ssize_t j, k, _, crossing = 0
        cdef double slope, low = 0, high = 1, share
        for j in range(self.count):
            term = self.terms + j
            if not term.lower <= x[j] + way[j] <= term.upper:
                high = min(high, ((term.upper if way[j] > 0 else term.lower) - x[j]) / way[j])
            self.order[crossing] = j
            crossing += x[j] * (x[j] + way[j]) < 0
        share = high
        for _ in range(BISECTIONS):
            slope = gain * (share - 1)  # half of it
            for k in range(crossing):
                j = self.order[k]
                slope += self.terms[j].l1 * fabs(way[j]) * (fabs(x[j]) < share * fabs(way[j]))
            low, high = (share, high) if slope <= 0 else (low, share)
            if low == high:
                break
            share = (low + high) / 2
        return low
