"""What every method asks of a problem during one fit. `abilities.py` has the optional rest."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slbfgs._core import Batches
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import ActiveSet, Constraints
from slbfgs._interface.preconditioner import Preconditioner, PreconditionerNeed
from slbfgs._interface.units import Units
from slbfgs._kernels import sampling
from slbfgs._kernels.kernel import Kernel
from slbfgs._support import checks
from slbfgs._support.records import record
from slbfgs._support.types import Array

# What the manual promises of a converged run: a true gap within this many thresholds.
PROMISE = 10
# |f*| counts as at least this share of the objective's natural size, so that f* = 0 can be reached.
_LEAST_OPTIMUM = 1e-12
# Sums of N terms are compensated, so they are good to a few hundred roundings for any N.
_ROUNDING = 1e-13
SINGLE_PRECISION = 5e-7  # four roundings of a user's mean in float32


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.bit_generator.random_raw()) >> 1


@record
class PassRequest:
    """What a full pass should gather beside the value and the gradient."""

    damping: float = 0.0  # a floor under each row's curvature; see simd/losses.c
    moments: bool = False  # the Hessian's diagonal
    seed: int | None = None  # if batches will follow, for data that is sampled while it is read
    beyond: tuple[Array, ...] = ()  # leave out rows whose loss vanishes along these steps
    remaining: float = 1.0  # about f over its natural size, for an objective that `has_band`
    # As a working set leaves it: the gradient is rough where the L1 penalty provably holds a zero.
    screened: bool = False


@dataclass
class Anchor:
    """A point with its full pass. `value` includes an L1 penalty, and `gradient` does not."""

    x: Array
    value: float
    gradient: Array
    request: PassRequest
    detail: Any = None  # the objective's own

    def __post_init__(self) -> None:
        self.finite = math.isfinite(self.value) and checks.all_finite(self.gradient)

    def at_most(self, value: float) -> "Anchor":
        """For a value that only rounding can have raised."""
        return replace(self, value=value) if self.value > value else self


@record
class Traits:
    """Facts about an objective that do not change during a fit."""

    nonnegative: bool = False  # then f itself bounds the gap
    starts_at_null_model: bool = False  # where f is about `reference`
    damping: float = 0.0  # of the first PassRequest
    has_band: bool = False  # rows just beyond a hinge keep their curvature
    pairs: int = 10  # to keep
    start_noise: float = 0.0  # the spread of the published methods' start around zero
    # Row gradients that one row of a variance-reduced gradient, or of a Hessian product, costs
    reduced_cost: int = 2
    hessian_cost: int = 1
    stall_advice: str = "Raise tol, or add a small l2 penalty."


class Objective(ABC):
    """A new kind of problem writes the three abstract methods; the other defaults suit any."""

    n_rows: int
    n_params: int
    n_threads: int = 1
    budget: Budget
    reference: float  # the natural size of f, for when f* is near zero
    traits = Traits()
    units = Units()
    constraints: Constraints | None = None
    precision = _ROUNDING  # of a value, relative to its size
    # Set before the first pass if the user asks for stochastic L-BFGS even where it is not fastest
    always_samples = False

    @abstractmethod
    def full_pass(self, x: Array, request: PassRequest) -> Anchor:
        """The value and the gradient over all rows, charged to the budget."""

    @abstractmethod
    def batch_kernel(self, anchor: Anchor | None, *, frozen: bool = False) -> Kernel:
        """Batch estimates, variance-reduced around the anchor if there is one.

        With `frozen`, Hessian products may be taken at the anchor, and made semidefinite.
        """

    @abstractmethod
    def preconditioner(
        self, anchor: Anchor, old: Preconditioner | None, need: PreconditionerNeed
    ) -> Preconditioner:
        """The source of H0 for the next epoch: `old` while that serves."""

    def draw(self, anchor: Anchor, batches: int, size: int, seed: int) -> Batches:
        """Batches from the best distribution of rows that this objective knows."""
        return Batches(sampling.strata(self.n_rows, batches, size, seed), None, self.n_rows)

    def hessp(self, anchor: Anchor, v: Array) -> Array:
        """The product with the full Hessian as the stopping rule takes it. It is charged."""
        self.budget.spend(self.traits.hessian_cost * self.n_rows)
        return self.batch_kernel(anchor, frozen=True).batch_hessp(anchor.x, v, self.n_rows)

    def true_hessp(self, x: Array, v: Array) -> Array:
        return self.batch_kernel(None).batch_hessp(x, v, self.n_rows)


class LeftRegion(Exception):
    """From a batch kernel: the steps have run away. The epoch is to end at `last_safe`."""

    def __init__(self, last_safe: Array):
        self.last_safe = last_safe


def remaining(objective: Objective, anchor: Anchor | None) -> float:
    """For the request of a pass that follows this anchor."""
    if anchor is None or not (objective.traits.has_band and anchor.value < objective.reference):
        return 1.0
    return anchor.value / objective.reference


def user_gradient(objective: Objective, anchor: Anchor) -> Array:
    return objective.units.user_gradient(anchor.x, anchor.gradient, objective.constraints)


def active_set_at(objective: Objective, anchor: Anchor) -> ActiveSet:
    if objective.constraints is None:
        return ActiveSet(anchor.gradient)
    return objective.constraints.active_set(anchor.x, anchor.gradient)


def threshold(objective: Objective, value: float, tol: float) -> float:
    """tol |f*|, at the least that |f*| can be if the gap is that small."""
    return tol * max(abs(value) / (1 + tol), _LEAST_OPTIMUM * objective.reference)


def rounding_level(objective: Objective, value: float) -> float:
    """Differences in f below this may be rounding. Near an exact fit, residuals limit it."""
    size = max(abs(value), math.sqrt(abs(value)) * math.sqrt(objective.reference))
    return objective.precision * size
