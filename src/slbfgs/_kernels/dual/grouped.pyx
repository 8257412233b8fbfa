"""Coordinate ascent on the dual of a linear model with one output, a group of rows at a time."""
from libc.stdint cimport int64_t

from slbfgs._kernels.dual.split_rows cimport MARGINS, MOVE, REACHES, Column, Group, SplitRows
from slbfgs._kernels.dual.step cimport Row, set_slope, step
from slbfgs._kernels.kernel cimport run_parts
from slbfgs._kernels.vectors cimport LossBlock, Simd, loss_kind, slbfgs_prefetch, slbfgs_simd

import numpy as np

cdef enum:
    LARGEST_GROUP = 64

cdef const Simd* simd = slbfgs_simd()


cdef struct Turn:
    void* kernel
    Group before, group
    bint unknown


cdef void share_turn(void* given, int part, int parts) noexcept nogil:
    cdef Turn turn = (<Turn*>given)[0]
    (<GroupedKernel>turn.kernel).work(part, turn.before, turn.group, turn.unknown)


cdef class GroupedKernel:
    """`columns` holds a Column for each, then one for the intercept. It is updated in place.

    `group` rows at a time move without seeing each other's moves.
    """

    cdef SplitRows rows
    cdef int kind
    cdef Py_ssize_t group
    cdef double[:, ::1] columns, margins, reaches
    cdef double[:, ::1] state  # a Row for each row, so that its numbers stay together
    cdef double changes[LARGEST_GROUP]
    cdef double version
    cdef readonly double total_curvature, squared_curvature, total_leverage, squared_leverage

    def __init__(self, SplitRows rows, kind, table, Py_ssize_t group, columns):
        cdef const double[:] target = table.target, weight, offset
        cdef double steepest = 0.25 if kind == "logistic" else 1, credit = 0
        cdef Py_ssize_t i
        self.rows = rows
        self.kind = loss_kind(kind)
        self.group = max(1, min(group, <Py_ssize_t>LARGEST_GROUP))
        self.columns = columns
        # Spare room keeps the parts off each other's cache lines.
        self.margins, self.reaches = np.empty((2, rows.parts, LARGEST_GROUP + 16))
        self.state = np.empty((table.n_rows, sizeof(Row) // sizeof(double)))
        weight = np.broadcast_to(table.weight, table.n_rows)
        offset = np.broadcast_to(0.0 if table.offset is None else table.offset, table.n_rows)
        for i in range(target.shape[0]):
            credit += 0.6180339887  # so that rarely visited rows take turns
            credit -= <int>credit
            self.row(i)[0] = Row(target[i], weight[i], offset[i], 0, steepest * weight[i], 0,
                                 credit, -1)

    cdef inline Row* row(self, int64_t index) noexcept nogil:
        return <Row*>&self.state[index, 0]

    def begin_at(self, const double[::1] slopes):
        """In place of zeros. The coefficients must agree with them."""
        cdef Py_ssize_t i
        for i in range(slopes.shape[0]):
            set_slope(self.kind, self.row(i), slopes[i])

    def slopes(self):
        cdef double[::1] slopes = np.empty(self.state.shape[0])
        cdef Py_ssize_t i
        for i in range(slopes.shape[0]):
            slopes[i] = self.row(i).slope
        return slopes.base

    def forget_reaches(self):
        """The columns' have changed."""
        self.version += 1

    def choose(self, double enough, double least, double usual_reach):
        """The rows whose turn it is. Leverage `enough` earns every turn; no row gets under `least`.

        Rows beyond the usual reach get more, since their margins drift fast.
        Also brings the four totals up to date.
        """
        cdef int64_t[::1] chosen = np.empty(self.state.shape[0], np.int64)
        cdef Py_ssize_t i, count = 0
        cdef double leverage, curvatures = 0, squares = 0, leverages = 0, squared_leverages = 0
        cdef double scale = 1 / enough, risk = least / usual_reach
        cdef bint due
        cdef Row* row
        with nogil:
            for i in range(chosen.shape[0]):
                row = self.row(i)
                leverage = row.curvature * row.reach
                curvatures += row.curvature
                squares += row.curvature * row.curvature
                leverages += leverage
                squared_leverages += leverage * leverage
                row.credit += min(max(leverage * scale, least, row.reach * risk), 1.0)
                due = row.credit >= 1
                row.credit -= due
                chosen[count] = i
                count += due
        self.total_curvature, self.squared_curvature = curvatures, squares
        self.total_leverage, self.squared_leverage = leverages, squared_leverages
        return chosen.base[:count]

    def visit(self, const int64_t[::1] order):
        """Move each row's dual slope towards its loss's, by a Newton step, and the coefficients.

        Returns the losses met on the way, and two gaps as the rows saw them: the one that the
        tangent would prove, and the true one.
        """
        cdef Group before = Group(NULL, 0, 0), group
        cdef Py_ssize_t start = 0, total = order.shape[0]
        cdef int part
        cdef double value = 0
        cdef double gaps[2]
        cdef Turn job
        gaps[0] = gaps[1] = 0
        with nogil:
            while start < total:
                group = Group(&order[start], min(self.group, total - start), 0)
                start += group.count
                group.ahead = total - start
                job = Turn(<void*>self, before, group, self.lacks_reaches(group))
                run_parts(share_turn, &job, self.rows.parts)
                value += self.update(group, gaps)
                before = group
            for part in range(self.rows.parts):
                self.work(part, before, Group(NULL, 0, 0), False)
        return value, gaps[0], gaps[1]

    cdef bint lacks_reaches(self, Group group) noexcept nogil:
        """Meanwhile prefetches the next group's state."""
        cdef Py_ssize_t i
        cdef bint unknown = False
        for i in range(group.count, group.count + min(group.ahead, max(group.count, 8))):
            slbfgs_prefetch(&self.row(group.rows[i]).target)
            slbfgs_prefetch(&self.row(group.rows[i]).version)
        for i in range(group.count):
            unknown |= self.row(group.rows[i]).version != self.version
        return unknown

    cdef void work(self, int part, Group before, Group group, bint unknown) noexcept nogil:
        """Within a part's columns: make the last group's moves, and multiply the next."""
        cdef Column* columns = <Column*>&self.columns[0, 0]
        self.rows.perform(MOVE, part, before, columns, self.changes)
        self.rows.perform(MARGINS, part, group, columns, &self.margins[part, 0])
        if unknown:
            self.rows.perform(REACHES, part, group, columns, &self.reaches[part, 0])

    cdef double update(self, Group group, double* gaps) noexcept nogil:
        cdef double margin[LARGEST_GROUP]
        cdef double target[LARGEST_GROUP]
        cdef double weight[LARGEST_GROUP]
        cdef double slope[LARGEST_GROUP]
        cdef double curvature[LARGEST_GROUP]
        cdef LossBlock losses = LossBlock(
            self.kind, 0, 0, group.count, 1, &margin[0], &target[0], &weight[0], &slope[0],
            &curvature[0], True, 0, NULL, 0, False,
        )
        cdef Column* intercept = <Column*>&self.columns[self.columns.shape[0] - 1, 0]
        cdef double value, error, changes = 0, errors = 0, gains = 0
        cdef Py_ssize_t i
        cdef int part
        cdef Row* row
        for i in range(group.count):
            row = self.row(group.rows[i])
            margin[i], target[i], weight[i] = intercept.coef + row.offset, row.target, row.weight
            for part in range(self.rows.parts):
                margin[i] += self.margins[part, i]
            if row.version != self.version:
                row.reach, row.version = intercept.reach, self.version
                for part in range(self.rows.parts):
                    row.reach += self.reaches[part, i]
        value = simd.loss(&losses)
        for i in range(group.count):
            row = self.row(group.rows[i])
            self.changes[i] = step(self.kind, row, margin[i], slope[i], curvature[i], &error)
            errors += row.reach * error * error / 2
            gains += row.reach * error * self.changes[i] / 2
            changes += self.changes[i]
        intercept.coef -= intercept.reach * changes
        gaps[0] += errors
        gaps[1] += gains
        return value


def recentre(
    double[:, ::1] columns, const double[::1] pull, double[::1] centre, double[::1] previous,
    double momentum
):
    """Move the centre of the added penalty `pull` to the coefficients, and beyond by momentum.

    Returns the squared norms of the coefficients and of the force that it had on them.
    """
    cdef Py_ssize_t j
    cdef double coef, ahead, force, norm = 0, forces = 0
    with nogil:
        for j in range(pull.shape[0]):
            coef = columns[j, 0]
            force = pull[j] * (coef - centre[j])
            norm += coef * coef
            forces += force * force
            ahead = coef + momentum * (coef - previous[j])
            columns[j, 0] += columns[j, 1] * pull[j] * (ahead - centre[j])
            previous[j], centre[j] = coef, ahead
    return norm, forces
