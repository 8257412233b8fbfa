"""What `auto` learns from how its epochs turn out."""

import math
from dataclasses import dataclass

# At this effort every objective has given up sampling.
FULL_EFFORT = 6
# Damping this small no longer hides a gap from the stopping rule.
LEAST_DAMPING = 1e-8


@dataclass(frozen=True)
class Outcome:
    """Of one epoch."""

    share: float  # of its step that the line search kept
    decrease: float  # of f
    rounding: float  # the level below which a decrease means nothing
    estimate: float  # of the gap, before it
    sampled: bool  # it took steps on batches
    rough: bool  # under a rough H0


@dataclass
class Control:
    effort: int = 0  # each level means larger samples
    caution: float = 1.0  # multiplies the planned step size
    damping: float = 0.0
    # The last epoch's
    decrease: float = math.inf
    estimate: float = math.inf
    least_estimate: float = math.inf
    # Epochs in a row: without progress; with little; and without a fault
    idle: int = 0
    slow: int = 0
    streak: int = 0
    patience: int = 2  # the streak that earns smaller samples again
    unmeasured: bool = True  # the pace needs measuring

    @property
    def stalled(self) -> bool:
        return self.idle >= 3 and self.effort >= FULL_EFFORT

    def remaining(self, estimate: float) -> float:
        """The last decrease, carried on at the rate at which the estimates fall."""
        rate = min(estimate / self.estimate, 0.9) if self.estimate > 0 else 0.9
        return self.decrease * rate / (1 - rate) if math.isfinite(self.decrease) else 0.0

    def watch_rate(self, estimate: float) -> None:
        """A factorised H0 should converge fast. If it does not, its sample has missed something."""
        self.slow = self.slow + 1 if estimate > 0.25 * self.estimate else 0
        if self.slow >= 3:
            self.slow = 0
            self._try_harder(1)

    def learn(self, epoch: Outcome, *, batches_grow: bool) -> None:
        """Cut the step after an overshoot, and sample more where cutting it does not help."""
        # Below rounding level, only a falling decrement shows progress.
        progress = epoch.decrease > epoch.rounding
        progress |= epoch.share > 0 and epoch.estimate < self.least_estimate / 2
        self.least_estimate = min(epoch.estimate, self.least_estimate * (4 if progress else 1))
        self.decrease, self.estimate = epoch.decrease, epoch.estimate
        self.idle = 0 if progress else self.idle + 1
        self.streak = self.streak + 1 if progress and epoch.share >= 1 else 0
        if self.idle > (epoch.sampled and epoch.rough):  # momentum may simply have overshot once
            self._try_harder(2)
        if epoch.share < 1:
            self._after_overshoot(epoch, progress, batches_grow)
            return
        self.caution = min(1.0, 1.15 * self.caution)
        self.damping = max(self.damping / 10, min(self.damping, LEAST_DAMPING))
        if self.effort and self.streak >= self.patience and epoch.rough:
            # Far from the optimum, noise was amplified by curvature that the anchor did not show.
            self.effort, self.streak, self.patience = self.effort // 2, 0, self.patience + 1

    def _after_overshoot(self, epoch: Outcome, progress: bool, batches_grow: bool) -> None:
        self.unmeasured = True
        if epoch.share < 0.1 and progress:
            self.damping = min(1.0, max(100 * self.damping, 1e-2))
        if epoch.sampled:
            self.caution *= 0.7 if epoch.share > 0.1 else 0.5
        if not epoch.sampled or self.caution < 0.15 or (epoch.share < 0.01 and not epoch.rough):
            self._try_harder(1)
            if batches_grow:  # larger batches bear larger steps
                self.caution = min(1.0, 2 * self.caution)

    def _try_harder(self, levels: int) -> None:
        self.effort = min(self.effort + levels, FULL_EFFORT)
