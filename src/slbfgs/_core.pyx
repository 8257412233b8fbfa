"""The inner loop of all five methods: variance reduction on or off, curvature on or off."""
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from slbfgs._kernels.kernel cimport Batch, Kernel, part_start, parts_for, pointer, run_parts
from slbfgs._kernels.lbfgs.memory cimport Memory
from slbfgs._kernels.vectors cimport inner

import numpy as np

cdef enum:
    CHUNK = 256  # parameters that stay in the nearest cache from one loop to the next

# Powell's damping: a batch may claim no less than this share of the curvature that H had assumed.
# One that misses the few rows behind some direction would otherwise make H huge along it.
cdef double LEAST_CURVATURE = 0.3


cdef struct Move:
    double* x
    const double* direction
    double step
    double* velocity     # NULL: no momentum
    double momentum, push
    const double* lower  # NULL: no box
    const double* upper
    const double* centre  # how H0 ties the first `n_centred` parameters to the intercepts
    Py_ssize_t n_centred, outputs
    double* block_sum    # NULL: not wanted. Gains x before the move.
    double* tail_sum     # Likewise, after the move.


cdef class Batches:
    """A batch in each row of `rows`. Without `factors` they are uniform samples of `n_rows`."""

    cdef const int64_t[:, ::1] rows
    cdef const double[:, ::1] factors
    cdef Py_ssize_t n_rows

    def __init__(self, rows, factors, Py_ssize_t n_rows):
        self.rows = rows
        self.factors = factors
        self.n_rows = n_rows

    cdef Batch get(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t count = self.rows.shape[1]
        cdef const double* factors = NULL if self.factors is None else &self.factors[i, 0]
        return Batch(&self.rows[i, 0], factors, self.n_rows / <double>count, count)

    def hessp(self, Kernel kernel, Py_ssize_t i, x, v):
        """The Hessian product on batch i."""
        factors = None if self.factors is None else self.factors[i]
        return kernel.batch_hessp(x, v, self.n_rows, self.rows[i], factors)


cdef class InnerLoop:
    """Steps x -= step H v, with a pair from each `interval` iterates; 0 means no pairs.

    The count of steps, and the averages behind the pairs, run on from call to call.
    """

    cdef Memory memory
    cdef readonly Py_ssize_t interval, steps_taken
    # Batch gradients so far: for steps with pairs and without, and for secants
    cdef readonly Py_ssize_t paired_batches, unpaired_batches, secant_batches
    cdef Py_ssize_t secant_interval, since_secant
    cdef bint from_anchor
    cdef double[::1] earlier, assumed
    cdef Py_ssize_t size
    cdef double[::1] direction, block_sum, last_average, change, velocity
    cdef const double[::1] centre
    cdef double momentum, push
    cdef double[::1] gradient  # a copy, if the decrement is watched
    cdef double most_decrement
    cdef readonly bint met_wall

    def __init__(self, Memory memory, Py_ssize_t interval):
        self.memory = memory
        self.interval = interval
        self.size = memory.size
        self.direction = np.empty(self.size)
        self.change, self.block_sum, self.last_average = np.zeros((3, self.size * (interval > 0)))
        self.velocity = None
        self.centre = None
        self.gradient = None

    def tie_intercepts(self, const double[::1] centre):
        """Say that H0 moves each intercept by -centre times the move of its coefficients."""
        self.centre = centre

    def accelerate(self, double[::1] velocity, double momentum, double push):
        """Also move by velocity = momentum * velocity - push * H v, which is updated in place."""
        self.velocity = velocity
        self.momentum = momentum
        self.push = push

    def take_secants(self, anchor, Py_ssize_t interval):
        """Make a pair every so many steps, from one batch's gradients there and at the last pair.

        The first sets out from the anchor, where the batch's gradient is known, and comes at once
        if the memory is empty.
        """
        self.secant_interval, self.since_secant, self.from_anchor = interval, 0, True
        self.earlier = np.array(anchor)
        self.change, self.assumed = np.zeros((2, self.size))

    def stop_beyond(self, double decrement):
        """End the steps at the first point where v H v / 2 exceeds this, and set `met_wall`."""
        self.most_decrement, self.gradient = decrement, np.empty(self.size)

    def pairs_due(self, Py_ssize_t steps):
        """How many Hessian batches the next `steps` steps use."""
        if self.interval == 0:
            return 0
        before = max(self.steps_taken // self.interval, 1)
        return max((self.steps_taken + steps) // self.interval - before, 0)

    def state(self):
        return {
            "steps_taken": self.steps_taken,
            "block_sum": np.array(self.block_sum),
            "last_average": np.array(self.last_average),
        }

    def restore(self, state):
        self.steps_taken = state["steps_taken"]
        np.asarray(self.block_sum)[:] = state["block_sum"]
        np.asarray(self.last_average)[:] = state["last_average"]

    def run(
        self, Kernel kernel, double[::1] x, const double[::1] step_sizes, Batches batches,
        Batches hessian_batches, const double[::1] anchor_gradient=None, box=(None, None),
        double[::1] tail_sum=None, Py_ssize_t tail_start=0, bint at_anchor=False
    ):
        """Move x in place, one step for each step size, and within the box (lower, upper).

        Iterates from step `tail_start` on are added to `tail_sum`. `at_anchor` says that the
        first step starts at the anchor, where its gradient is known and needs no batch.
        """
        cdef const double[::1] lower = box[0], upper = box[1]
        cdef const double* known = pointer(anchor_gradient)
        cdef double* direction = &self.direction[0]
        cdef double* block_sum = &self.block_sum[0] if self.interval else NULL
        cdef double* velocity = NULL if self.velocity is None else &self.velocity[0]
        cdef Py_ssize_t n_centred = 0 if self.centre is None else self.centre.shape[0]
        cdef Move move = Move(&x[0], direction, 0, velocity, self.momentum, self.push,
                              pointer(lower), pointer(upper), pointer(self.centre), n_centred,
                              self.size - n_centred, block_sum, NULL)
        cdef Py_ssize_t t, j, pairs = 0
        cdef int parts = 1 if n_centred else parts_for(self.size, kernel.n_threads)
        with nogil:
            for t in range(step_sizes.shape[0]):
                if at_anchor and t == 0:
                    for j in range(self.size):
                        direction[j] = known[j]
                else:
                    kernel.gradient(batches.get(t - at_anchor), move.x, known, direction)
                    if self.secant_due():
                        self.add_secant(kernel, batches.get(t - at_anchor), move.x, known)
                    self.paired_batches += self.memory.count > 0
                    self.unpaired_batches += self.memory.count == 0
                move.step = step_sizes[t]
                self.since_secant += 1
                for j in range(self.size if self.secant_interval else 0):
                    self.assumed[j] -= move.step * direction[j]
                self.precondition(direction)
                if self.met_wall:
                    break
                if tail_sum is not None and t >= tail_start:
                    move.tail_sum = &tail_sum[0]
                run_parts(advance, &move, parts)
                kernel.poll()
                self.steps_taken += 1
                if self.interval and self.steps_taken % self.interval == 0:
                    if self.steps_taken > self.interval:
                        self.add_pair(kernel, hessian_batches.get(pairs))
                        pairs += 1
                    for j in range(self.size):
                        self.last_average[j] = self.block_sum[j] / self.interval
                        self.block_sum[j] = 0

    cdef int precondition(self, double* direction) except -1 nogil:
        if self.gradient is None:
            return self.memory.apply(direction)
        memcpy(&self.gradient[0], direction, self.size * sizeof(double))
        self.memory.apply(direction)
        self.met_wall = inner(&self.gradient[0], direction, self.size) / 2 > self.most_decrement
        return 0

    cdef inline bint secant_due(self) noexcept nogil:
        return self.secant_interval and (
            self.since_secant >= self.secant_interval or self.from_anchor and self.memory.count == 0
        )

    cdef int add_secant(
        self, Kernel kernel, Batch batch, const double* x, const double* known
    ) except -1 nogil:
        """`direction` holds the batch's estimate at x, and `assumed` the inverse of H times s."""
        cdef Py_ssize_t j
        cdef double* step = &self.earlier[0]
        cdef double* change = &self.change[0]
        cdef double* assumed = &self.assumed[0]
        cdef const double* before = known
        cdef double seen = 0, expected = 0, share = 1
        if not self.from_anchor:
            kernel.gradient(batch, step, known, change)
            before = change
            self.secant_batches += 1
        for j in range(self.size):
            step[j] = x[j] - step[j]
            change[j] = self.direction[j] - before[j]
            seen += step[j] * change[j]
            expected += step[j] * assumed[j]
        if self.memory.count and 0 < expected and seen < LEAST_CURVATURE * expected:
            share = (1 - LEAST_CURVATURE) * expected / (expected - seen)
        for j in range(self.size):
            change[j] = share * change[j] + (1 - share) * assumed[j]
        self.memory.store(step, change)
        for j in range(self.size):
            step[j], assumed[j] = x[j], 0
        self.since_secant, self.from_anchor = 0, False
        return 0

    cdef int add_pair(self, Kernel kernel, Batch batch) except -1 nogil:
        """s is the change in the average iterate, and y the sampled Hessian there times s."""
        cdef Py_ssize_t j
        cdef double* step = &self.direction[0]
        cdef double* average = &self.last_average[0]
        for j in range(self.size):
            step[j] = self.block_sum[j] / self.interval - average[j]
            average[j] = self.block_sum[j] / self.interval
        kernel.hessian_product(batch, average, step, &self.change[0])
        return self.memory.store(step, &self.change[0])


cdef void advance(void* given, int part, int parts) noexcept nogil:
    cdef Move move = (<Move*>given)[0]
    cdef Py_ssize_t size = move.n_centred + move.outputs
    cdef Py_ssize_t start = part_start(size, part, parts), stop = part_start(size, part + 1, parts)
    cdef Py_ssize_t end
    while start < stop:
        end = min(start + CHUNK, move.n_centred if start < move.n_centred else stop)
        advance_chunk(move, start, end)
        start = end


cdef inline void advance_chunk(Move move, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """A loop for each thing, so that the compiler can vectorise them."""
    cdef Py_ssize_t j
    cdef double direction, speed, inside
    for j in range(start, start if move.block_sum == NULL else stop):
        move.block_sum[j] += move.x[j]
    if move.velocity == NULL:
        for j in range(start, stop):
            move.x[j] -= move.step * move.direction[j]
    else:
        for j in range(start, stop):
            direction = move.direction[j]
            speed = move.momentum * move.velocity[j] - move.push * direction
            move.velocity[j] = speed
            move.x[j] += speed - move.step * direction
    for j in range(start, start if move.lower == NULL else stop):
        inside = min(max(move.x[j], move.lower[j]), move.upper[j])
        if inside != move.x[j]:
            block(move, j, move.x[j] - inside)
            move.x[j] = inside
    for j in range(start, start if move.tail_sum == NULL else stop):
        move.tail_sum[j] += move.x[j]


cdef inline void block(Move move, Py_ssize_t j, double excess) noexcept nogil:
    """The box stops parameter j. Its intercept, which moves last, must not make up for the rest."""
    cdef Py_ssize_t intercept
    cdef double speed = 0
    if move.velocity != NULL:
        speed, move.velocity[j] = move.velocity[j], 0
    if j < move.n_centred:
        intercept = move.n_centred + j % move.outputs
        move.x[intercept] += move.centre[j] * (excess - speed * move.momentum)
        if move.velocity != NULL:
            move.velocity[intercept] += move.centre[j] * speed
