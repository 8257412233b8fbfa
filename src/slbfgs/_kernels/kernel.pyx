"""What the inner loop asks of a problem, and the threading that compiled problems share."""
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t
from libc.string cimport memset

from slbfgs._kernels.vectors cimport slbfgs_simd

import numpy as np


# OpenMP runs nothing here. Its limit is how threadpoolctl and joblib ask for fewer threads.
cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #else
    #define omp_get_max_threads() INT_MAX
    #endif
    """
    int omp_get_max_threads()

cdef extern from "pool.h" nogil:
    int open_pool()
    void run_on_pool(Share, void*, int)

if open_pool():
    raise ImportError("slbfgs could not set up its threads")

INSTRUCTION_SET = slbfgs_simd().name.decode()

# Multiply-adds a thread between looks at Ctrl-C: some tens of milliseconds.
cdef double SLAB_WORK = 2e7
# Taking the GIL can wait on other threads, so it is done at most this often.
cdef double POLL_SECONDS = 0.05


def openmp_threads():
    return omp_get_max_threads()


cdef void run_parts(Share share, void* job, int parts) noexcept nogil:
    """Call share(job, part, parts) once for each part, on any threads, and wait for all."""
    if parts > 1:
        run_on_pool(share, job, parts)
    else:
        share(job, 0, 1)


cdef Batch as_batch(const int64_t[::1] rows, const double[::1] factors, Py_ssize_t n_rows) except *:
    """All rows if `rows` is None; a uniform sample if `factors` is."""
    if rows is None:
        return Batch(NULL, NULL, 1.0, n_rows)
    if rows.shape[0] == 0:
        return Batch(NULL, NULL, 1.0, 0)
    return Batch(&rows[0], pointer(factors), n_rows / <double>rows.shape[0], rows.shape[0])


cdef class Kernel:
    """Estimates from a batch of rows: the sum of their terms, each times its multiplier.

    While a subclass has an anchor, `gradient` gives the estimate at x less that at the anchor.
    It adds `known`, unless that is NULL.
    """

    def __init__(self, Py_ssize_t n_params, int n_threads):
        self.n_params = n_params
        self.n_threads = n_threads
        self.last_poll = now()

    cdef int gradient(
        self, Batch batch, const double* x, const double* known, double* out
    ) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int hessian_product(
        self, Batch batch, const double* x, const double* v, double* out
    ) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int poll(self) except -1 nogil:
        """Let Python's signal handlers run."""
        cdef double time = now()
        if time - self.last_poll > POLL_SECONDS:
            self.last_poll = time
            with gil:
                PyErr_CheckSignals()
        return 0

    def batch_gradient(self, const double[::1] x, Py_ssize_t n_rows, rows=None, factors=None):
        cdef Batch batch = as_batch(rows, factors, n_rows)
        cdef double[::1] out = np.empty(self.n_params)
        with nogil:
            self.gradient(batch, &x[0], NULL, &out[0])
        return out.base

    def batch_hessp(
        self, const double[::1] x, const double[::1] v, Py_ssize_t n_rows, rows=None, factors=None
    ):
        cdef Batch batch = as_batch(rows, factors, n_rows)
        cdef double[::1] out = np.empty(self.n_params)
        with nogil:
            self.hessian_product(batch, &x[0], &v[0], &out[0])
        return out.base


cdef class ThreadedKernel(Kernel):
    """Sums over rows on several threads, in an order that only the thread count decides."""

    def __init__(self, Py_ssize_t n_params, int n_threads):
        super().__init__(n_params, n_threads)
        self.spare = np.zeros((1, 1))
        self.values = np.zeros((self.n_threads, 16))  # apart, so no cache line is shared

    cdef double work(
        self, const void* task, Py_ssize_t start, Py_ssize_t stop, int part, double* sums
    ) noexcept nogil:
        """Add the terms of these positions to `sums`, and return their value."""
        return 0

    cdef int run(
        self, const void* task, Py_ssize_t count, double row_cost, double* sums,
        Py_ssize_t width, double* value, const Pull* pull=NULL
    ) except -1 nogil:
        """Set the `width` sums to the terms of `count` positions, plus any `pull`; and `value`."""
        cdef int part, parts = parts_for(count * row_cost, self.n_threads)
        # Each further thread has its own sums to clear and add.
        parts = <int>max(1.0, min(<double>parts, count * row_cost / (width + 1)))
        # Threads take turns, so that rows sorted by length still share out evenly.
        cdef Py_ssize_t turns = 1 if parts == 1 or count < 2048 * parts else 4
        cdef Py_ssize_t slabs = 1 + <Py_ssize_t>(count * row_cost / (SLAB_WORK * parts))
        # Fewer rows than this at a time would starve BLAS.
        slabs = min(slabs, 1 + count // (256 * turns * parts))
        cdef Py_ssize_t piece = 1 + (count - 1) // (slabs * turns * parts)
        cdef Py_ssize_t slab
        cdef Sum job = Sum(<void*>self, task, count, piece, turns, 0, sums, width, pull)
        if parts > 1 and (self.spare.shape[0] < parts - 1 or self.spare.shape[1] < width + 8):
            with gil:
                self.spare = np.empty((parts - 1, width + 8))
        for part in range(parts):
            self.values[part, 0] = 0
        if pull != NULL and parts == 1:
            run_parts(share_pull, &job, parts_for(self.n_params, self.n_threads))
        for slab in range(slabs):
            job.slab = slab
            run_parts(share_terms, &job, parts)
            self.poll()
        if parts > 1:
            run_parts(share_merge, &job, parts)
        if value != NULL:
            value[0] = 0
            for part in range(parts):
                value[0] += self.values[part, 0]
        return 0


cdef struct Sum:
    void* kernel
    const void* task
    Py_ssize_t count, piece, turns, slab
    double* sums
    Py_ssize_t width
    const Pull* pull


cdef void share_terms(void* given, int part, int parts) noexcept nogil:
    cdef Sum job = (<Sum*>given)[0]
    cdef double* own = job.sums if part == 0 else &(<ThreadedKernel>job.kernel).spare[part - 1, 0]
    cdef double* value = &(<ThreadedKernel>job.kernel).values[part, 0]
    cdef Py_ssize_t turn, start
    # Clearing also brings the sums into this thread's cache.
    if job.slab == 0 and (parts > 1 or job.pull == NULL):
        memset(own, 0, job.width * sizeof(double))
    for turn in range(job.turns):
        start = min(job.count, ((job.slab * job.turns + turn) * parts + part) * job.piece)
        value[0] += (<ThreadedKernel>job.kernel).work(
            job.task, start, min(job.count, start + job.piece), part, own
        )


cdef void share_merge(void* given, int part, int parts) noexcept nogil:
    cdef Sum job = (<Sum*>given)[0]
    cdef Py_ssize_t other, j, start = part_start(job.width, part, parts)
    cdef Py_ssize_t stop = part_start(job.width, part + 1, parts)
    cdef const double* theirs
    for other in range(parts - 1):
        theirs = &(<ThreadedKernel>job.kernel).spare[other, 0]
        if job.pull != NULL and other == parts - 2:
            put_pull(job.pull[0], start, stop, theirs, job.sums)
        else:
            for j in range(start, stop):
                job.sums[j] += theirs[j]


cdef void share_pull(void* given, int part, int parts) noexcept nogil:
    cdef Sum job = (<Sum*>given)[0]
    put_pull(job.pull[0], part_start(job.width, part, parts),
             part_start(job.width, part + 1, parts), NULL, job.sums)


cdef inline void put_pull(
    Pull pull, Py_ssize_t start, Py_ssize_t stop, const double* other, double* out
) noexcept nogil:
    """out = pull; or given `other`, out += other + pull."""
    cdef Py_ssize_t j
    cdef double term
    for j in range(start, stop):
        term = pull.l2[j] * (pull.x[j] if pull.origin == NULL else pull.x[j] - pull.origin[j])
        if other != NULL:
            term += out[j] + other[j]
        out[j] = term if pull.known == NULL else term + pull.known[j]
