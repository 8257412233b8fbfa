"""Coordinate descent on a quadratic model whose Hessian is known by its sparse columns."""
from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int32_t, int64_t

import numpy as np


cdef tuple parts_of(matrix):
    if not matrix.nnz:  # an empty buffer has no first element to point at
        return np.zeros(1), np.zeros(1, np.int32), matrix.indptr.astype(np.int64)
    return matrix.data, matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int64)


cdef class SparseColumns:
    """Columns in compressed form, of which the methods use those that are `chosen`."""

    cdef const double[::1] values
    cdef const int32_t[::1] rows
    cdef const int64_t[::1] starts
    # The chosen columns times the roots of the rows' curvatures, at unit length once centred.
    # A model needs no more than single precision, since the next one corrects it.
    cdef float[::1] model
    cdef readonly object length, centre
    cdef const double[::1] row_values
    cdef const int32_t[::1] row_columns
    cdef const int64_t[::1] row_starts

    def __init__(self, by_columns, by_rows):
        """One matrix, in SciPy's two compressed forms."""
        self.values, self.rows, self.starts = parts_of(by_columns)
        self.row_values, self.row_columns, self.row_starts = parts_of(by_rows)
        self.model = np.empty(len(self.values), np.float32)

    def products(
        self, const Py_ssize_t[::1] some, const Py_ssize_t[::1] chosen, const double[::1] weight
    ):
        """The weighted products of `some` columns with the chosen ones."""
        cdef Py_ssize_t i, j, k, row
        cdef double factor
        cdef double[:, ::1] out = np.empty((some.shape[0], chosen.shape[0]))
        cdef double[::1] sums = np.empty(self.starts.shape[0])
        cdef const double* values = &self.row_values[0]
        cdef const int32_t* columns = &self.row_columns[0]
        with nogil:
            for j in range(some.shape[0]):
                sums[:] = 0
                for k in range(self.starts[some[j]], self.starts[some[j] + 1]):
                    row = self.rows[k]
                    factor = self.values[k] * weight[row]
                    for i in range(self.row_starts[row], self.row_starts[row + 1]):
                        sums[columns[i]] += factor * values[i]
                for i in range(chosen.shape[0]):
                    out[j, i] = sums[chosen[i]]
        return out.base

    def add_margins(self, const Py_ssize_t[::1] chosen, const double[::1] coef, double[::1] out):
        cdef Py_ssize_t j, k
        with nogil:
            for j in range(chosen.shape[0]):
                if coef[j] != 0:
                    for k in range(self.starts[chosen[j]], self.starts[chosen[j] + 1]):
                        out[self.rows[k]] += coef[j] * self.values[k]

    def gradient(self, const Py_ssize_t[::1] chosen, const double[::1] slope):
        cdef Py_ssize_t j, k
        cdef double total
        cdef double[::1] out = np.empty(chosen.shape[0])
        with nogil:
            for j in range(chosen.shape[0]):
                total = 0
                for k in range(self.starts[chosen[j]], self.starts[chosen[j] + 1]):
                    total += slope[self.rows[k]] * self.values[k]
                out[j] = total
        return out.base

    def set_model(
        self, const Py_ssize_t[::1] chosen, const double[::1] root, const double[::1] l2,
        double intercept_weight
    ):
        """`intercept_weight` is the reciprocal of the intercept's curvature, or zero.

        Afterwards `length` has the roots of the Hessian's diagonal, once the intercept has been
        eliminated, and `centre` the model columns' products with the intercept's.
        """
        cdef Py_ssize_t j, k
        cdef double value, first, second, scale
        cdef double[::1] length = np.empty(chosen.shape[0]), centre = np.empty(chosen.shape[0])
        with nogil:
            for j in range(chosen.shape[0]):
                first = second = 0
                for k in range(self.starts[chosen[j]], self.starts[chosen[j] + 1]):
                    value = self.values[k] * root[self.rows[k]]
                    first += value * root[self.rows[k]]
                    second += value * value
                value = max(second - first * first * intercept_weight, 1e-6 * second) + l2[j]
                length[j] = sqrt(value) if value > 0 else 1
                scale = 1 / length[j]
                centre[j] = first * scale * sqrt(intercept_weight)
                for k in range(self.starts[chosen[j]], self.starts[chosen[j] + 1]):
                    self.model[k] = <float>(self.values[k] * root[self.rows[k]] * scale)
        self.length, self.centre = length.base, centre.base

    def sweep(
        self, const Py_ssize_t[::1] chosen, const Py_ssize_t[::1] turns,
        const double[:, ::1] terms, double[::1] x, double[::1] moved
    ):
        """Update x in these turns, and return the largest move over `l1`, and the entries read.

        Everything is in units of `length`. A row of `terms` holds a coefficient's gradient at
        x = 0 but for the rows' share, l2, l1 and its bounds. `moved` has the change in the
        rows' scaled margins, and last its sum along the intercept.
        """
        cdef Py_ssize_t turn, j, k, start, stop, last = moved.shape[0] - 1, entries = 0
        cdef double a, b, c, d, target, move, largest = 0
        cdef const double[::1] centre = self.centre
        cdef const float* model = &self.model[0]
        cdef const int32_t* rows = &self.rows[0]
        cdef double* u = &moved[0]
        with nogil:
            for turn in range(turns.shape[0]):
                j = turns[turn]
                start, stop = self.starts[chosen[j]], self.starts[chosen[j] + 1]
                entries += stop - start
                a = b = c = d = 0
                for k in range(start, stop - 3, 4):
                    a += model[k] * u[rows[k]]
                    b += model[k + 1] * u[rows[k + 1]]
                    c += model[k + 2] * u[rows[k + 2]]
                    d += model[k + 3] * u[rows[k + 3]]
                for k in range(stop - (stop - start) % 4, stop):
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
                    for k in range(start, stop):
                        u[rows[k]] += move * model[k]
        return largest, entries
