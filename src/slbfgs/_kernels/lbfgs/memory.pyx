"""The L-BFGS memory and the two-loop recursion."""
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from slbfgs._kernels.blas cimport matrix_times
from slbfgs._kernels.kernel cimport parts_for, run_parts
from slbfgs._kernels.lbfgs.operators cimport Operator
from slbfgs._kernels.long_rows cimport LongRows, find_dots, share_expansion

import numpy as np

# s.y must be this share of sum |s_j y_j|, which no scaling of the columns or of f changes.
cdef double SAFELY_POSITIVE = 1e-10


cdef class Memory:
    """The newest `capacity` pairs (s, y), over an initial matrix `scale` * `h0`.

    The products s_i.y_j are kept, so each of the two loops runs on M numbers, between two
    matrix-vector products that threads can share. Pair number p lives in slot p % capacity.
    """

    def __init__(self, Py_ssize_t size, Py_ssize_t capacity, int n_threads=1):
        self.size = size
        self.capacity = capacity
        self.parts = parts_for(size * capacity / 2.0, n_threads)
        self.steps = np.empty((max(capacity, 1), size))
        self.changes = np.empty((max(capacity, 1), size))
        self.products = np.zeros((capacity + 1, capacity + 1))
        self.partial = np.empty((self.parts, capacity + 8))
        self.dots = np.empty(capacity + 1)
        self.alpha = np.empty(capacity + 1)
        self.scales = np.zeros(capacity + 1)
        self.spare = np.empty(size)
        self.copies = {}
        self.copied = np.zeros(capacity + 1, dtype=np.uint8)
        self.set_h0(Operator(size), True)

    def set_h0(self, Operator h0, Py_ssize_t rescale):
        """H0 is scaled by the median of s.y / y.H0.y over the newest `rescale` pairs, if any."""
        cdef Py_ssize_t pair
        self.h0 = h0
        self.rescale = min(rescale, self.capacity)
        self.scale = 1
        for pair in range(self.pushed - min(self.rescale, self.count), self.pushed):
            self.measure_scale(pair % self.capacity)
        self.choose_scale()

    def clear(self):
        self.count = self.pushed = 0
        self.scale = 1

    def push(self, const double[::1] step, const double[::1] change):
        """Keep this pair, unless its curvature is not safely positive. Says whether it was kept."""
        cdef int kept
        with nogil:
            kept = self.store(&step[0], &change[0])
        return bool(kept)

    def __call__(self, vector):
        cdef double[::1] out = np.array(vector, dtype=np.float64)
        with nogil:
            self.apply(&out[0])
        return out.base

    def state(self):
        """A snapshot. Only pairs that came since the last one are copied."""
        for slot in range(self.count):
            if not self.copied[slot]:
                self.copies[slot] = np.array(self.steps[slot]), np.array(self.changes[slot])
                self.copied[slot] = True
        return {
            "steps": [self.copies[slot][0] for slot in range(self.count)],
            "changes": [self.copies[slot][1] for slot in range(self.count)],
            "products": np.array(self.products[:self.count, :self.count]),
            "pushed": self.pushed,
            "scale": self.scale,
        }

    def restore(self, state):
        self.count = len(state["steps"])
        if self.count != min(state["pushed"], self.capacity):
            raise ValueError("the count of pairs is inconsistent")
        self.pushed = state["pushed"]
        shape = self.count, self.size
        np.asarray(self.steps)[:self.count] = np.reshape(state["steps"], shape)
        np.asarray(self.changes)[:self.count] = np.reshape(state["changes"], shape)
        np.asarray(self.products)[:self.count, :self.count] = state["products"]
        self.set_h0(self.h0, self.rescale)
        self.scale = state["scale"]

    cdef int store(self, const double* step, const double* change) except -1 nogil:
        cdef Py_ssize_t j, slot
        cdef double curvature = 0, size = 0
        for j in range(self.size):
            curvature += step[j] * change[j]
            size += fabs(step[j] * change[j])
        # The lower limit keeps 1 / s.y finite.
        if self.capacity == 0 or not max(SAFELY_POSITIVE * size, 1e-300) < curvature < INFINITY:
            return 0
        slot = self.pushed % self.capacity
        self.copied[slot] = False
        self.pushed += 1
        self.count = min(self.pushed, self.capacity)
        memcpy(&self.steps[slot, 0], step, self.size * sizeof(double))
        memcpy(&self.changes[slot, 0], change, self.size * sizeof(double))
        self.project(&self.steps[0, 0], change)
        for j in range(self.count):
            self.products[j, slot] = self.dots[j]
        self.products[slot, slot] = curvature
        if self.rescale:
            self.measure_scale(slot)
            self.choose_scale()
        return 1

    cdef int measure_scale(self, Py_ssize_t slot) except -1 nogil:
        cdef double norm
        memcpy(&self.spare[0], &self.changes[slot, 0], self.size * sizeof(double))
        self.h0.apply(&self.spare[0])
        matrix_times(1, self.size, &self.spare[0], self.size, &self.changes[slot, 0], &norm)
        self.scales[slot] = self.products[slot, slot] / norm
        return 0

    cdef void choose_scale(self) noexcept nogil:
        cdef Py_ssize_t pair, at, count = 0
        cdef double scale
        cdef double* ordered = &self.alpha[0]
        for pair in range(self.pushed - min(self.rescale, self.count), self.pushed):
            scale, at = self.scales[pair % self.capacity], count
            if not 0 < scale < INFINITY:
                continue
            while at and ordered[at - 1] > scale:
                ordered[at] = ordered[at - 1]
                at -= 1
            ordered[at] = scale
            count += 1
        if count:
            self.scale = ordered[(count - 1) // 2]

    cdef int apply(self, double* vector) except -1 nogil:
        """Multiply `vector` by H, in place."""
        cdef Py_ssize_t pair, _, i, j, oldest = self.pushed - self.count
        cdef double total
        if self.count == 0:
            return self.h0.apply(vector)
        self.project(&self.steps[0, 0], vector)
        for pair in range(self.pushed - 1, oldest - 1, -1):
            i = pair % self.capacity
            total, j = self.dots[i], i
            for _ in range(pair + 1, self.pushed):
                j = j + 1 if j + 1 < self.capacity else 0
                total -= self.alpha[j] * self.products[i, j]
            self.alpha[i] = total / self.products[i, i]
        for i in range(self.count):
            self.dots[i] = -self.scale * self.alpha[i]
        self.expand(&self.changes[0, 0], vector, self.scale)
        self.h0.apply(vector)
        self.project(&self.changes[0, 0], vector)
        for pair in range(oldest, self.pushed):
            i = pair % self.capacity
            total, j = self.dots[i], i
            for _ in range(oldest, pair):
                j = j - 1 if j > 0 else self.capacity - 1
                total += self.dots[j] * self.products[j, i]
            self.dots[i] = self.alpha[i] - total / self.products[i, i]
        self.expand(&self.steps[0, 0], vector, 1)
        return 0

    cdef void project(self, const double* rows, const double* vector) noexcept nogil:
        """dots = rows @ vector"""
        cdef LongRows job = LongRows(rows, self.count, self.size, <double*>vector,
                                     &self.partial[0, 0], self.partial.shape[1], 0)
        find_dots(job, self.parts)
        memcpy(&self.dots[0], job.dots, self.count * sizeof(double))

    cdef void expand(self, const double* rows, double* vector, double scale) noexcept nogil:
        """vector = scale * vector + dots @ rows"""
        cdef LongRows job = LongRows(rows, self.count, self.size, vector, &self.dots[0], 0, scale)
        run_parts(share_expansion, &job, self.parts)
