"""H0, the inverse Hessian that the L-BFGS pairs correct."""
from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from slbfgs._kernels.kernel cimport part_start, parts_for, run_parts
from slbfgs._kernels.vectors cimport DenseBlock, Simd, inner, slbfgs_simd, total_of

import numpy as np

cdef const Simd* simd = slbfgs_simd()

cdef enum:
    CHUNK = 512  # entries that are still in the nearest cache for a second loop
    STRIP = 8  # rows of a factor, likewise


cdef struct Application:
    void* h0
    double* vector


cdef void share_application(void* job, int part, int parts) noexcept nogil:
    (<Operator>(<Application*>job).h0).apply_part((<Application*>job).vector, part, parts)


cdef class Operator:
    """The identity."""

    def __init__(self, Py_ssize_t size, int n_threads=1):
        self.size = size
        self.n_threads = n_threads

    cdef int apply(self, double* vector) except -1 nogil:
        """Multiply `vector` by H0, in place."""
        return 0

    cdef void apply_part(self, double* vector, int part, int parts) noexcept nogil:
        """One thread's share of what `share_out` does."""

    cdef void share_out(self, double* vector, int parts) noexcept nogil:
        cdef Application job = Application(<void*>self, vector)
        run_parts(share_application, &job, parts)

    def __call__(self, vector):
        cdef double[::1] out = np.array(vector, dtype=np.float64)
        with nogil:
            self.apply(&out[0])
        return out.base


cdef class DiagonalOperator(Operator):
    """Diagonal once the columns are centred, but for a dense block an output on `head` columns.

    The last `outputs` entries of `inverse` belong to the mean margin. Without intercepts to take
    that up, `rank_one` @ vector gives its multiplier, by Sherman and Morrison's formula.
    With `balance`, results sum to zero over the outputs of a column, as a softmax's optimum does.
    """

    cdef const double[::1] inverse, centre, rank_one
    cdef const int64_t[::1] head
    cdef BlockOperator blocks
    cdef Py_ssize_t outputs, n_columns
    cdef bint balance
    cdef double[:, ::1] pulls
    cdef double[::1] slope, block

    def __init__(
        self, inverse, centre, rank_one, head, head_factor, Py_ssize_t outputs, bint balance,
        int n_threads
    ):
        super().__init__(len(inverse if rank_one is None else centre), n_threads)
        self.inverse = inverse
        self.centre = centre
        self.rank_one = rank_one
        self.head = head
        self.blocks = BlockOperator(head_factor, n_threads) if len(head) else None
        self.outputs = outputs
        self.n_columns = len(centre) // outputs
        self.balance = balance
        self.pulls = np.empty((n_threads, outputs + 8))
        self.slope = np.empty(outputs)
        self.block = np.empty(len(head) * outputs)

    cdef void apply_part(self, double* vector, int part, int parts) noexcept nogil:
        """Scale some columns, and note their effect on the mean margin in `pulls`."""
        cdef Py_ssize_t start = part_start(self.n_columns, part, parts)
        cdef Py_ssize_t stop = part_start(self.n_columns, part + 1, parts)
        cdef double* pull = &self.pulls[part, 0]
        cdef Py_ssize_t column, j, k, outputs = self.outputs
        cdef const double* inverse = &self.inverse[0]
        cdef const double* centre = &self.centre[0]
        cdef const double* slopes = &self.slope[0]
        cdef double mean, value, slope = slopes[0]
        for k in range(outputs):
            pull[k] = 0
        if outputs == 1:
            while start < stop:
                k = min(<Py_ssize_t>CHUNK, stop - start)
                for j in range(start, start + k):
                    vector[j] = inverse[j] * (vector[j] - centre[j] * slope)
                if self.rank_one is None:
                    pull[0] += inner(centre + start, vector + start, k)
                start += k
            return
        for column in range(start, stop):
            j = column * outputs
            mean = total_of(vector + j, outputs) / outputs if self.balance else 0
            for k in range(outputs):
                value = inverse[j + k] * (vector[j + k] - mean - centre[j + k] * slopes[k])
                pull[k] += centre[j + k] * value
                vector[j + k] = value
            if self.balance:
                remove_mean(vector + j, outputs)

    cdef void find_slope(self, double* vector, int parts) noexcept nogil:
        cdef Py_ssize_t j, k, outputs = self.outputs
        for k in range(outputs):
            self.slope[k] = vector[self.n_columns * outputs + k] if self.rank_one is None else 0
        if self.rank_one is None:
            if self.balance:
                remove_mean(&self.slope[0], outputs)
        elif outputs == 1:
            self.slope[0] = shared_dot(&self.rank_one[0], vector, self.size, self.pulls[:parts])
        else:
            for j in range(self.n_columns):
                if self.balance:
                    remove_mean(vector + j * outputs, outputs)
                for k in range(outputs):
                    self.slope[k] += self.rank_one[j * outputs + k] * vector[j * outputs + k]

    cdef void take_head(self, const double* vector) noexcept nogil:
        cdef Py_ssize_t i, j, k, outputs = self.outputs, size = self.head.shape[0]
        cdef double mean
        for i in range(size):
            j = self.head[i] * outputs
            mean = total_of(vector + j, outputs) / outputs if self.balance else 0
            for k in range(outputs):
                self.block[k * size + i] = vector[j + k] - mean - self.centre[j + k] * self.slope[k]

    cdef void put_head(self, double* vector) noexcept nogil:
        cdef Py_ssize_t i, j, k, outputs = self.outputs, size = self.head.shape[0]
        for i in range(size):
            j = self.head[i] * outputs
            for k in range(outputs):
                vector[j + k] = self.block[k * size + i]
                self.pulls[0, k] += self.centre[j + k] * vector[j + k]
            if self.balance:
                remove_mean(vector + j, outputs)

    cdef int apply(self, double* vector) except -1 nogil:
        cdef int part, parts = parts_for(self.size, self.n_threads)
        cdef Py_ssize_t k, first = self.n_columns * self.outputs
        self.find_slope(vector, parts)
        self.take_head(vector)
        self.share_out(vector, parts)
        if self.blocks is not None:
            self.blocks.apply(&self.block[0])
        self.put_head(vector)
        if self.rank_one is not None:
            return 0
        for k in range(self.outputs):
            vector[first + k] = self.inverse[first + k] * self.slope[k]
            for part in range(parts):
                vector[first + k] -= self.pulls[part, k]
        if self.balance:
            remove_mean(vector + first, self.outputs)
        return 0


cdef class BlockOperator(Operator):
    """Block-diagonal, each block given as a lower triangle W with W.T @ W the inverse Hessian."""

    cdef const double[:, :, ::1] factors
    cdef double[:, ::1] sums  # of each thread

    def __init__(self, factors, int n_threads):
        super().__init__(factors.shape[0] * factors.shape[1], n_threads)
        self.factors = factors
        self.sums = np.empty((n_threads, factors.shape[1] + 8))

    cdef int apply(self, double* vector) except -1 nogil:
        cdef Py_ssize_t j, blocks = self.factors.shape[0], width = self.factors.shape[1]
        cdef int part, parts = parts_for(self.size * width / 4, self.n_threads)
        self.share_out(vector, min(blocks, parts) if blocks > 1 else parts)
        if blocks == 1:
            memcpy(vector, &self.sums[0, 0], width * sizeof(double))
            for part in range(1, parts):
                for j in range(width):
                    vector[j] += self.sums[part, j]
        return 0

    cdef void apply_part(self, double* vector, int part, int parts) noexcept nogil:
        """Some of the blocks; or of a single one, rows that hold an even share of its entries."""
        cdef Py_ssize_t block, blocks = self.factors.shape[0], width = self.factors.shape[1]
        cdef Py_ssize_t start = 0, stop = width
        cdef double* sums = &self.sums[part, 0]
        if blocks == 1:
            start = <Py_ssize_t>(width * sqrt(part / <double>parts))
            stop = <Py_ssize_t>(width * sqrt((part + 1) / <double>parts))
            times_own_transpose(width, &self.factors[0, 0, 0], start, stop, vector, sums)
            return
        for block in range(blocks * part // parts, blocks * (part + 1) // parts):
            times_own_transpose(
                width, &self.factors[block, 0, 0], start, stop, vector + block * width, sums
            )
            memcpy(vector + block * width, sums, width * sizeof(double))


cdef class DeflatedOperator(Operator):
    """Another operator, less the outer product of `direction` with itself."""

    cdef Operator whole
    cdef double along
    cdef const double[::1] direction
    cdef double[:, ::1] shares

    def __init__(self, Operator whole, direction):
        super().__init__(whole.size, whole.n_threads)
        self.whole = whole
        self.direction = direction
        self.shares = np.empty((self.n_threads, 8))

    cdef int apply(self, double* vector) except -1 nogil:
        cdef int parts = parts_for(self.size, self.n_threads)
        self.along = shared_dot(&self.direction[0], vector, self.size, self.shares[:parts])
        self.whole.apply(vector)
        self.share_out(vector, parts)
        return 0

    cdef void apply_part(self, double* vector, int part, int parts) noexcept nogil:
        cdef const double* direction = &self.direction[0]
        cdef double along = self.along
        cdef Py_ssize_t j
        for j in range(part_start(self.size, part, parts), part_start(self.size, part + 1, parts)):
            vector[j] -= along * direction[j]


cdef class FunctionOperator(Operator):
    """A Python function of the vector."""

    cdef object function

    def __init__(self, function, Py_ssize_t size):
        super().__init__(size)
        self.function = function

    cdef int apply(self, double* vector) except -1 nogil:
        with gil:
            array = np.asarray(<double[:self.size]>vector)
            array[:] = self.function(array.copy())
        return 0


cdef struct Dot:
    const double* first
    const double* second
    Py_ssize_t count
    double* shares
    Py_ssize_t stride


cdef void share_dot(void* given, int part, int parts) noexcept nogil:
    cdef Dot job = (<Dot*>given)[0]
    cdef Py_ssize_t start = part_start(job.count, part, parts)
    job.shares[part * job.stride] = inner(
        job.first + start, job.second + start, part_start(job.count, part + 1, parts) - start
    )


cdef double shared_dot(
    const double* first, const double* second, Py_ssize_t count, double[:, ::1] shares
) noexcept nogil:
    """On a thread for each row of `shares`."""
    cdef int part, parts = shares.shape[0]
    cdef Dot job = Dot(first, second, count, &shares[0, 0], shares.shape[1])
    cdef double total = 0
    run_parts(share_dot, &job, parts)
    for part in range(parts):
        total += shares[part, 0]
    return total


cdef inline void remove_mean(double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    cdef double mean = total_of(values, count) / count
    for k in range(count):
        values[k] -= mean


cdef inline void times_own_transpose(
    Py_ssize_t size, const double* lower, Py_ssize_t start, Py_ssize_t stop, const double* vector,
    double* out
) noexcept nogil:
    """out = W.T @ W @ vector, for these rows W of a lower triangle. BLAS would read them twice."""
    cdef const void* rows[STRIP]
    cdef double dots[STRIP]
    cdef DenseBlock strip = DenseBlock(&rows[0], 0, 0, 0, NULL, False, NULL, 0)
    cdef const double* row
    cdef Py_ssize_t i, j
    memset(out, 0, size * sizeof(double))
    while start < stop:
        strip.count, strip.width = min(<Py_ssize_t>STRIP, stop - start), start
        for i in range(strip.count):
            rows[i], dots[i] = lower + (start + i) * size, 0
        if start:
            simd.dots(&strip, vector, &dots[0])
        for i in range(strip.count):  # the triangle at the strip's end
            row = <const double*>rows[i]
            for j in range(start, start + i + 1):
                dots[i] += row[j] * vector[j]
            for j in range(start, start + i + 1):
                out[j] += row[j] * dots[i]
        if start:
            simd.combine(&strip, &dots[0], out)
        start += strip.count
