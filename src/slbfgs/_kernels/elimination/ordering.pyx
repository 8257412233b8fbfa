"""The order in which to eliminate rare columns, and the pattern of the factor that results.

It is one of least degree, found in rounds: each takes every column that reaches no more than a
limit, which then rises. The frequent columns, and those that are left once elimination would be
nearly dense, form the core.
"""
from libc.stdint cimport int32_t

from slbfgs._kernels.elimination.sparse_lines cimport lines_of, spend

import numpy as np


cdef class Elimination:
    def __init__(self, pattern, const unsigned char[::1] is_rare, Py_ssize_t most_entries):
        """`pattern` is from `rare_gram`. Once the factor has `most_entries`, the rest is core."""
        cdef Py_ssize_t width = is_rare.shape[0]
        self.pattern, self.gram, self.is_rare = pattern, lines_of(pattern), is_rare
        self.order, self.places = np.empty(width, np.int32), np.empty(4 * width, np.int32)
        self.starts, self.rare_ends, self.seen = np.zeros((3, width + 1), np.int64)
        self.last_link = np.full(width, -1, np.int32)
        self.links = np.empty((2 * width, 3), np.int32)
        self.is_gone, self.is_absorbed = np.zeros((2, width), np.uint8)
        cdef int32_t[::1] waiting = np.flatnonzero(is_rare).astype(np.int32)
        cdef Py_ssize_t i, count, reach, left = waiting.shape[0], limit = 0
        with nogil:
            while left and self.entries <= most_entries:
                count, left = left, 0
                for i in range(count):
                    self.make_room()
                    reach = self.rare_reach(waiting[i], limit)
                    if reach <= limit and self.entries <= most_entries:
                        self.eliminate(waiting[i], reach)
                    else:
                        waiting[left] = waiting[i]
                        left += 1
                limit += 1 + limit // 3
                # Beyond the second, the core will not fit. That gains 1.7x on a lasso of trigrams.
                if limit * DENSE_SHARE > width - self.steps or 4 * limit * limit > most_entries:
                    break
        self.core = np.flatnonzero(self.is_gone == np.uint8(0))
        core_place = np.full(width, -1, np.int32)
        core_place[self.core] = np.arange(len(self.core))
        self.core_place = core_place

    @property
    def reaches(self):
        """How many columns each step reaches."""
        return np.diff(self.starts[:self.steps + 1])

    cdef int make_room(self) except -1 nogil:
        """For one more step."""
        if self.entries + self.is_rare.shape[0] >= self.places.shape[0]:
            with gil:
                self.places = np.concatenate([self.places, np.empty_like(self.places)])
        if self.n_links + self.is_rare.shape[0] > self.links.shape[0]:
            with gil:
                self.links = np.concatenate([self.links, np.empty_like(self.links)])
        return 0

    cdef Py_ssize_t rare_reach(self, Py_ssize_t j, Py_ssize_t limit) except -1 nogil:
        """List the rare columns that j would reach after the entries so far, until over `limit`."""
        cdef int32_t* found = &self.places[self.entries]
        cdef Py_ssize_t k, other, step, count = 0, link = self.last_link[j]
        self.visit += 1
        self.seen[j] = self.visit
        while link >= 0 and count <= limit:
            step, link = self.links[link, STEP], self.links[link, BEFORE]
            if self.is_absorbed[step]:  # by a later step, which reaches all that it does
                continue
            for k in range(self.starts[step], self.rare_ends[step]):
                other = found[count] = self.places[k]
                count += self.seen[other] != self.visit
                self.seen[other] = self.visit
        for k in range(self.gram.starts[j], self.gram.starts[j + 1]):
            if count > limit:
                break
            other = found[count] = self.gram.places[k]
            count += self.is_rare[other] & ~self.is_gone[other] & (self.seen[other] != self.visit)
        spend(&self.work, count + 1)
        return count

    cdef void eliminate(self, Py_ssize_t j, Py_ssize_t reach) noexcept nogil:
        """After `rare_reach` has listed so many."""
        cdef int32_t* found = &self.places[0]
        cdef Py_ssize_t k, other, step, end = self.entries + reach, link = self.last_link[j]
        for k in range(self.entries, end):
            self.links[self.n_links, STEP], self.links[self.n_links, ENTRY] = self.steps, k
            self.links[self.n_links, BEFORE] = self.last_link[found[k]]
            self.last_link[found[k]] = self.n_links
            self.n_links += 1
        self.rare_ends[self.steps] = end
        while link >= 0:
            step, link = self.links[link, STEP], self.links[link, BEFORE]
            if self.is_absorbed[step]:
                continue
            self.is_absorbed[step] = True
            for k in range(self.rare_ends[step], self.starts[step + 1]):
                other = found[end] = found[k]
                end += self.seen[other] != self.visit
                self.seen[other] = self.visit
        for k in range(self.gram.starts[j], self.gram.starts[j + 1]):
            other = found[end] = self.gram.places[k]
            end += ~self.is_rare[other] & (self.seen[other] != self.visit)
        self.order[self.steps], self.is_gone[j] = j, True
        self.steps += 1
        self.starts[self.steps] = self.entries = end
