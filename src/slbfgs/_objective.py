"""The seam between the methods and the problems.

A `Problem` is the user's immutable description. For each fit it opens an `Objective`, which owns
the buffers and gives the methods two things: a full pass, and weighted samples of rows.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg.blas import dnrm2

from . import _checks, _sampling
from ._budget import Budget
from ._core import Batches
from ._kernel import Kernel
from ._machine import blas_limit, default_threads
from ._metric import Metric
from ._typing import Array, State

if TYPE_CHECKING:
    from ._faces import Corners
    from ._models import Model

Segment = Callable[[float], tuple[float, float]]

# |f*| counts as at least this share of the objective's natural size.
FLOOR = 1e-12


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.bit_generator.random_raw()) >> 1


@dataclass(frozen=True)
class Request:
    """What a full pass should gather beside the value and the gradient."""

    damping: float = 0.0  # a floor under each row's curvature; see simd/losses.c
    moments: bool = False  # the Hessian's diagonal
    seed: int | None = None  # for data that must be sampled while it is read
    beyond: tuple[Array, ...] = ()  # leave out rows whose loss fades away along these steps


@dataclass
class Anchor:
    """A point with its full pass. `value` includes an L1 penalty, and `gradient` does not."""

    x: Array
    value: float
    gradient: Array
    request: Request
    detail: Any = None  # the objective's own

    def __post_init__(self) -> None:
        self.finite = math.isfinite(self.value) and _checks.all_finite(self.gradient)


@dataclass(frozen=True)
class Shortcut:
    """Where a long first epoch ended."""

    x: Array
    finished: bool = False  # it believes that x is within tol


@dataclass(frozen=True)
class Plan:
    """An epoch of `auto`. A single step needs no batch: it is a step of plain L-BFGS."""

    steps: int = 1
    batch_size: int = 0
    interval: int = 0  # steps between Hessian-product pairs; 0 for none
    step_size: float = 1.0
    momentum: float = 0.0  # as in InnerLoop.accelerate
    push: float = 0.0
    tail: float = 0.5  # the share of the iterates that is averaged


class Objective(ABC):
    n_rows: int
    n_params: int
    n_threads: int
    budget: Budget
    reference: float  # the natural size of f, for when f* is near zero
    corners: "Corners | None" = None  # an L1 penalty and bounds
    nonnegative = True
    quadratic = False  # and its rows are at hand, so that an epoch may make many passes
    damping = 0.0  # to begin with
    pairs = 10  # that `auto` keeps
    # Row gradients that one row of a variance-reduced gradient, or of a Hessian product, costs
    reduced_cost = 2
    hessian_cost = 1
    stall_advice = "Raise tol, or add a small l2 penalty."

    def from_user(self, x: Array) -> Array:
        return x.copy()

    def to_user(self, x: Array) -> Array:
        return x.copy()

    def user_value(self, value: float) -> float:
        return value

    def user_gradient(self, anchor: Anchor) -> Array:
        return anchor.gradient.copy()

    def gradient_norm(self, anchor: Anchor) -> float:
        return float(dnrm2(self.user_gradient(anchor)))

    def published_start(self, rng: np.random.Generator) -> Array:
        return np.zeros(self.n_params)

    def start(self, rng: np.random.Generator) -> Array:
        """Where `auto` starts if it is given no x0."""
        return self.published_start(rng)

    def prepare(self, x: Array, rng: np.random.Generator) -> Array:
        """x, or a better point for `auto` to start from."""
        return x

    def expect_steps(self) -> None:
        """Called before the first pass of `auto`, whose samples can be readied during passes."""
        return

    def subproblem(self, seed: int) -> "tuple[Objective, float] | None":
        """A smaller objective whose solution is a good start, and the tol to solve it to."""
        return None

    def has_shortcut(self, x: Array) -> bool:
        """Whether it has a way of its own from x, which needs no H0."""
        return False

    def shortcut(self, x: Array, tol: float, rng: np.random.Generator) -> Shortcut | None:
        """That way, in place of a first epoch. None if it fails."""
        return None

    @abstractmethod
    def sweep(self, x: Array, request: Request) -> Anchor:
        """A full pass."""

    @abstractmethod
    def kernel(self, anchor: Anchor | None, *, frozen: bool = False) -> Kernel:
        """Batch estimates, variance-reduced around the anchor if there is one.

        With `frozen`, Hessian products may be taken at the anchor, and made semidefinite.
        """

    def draw(self, anchor: Anchor, batches: int, size: int, seed: int) -> Batches:
        """Batches for `auto`, from the best distribution that this objective knows."""
        return Batches(_sampling.strata(self.n_rows, batches, size, seed), None, self.n_rows)

    def hessp(self, anchor: Anchor, v: Array) -> Array:
        """The product with the full Hessian, as the stopping rule takes it."""
        self.budget.spend(self.hessian_cost * self.n_rows)
        return self.product(anchor.x, v)

    def product(self, x: Array, v: Array) -> Array:
        """The product with the full, true Hessian."""
        return self.kernel(None).batch_hessp(x, v, self.n_rows)

    def segment(self, start: Anchor, end: Anchor) -> Segment | None:
        """The smooth part's value and derivative on the line through two anchors, if cheap."""
        return None

    @abstractmethod
    def model(
        self, anchor: Anchor, old: "Model | None", effort: int, seed: int, *, fresh: bool = False
    ) -> "Model":
        """H0 for the next epoch: `old` while that serves. With `fresh`, one fit to judge by."""

    @abstractmethod
    def plan(self, model: "Model", effort: int) -> Plan:
        """Each level of effort means fewer, larger batches; the last is a single step."""

    def inherit(self, other: "Objective", model: "Model") -> "Model | None":
        """Take over from a fit that differs only in its penalty, and adapt its model."""
        return None

    def wants_moments(self, anchor: Anchor | None, model: "Model | None") -> bool:
        return False

    def gap_bound(self, anchor: Anchor, *, tight: bool = False) -> float | None:
        """A proven bound on f - f*. It may cost a pass if `tight`."""
        return None

    def gap_bound_hint(self, anchor: Anchor, model: "Model") -> float:
        """About what the tight bound would be, for free."""
        return np.inf

    def may_fade(self, anchor: Anchor, model: "Model", metric: Metric, step: Array) -> bool:
        """Whether a few rows could hold up the curvature, yet lose all of it along this step."""
        return False

    def objection(self, anchor: Anchor, threshold: float, rng: np.random.Generator) -> str | None:
        """Why a point that passes the stopping rule still must not be called converged."""
        return None

    def escape(self, anchor: Anchor, threshold: float, rng: np.random.Generator) -> Array | None:
        """A step out of a saddle that gains more than the threshold."""
        return None

    def no_minimum(self, anchor: Anchor) -> str | None:
        """Why the objective has no minimum, if this point proves that."""
        return None


class Problem(ABC):
    n_samples: int
    n_params: int
    _uses_blas_threads = False
    _setup_passes = 0  # made by the constructor, for `auto`

    @abstractmethod
    def _open(self, n_threads: int, budget: Budget, *, published: bool = False) -> Objective:
        """With `published`, in the user's own coordinates."""

    def _open_lean(self, n_threads: int, budget: Budget) -> Objective | None:
        """For `auto`, an objective without the parameters whose optimum is known to be zero."""
        return None

    @abstractmethod
    def _fingerprint(self) -> State:
        """Named parts that together identify the objective, for a checkpoint."""

    @abstractmethod
    def unpack(self, x: Any) -> Any:
        """The parameters in their natural shapes."""

    def _blas_limit(self, n_threads: int) -> AbstractContextManager[None]:
        """The kernels have a pool of their own, and two spinning pools slow each other."""
        if self._uses_blas_threads:
            return blas_limit(n_threads)
        # BLAS never threads work this small, and setting its limit would be a tenth of the fit.
        return nullcontext() if self.n_params <= 32 and self.n_samples <= 4096 else blas_limit(1)

    def _check_method(self, method: str) -> None:
        """Refuse a method that cannot solve this problem."""
        return

    def value(self, x: Any) -> float:
        """The objective at x."""
        with self._evaluating(x) as (objective, anchor):
            return objective.user_value(anchor.value)

    def gradient(self, x: Any) -> Array:
        """The gradient at x; with an L1 penalty, the subgradient of least size."""
        with self._evaluating(x) as (objective, anchor):
            return objective.user_gradient(anchor)

    def hessp(self, x: Any, v: Any) -> Array:
        """The Hessian at x, times v."""
        x, v = _checks.parameters("x", x, self.n_params), _checks.parameters("v", v, self.n_params)
        with self._blas_limit(default_threads()):
            objective = self._open(default_threads(), Budget(self.n_samples), published=True)
            return objective.product(x, v)

    @contextmanager
    def _evaluating(self, x: Any) -> Iterator[tuple[Objective, Anchor]]:
        x = _checks.parameters("x", x, self.n_params)
        with self._blas_limit(default_threads()), np.errstate(all="ignore"):
            objective = self._open(default_threads(), Budget(self.n_samples))
            yield objective, objective.sweep(objective.from_user(x), Request())


def threshold(objective: Objective, value: float, tol: float) -> float:
    """tol |f*|, at the least that |f*| can be if the gap is that small."""
    return tol * max(abs(value) / (1 + tol), FLOOR * objective.reference)
