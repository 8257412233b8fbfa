"""Passes and batch estimates for matrix completion."""
from libc.math cimport sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from slbfgs._kernels.kernel cimport Batch, Pull, ThreadedKernel, as_batch, parts_for, run_parts
from slbfgs._kernels.vectors cimport DenseBlock, Simd, slbfgs_simd

import numpy as np

cdef const Simd* simd = slbfgs_simd()

cdef enum:
    RUN = 128

cdef enum Operation:
    GRADIENT, HESSIAN, NEIGHBOURS

cdef struct Task:
    Operation operation
    Batch batch
    const double* x
    const double* v        # the vector of a Hessian product, or the anchor of a gradient
    Py_ssize_t width       # of a node's entries in x and in the sums
    const double* weights  # for NEIGHBOURS: one a rating, or NULL for ones

# Neighbouring ratings in one row of the matrix. Rows and columns are both "nodes", rows first.
cdef struct Run:
    Py_ssize_t node, count
    Py_ssize_t others[RUN]
    double values[RUN]
    double factors[RUN]


cdef inline DenseBlock nodes(
    const Run* run, const double* table, Py_ssize_t stride, Py_ssize_t width, const void** rows
) noexcept nogil:
    """The run's columns, as rows of a table."""
    cdef Py_ssize_t k
    for k in range(run.count):
        rows[k] = table + run.others[k] * stride
    return DenseBlock(rows, run.count, 0, width, NULL, False, NULL, 0)


cdef class CompletionKernel(ThreadedKernel):
    """x holds each node's factors, then its bias if there are biases. Ratings are sorted by row."""

    cdef const int32_t[::1] rows, columns
    cdef const double[::1] ratings, l2, anchor
    cdef Py_ssize_t n_rows, n_ratings, rank, width
    cdef double mean, unit
    cdef bint gauss_newton

    def __init__(
        self, rows, columns, ratings, Py_ssize_t n_rows, Py_ssize_t rank, bint biases, double mean,
        double unit, l2, int n_threads
    ):
        """The kernel fits (ratings - mean) / unit."""
        super().__init__(len(l2), n_threads)
        self.rows, self.columns, self.ratings, self.l2 = rows, columns, ratings, l2
        self.n_rows, self.n_ratings = n_rows, len(ratings)
        self.rank, self.width = rank, rank + biases
        self.mean, self.unit = mean, unit
        self.set_anchor(None, False)

    def set_anchor(self, x, bint gauss_newton):
        """`gauss_newton` leaves the residuals out of Hessian products, so they are semidefinite."""
        self.anchor = x
        self.gauss_newton = gauss_newton

    cdef Py_ssize_t read_run(
        self, const Task* task, Py_ssize_t start, Py_ssize_t stop, Run* run
    ) noexcept nogil:
        cdef const Batch* batch = &task.batch
        cdef Py_ssize_t i, k = 0
        cdef double share = 1.0 / self.n_ratings, scale = 1 / self.unit
        run.node = self.rows[start if batch.rows == NULL else batch.rows[start]]
        stop = min(stop, start + RUN)
        while start + k < stop:
            i = start + k if batch.rows == NULL else batch.rows[start + k]
            if self.rows[i] != run.node:
                break
            run.others[k] = self.n_rows + self.columns[i]
            run.values[k] = (self.ratings[i] - self.mean) * scale
            run.factors[k] = share * (
                batch.factor if batch.factors == NULL else batch.factors[start + k]
            )
            k += 1
        run.count = k
        return k

    cdef inline void products(
        self, const Run* run, const double* own, const double* other, double* out
    ) noexcept nogil:
        """The row's factors in `own` times its columns' factors in `other`."""
        cdef const void* rows[RUN]
        cdef DenseBlock block = nodes(run, other, self.width, self.rank, rows)
        simd.dots(&block, own + run.node * self.width, out)

    cdef inline void add_biases(self, const Run* run, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t k
        cdef const double* biases = x + self.rank
        for k in range(run.count if self.width > self.rank else 0):
            out[k] += biases[run.node * self.width] + biases[run.others[k] * self.width]

    cdef inline double residuals(
        self, const Run* run, const double* x, double sign, double* out
    ) noexcept nogil:
        """Each times its factor and `sign`. Returns the run's loss."""
        cdef Py_ssize_t k
        cdef double residual, value = 0
        self.products(run, x, x, out)
        self.add_biases(run, x, out)
        for k in range(run.count):
            residual = out[k] - run.values[k]
            out[k] = sign * run.factors[k] * residual
            value += out[k] * residual
        return value / 2

    cdef inline void exchange(
        self, const Run* run, const double* table, Py_ssize_t stride, Py_ssize_t width,
        const double* weights, double* sums
    ) noexcept nogil:
        """Each end of a rating gains the other end's entries of `table`, times a weight."""
        cdef const void* rows[RUN]
        cdef DenseBlock block = nodes(run, table, stride, width, rows)
        simd.combine(&block, weights, sums + run.node * stride)
        block = nodes(run, sums, stride, width, rows)
        simd.spread(&block, weights, table + run.node * stride)

    cdef inline void pull_back(
        self, const Run* run, const double* x, const double* slopes, double* sums
    ) noexcept nogil:
        """Add the gradient of the run's predictions, each times its slope."""
        cdef Py_ssize_t k
        self.exchange(run, x, self.width, self.rank, slopes, sums)
        for k in range(run.count if self.width > self.rank else 0):
            sums[run.node * self.width + self.rank] += slopes[k]
            sums[run.others[k] * self.width + self.rank] += slopes[k]

    cdef void hessian_run(self, const Run* run, const Task* task, double* sums) noexcept nogil:
        cdef double slopes[RUN]
        cdef double more[RUN]
        cdef Py_ssize_t k
        self.products(run, task.v, task.x, slopes)
        self.products(run, task.x, task.v, more)
        self.add_biases(run, task.v, slopes)
        for k in range(run.count):
            slopes[k] = run.factors[k] * (slopes[k] + more[k])
        self.pull_back(run, task.x, slopes, sums)
        if not self.gauss_newton:
            self.residuals(run, task.x, 1, slopes)
            self.exchange(run, task.v, self.width, self.rank, slopes, sums)

    cdef double work(
        self, const void* job, Py_ssize_t start, Py_ssize_t stop, int part, double* sums
    ) noexcept nogil:
        cdef const Task* task = <const Task*>job
        cdef Run run
        cdef double slopes[RUN]
        cdef double term, previous, value = 0, lost = 0
        while start < stop:
            self.read_run(task, start, stop, &run)
            if task.operation == HESSIAN:
                self.hessian_run(&run, task, sums)
            elif task.operation == NEIGHBOURS:
                if task.weights != NULL:
                    memcpy(run.factors, task.weights + start, run.count * sizeof(double))
                self.exchange(&run, task.x, task.width, task.width, run.factors, sums)
            else:
                term, previous = self.residuals(&run, task.x, 1, slopes), value
                value += term
                lost += term - (value - previous)
                self.pull_back(&run, task.x, slopes, sums)
                if task.v != NULL:
                    self.residuals(&run, task.v, -1, slopes)
                    self.pull_back(&run, task.v, slopes, sums)
            start += run.count
        return value + lost if lost == lost else value

    cdef int gradient(
        self, Batch batch, const double* x, const double* known, double* out
    ) except -1 nogil:
        cdef const double* anchor = NULL if self.anchor is None else &self.anchor[0]
        cdef Task task = Task(GRADIENT, batch, x, anchor, self.width, NULL)
        cdef Pull pull = Pull(&self.l2[0], x, anchor, known)
        return self.run(&task, batch.count, 2 * self.width + 10, out, self.n_params, NULL, &pull)

    cdef int hessian_product(
        self, Batch batch, const double* x, const double* v, double* out
    ) except -1 nogil:
        cdef Task task = Task(HESSIAN, batch, x, v, self.width, NULL)
        cdef Pull pull = Pull(&self.l2[0], v, NULL, NULL)
        return self.run(&task, batch.count, 4 * self.width + 10, out, self.n_params, NULL, &pull)

    def full_pass(self, const double[::1] x):
        """The mean loss, and the gradient with the penalty's."""
        cdef Batch batch = as_batch(None, None, self.n_ratings)
        cdef Task task = Task(GRADIENT, batch, &x[0], NULL, self.width, NULL)
        cdef double[::1] out = np.empty(self.n_params)
        cdef double value
        cdef Pull pull = Pull(&self.l2[0], &x[0], NULL, NULL)
        with nogil:
            self.run(&task, batch.count, 2 * self.width + 10, &out[0], self.n_params, &value, &pull)
        return value, out.base

    def neighbour_sums(self, const double[:, ::1] table, const double[::1] weights=None):
        """For each node, the sum of its neighbours' rows of `table`; weights default to 1 / N."""
        cdef Batch batch = as_batch(None, None, self.n_ratings)
        cdef const double* given = NULL if weights is None else &weights[0]
        cdef Task task = Task(NEIGHBOURS, batch, &table[0, 0], NULL, table.shape[1], given)
        cdef double[:, ::1] out = np.empty((table.shape[0], table.shape[1]))
        with nogil:
            self.run(&task, batch.count, task.width + 10, &out[0, 0],
                     out.shape[0] * out.shape[1], NULL)
        return out.base


def inverse_factors(const double[:, ::1] packed, const double[::1] ridge, Py_ssize_t width,
                    int n_threads):
    """For each packed lower triangle plus its ridge, the inverse of its Cholesky factor."""
    cdef double[:, :, ::1] out = np.zeros((packed.shape[0], width, width))
    cdef Blocks job = Blocks(&packed[0, 0], &ridge[0], packed.shape[0], width, &out[0, 0, 0])
    with nogil:
        run_parts(share_blocks, &job, parts_for(job.count * width ** 3 / 3.0, n_threads))
    return out.base


cdef struct Blocks:
    const double* packed
    const double* ridge
    Py_ssize_t count, width
    double* out


cdef void share_blocks(void* given, int part, int parts) noexcept nogil:
    cdef Blocks job = (<Blocks*>given)[0]
    cdef Py_ssize_t node, size = job.width * job.width
    for node in range(job.count * part // parts, job.count * (part + 1) // parts):
        invert_block(job.packed + node * (size + job.width) // 2, job.ridge[node], job.width,
                     job.out + node * size)


cdef void invert_block(
    const double* packed, double ridge, Py_ssize_t width, double* out
) noexcept nogil:
    """Row i of the factor is found, then turned into row i of the inverse. Flat pivots give 0."""
    cdef Py_ssize_t i, j, k
    cdef double total, pivot
    cdef double* line
    for i in range(width):
        line = out + i * width
        pivot = packed[i] + ridge
        for j in range(i):
            total = 0
            for k in range(j + 1):
                total += out[j * width + k] * packed[k]
            line[j] = total
            pivot -= total * total
        line[i] = 1 / sqrt(pivot) if pivot > 1e-14 * packed[i] else 0
        for j in range(i):
            total = 0
            for k in range(j, i):
                total += line[k] * out[k * width + j]
            line[j] = -total * line[i]
        packed += i + 1
