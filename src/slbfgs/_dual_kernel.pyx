"""Coordinate ascent on the dual of a linear model with one output and one l2 for all columns."""
from libc.stdint cimport int64_t

from ._rows cimport PLACES, Block, Rows
from ._simd cimport SQUARED_HINGE, LossBlock, LossFunction, LossKind, slbfgs_prefetch

import numpy as np

from ._linear_kernel import LOSS_KINDS

cdef enum:
    LARGEST_GROUP = 32
    AHEAD = 16  # rows to prefetch

cdef struct Row:
    double target, weight, offset
    double slope      # the dual variable; the coefficients are -X.T @ slope / l2
    double reach      # how far the row's margin falls when that rises by one; negative if unknown
    double curvature  # of the row's loss, at the last visit


cdef class DualKernel:
    """`x` ends in an intercept, which falls by `intercept_reach` times any rise in a slope.

    `group` rows at a time move without seeing each other's moves.
    """

    cdef Rows rows
    cdef LossKind kind
    cdef double l2, intercept_reach
    cdef Py_ssize_t group
    cdef double[::1] x, ones
    cdef double[:, ::1] state  # a Row for each row, so that its numbers share a cache line
    cdef readonly double total_slope

    def __init__(
        self, Rows rows, kind, table, double l2, double intercept_reach, Py_ssize_t group, x
    ):
        self.rows = rows
        self.kind = LOSS_KINDS[kind]
        self.l2 = l2
        self.intercept_reach = intercept_reach
        self.group = max(1, min(group, <Py_ssize_t>LARGEST_GROUP))
        self.x = x
        self.ones = np.ones(rows.n_columns)
        offset = 0 if table.offset is None else table.offset
        steepest = table.weight * (0.25 if kind == "logistic" else 1)
        state = np.empty((rows.n_rows, sizeof(Row) // sizeof(double)))
        for field, values in enumerate([table.target, table.weight, offset, 0, -1, steepest]):
            state[:, field] = values
        self.state = state

    cdef inline Row* row(self, int64_t index) noexcept nogil:
        return <Row*>&self.state[index, 0]

    def visit(self, const int64_t[::1] order):
        """Move each row's dual slope towards its loss's, by a Newton step, and x with it.

        Returns the losses met on the way, and the duality gap as the rows saw it.
        """
        cdef int64_t places[PLACES]
        cdef Block block = Block(NULL, 0, 0, 1, NULL, False, &places[0])
        cdef Py_ssize_t start = 0, total = order.shape[0]
        cdef double value = 0, gap = 0
        with nogil:
            while start < total:
                block.index = &order[start]
                block.count = min(self.group, total - start)
                block.ahead = min(<Py_ssize_t>AHEAD, total - start - block.count)
                value += self.visit_group(&block, &gap)
                start += block.count
        return value, gap

    cdef double visit_group(self, const Block* block, double* gap) noexcept nogil:
        cdef double margin[LARGEST_GROUP]
        cdef double target[LARGEST_GROUP]
        cdef double weight[LARGEST_GROUP]
        cdef double slope[LARGEST_GROUP]
        cdef double curvature[LARGEST_GROUP]
        cdef double factor[LARGEST_GROUP]
        cdef LossBlock losses = LossBlock(
            self.kind, 0, block.count, 1, &margin[0], &target[0], &weight[0], &slope[0],
            &curvature[0], True, 0,
        )
        cdef LossFunction loss_function = self.rows.loss_function(1)
        cdef double* intercept = &self.x[self.rows.n_columns]
        cdef double value, stiffness, change, error, changes = 0, errors = 0, scale = -1 / self.l2
        cdef Py_ssize_t i
        cdef Row* row
        for i in range(block.count):
            slbfgs_prefetch(&self.row(block.index[i]).target)
            slbfgs_prefetch(&self.row(block.index[i]).curvature)
        self.rows.locate(block)
        self.rows.multiply(block, &self.x[0], margin)
        if self.row(block.index[0]).reach < 0:
            self.rows.norms(block, &self.ones[0], factor)
            for i in range(block.count):
                self.row(block.index[i]).reach = factor[i] / self.l2 + self.intercept_reach
        for i in range(block.count):
            row = self.row(block.index[i])
            margin[i] += intercept[0] + row.offset
            target[i], weight[i] = row.target, row.weight
        value = loss_function(&losses)
        for i in range(block.count):
            row = self.row(block.index[i])
            if self.kind == SQUARED_HINGE:  # exactly: as for a square, up to a slope of zero
                stiffness = 1 + row.reach * row.weight
                change = (row.weight * (margin[i] - row.target) - row.slope) / stiffness
                change = row.target * min(row.target * change, -row.target * row.slope)
            else:  # the larger curvature keeps a row that has just left the bend from leaping back
                stiffness = 1 + row.reach * max(curvature[i], row.curvature)
                change = (slope[i] - row.slope) / stiffness
            row.slope += change
            row.curvature = curvature[i]
            error = stiffness * change
            errors += row.reach * error * error
            changes += change
            factor[i] = scale * change
        self.rows.accumulate(block, factor, &self.x[0])
        intercept[0] -= self.intercept_reach * changes
        self.total_slope += changes
        gap[0] += errors / 2
        return value
