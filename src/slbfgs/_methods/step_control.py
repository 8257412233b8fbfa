"""What `auto` learns from how its epochs turn out."""

import math
import sys
from dataclasses import dataclass, field

import numpy as np

from slbfgs._support.records import record
from slbfgs._support.stored import stored_as
from slbfgs._support.types import Array

# At this sample level `auto` gives up sampling: batches have doubled six times.
FULL_BATCH_LEVEL = 6
# Damping this small no longer hides a gap from the stopping rule.
LEAST_DAMPING = 1e-8
# Steps grow back slowly and are cut fast, since a lost epoch costs more than a short one.
_GROWTH, _CUT, _HARD_CUT = 1.15, 0.7, 0.5
# Below this scale, steps are too short to repay an epoch, and batches grow instead.
_LEAST_SCALE = 0.15
# Of an epoch that the line search keeps so little, the quadratic model itself was wrong.
FAR_OVERSHOOT = 0.1
_JAMS = 8  # more such epochs than an ordinary run has
# Newton steps do far better than this rate, unless the Hessian's sample has missed something.
_SLOW_RATE = 0.25
# At a steady rate to 1e-8, this share of a run gains over a digit, and costs little to wait for.
_LAST_STRETCH = 1 / 6
_LONG_DESCENT = 1e-5  # the floor of a preconditioner without pairs
# Epochs in a row that make a pattern rather than bad luck.
_PATTERN = 3
_WINDOW = 8  # epochs, enough to average out the luck of their batches
# A few tiny eigenvalues slow momentum, but not conjugate gradients. They do better than a decrease
# that keeps this share over so many epochs: 2.4x on a sample of flights' ids with a weak l2.
_LAGGING_SHARE, _LAGGING_WINDOW = 0.12, 5


def more_damping(damping: float) -> float:
    """After a step that far overshot."""
    return min(1.0, max(100 * damping, 1e-2))


@record
class Outcome:
    """Of one epoch."""

    share: float  # of its step that the line search kept
    decrease: float  # of f
    rounding: float  # the level below which a decrease means nothing
    estimate: float  # of the gap, before it
    sampled: bool  # it took steps on batches
    rough: bool  # under a rough H0
    largest_batches: bool  # its secants came from batches that could grow only into full ones


@dataclass
class StepControl:
    # Each level means larger samples.
    sample_level: int = field(default=0, metadata=stored_as("effort"))
    # Multiplies the planned step size.
    step_scale: float = field(default=1.0, metadata=stored_as("caution"))
    damping: float = 0.0
    # The last epoch's
    decrease: float = math.inf
    estimate: float = math.inf
    least_estimate: float = math.inf
    decreases: Array = field(default_factory=lambda: np.zeros(0))  # of f, in every epoch
    # Epochs in a row: without progress; with little; and without a fault
    idle: int = 0
    slow: int = 0
    streak: int = 0
    patience: int = 2  # the streak that earns smaller samples again
    unmeasured: bool = True  # the StepSize needs measuring
    batches_lag: bool = False  # under a rough H0, they or full-batch steps have gained too little
    solver_tried: bool = False  # the strategy's solver has had its one turn
    barrier_tried: bool = False  # and so has the interior point method
    jams: int = 0  # epochs that far overshot; negative once continuation has had its one turn

    @property
    def jammed(self) -> bool:
        return self.jams >= _JAMS

    @property
    def first_epoch(self) -> bool:
        return self.estimate == math.inf

    @property
    def stalled(self) -> bool:
        return self.idle >= _PATTERN and self.sample_level >= FULL_BATCH_LEVEL

    def remaining(self, estimate: float) -> float:
        """The last decrease, carried on at the rate at which the estimates fall."""
        rate = min(estimate / self.estimate, 0.9) if self.estimate > 0 else 0.9
        return self.decrease * rate / (1 - rate) if math.isfinite(self.decrease) else 0.0

    def pairs_can_judge(self, estimate: float, limit: float) -> bool:
        """Whether the run itself bears out a decrement that rests on pairs alone.

        f must have stood still over the last stretch of the run, however slow that is. And the
        pairs must have been proven by a long descent, which a start near the optimum lacks.
        """
        stretch = self.decreases[-max(round(_LAST_STRETCH * len(self.decreases)), 1) :]
        proven = estimate <= _LONG_DESCENT * max(float(self.decreases.sum()), limit)
        return proven and float(stretch.sum()) <= limit

    def watch_rate(self, estimate: float) -> None:
        """A factorised H0 should converge fast. If it does not, its sample has missed something."""
        self.slow = self.slow + 1 if estimate > _SLOW_RATE * self.estimate else 0
        if self.slow >= _PATTERN:
            self.slow = 0
            self._sample_more(1)

    def learn(self, epoch: Outcome, *, batches_grow: bool) -> None:
        """Cut the step after an overshoot, and sample more where cutting it does not help."""
        # Below rounding level, only a falling decrement shows progress.
        progress = epoch.decrease > epoch.rounding
        progress |= epoch.share > 0 and epoch.estimate < self.least_estimate / 2
        self.least_estimate = min(epoch.estimate, self.least_estimate * (4 if progress else 1))
        self.decrease, self.estimate = epoch.decrease, epoch.estimate
        self.decreases = np.concatenate([self.decreases, [epoch.decrease]])
        self.idle = 0 if progress else self.idle + 1
        if epoch.sampled and self.sample_level < FULL_BATCH_LEVEL:  # all rows have yet to be tried
            self.idle = min(self.idle, _PATTERN - 1)
        self.streak = self.streak + 1 if progress and epoch.share >= 1 else 0
        if self.idle > (epoch.sampled and epoch.rough):  # momentum may simply have overshot once
            self._sample_more(2)
        if epoch.rough:
            self.batches_lag |= self._keeps(_LAGGING_SHARE, _LAGGING_WINDOW)
        # Exact pairs then gain more than the largest batches save, as in matrix completion.
        if epoch.largest_batches and self._keeps(_SLOW_RATE, _WINDOW):
            self.sample_level, self.patience = FULL_BATCH_LEVEL, sys.maxsize
        if epoch.share < 1:
            self._after_overshoot(epoch, progress, batches_grow)
            return
        self.step_scale = min(1.0, _GROWTH * self.step_scale)
        self.damping = max(self.damping / 10, min(self.damping, LEAST_DAMPING))
        if self.sample_level and self.streak >= self.patience and epoch.rough:
            # Far from the optimum, noise was amplified by curvature that the anchor did not show.
            self.sample_level, self.streak, self.patience = (
                self.sample_level // 2,
                0,
                self.patience + 1,
            )

    def _keeps(self, share: float, window: int) -> bool:
        """Whether f fell in the last epochs by over this share of its fall in as many before."""
        last, before = self.decreases[-window:], self.decreases[-2 * window : -window]
        return len(before) == window and bool(last.sum() > share * before.sum())

    def _after_overshoot(self, epoch: Outcome, progress: bool, batches_grow: bool) -> None:
        self.unmeasured = True
        self.jams += epoch.share < FAR_OVERSHOOT and self.jams >= 0
        if epoch.share < FAR_OVERSHOOT and progress:
            self.damping = more_damping(self.damping)
        if epoch.sampled:
            self.step_scale *= _CUT if epoch.share > FAR_OVERSHOOT else _HARD_CUT
        if (
            not epoch.sampled
            or self.step_scale < _LEAST_SCALE
            or (epoch.share < 0.01 and not epoch.rough)
        ):
            self._sample_more(1)
            if batches_grow:  # larger batches bear larger steps
                self.step_scale = min(1.0, 2 * self.step_scale)

    def _sample_more(self, levels: int) -> None:
        self.sample_level = min(self.sample_level + levels, FULL_BATCH_LEVEL)
