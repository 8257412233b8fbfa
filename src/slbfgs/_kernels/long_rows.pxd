# Products with a few long, adjacent rows, of which each thread takes a stretch.
from slbfgs._kernels.blas cimport add_combination, matrix_times
from slbfgs._kernels.kernel cimport part_start, run_parts


cdef struct LongRows:
    const double* rows
    Py_ssize_t count, size
    double* vector
    double* dots
    Py_ssize_t stride  # from one part's dots to the next's
    double scale


cdef inline void share_projection(void* given, int part, int parts) noexcept nogil:
    cdef LongRows job = (<LongRows*>given)[0]
    cdef Py_ssize_t i, start = part_start(job.size, part, parts)
    for i in range(job.count):
        job.dots[part * job.stride + i] = 0  # BLAS leaves its output alone for an empty share
    matrix_times(job.count, part_start(job.size, part + 1, parts) - start, job.rows + start,
                 job.size, job.vector + start, job.dots + part * job.stride)


cdef inline void find_dots(LongRows job, int parts) noexcept nogil:
    """The first part's dots become rows @ vector."""
    cdef Py_ssize_t i
    cdef int part
    run_parts(share_projection, &job, parts)
    for part in range(1, parts):
        for i in range(job.count):
            job.dots[i] += job.dots[part * job.stride + i]


cdef inline void share_expansion(void* given, int part, int parts) noexcept nogil:
    """vector = scale * vector + dots @ rows"""
    cdef LongRows job = (<LongRows*>given)[0]
    cdef Py_ssize_t start = part_start(job.size, part, parts)
    add_combination(job.count, part_start(job.size, part + 1, parts) - start, job.rows + start,
                    job.size, job.dots, job.scale, job.vector + start)
