"""Coordinate descent on a quadratic model whose Hessian is known by its sparse columns."""
from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from slbfgs._kernels.kernel cimport Share, parts_for, pointer, run_parts
from slbfgs._kernels.rows.csr_row cimport row_add, row_dot

import numpy as np


cdef tuple parts_of(matrix):
    if not matrix.nnz:  # an empty buffer has no first element to point at
        return np.zeros(1), np.zeros(1, np.int32), matrix.indptr.astype(np.int64)
    return matrix.data, matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int64)


cdef struct Job:
    const double* given
    double* out
    Py_ssize_t width  # of each thread's own sums
    double* spare
    const Py_ssize_t* some
    const Py_ssize_t* chosen
    Py_ssize_t count, n_chosen
    const double* values
    const int32_t* rows
    const int64_t* starts
    const double* row_values
    const int32_t* row_columns
    const int64_t* row_starts


cdef Job new_job(const double[::1] given, double* out, Py_ssize_t width):
    return Job(
        pointer(given), out, width, NULL, NULL, NULL, 0, 0, NULL, NULL, NULL, NULL, NULL, NULL
    )


cdef void share_products(void* shared, int part, int parts) noexcept nogil:
    cdef Job job = (<Job*>shared)[0]
    cdef double* sums = job.spare + part * (job.width + 8)
    cdef Py_ssize_t i, k, row, start, j = part
    while j < job.count:
        memset(sums, 0, job.width * sizeof(double))
        for k in range(job.starts[job.some[j]], job.starts[job.some[j] + 1]):
            row = job.rows[k]
            start = job.row_starts[row]
            row_add(job.row_values + start, job.row_columns + start,
                    job.row_starts[row + 1] - start, NULL, job.values[k] * job.given[row], sums)
        for i in range(job.n_chosen):
            job.out[j * job.n_chosen + i] = sums[job.chosen[i]]
        j += parts


cdef void share_margins(void* shared, int part, int parts) noexcept nogil:
    cdef Job job = (<Job*>shared)[0]
    cdef Py_ssize_t start, j = part
    while j < job.count:
        start = job.starts[job.some[j]]
        if job.given[j] != 0:
            row_add(job.values + start, job.rows + start, job.starts[job.some[j] + 1] - start,
                    NULL, job.given[j], job.spare + part * (job.width + 8))
        j += parts


cdef void share_gradient(void* shared, int part, int parts) noexcept nogil:
    cdef Job job = (<Job*>shared)[0]
    cdef Py_ssize_t start, j = part
    while j < job.count:
        start = job.starts[job.some[j]]
        job.out[j] = row_dot(job.values + start, job.rows + start,
                             job.starts[job.some[j] + 1] - start, NULL, job.given, True, 0, 0)
        j += parts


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
    cdef int n_threads

    def __init__(self, by_columns, by_rows, int n_threads=1):
        """One matrix, in SciPy's two compressed forms."""
        self.values, self.rows, self.starts = parts_of(by_columns)
        self.row_values, self.row_columns, self.row_starts = parts_of(by_rows)
        self.model, self.n_threads = np.empty(len(self.values), np.float32), n_threads

    cdef share_out(self, Share share, const Py_ssize_t[::1] some, Job job, double cost):
        """Threads take the columns in turn, which shares out the long ones. Returns their sums."""
        cdef Py_ssize_t j
        cdef double entries = 0
        for j in some:
            entries += self.starts[j + 1] - self.starts[j]
        cdef int parts = parts_for(entries * cost, self.n_threads)
        cdef double[:, ::1] spare = np.zeros((parts, job.width + 8))
        job.values, job.rows, job.starts = &self.values[0], &self.rows[0], &self.starts[0]
        job.some, job.count, job.spare = &some[0] if len(some) else NULL, len(some), &spare[0, 0]
        with nogil:
            run_parts(share, &job, parts)
        return spare.base[:, :job.width]

    def products(
        self, const Py_ssize_t[::1] some, const Py_ssize_t[::1] chosen, const double[::1] weight
    ):
        """The weighted products of `some` columns with the chosen ones."""
        cdef double[:, ::1] out = np.empty((some.shape[0], chosen.shape[0]))
        cdef Job job = new_job(weight, &out[0, 0], self.starts.shape[0])
        job.chosen, job.n_chosen = &chosen[0], chosen.shape[0]
        job.row_values, job.row_columns = &self.row_values[0], &self.row_columns[0]
        job.row_starts = &self.row_starts[0]
        self.share_out(share_products, some, job, len(self.values) / len(self.row_starts))
        return out.base

    def margins(self, const Py_ssize_t[::1] chosen, const double[::1] coef):
        cdef Job job = new_job(coef, NULL, self.row_starts.shape[0] - 1)
        return self.share_out(share_margins, chosen, job, 0.5).sum(axis=0)

    def gradient(self, const Py_ssize_t[::1] chosen, const double[::1] slope):
        cdef double[::1] out = np.empty(chosen.shape[0] + 1)
        self.share_out(share_gradient, chosen, new_job(slope, &out[0], 0), 0.5)
        return out.base[:chosen.shape[0]]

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
