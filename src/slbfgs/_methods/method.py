"""What the epoch loop asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import field

import numpy as np

from slbfgs._interface.budget import Work
from slbfgs._interface.constraints import ActiveSet
from slbfgs._interface.ending import Ending
from slbfgs._interface.objective import Anchor, Objective, rounding_level
from slbfgs._interface.strategy import EpochPlan
from slbfgs._kernels.lbfgs.memory import Memory
from slbfgs._methods.newton_step import NewtonStep
from slbfgs._support.machine import require_memory
from slbfgs._support.records import record
from slbfgs._support.types import Array, State


class Method(ABC):
    objective: Objective
    rng: np.random.Generator
    anchor: Anchor  # where the last epoch ended
    step_size: float = 1.0  # of the last epoch
    began_with_epoch = False  # on a path, its first anchor is one on from the fit before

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


@record
class Move:
    """Where an epoch proposes to go. The line search has the last word."""

    x: Array
    work: Work
    plan: EpochPlan = field(default_factory=EpochPlan)
    step: NewtonStep | None = None  # that it set out from; a solver may need none
    anchor: Anchor | None = None  # the pass at x, if a solver has made it and found it no higher
    ran_away: bool = False  # the steps had to be stopped early
    within: ActiveSet | None = None  # whose box a single step has yet to be projected on

    @property
    def end(self) -> Array:
        return self.x if self.within is None else self.x.clip(*self.within.box)
