"""Coordinate descent on a quadratic model whose Hessian is known by its sparse columns."""
from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int32_t

from slbfgs._kernels.quadratic.sparse_columns cimport Column, SparseColumns

import numpy as np


cdef class CoordinateDescent:
    """On the `chosen` columns, with the `root` of each row's curvature.

    `intercept_weight` is the reciprocal of the intercept's curvature, or zero. `length` has the
    roots of the Hessian's diagonal, once the intercept has been eliminated, and `centre` the model
    columns' products with the intercept's.
    """

    cdef SparseColumns columns
    cdef const Py_ssize_t[::1] chosen, starts
    # The chosen columns times the roots, at unit length once centred.
    # A model needs no more than single precision, since the next one corrects it.
    cdef float[::1] model
    cdef readonly object length, centre

    def __init__(
        self, SparseColumns columns, const Py_ssize_t[::1] chosen, const double[::1] root,
        const double[::1] l2, double intercept_weight
    ):
        cdef Py_ssize_t j, k
        cdef Column column
        cdef double value, first, second, scale
        cdef double[::1] length = np.empty(chosen.shape[0]), centre = np.empty(chosen.shape[0])
        self.columns, self.chosen = columns, chosen
        self.starts = np.append(0, columns.sizes[chosen].cumsum())
        self.model = np.empty(self.starts[chosen.shape[0]] + 1, np.float32)
        cdef float* model = &self.model[0]
        with nogil:
            for j in range(chosen.shape[0]):
                column, first, second = columns.table[chosen[j]], 0, 0
                for k in range(column.size):
                    value = column.values[k] * root[column.rows[k]]
                    first += value * root[column.rows[k]]
                    second += value * value
                value = max(second - first * first * intercept_weight, 1e-6 * second) + l2[j]
                length[j] = sqrt(value) if value > 0 else 1
                scale = 1 / length[j]
                centre[j] = first * scale * sqrt(intercept_weight)
                for k in range(column.size):
                    model[k] = <float>(column.values[k] * root[column.rows[k]] * scale)
                model += column.size
        self.length, self.centre = length.base, centre.base

    def sweep(
        self, const Py_ssize_t[::1] turns, const double[:, ::1] terms, double[::1] x,
        double[::1] moved
    ):
        """Update x in these turns, and return the largest move over `l1`, and the entries read.

        Everything is in units of `length`. A row of `terms` holds a coefficient's gradient at
        x = 0 but for the rows' share, l2, l1 and its bounds. `moved` has the change in the
        rows' scaled margins, and last its sum along the intercept.
        """
        cdef Py_ssize_t turn, j, k, size, last = moved.shape[0] - 1, entries = 0
        cdef double a, b, c, d, target, move, largest = 0
        cdef const double[::1] centre = self.centre
        cdef const float* model
        cdef const int32_t* rows
        cdef double* u = &moved[0]
        with nogil:
            for turn in range(turns.shape[0]):
                j = turns[turn]
                model, size = &self.model[self.starts[j]], self.starts[j + 1] - self.starts[j]
                rows = self.columns.table[self.chosen[j]].rows
                entries += size
                a = b = c = d = 0
                for k in range(0, size - 3, 4):
                    a += model[k] * u[rows[k]]
                    b += model[k + 1] * u[rows[k + 1]]
                    c += model[k + 2] * u[rows[k + 2]]
                    d += model[k + 3] * u[rows[k + 3]]
                for k in range(size & ~3, size):
                    a += model[k] * u[rows[k]]
                target = x[j] - (
                    terms[j, 0] + terms[j, 1] * x[j] + (a + b) + (c + d) - centre[j] * u[last]
                )
                target = copysign(max(fabs(target) - terms[j, 2], 0.0), target) + 0.0
                target = min(max(target, terms[j, 3]), terms[j, 4])
                move = target - x[j]
                if move != 0:
                    x[j] = target
                    largest = max(largest, fabs(move) / terms[j, 2])
                    u[last] += move * centre[j]
                    for k in range(size):
                        u[rows[k]] += move * model[k]
        return largest, entries
