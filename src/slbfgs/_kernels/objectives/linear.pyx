"""Passes and batch estimates for a linear model: rows, then a loss, then rows again."""
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from slbfgs._kernels.blas cimport dot
from slbfgs._kernels.kernel cimport Batch, Pull, ThreadedKernel, as_batch, pointer
from slbfgs._kernels.rows.csr_row cimport ROW_LEAD
from slbfgs._kernels.rows.rows cimport MAX_BLOCK, PLACES, Block, Rows, row_of
from slbfgs._kernels.vectors cimport (
    LossBlock, Simd, ThinProduct, loss_kind, slbfgs_prefetch, slbfgs_simd, total_of,
)

import numpy as np

cdef const Simd* simd = slbfgs_simd()

cdef enum Operation:
    FULL_PASS, GRADIENT, HESSIAN, GRAM, LINE, LOSSES, MARGINS, RATES, SUMS

cdef struct Task:
    Operation operation
    Batch batch
    const double* x
    const double* v
    double step, damping
    # What a full pass leaves for each row. A softmax leaves only the last.
    double* margin
    double* slope
    double* curvature
    double* norms
    const double* metric
    bint moments
    # For a loss in Python: the batch's margins, values, slopes and curvatures, one after another
    double* table

cdef struct Buffers:
    double* margin
    double* slope
    double* curvature
    double* along
    Py_ssize_t place  # of the block in its batch


cdef inline void add_rows(const Block* block, const double* rows, double* out) noexcept nogil:
    """Add a block's values over its rows, to one sum an output."""
    cdef double one = 1
    cdef ThinProduct ones = ThinProduct(1, block.count, block.outputs, &one, 0, 0, rows, out)
    if block.outputs == 1:
        out[0] += total_of(rows, block.count)
    else:
        simd.add_product(&ones)


cdef inline void times_odds_hessian(
    Py_ssize_t outputs, const double* curvature, double factor, double* along
) noexcept nogil:
    """Multiply by the Hessian of a softmax's row, whose weighted probabilities are `curvature`."""
    cdef Py_ssize_t k
    cdef double weight = 0, mean = 0
    for k in range(outputs):
        weight += curvature[k]
        mean += curvature[k] * along[k]
    mean = mean / weight if weight > 0 else 0
    for k in range(outputs):
        along[k] = factor * curvature[k] * (along[k] - mean)


cdef inline void change_of_odds(
    Py_ssize_t outputs, Py_ssize_t label, double factor, const double* before, double* slope
) noexcept nogil:
    """A softmax's slopes, less those for the probabilities `before`, which may round to one."""
    cdef Py_ssize_t k
    for k in range(outputs):
        slope[k] = factor * (slope[k] - before[k])
    slope[label] = 0
    slope[label] = -total_of(slope, outputs)


cdef inline double curvature_along(
    Py_ssize_t count, const double* curvature, const double* rates, double* scratch
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        scratch[i] = curvature[i] * rates[i]
    return dot(count, scratch, rates)


cdef class LinearKernel(ThreadedKernel):
    """x holds `outputs` values for each column, then for the intercept if there is one.

    `weight` is each row's share of the objective, or one share for all rows. `kind` names a loss
    in simd/pointwise.h, or is a function (margins, targets, damping, out) that fills the three
    rows of `out` with values, slopes and curvatures.
    """

    cdef readonly double total_curvature  # of the last full pass, with one output
    cdef Rows rows
    cdef int kind
    cdef object function
    cdef double[::1] table
    cdef double parameter, width, row_cost
    cdef Py_ssize_t outputs, n_coef
    cdef bint intercept
    cdef const double[::1] target, weight, offset, l2
    cdef double uniform[MAX_BLOCK]
    cdef double[:, ::1] buffers, scratch
    cdef const double[::1] anchor, anchor_slope, anchor_curvature

    def __init__(
        self, Rows rows, kind, double parameter, Py_ssize_t outputs, bint intercept, target,
        weight, offset, l2, int n_threads, double width=0
    ):
        super().__init__((rows.n_columns + intercept) * outputs, n_threads)
        self.rows = rows
        self.function = kind if callable(kind) else None
        self.kind = -1 if callable(kind) else loss_kind(kind)
        self.table = None
        self.parameter, self.width = parameter, width
        self.outputs = outputs
        self.n_coef = rows.n_columns * outputs
        self.intercept = intercept
        self.target = target
        self.offset = offset
        self.l2 = l2
        self.weight = None if isinstance(weight, float) else weight
        if self.weight is None:
            for i in range(MAX_BLOCK):
                self.uniform[i] = weight
        # BLAS makes light of further outputs, but a sparse entry fetches them from afar.
        further = (outputs - 1) / (2.0 if rows.sparse else 8.0)
        self.row_cost = (rows.row_entries + 10) * (1.125 + further)
        self.buffers = np.empty((self.n_threads, 4 * MAX_BLOCK * outputs + 8))
        self.scratch = np.empty((self.n_threads, rows.scratch_size(outputs, False) + 8))
        self.set_anchor(None, None, None)

    def set_anchor(self, x, slope, curvature):
        """Reduce the variance of gradients around x; take Hessians there if given `curvature`.

        For a softmax, both arrays are the weighted probabilities.
        """
        self.anchor = x
        self.anchor_slope = slope
        self.anchor_curvature = curvature

    cdef inline void margins(
        self, const Block* block, const double* x, bint with_offset, double* out
    ) noexcept nogil:
        cdef Py_ssize_t i, k, outputs = self.outputs
        cdef double intercept
        self.rows.multiply(block, x, out)
        if self.intercept and outputs == 1:
            intercept = x[self.n_coef]
            for i in range(block.count):
                out[i] += intercept
        elif self.intercept:
            for i in range(block.count):
                for k in range(outputs):
                    out[i * outputs + k] += x[self.n_coef + k]
        if with_offset and self.offset is not None:
            for i in range(block.count):
                for k in range(outputs):
                    out[i * outputs + k] += self.offset[row_of(block, i) * outputs + k]

    cdef inline void find_margins(
        self, const Block* block, const Task* task, const Buffers* at
    ) noexcept nogil:
        if task.table == NULL:
            self.margins(block, task.x, True, at.margin)
        else:
            memcpy(at.margin, task.table + at.place, block.count * sizeof(double))

    cdef double tabulated_loss(
        self, const Block* block, const Task* task, const Buffers* at
    ) noexcept nogil:
        cdef const double* given = task.table + at.place
        cdef Py_ssize_t i, count = task.batch.count
        cdef double weight = self.uniform[0], value = 0
        for i in range(block.count):
            if self.weight is not None:
                weight = self.weight[row_of(block, i)]
            at.slope[i] = at.curvature[i] = 0
            if weight != 0:  # a row without weight may overflow, harmlessly
                value += weight * given[count + i]
                at.slope[i] = weight * given[2 * count + i]
                at.curvature[i] = weight * given[3 * count + i]
        return value

    cdef inline double loss(
        self, const Block* block, const Task* task, const Buffers* at
    ) noexcept nogil:
        cdef double target[MAX_BLOCK]
        cdef double weight[MAX_BLOCK]
        cdef Py_ssize_t i
        cdef bint want_value = task.operation != GRADIENT and task.operation != HESSIAN
        cdef LossBlock losses = LossBlock(
            self.kind, self.parameter, self.width, block.count, self.outputs, at.margin,
            &self.target[block.index[0]], &self.uniform[0], at.slope, at.curvature,
            want_value, task.damping, NULL, 0, task.margin != NULL and block.ahead > 0,
        )
        if task.table != NULL:
            return self.tabulated_loss(block, task, at)
        if block.with_loss:
            self.rows.share_prefetching(block, &losses)
        if self.weight is not None:
            losses.weight = &self.weight[block.index[0]]
        if not block.in_order:
            for i in range(block.count):
                target[i] = self.target[block.index[i]]
            losses.target = target
            if self.weight is not None:
                for i in range(block.count):
                    weight[i] = self.weight[block.index[i]]
                losses.weight = weight
        return simd.loss(&losses)

    cdef inline void accumulate(
        self, const Block* block, const double* factor, double* sums
    ) noexcept nogil:
        self.rows.accumulate(block, factor, sums)
        if self.intercept:
            add_rows(block, factor, sums + self.n_coef)

    cdef double pass_block(
        self, const Block* block, const Task* task, Buffers at, double* sums
    ) noexcept nogil:
        cdef Py_ssize_t i, k, outputs = self.outputs, first = block.index[0] * outputs
        cdef double value, weight
        cdef double* diagonal = at.along
        cdef double* moments = sums + self.n_params
        if task.margin != NULL:
            at.margin, at.slope = task.margin + first, task.slope + first
        if task.curvature != NULL:
            at.curvature = task.curvature + first
        if task.curvature != NULL and outputs > 1:  # a pointwise loss does this itself
            for k in range(0, block.count * outputs, 8):
                slbfgs_prefetch(at.curvature + k)
        self.find_margins(block, task, &at)
        if task.norms != NULL:
            self.rows.norms(block, task.metric, task.norms + block.index[0])
        value = self.loss(block, task, &at)
        self.accumulate(block, at.slope, sums)
        if outputs == 1:
            moments[task.moments * (2 * self.n_coef + 1)] += total_of(at.curvature, block.count)
        if task.moments:
            memcpy(diagonal, at.curvature, block.count * outputs * sizeof(double))
            for i in range(block.count if outputs > 1 else 0):
                weight = total_of(diagonal + i * outputs, outputs)
                for k in range(i * outputs, (i + 1) * outputs if weight > 0 else 0):
                    diagonal[k] *= max(1e-16, 1 - diagonal[k] / weight)
            self.rows.moments(block, diagonal, moments, moments + self.n_coef)
            add_rows(block, diagonal, moments + 2 * self.n_coef)
        return value

    cdef double null_block(
        self, const Block* block, const Task* task, Buffers at, double* sums
    ) noexcept nogil:
        """As `pass_block`, for one output whose coefficients are all zero."""
        cdef Py_ssize_t i
        cdef double value, intercept = task.x[self.n_coef] if self.intercept else 0
        for i in range(block.count):
            at.margin[i] = intercept
        for i in range(0 if self.offset is None else block.count):
            at.margin[i] += self.offset[block.index[0] + i]
        value = self.loss(block, task, &at)
        self.accumulate(block, at.slope, sums)
        return value

    cdef void gradient_block(
        self, const Block* block, const Task* task, Buffers at, const double* factor, double* sums
    ) noexcept nogil:
        cdef Py_ssize_t i, k, later, outputs = self.outputs
        cdef const double* before = pointer(self.anchor_slope)
        if not block.in_order:
            self.rows.prefetch_beside(block)
        self.find_margins(block, task, &at)
        self.loss(block, task, &at)
        if before == NULL:
            for i in range(block.count):
                for k in range(i * outputs, (i + 1) * outputs):
                    at.slope[k] *= factor[i]
        elif outputs == 1:
            for i in range(block.count):
                at.slope[i] = factor[i] * (at.slope[i] - self.anchor_slope[row_of(block, i)])
        else:
            for i in range(block.count):
                later = row_of(block, min(i + ROW_LEAD, block.count - 1))
                for k in range(0, outputs + 7, 8):
                    slbfgs_prefetch(before + later * outputs + k)
                change_of_odds(
                    outputs, <Py_ssize_t>self.target[row_of(block, i)], factor[i],
                    &self.anchor_slope[row_of(block, i) * outputs], at.slope + i * outputs,
                )
        self.accumulate(block, at.slope, sums)

    cdef void hessian_block(
        self, const Block* block, const Task* task, Buffers at, const double* factor, double* sums
    ) noexcept nogil:
        cdef Py_ssize_t i, outputs = self.outputs
        cdef const double* curvature = at.curvature
        cdef const int64_t* index = NULL  # into `curvature`, unless that has the block's rows alone
        if self.anchor_curvature is None:
            self.find_margins(block, task, &at)
            self.loss(block, task, &at)
        elif block.in_order:
            curvature = &self.anchor_curvature[block.index[0] * outputs]
        else:
            curvature, index = &self.anchor_curvature[0], block.index
        self.margins(block, task.v, False, at.along)
        if outputs == 1:
            for i in range(block.count):
                at.along[i] *= factor[i] * curvature[i if index == NULL else index[i]]
        else:
            for i in range(block.count):
                times_odds_hessian(
                    outputs, curvature + (i if index == NULL else index[i]) * outputs, factor[i],
                    at.along + i * outputs,
                )
        self.accumulate(block, at.along, sums)

    cdef double line_block(
        self, const Block* block, const Task* task, Buffers at, double* sums
    ) noexcept nogil:
        cdef Py_ssize_t k, first = block.index[0] * self.outputs, count = block.count * self.outputs
        cdef const double* rates = at.along if task.v == NULL else task.v + first
        cdef double value
        if task.margin != NULL:
            at.margin, at.slope = task.margin + first, task.slope + first
            at.curvature = task.curvature + first
        for k in range(count if task.v == NULL else 0):
            at.along[k] = 1
        for k in range(count):
            at.margin[k] = task.x[first + k] + task.step * rates[k]
        value = self.loss(block, task, &at)
        sums[0] += dot(count, at.slope, rates)
        if task.margin != NULL:
            sums[1] += curvature_along(count, at.curvature, rates, at.along)
        return value

    cdef double work(
        self, const void* job, Py_ssize_t start, Py_ssize_t stop, int part, double* sums
    ) noexcept nogil:
        cdef const Task* task = <const Task*>job
        cdef int64_t first
        cdef int64_t places[PLACES]
        cdef double same_factor[MAX_BLOCK]
        cdef double* memory = &self.buffers[part, 0]
        cdef Py_ssize_t i, room = MAX_BLOCK * self.outputs, size = MAX_BLOCK
        cdef Buffers at = Buffers(memory, memory + room, memory + 2 * room, memory + 3 * room, 0)
        cdef Block block = Block(
            &first, 0, 0, self.outputs, &self.scratch[part, 0], task.batch.rows == NULL, &places[0],
            (task.operation == FULL_PASS or task.operation == GRADIENT) and task.table == NULL,
            [&self.target[0], &self.target[0]],
        )
        cdef const double* factor = same_factor
        cdef bint reads_rows = task.operation != LINE and task.operation != LOSSES
        cdef double term, previous, value = 0, lost = 0
        if self.anchor_slope is not None and self.outputs == 1:
            block.beside[1] = pointer(self.anchor_slope)
        if task.operation == GRAM:
            size = self.rows.gram_rows()
        elif reads_rows:
            size = self.rows.block_rows(self.outputs)
        for i in range(size):
            same_factor[i] = task.batch.factor
        while start < stop:
            block.count = min(size, stop - start)
            block.ahead = min(size, stop - start - block.count)
            first = at.place = start
            if not block.in_order:
                block.index = task.batch.rows + start
            if reads_rows:
                self.rows.locate(&block)
            if task.batch.factors != NULL:
                factor = task.batch.factors + start
            term = 0
            if task.operation == FULL_PASS:
                term = self.pass_block(&block, task, at, sums)
            elif task.operation == GRADIENT:
                self.gradient_block(&block, task, at, factor, sums)
            elif task.operation == HESSIAN:
                self.hessian_block(&block, task, at, factor, sums)
            elif task.operation == LINE:
                term = self.line_block(&block, task, at, sums)
            elif task.operation == LOSSES:
                i = start * self.outputs
                at = Buffers(task.margin + i, task.slope + i, task.curvature + i, NULL, start)
                term = self.loss(&block, task, &at)
            elif task.operation == SUMS:
                self.accumulate(&block, task.v + start, sums)
            elif task.operation == MARGINS:
                self.margins(&block, task.x, True, task.margin + start * self.outputs)
            elif task.operation == RATES:
                self.margins(&block, task.x, False, task.margin + start)
                term = curvature_along(block.count, task.v + start, task.margin + start, at.along)
            else:
                self.rows.gram(&block, factor, sums)
                if task.x != NULL:  # the rows are in the cache now
                    term = self.null_block(&block, task, at, sums + self.rows.gram_size)
            # Compensated, so that the value stays good to a few roundings for any N.
            previous = value
            value += term
            lost += term - (value - previous)
            start += block.count
        return value + lost if lost == lost else value

    cdef int tabulate(self, Task* task) except -1 nogil:
        """A loss in Python is called between two sweeps, for the margins and for the sums."""
        cdef Py_ssize_t i, count = task.batch.count
        cdef Task first = new_task(MARGINS, task.batch, task.x, NULL)
        cdef double unused = 0
        if self.kind >= 0 or count == 0:
            return 0
        with gil:
            if self.table is None or self.table.shape[0] < 4 * count:
                self.table = np.empty(4 * count)
        first.margin = task.table = &self.table[0]
        if task.operation == LOSSES:
            memcpy(task.table, task.margin, count * sizeof(double))
        elif task.operation == LINE:
            for i in range(count):
                task.table[i] = task.x[i] + task.step * (1 if task.v == NULL else task.v[i])
        else:
            self.run(&first, count, self.row_cost, &unused, 1, NULL)
        with gil:
            table, target = self.table.base[:4 * count].reshape(4, count), np.asarray(self.target)
            if task.batch.rows != NULL:
                target = target[np.asarray(<int64_t[:count]><int64_t*>task.batch.rows)]
            self.function(table[0], target[:count], task.damping, table[1:])
        return 0

    cdef int gradient(
        self, Batch batch, const double* x, const double* known, double* out
    ) except -1 nogil:
        cdef Task task = new_task(GRADIENT, batch, x, NULL)
        cdef Pull pull = Pull(&self.l2[0], x, NULL, known)
        if self.anchor is not None:
            pull.origin = &self.anchor[0]
        self.tabulate(&task)
        return self.run(&task, batch.count, self.row_cost, out, self.n_params, NULL, &pull)

    cdef int hessian_product(
        self, Batch batch, const double* x, const double* v, double* out
    ) except -1 nogil:
        cdef Task task = new_task(HESSIAN, batch, x, v)
        cdef Pull pull = Pull(&self.l2[0], v, NULL, NULL)
        if self.anchor_curvature is None:
            self.tabulate(&task)
        return self.run(&task, batch.count, self.row_cost, out, self.n_params, NULL, &pull)

    def full_pass(
        self, const double[::1] x, double[:, ::1] per_row=None, double damping=0,
        bint moments=False, const double[::1] metric=None, double[::1] norms=None
    ):
        """The value and the sums of a full pass, without the penalty.

        The sums are the gradient, then with `moments` the curvature-weighted sums of the columns,
        of their squares and of ones. `per_row` receives the margins, slopes and curvatures, or for
        a softmax the probabilities alone; and `norms` the squared norms of the rows in `metric`.
        """
        cdef Task task = new_task(FULL_PASS, as_batch(None, None, self.rows.n_rows), &x[0], NULL)
        cdef Py_ssize_t width = self.n_params + moments * (2 * self.n_coef + self.outputs)
        cdef double[::1] sums = np.empty(width + 1)
        cdef double value
        task.damping, task.moments = damping, moments
        if per_row is not None:
            task.curvature = &per_row[per_row.shape[0] - 1, 0]
        if per_row is not None and self.outputs == 1:
            task.margin, task.slope = &per_row[0, 0], &per_row[1, 0]
        if norms is not None:
            task.metric, task.norms = &metric[0], &norms[0]
        with nogil:
            self.tabulate(&task)
            self.run(&task, task.batch.count, self.row_cost, &sums[0], width + 1, &value)
        self.total_curvature = sums[width]
        if moments and self.outputs == 1:
            self.rows.arrange_moments(sums.base[self.n_params:width - 1])
        return value, sums.base[:width]

    def all_margins(self, const double[::1] x):
        cdef Task task = new_task(MARGINS, as_batch(None, None, self.rows.n_rows), &x[0], NULL)
        cdef double[::1] out = np.empty(self.rows.n_rows * self.outputs)
        cdef double unused = 0
        task.margin = &out[0]
        with nogil:
            self.run(&task, task.batch.count, self.row_cost, &unused, 1, NULL)
        return out.base

    def transposed_product(self, const double[::1] factors):
        """[X, 1].T @ factors, or without an intercept X.T @ factors. For one output only."""
        cdef Task task = new_task(SUMS, as_batch(None, None, self.rows.n_rows), NULL, &factors[0])
        cdef double[::1] out = np.empty(self.n_params)
        with nogil:
            self.run(&task, task.batch.count, self.row_cost, &out[0], self.n_params, NULL)
        return out.base

    def rates(self, const double[::1] direction, const double[::1] curvature, double[::1] out):
        """Those at which the margins of one output move. Returns the loss's curvature that way."""
        cdef Task task = new_task(
            RATES, as_batch(None, None, self.rows.n_rows), &direction[0], &curvature[0]
        )
        cdef double total, unused = 0
        task.margin = &out[0]
        with nogil:
            self.run(&task, task.batch.count, self.row_cost, &unused, 1, &total)
        return total

    def line(
        self, const double[::1] start, const double[::1] rates, double step,
        double[:, ::1] per_row=None
    ):
        """The loss and its derivative, once the margins have moved by `step` times their rates.

        Without rates, all are one. With one output, `per_row` may receive what `full_pass` gives
        it, and the second derivative is then returned too.
        """
        cdef Task task = new_task(
            LINE, as_batch(None, None, self.rows.n_rows), &start[0], pointer(rates)
        )
        cdef double value
        cdef double sums[2]
        task.step = step
        if per_row is not None:
            task.margin, task.slope, task.curvature = &per_row[0, 0], &per_row[1, 0], &per_row[2, 0]
        with nogil:
            self.tabulate(&task)
            self.run(&task, task.batch.count, 10 * self.outputs, sums, 2, &value)
        if per_row is None:
            return value, sums[0]
        return value, sums[0], sums[1]

    def losses(
        self, double[::1] margin, double[::1] slope, double[::1] curvature, double damping=0
    ):
        """The loss at these margins. Its weighted derivatives go to the other two arrays."""
        cdef Task task = new_task(LOSSES, as_batch(None, None, self.rows.n_rows), NULL, NULL)
        cdef double value, unused = 0
        task.margin, task.slope, task.curvature = &margin[0], &slope[0], &curvature[0]
        task.damping = damping
        with nogil:
            self.tabulate(&task)
            self.run(&task, task.batch.count, 10 * self.outputs, &unused, 1, &value)
        return value

    def gram(self, const int64_t[::1] rows, const double[::1] factors):
        """[X, 1].T diag(factors) [X, 1] over these rows, or all; no factor may be negative."""
        cdef Task task = new_task(GRAM, as_batch(rows, None, self.rows.n_rows), NULL, NULL)
        task.batch.factors = pointer(factors)
        return self.rows.finish_gram(self.gram_sums(&task, 0, NULL))

    def null_pass_and_gram(self, const double[::1] x):
        """In one read of X: `full_pass` where every coefficient is zero, and `gram` by weight."""
        cdef Task task = new_task(GRAM, as_batch(None, None, self.rows.n_rows), &x[0], NULL)
        cdef double value
        cdef Py_ssize_t size = self.rows.gram_size
        task.batch.factors, task.batch.factor = pointer(self.weight), self.uniform[0]
        sums = self.gram_sums(&task, self.n_params, &value)
        return value, sums[size:].copy(), self.rows.finish_gram(sums[:size])

    cdef gram_sums(self, const Task* task, Py_ssize_t further, double* value):
        cdef double[::1] sums = np.empty(self.rows.gram_size + further)
        cdef double cost = self.row_cost * (1 + self.rows.row_entries / 16)
        cdef Py_ssize_t needed = self.rows.scratch_size(1, True) + 8
        if self.scratch.shape[1] < needed:
            self.scratch = np.zeros((self.n_threads, needed))
        with nogil:
            self.run(task, task.batch.count, cost, &sums[0], sums.shape[0], value)
        return sums.base


cdef inline Task new_task(
    Operation operation, Batch batch, const double* x, const double* v
) noexcept nogil:
    return Task(operation, batch, x, v, 0, 0, NULL, NULL, NULL, NULL, NULL, False, NULL)
