"""Cholesky's factorisation in the order of an `Elimination`: sparse steps, then a dense core."""
from libc.math cimport sqrt
from libc.stdint cimport int32_t
from libc.string cimport memset

from slbfgs._kernels.blas cimport factorise, solve_upper, subtract_column_gram
from slbfgs._kernels.elimination.ordering cimport BEFORE, DENSE_SHARE, ENTRY, STEP, Elimination
from slbfgs._kernels.elimination.sparse_lines cimport spend
from slbfgs._kernels.lbfgs.operators cimport Operator
from slbfgs._kernels.rows.csr_row cimport row_add, row_dot

import numpy as np

from slbfgs._kernels.rows.rows import mirrored

cdef enum:
    PANEL = 128  # dense rows that update the core together


cdef class SparseCholesky(Operator):
    """The inverse of a matrix that is first scaled to a unit diagonal, and shifted.

    A parameter whose `scale` is zero gets zero.
    """

    cdef Elimination plan
    cdef const double[::1] scale
    cdef const Py_ssize_t[::1] core
    cdef double[::1] values, inverse_pivots, on_core
    cdef double[:, ::1] upper  # the core's factor
    cdef Py_ssize_t work

    def __init__(self, Elimination plan, const double[::1] scale):
        super().__init__(scale.shape[0])
        self.plan, self.scale, self.core = plan, scale, plan.core
        self.values, self.inverse_pivots = np.empty(plan.entries + 1), np.empty(plan.steps)
        self.on_core = np.empty(len(plan.core) + 1)

    def factorise(self, const double[::1] rare, const double[:, :] corner, const double[::1] shift):
        """Whether it is positive definite. `rare` has the entries of the plan's pattern, and
        `corner` those of the frequent columns. Neither diagonal is read."""
        cdef double[::1] sums = np.zeros(self.size)
        cdef Py_ssize_t step, size = self.core.shape[0]
        cdef bint definite = True
        with nogil:
            for step in range(self.plan.steps):
                definite = self.take_step(step, &rare[0], &shift[0], &sums[0])
                if not definite:
                    break
        if not definite or size == 0:
            return definite
        self.upper = np.zeros((size, size))
        self.update_core()
        self.add_to_core(rare, corner, shift)
        mirrored(self.upper)
        with nogil:
            definite = factorise(size, &self.upper[0, 0], size)
        return definite

    cdef int take_step(
        self, Py_ssize_t step, const double* rare, const double* shift, double* sums
    ) except -1 nogil:
        """`sums` is zero before and after, but for columns that are gone and so never read."""
        cdef const int32_t* places = &self.plan.places[0]
        cdef double* values = &self.values[0]
        cdef Py_ssize_t k, other, start, count, j = self.plan.order[step]
        cdef Py_ssize_t link = self.plan.last_link[j]
        cdef double pivot
        for k in range(self.plan.gram.starts[j] + 1, self.plan.gram.starts[j + 1]):
            other = self.plan.gram.places[k]
            sums[other] = rare[k] * self.scale[j] * self.scale[other]
        sums[j] = 1 + shift[j]
        while link >= 0:
            start = self.plan.starts[self.plan.links[link, STEP]]
            count = self.plan.starts[self.plan.links[link, STEP] + 1] - start
            k, link = self.plan.links[link, ENTRY], self.plan.links[link, BEFORE]
            row_add(<const double*>values + start, places + start, count, -values[k], sums)
            spend(&self.work, count)
        if not sums[j] > 0:
            return False
        pivot = self.inverse_pivots[step] = 1 / sqrt(sums[j])
        for k in range(self.plan.starts[step], self.plan.starts[step + 1]):
            values[k], sums[places[k]] = sums[places[k]] * pivot, 0
        return True

    cdef update_core(self):
        """By the steps' outer products. A pair's entry goes to either side of the diagonal."""
        cdef Py_ssize_t step, k, count, rows = 0, size = self.core.shape[0]
        cdef double[:, ::1] panel = np.empty((PANEL, size))
        cdef double[::1] values = np.empty(size + 1)
        cdef int32_t[::1] places = np.empty(size + 1, np.int32)
        with nogil:
            for step in range(self.plan.steps):
                count = 0
                for k in range(self.plan.starts[step], self.plan.starts[step + 1]):
                    places[count] = self.plan.core_place[self.plan.places[k]]
                    values[count] = self.values[k]
                    count += places[count] >= 0
                spend(&self.work, count * count)
                if count * DENSE_SHARE <= size:
                    for k in range(count):
                        row_add(
                            <const double*>&values[0], <const int32_t*>&places[0], k + 1,
                            -values[k], &self.upper[places[k], 0],
                        )
                    continue
                memset(&panel[rows, 0], 0, size * sizeof(double))
                for k in range(count):
                    panel[rows, places[k]] = values[k]
                rows += 1
                if rows == PANEL:
                    subtract_column_gram(rows, size, &panel[0, 0], &self.upper[0, 0])
                    rows = 0
            subtract_column_gram(rows, size, &panel[0, 0], &self.upper[0, 0])

    cdef add_to_core(
        self, const double[::1] rare, const double[:, :] corner, const double[::1] shift
    ):
        """Its own entries, each pair's once."""
        cdef Py_ssize_t[::1] frequent = np.flatnonzero(self.plan.is_rare == np.uint8(0))
        cdef Py_ssize_t a, b, j, k, other
        with nogil:
            for a in range(self.core.shape[0]):
                j = self.core[a]
                self.upper[a, a] += 1 + shift[j]
                for k in range(self.plan.gram.starts[j], self.plan.gram.starts[j + 1]):
                    other = self.plan.gram.places[k]
                    b = self.plan.core_place[other]
                    if b > a or (b >= 0 and not self.plan.is_rare[other]):
                        self.upper[a, b] += rare[k] * self.scale[j] * self.scale[other]
            for j in range(frequent.shape[0]):
                a = self.plan.core_place[frequent[j]]
                for k in range(j):
                    self.upper[a, self.plan.core_place[frequent[k]]] += (
                        corner[j, k] * self.scale[frequent[j]] * self.scale[frequent[k]]
                    )

    cdef int apply(self, double* vector) except -1 nogil:
        cdef const int32_t* places = &self.plan.places[0]
        cdef const double* values = &self.values[0]
        cdef Py_ssize_t j, step, start, count, size = self.core.shape[0]
        cdef double total
        for j in range(self.size):
            vector[j] *= self.scale[j]
        for step in range(self.plan.steps):
            j, start = self.plan.order[step], self.plan.starts[step]
            count = self.plan.starts[step + 1] - start
            vector[j] *= self.inverse_pivots[step]
            row_add(values + start, places + start, count, -vector[j], vector)
        if size:
            for j in range(size):
                self.on_core[j] = vector[self.core[j]]
            solve_upper(size, &self.upper[0, 0], size, True, &self.on_core[0])
            solve_upper(size, &self.upper[0, 0], size, False, &self.on_core[0])
            for j in range(size):
                vector[self.core[j]] = self.on_core[j]
        for step in range(self.plan.steps - 1, -1, -1):
            j, start = self.plan.order[step], self.plan.starts[step]
            count = self.plan.starts[step + 1] - start
            total = row_dot(values + start, places + start, count, vector, False, 0, 0)
            vector[j] = (vector[j] - total) * self.inverse_pivots[step]
        for j in range(self.size):
            vector[j] *= self.scale[j]
        return 0
