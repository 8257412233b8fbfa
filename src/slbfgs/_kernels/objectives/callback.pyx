"""Lets the inner loop call an objective that is written in Python."""
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from slbfgs._kernels.kernel cimport Batch, Kernel

import numpy as np


cdef class CallbackKernel(Kernel):
    """`gradient(x, rows)` and `hessp(x, v, rows)` give means over uniform batches; None is all."""

    cdef object gradient_function, hessp_function

    def __init__(self, Py_ssize_t n_params, gradient, hessp):
        super().__init__(n_params, 1)
        self.gradient_function = gradient
        self.hessp_function = hessp

    cdef int gradient(
        self, Batch batch, const double* x, const double* known, double* out
    ) except -1 nogil:
        cdef Py_ssize_t j
        with gil:
            self.give(self.gradient_function(self.copy(x), rows_of(batch)), out)
        for j in range(0 if known == NULL else self.n_params):
            out[j] += known[j]
        return 0

    cdef int hessian_product(
        self, Batch batch, const double* x, const double* v, double* out
    ) except -1 nogil:
        with gil:
            return self.give(self.hessp_function(self.copy(x), self.copy(v), rows_of(batch)), out)

    cdef copy(self, const double* vector):
        """The user may keep what is passed, or write to it."""
        return np.array(<double[:self.n_params]><double*>vector)

    cdef int give(self, const double[::1] result, double* out) except -1:
        memcpy(out, &result[0], self.n_params * sizeof(double))
        return 0


cdef rows_of(Batch batch):
    return None if batch.rows == NULL else np.array(<int64_t[:batch.count]><int64_t*>batch.rows)
