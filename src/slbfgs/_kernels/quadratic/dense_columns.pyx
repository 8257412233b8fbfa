"""Columns of a dense matrix, each a row of a `store`. A thread takes a stretch of all of them."""
from libc.math cimport sqrt

from slbfgs._kernels.blas cimport add_row_gram, add_row_products
from slbfgs._kernels.kernel cimport part_start, parts_for, run_parts
from slbfgs._kernels.long_rows cimport LongRows, find_dots, share_expansion
from slbfgs._kernels.rows.rows cimport DenseRows
from slbfgs._kernels.vectors cimport slbfgs_prefetch

import numpy as np

from slbfgs._kernels.rows.rows import mirrored

cdef enum:
    LINE = 8  # rows that fill a cache line of the store
    STRETCH = 256  # of the weighted columns that BLAS gets at once

cdef struct Copy:
    void* rows
    const Py_ssize_t* columns
    const Py_ssize_t* places
    Py_ssize_t count
    double* store

cdef struct Products:
    const double* store
    const Py_ssize_t* places
    Py_ssize_t count, n_stored, length
    const double* weight
    double* weighted
    double* out


cdef inline const unsigned char* row_at(DenseRows rows, Py_ssize_t i) noexcept nogil:
    i = min(i, rows.n_rows - 1)
    return &rows.data[i if rows.chosen is None else rows.chosen[i], 0]


cdef void copy_stretch(DenseRows rows, Copy job, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef const unsigned char* here[2 * LINE]
    cdef Py_ssize_t i, j, k, size = 4 if rows.single else 8
    cdef double shift
    cdef double* out
    while start < stop:
        for i in range(2 * LINE):
            here[i] = row_at(rows, start + i)
        for k in range(job.count):
            j, out = job.columns[k], job.store + job.places[k] * rows.n_rows + start
            shift = 0 if rows.shift == NULL else rows.shift[j]
            for i in range(min(<Py_ssize_t>LINE, stop - start)):
                slbfgs_prefetch(here[LINE + i] + j * size)
                if rows.single:
                    out[i] = (<const float*>here[i])[j] - shift
                else:
                    out[i] = (<const double*>here[i])[j] - shift
        start += LINE


cdef void share_copy(void* given, int part, int parts) noexcept nogil:
    cdef Copy job = (<Copy*>given)[0]
    cdef Py_ssize_t length = (<DenseRows>job.rows).n_rows
    copy_stretch(
        <DenseRows>job.rows, job, part_start(length, part, parts),
        part_start(length, part + 1, parts),
    )


def copy_columns(
    DenseRows rows, const Py_ssize_t[::1] columns, double[:, ::1] store,
    const Py_ssize_t[::1] places, int n_threads
):
    cdef Copy job = Copy(<void*>rows, &columns[0], &places[0], columns.shape[0], &store[0, 0])
    with nogil:
        run_parts(share_copy, &job, parts_for(8.0 * job.count * rows.n_rows, n_threads))


def margins(const double[:, ::1] store, const double[::1] coef, int n_threads):
    cdef double[::1] out = np.empty(store.shape[1])
    cdef LongRows job = LongRows(
        &store[0, 0], store.shape[0], store.shape[1], &out[0], <double*>&coef[0], 0, 0
    )
    with nogil:
        run_parts(share_expansion, &job, parts_for(job.count * job.size / 4.0, n_threads))
    return out.base


def gradient(const double[:, ::1] store, const double[::1] slope, int n_threads):
    cdef Py_ssize_t count = store.shape[0]
    cdef int parts = parts_for(count * store.shape[1] / 4.0, n_threads)
    cdef double[::1] dots = np.empty(parts * (count + LINE))
    cdef LongRows job = LongRows(
        &store[0, 0], count, store.shape[1], <double*>&slope[0], &dots[0], count + LINE, 0
    )
    with nogil:
        find_dots(job, parts)
    return dots.base[:count]


cdef void share_products(void* given, int part, int parts) noexcept nogil:
    cdef Products job = (<Products*>given)[0]
    cdef Py_ssize_t i, k, size, start = part_start(job.length, part, parts)
    cdef Py_ssize_t stop = part_start(job.length, part + 1, parts)
    cdef bint symmetric = job.count == job.n_stored
    cdef double factor[STRETCH]
    cdef double* weighted = job.weighted + part * job.count * STRETCH
    cdef double* out = job.out + part * job.count * job.n_stored
    cdef const double* column
    while start < stop:
        size = min(<Py_ssize_t>STRETCH, stop - start)
        for i in range(size):
            factor[i] = sqrt(job.weight[start + i]) if symmetric else job.weight[start + i]
        for k in range(job.count):
            column = job.store + (k if symmetric else job.places[k]) * job.length + start
            for i in range(size):
                weighted[k * size + i] = factor[i] * column[i]
        if symmetric:
            add_row_gram(job.count, size, weighted, out)
        else:
            add_row_products(
                job.count, job.n_stored, size, weighted, job.store + start, job.length, out
            )
        start += size


def products(
    const double[:, ::1] store, const Py_ssize_t[::1] places, const double[::1] weight,
    int n_threads
):
    """These rows of the weighted Gram matrix. The places rise, and no weight is negative."""
    cdef Py_ssize_t count = places.shape[0], n_stored = store.shape[0], length = store.shape[1]
    cdef int parts = parts_for((2 + count / 8.0) * n_stored * length / 4, n_threads)
    parts = <int>min(<Py_ssize_t>parts, 1 + length // STRETCH)  # each has its own sums
    cdef double[:, :, ::1] out = np.zeros((parts, count, n_stored))
    cdef double[::1] weighted = np.empty(parts * count * STRETCH)
    cdef Products job = Products(
        &store[0, 0], &places[0], count, n_stored, length, &weight[0], &weighted[0], &out[0, 0, 0]
    )
    with nogil:
        run_parts(share_products, &job, parts)
    block = out.base.sum(axis=0)
    return mirrored(block) if count == n_stored else block
