from libc.stdint cimport int64_t
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec


cdef struct Batch:
    const int64_t* rows    # NULL: the first `count` rows
    const double* factors  # each row's multiplier; NULL: `factor` for all
    double factor
    Py_ssize_t count


cdef struct Pull:  # l2 (x - origin) + known: the part of an estimate that needs no rows
    const double* l2
    const double* x
    const double* origin  # NULL: zero
    const double* known   # likewise


cdef class Kernel:
    cdef readonly Py_ssize_t n_params
    cdef readonly int n_threads
    cdef double last_poll

    cdef int gradient(
        self, Batch batch, const double* x, const double* known, double* out
    ) except -1 nogil
    cdef int hessian_product(
        self, Batch batch, const double* x, const double* v, double* out
    ) except -1 nogil
    cdef int poll(self) except -1 nogil


cdef class ThreadedKernel(Kernel):
    cdef double[:, ::1] spare
    cdef double[:, ::1] values

    cdef double work(
        self, const void* task, Py_ssize_t start, Py_ssize_t stop, int part, double* sums
    ) noexcept nogil
    cdef int run(
        self, const void* task, Py_ssize_t count, double row_cost, double* sums,
        Py_ssize_t width, double* value, const Pull* pull=*
    ) except -1 nogil


ctypedef void (*Share)(void* job, int part, int parts) noexcept nogil

cdef void run_parts(Share share, void* job, int parts) noexcept nogil
cdef Batch as_batch(const int64_t[::1] rows, const double[::1] factors, Py_ssize_t n_rows) except *


cdef inline double now() noexcept nogil:
    cdef timespec time
    clock_gettime(CLOCK_MONOTONIC, &time)
    return time.tv_sec + 1e-9 * time.tv_nsec


cdef inline int parts_for(double work, int n_threads) noexcept nogil:
    """How many threads a job of `work` multiply-adds repays; waking one costs microseconds."""
    return <int>max(1.0, min(<double>n_threads, work / 12000))


cdef inline Py_ssize_t part_start(Py_ssize_t count, int part, int parts) noexcept nogil:
    """Where a thread's share of a vector begins: on a whole cache line."""
    return count if part == parts else count * part // parts // 8 * 8


cdef inline const double* pointer(const double[::1] array) noexcept nogil:
    return NULL if array is None or array.shape[0] == 0 else &array[0]
