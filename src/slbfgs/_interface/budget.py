"""The count of passes, and the limits on passes and time."""

import enum
import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager


class Work(enum.StrEnum):
    """The keys of `result.work`, which checkpoints hold too. docs/reference.md defines them."""

    STOCHASTIC_LBFGS = "stochastic L-BFGS"
    VARIANCE_REDUCED = "variance-reduced steps"
    STOCHASTIC = "stochastic steps"
    NEWTON = "Newton steps"
    FULL_BATCH_LBFGS = "full-batch L-BFGS"
    DUAL_ASCENT = "dual ascent"
    CONJUGATE_GRADIENTS = "conjugate gradients"
    WORKING_SETS = "working sets"
    INTERIOR_POINT = "interior point"
    START = "start"
    PRECONDITIONER = "preconditioner"
    LINE_SEARCH = "line search"
    STOPPING_RULE = "stopping rule"
    POLISH = "polish"
    UNRECORDED = "unrecorded"


class OutOfBudget(Exception):
    """The next piece of work does not fit. The message says which limit it met."""


class Budget:
    def __init__(self, n_rows: int, max_passes: float = math.inf, max_time: float = math.inf):
        self.n_rows = n_rows
        self.rows = 0  # row gradients and row Hessian products so far
        self.work: Counter[str] = Counter()  # of those rows, by kind, as far as that is known yet
        self.within = False  # a block of `doing`
        self.max_passes = max_passes
        self.max_time = max_time
        self.enforced = False  # not before there is a first point to return
        self.cut_short = False  # an epoch ended early, for want of passes or time
        # With a checkpoint, time cuts none short, or a series of brief calls would get nowhere.
        self.checkpointed = False
        self.epoch_began = math.inf  # at this count of rows, while one runs
        self._started = time.perf_counter()
        self.earlier_seconds = 0.0  # before a checkpoint

    @property
    def passes(self) -> float:
        return self.rows / self.n_rows

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self._started

    def require(self, rows: float) -> None:
        """Raise OutOfBudget unless there is time left, and room for this many rows."""
        self._check_passes(rows)
        if self._out_of_time() and not (self.checkpointed and self.rows > self.epoch_began):
            raise OutOfBudget(f"max_time = {self.max_time:g} seconds")

    def has_room(self, rows: float) -> bool:
        """For an epoch that can end early, and then must."""
        self.cut_short |= self.rows + rows > self.max_passes * self.n_rows
        self.cut_short |= self._out_of_time() and not self.checkpointed
        return not self.cut_short

    def spend(self, rows: int) -> None:
        self._check_passes(rows)
        self.rows += rows

    def assign(self, kind: Work, rows: int | None = None) -> None:
        """Give a kind to so many of the rows that have none yet; by default to all of them."""
        rows = self.rows - self.work.total() if rows is None else rows
        if rows and not self.within:
            self.work[str(kind)] += rows

    def doing(self, kind: Work) -> "_Doing":
        """All rows spent within are of this kind, whatever an inner block says."""
        return _Doing(self, kind)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """For passes that only report on a run, or rebuild its state."""
        rows, enforced, self.enforced = self.rows, self.enforced, False
        work = self.work.copy()
        try:
            yield
        finally:
            self.rows, self.work, self.enforced = rows, work, enforced

    def _out_of_time(self) -> bool:
        return self.enforced and self.seconds - self.earlier_seconds >= self.max_time

    def _check_passes(self, rows: float) -> None:
        if self.enforced and self.rows + rows > self.max_passes * self.n_rows:
            raise OutOfBudget(f"max_passes = {self.max_passes:g}")


class _Doing:
    """Entered at every turn of an epoch, where a generator's overhead would show."""

    def __init__(self, budget: Budget, kind: Work):
        self.budget, self.kind = budget, kind

    def __enter__(self) -> None:
        self.rows, self.outer, self.budget.within = self.budget.rows, self.budget.within, True

    def __exit__(self, *_: object) -> None:
        self.budget.within = self.outer
        if self.budget.rows > self.rows:
            self.budget.assign(self.kind, self.budget.rows - self.rows)
