"""What the epoch loop asks of a method, and the inner steps that all methods share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._core import Batches, InnerLoop
from ._kernel import Kernel
from ._line_search import rounding_level
from ._machine import require_memory
from ._memory import Memory
from ._objective import Anchor, Objective
from ._result import Ending
from ._typing import Array, State

# Rows drawn at a time, which bounds the memory for batches however long the epoch is.
_DRAWN_AT_ONCE = 2**22


class Method(ABC):
    objective: Objective
    rng: np.random.Generator
    anchor: Anchor  # where the last epoch ended
    step_size: float  # of the last epoch

    @property
    def best(self) -> Anchor:
        return self.anchor

    @abstractmethod
    def begin(self, x0: Array | None) -> None:
        """Evaluate the starting point."""

    @abstractmethod
    def ending(self) -> Ending | None:
        """Why no further epoch should run."""

    @abstractmethod
    def epoch(self) -> None:
        """Move to the next anchor."""

    @abstractmethod
    def gap_bound(self) -> float | None:
        """At the best point, in the user's units."""

    @abstractmethod
    def state(self) -> State:
        """A snapshot, between epochs, from which `restore` goes on to the same bits."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """In place of `begin`."""


def check_start(anchor: Anchor) -> Anchor:
    if not anchor.finite:
        raise ValueError(
            f"the objective ({anchor.value}) or its gradient is not finite at the starting point; "
            "give an x0 where they are"
        )
    return anchor


class OtherObjective(Exception):
    """A saved point has another value than it had."""


def check_value(objective: Objective, anchor: Anchor, saved: float) -> None:
    if not abs(anchor.value - saved) <= 20 * rounding_level(objective, saved):
        raise OtherObjective(f"the objective at its point was {saved!r}, and is {anchor.value!r}")


def new_memory(objective: Objective, pairs: int) -> Memory:
    size = objective.n_params
    if size >= 2**31:
        raise ValueError(f"the problem has {size:,} parameters, but BLAS can index only 2^31 - 1")
    vectors = 2 * pairs + 12 + objective.n_threads
    require_memory(8 * (vectors * size + pairs**2), f"memory={pairs} with {size:,} parameters")
    return Memory(size, pairs, objective.n_threads)


@dataclass(frozen=True)
class Steps:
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
            gradients * (objective.reduced_cost if reduced else 1)
            + products * objective.hessian_cost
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
            done += steps
        if tail is None:
            return picked
        tail /= self.count - tail_start
        lower, upper = box
        if (
            lower is not None and upper is not None
        ):  # an average would blur exact zeros and active bounds
            return np.where((x == lower) | (x == upper), x, tail.clip(lower, upper))
        return tail

    def _batches(self, count: int, size: int) -> Batches | None:
        return self.draw(count, size) if count else None
