"""The inner steps of an epoch, which all methods share."""

from collections.abc import Callable

import numpy as np

from slbfgs._core import Batches, InnerLoop
from slbfgs._interface.objective import Objective
from slbfgs._kernels.kernel import Kernel
from slbfgs._support.records import record
from slbfgs._support.types import Array

# Rows drawn at a time, which bounds the memory for batches however long the epoch is.
_DRAWN_AT_ONCE = 2**22


@record
class InnerSteps:
    """One epoch's inner steps."""

    count: int
    batch_size: int
    hessian_batch_size: int
    sizes: Callable[[int, int], Array]  # of so many steps, after so many earlier ones
    draw: Callable[[int, int], Batches]  # so many batches, of this size
    keep: str  # the anchor rule
    at_anchor: bool = False  # the first step needs no batch
    tail: float = 0.5  # the share of the iterates that "average" takes

    def cost(self, objective: Objective, loop: InnerLoop, reduced: bool) -> int:
        gradients = (self.count - self.at_anchor) * self.batch_size
        products = loop.pairs_due(self.count) * self.hessian_batch_size
        return (
            gradients * (objective.traits.reduced_cost if reduced else 1)
            + products * objective.traits.hessian_cost
        )

    def run(
        self,
        loop: InnerLoop,
        kernel: Kernel,
        x: Array,
        rng: np.random.Generator,
        anchor_gradient: Array | None,
        box: tuple[Array | None, Array | None] = (None, None),
    ) -> Array:
        """The next anchor's point. `x` is overwritten."""
        tail_start = int(self.count * (1 - self.tail))
        tail = np.zeros_like(x) if self.keep == "average" else None
        # The paper picks among x_0 ... x_(m-1).
        pick = int(rng.integers(self.count)) if self.keep == "random" else self.count
        picked, done = x, 0
        rows_a_step = self.batch_size + self.hessian_batch_size // (loop.interval or 2**62)
        while done < self.count:
            if done == pick:
                picked = x.copy()
            stop = pick if done < pick else self.count
            steps = min(stop - done, max(1, _DRAWN_AT_ONCE // max(rows_a_step, 1)))
            known = self.at_anchor and done == 0
            loop.run(
                kernel,
                x,
                self.sizes(steps, loop.steps_taken),
                self._batches(steps - known, self.batch_size),
                self._batches(loop.pairs_due(steps), self.hessian_batch_size),
                anchor_gradient,
                box,
                tail,
                tail_start - done,
                known,
            )
            if loop.met_wall:
                return x
            done += steps
        if tail is None:
            return picked
        tail /= self.count - tail_start
        lower, upper = box
        if lower is not None and upper is not None:
            # An average would blur exact zeros and active bounds.
            return np.where((x == lower) | (x == upper), x, tail.clip(lower, upper))
        return tail

    def _batches(self, count: int, size: int) -> Batches | None:
        return self.draw(count, size) if count else None
