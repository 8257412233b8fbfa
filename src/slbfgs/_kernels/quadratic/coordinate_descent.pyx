"""Coordinate descent on a quadratic model whose Hessian is known by its sparse columns."""
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from slbfgs._kernels.blas cimport add_combination, dot, factorise, solve_upper
from slbfgs._kernels.quadratic.sparse_columns cimport Column, SparseColumns

import numpy as np

cdef enum:
    SWEEPS = 5  # between extrapolations

cdef struct Term:  # of one coefficient, in units of its `length`
    double gradient  # at the start, once the intercept has been eliminated
    double l2, l1, lower, upper, start, length
    double centre  # its column's product with the intercept's
    const float* model
    const int32_t* rows
    Py_ssize_t size


cdef class CoordinateDescent:
    """On the `chosen` columns, with the `root` of each row's curvature.

    `intercept_weight` is the reciprocal of the intercept's curvature, or zero. A point holds the
    coefficients, then the change in the rows' scaled margins, and last its sum along the intercept.
    """

    cdef Term* terms
    cdef list buffers  # that they point into
    cdef double[:, ::1] points  # the last sweeps' and the one before them; and a trial
    cdef double* point
    cdef Py_ssize_t count, length
    cdef double root_weight, pull
    cdef const double[::1] coef, lower, upper
    cdef readonly Py_ssize_t entries_read

    def __init__(
        self, SparseColumns columns, const Py_ssize_t[::1] chosen, const double[::1] root,
        const double[::1] l2, double intercept_weight
    ):
        cdef Py_ssize_t j, k, entries = 1
        for j in chosen:
            entries += columns.table[j].size
        # The columns times the roots, at unit length once centred. A model needs no more than
        # single precision, since the next one corrects it.
        cdef float[::1] models = np.empty(entries, np.float32)
        cdef unsigned char[::1] terms = np.empty(chosen.shape[0] * sizeof(Term), np.uint8)
        cdef float* model = &models[0]
        cdef Term* term
        cdef Column column
        cdef double value, first, second, scale
        self.buffers, self.terms = [columns, models, terms], <Term*>&terms[0]
        self.count, self.length = chosen.shape[0], chosen.shape[0] + root.shape[0] + 1
        self.points, self.root_weight = np.empty((SWEEPS + 2, self.length)), sqrt(intercept_weight)
        with nogil:
            for j in range(self.count):
                term, column, first, second = self.terms + j, columns.table[chosen[j]], 0, 0
                for k in range(column.size):
                    value = column.values[k] * root[column.rows[k]]
                    first += value * root[column.rows[k]]
                    second += value * value
                value = max(second - first * first * intercept_weight, 1e-6 * second) + l2[j]
                term.length = sqrt(value) if value > 0 else 1
                scale = 1 / term.length
                term.centre, term.l2 = first * scale * self.root_weight, l2[j] * scale * scale
                term.model, term.rows, term.size = model, column.rows, column.size
                for k in range(column.size):
                    model[k] = <float>(column.values[k] * root[column.rows[k]] * scale)
                model += column.size

    def start(
        self, const double[::1] coef, const double[::1] gradient, double intercept_slope,
        const double[::1] l1, const double[::1] lower, const double[::1] upper
    ):
        """The gradient is that of the loss term."""
        cdef Py_ssize_t j
        cdef Term* term
        self.coef, self.lower, self.upper = coef, lower, upper
        self.point, self.pull = &self.points[SWEEPS, 0], intercept_slope * self.root_weight
        self.points[SWEEPS, :] = 0
        for j in range(self.count):
            term = self.terms + j
            term.gradient = gradient[j] / term.length - self.pull * term.centre
            term.lower, term.upper = lower[j] * term.length, upper[j] * term.length
            term.l1, term.start = l1[j] / term.length, coef[j] * term.length
            self.point[j] = term.start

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

    def descend(self, double accuracy):
        """A sweep of all, some of the support alone, and Anderson's extrapolation.

        True if the first moved none by more than this share of its l1.
        """
        cdef Py_ssize_t k
        cdef bint done
        with nogil:
            done = self.sweep(True) <= accuracy
            for k in range(0 if done else SWEEPS):
                memcpy(&self.points[k, 0], self.point, self.length * sizeof(double))
                if self.sweep(False) <= accuracy:
                    break
                if k == SWEEPS - 1:
                    self.extrapolate()
        return done

    cdef double sweep(self, bint everyone) noexcept nogil:
        """Returns the largest move over its l1."""
        cdef Py_ssize_t j, k, last = self.length - self.count - 1
        cdef double a, b, c, d, target, move, largest = 0
        cdef double* x = self.point
        cdef double* u = x + self.count
        cdef Term term
        for j in range(self.count):
            if x[j] == 0 and not everyone:
                continue
            term, a, b, c, d = self.terms[j], 0, 0, 0, 0
            self.entries_read += term.size
            for k in range(0, term.size - 3, 4):
                a += term.model[k] * u[term.rows[k]]
                b += term.model[k + 1] * u[term.rows[k + 1]]
                c += term.model[k + 2] * u[term.rows[k + 2]]
                d += term.model[k + 3] * u[term.rows[k + 3]]
            for k in range(term.size & ~3, term.size):
                a += term.model[k] * u[term.rows[k]]
            target = x[j] - (
                term.gradient + term.l2 * x[j] + (a + b) + (c + d) - term.centre * u[last]
            )
            target = copysign(max(fabs(target) - term.l1, 0.0), target) + 0.0
            target = min(max(target, term.lower), term.upper)
            move = target - x[j]
            if move != 0:
                x[j] = target
                largest = max(largest, fabs(move) / term.l1)
                u[last] += move * term.centre
                for k in range(term.size):
                    u[term.rows[k]] += move * term.model[k]
        return largest

    cdef void extrapolate(self) noexcept nogil:
        """Go to the mixture of the last points whose steps cancel best, if it is lower."""
        cdef double products[SWEEPS * SWEEPS]
        cdef double shares[SWEEPS]
        cdef double steps[SWEEPS]
        cdef double total = 0
        cdef double* trial = &self.points[SWEEPS + 1, 0]
        cdef Py_ssize_t i, j, k
        for i in range(SWEEPS * SWEEPS):
            products[i] = 0
        for j in range(self.count):
            for i in range(SWEEPS):
                steps[i] = self.points[i + 1, j] - self.points[i, j]
                for k in range(i + 1):
                    products[k * SWEEPS + i] += steps[k] * steps[i]
        for i in range(SWEEPS):
            products[i * SWEEPS + i] *= 1 + 1e-13
            shares[i] = 1
        if not factorise(SWEEPS, products, SWEEPS):
            return
        solve_upper(SWEEPS, products, SWEEPS, True, shares)
        solve_upper(SWEEPS, products, SWEEPS, False, shares)
        for i in range(SWEEPS):
            total += shares[i]
        for i in range(SWEEPS):
            shares[i] /= total
        add_combination(SWEEPS, self.length, &self.points[1, 0], self.length, shares, 0, trial)
        if self.value(trial) < self.value(self.point):
            memcpy(self.point, trial, self.length * sizeof(double))

    cdef double value(self, const double* x) noexcept nogil:
        """Of the model, less that at the start; infinite beyond a bound."""
        cdef const double* u = x + self.count
        cdef Py_ssize_t j, last = self.length - self.count - 1
        cdef double total = (dot(last, u, u) - u[last] * u[last]) / 2
        cdef const Term* term
        for j in range(self.count):
            term = self.terms + j
            if not term.lower <= x[j] <= term.upper:
                return INFINITY
            total += (term.gradient + term.l2 * (x[j] + term.start) / 2) * (x[j] - term.start)
            total += term.l1 * (fabs(x[j]) - fabs(term.start))
        return total
