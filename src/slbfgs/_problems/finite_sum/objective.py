"""A FiniteSum during one fit. All that is known of its curvature comes from Hessian products."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from slbfgs._interface.abilities import ChecksSolution, PlansEpochs
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import Anchor, Objective, PassRequest, Traits, rounding_level
from slbfgs._interface.preconditioner import Preconditioner, PreconditionerNeed
from slbfgs._interface.strategy import EpochPlan
from slbfgs._kernels import sampling
from slbfgs._kernels.lbfgs.operators import BlockOperator, FunctionOperator, Operator
from slbfgs._kernels.objectives.callback import CallbackKernel
from slbfgs._support import checks
from slbfgs._support.linalg import inverse_factor
from slbfgs._support.types import Array

_LARGEST_HESSIAN = 1000
# Hessian products in each round of equilibration. A round halves the decades between the scales.
_PROBES = (2, 2, 2, 2, 3, 10)
_WRONG_GRADIENT = (
    "Check the gradient with slbfgs.check_gradient, and that the objective is smooth and finite "
    "near this point."
)


@dataclass(frozen=True, kw_only=True)
class Equilibrated(Preconditioner):
    """The sizes of the Hessian's rows: one for all at first, and each its own once `measured`."""

    stored_kind: ClassVar[str] = "Scaled"

    sizes: Array
    measured: bool
    built_at: float  # in passes

    @property
    def floor(self) -> float:
        return 1e-5

    def inverse(self, free: Array | None, objective: Objective) -> Operator:
        return FunctionOperator(lambda gradient: gradient / self.sizes, len(self.sizes))


@dataclass(frozen=True, kw_only=True)
class ProbedHessian(Preconditioner):
    """A Hessian found column by column, made positive definite."""

    stored_kind: ClassVar[str] = "Probed"
    rough: ClassVar[bool] = False

    factor: Array
    built_at: float

    @property
    def floor(self) -> float:
        return 1e-4  # it may be stale, and its sample was uniform

    def inverse(self, free: Array | None, objective: Objective) -> Operator:
        return BlockOperator(self.factor[None], 1)


def difference_step(x: Array, v: Array) -> float:
    """A multiple of v that is small beside x, where v points."""
    length = float(abs(v).max())
    if not length > 0:
        return 1.0
    unit = abs(v) / length
    return 1e-6 * max(float(abs(x) @ unit) / float(unit @ unit), 1e-2) / length


class UserObjective(Objective, PlansEpochs, ChecksSolution):
    n_threads = 1  # the user's own BLAS calls get the threads
    reference = math.nan  # until the first pass

    def __init__(
        self,
        function: Callable[..., Any],
        hessp: Callable[..., Any] | None,
        n_rows: int,
        n_params: int,
        budget: Budget,
    ):
        self._function, self._hessp = function, hessp
        self.n_rows, self.n_params, self.budget = n_rows, n_params, budget
        self.traits = Traits(
            pairs=int(np.clip(10**6 // n_params, 10, 30)),
            hessian_cost=2 if hessp is None else 1,
            stall_advice=_WRONG_GRADIENT,
        )

    def _evaluate(self, x: Array, rows: Array | None) -> tuple[float, Array]:
        result = self._function(x.copy(), np.arange(self.n_rows) if rows is None else rows.copy())
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(
                f"value_and_grad must return (value, gradient), not {type(result).__name__}"
            )
        value = checks.real_array("the value from value_and_grad", result[0])
        if value.size != 1:
            raise ValueError(
                f"value_and_grad must return one mean value, not an array of shape {value.shape}"
            )
        return value.item(), self._vector("the gradient from value_and_grad", result[1])

    def _vector(self, name: str, result: Any) -> Array:
        vector = checks.real_array(name, result)
        if vector.shape != (self.n_params,):
            raise ValueError(f"{name} must have shape ({self.n_params},), not {vector.shape}")
        return vector.copy()  # the user may reuse a buffer

    def _product(self, x: Array, v: Array, rows: Array | None) -> Array:
        if self._hessp is not None:
            rows = np.arange(self.n_rows) if rows is None else rows.copy()
            return self._vector("the result of hessp", self._hessp(x.copy(), v.copy(), rows))
        step = difference_step(x, v)
        return (self._evaluate(x + step * v, rows)[1] - self._evaluate(x - step * v, rows)[1]) / (
            2 * step
        )

    def full_pass(self, x: Array, request: PassRequest) -> Anchor:
        self.budget.spend(self.n_rows)
        value, gradient = self._evaluate(x, None)
        if math.isnan(self.reference):  # a far start must not loosen the stopping rule
            self.reference = min(abs(value), max(1.0, 1e-8 * abs(value)))
        return Anchor(x, value, gradient, request)

    def batch_kernel(self, anchor: Anchor | None, *, frozen: bool = False) -> CallbackKernel:
        def gradient(x: Array, rows: Array | None) -> Array:
            if not checks.all_finite(x):  # the epoch is lost; spare the user's function
                return np.full_like(x, np.nan)
            here = self._evaluate(x, rows)[1]
            return here if anchor is None else here - self._evaluate(anchor.x, rows)[1]

        def product(x: Array, v: Array, rows: Array | None) -> Array:
            return (
                self._product(x, v, rows) if checks.all_finite(x + v) else np.full_like(x, np.nan)
            )

        return CallbackKernel(self.n_params, gradient, product)

    def preconditioner(self, anchor: Anchor, old: Any, need: PreconditionerNeed) -> Preconditioner:
        """A better H0 is bought once the run has spent as much as it costs, or to be judged by."""
        sample_level, seed, fresh = need.sample_level, need.seed, need.fresh
        size = min(
            self.n_rows, max(1000, 20 * min(self.n_params, _LARGEST_HESSIAN)) * 2**sample_level
        )
        rows = sampling.strata(self.n_rows, 1, size, seed)[0] if size < self.n_rows / 2 else None
        size = self.n_rows if rows is None else size
        passes = self.budget.passes
        allowance = max(2.0, passes - (old.built_at if old else 0)) * (
            0.5 if isinstance(old, ProbedHessian) else 1
        )
        if fresh and not isinstance(old, ProbedHessian):
            allowance = max(allowance, 120)
        affordable = (
            min(allowance, self.budget.max_passes - passes)
            * self.n_rows
            / (size * self.traits.hessian_cost)
        )

        def product(v: Array) -> Array:
            self.budget.require(0)
            self.budget.spend(size * self.traits.hessian_cost)
            return self._product(anchor.x, v, rows)

        if self.n_params <= min(affordable, _LARGEST_HESSIAN):
            hessian = np.array(
                [product(np.eye(1, self.n_params, j)[0]) for j in range(self.n_params)]
            )
            if checks.all_finite(hessian) and hessian.diagonal().any():
                return ProbedHessian(
                    factor=_definite_factor(hessian),
                    built_at=self.budget.passes,
                    sample_level=sample_level,
                )
        if isinstance(old, ProbedHessian) or (old and old.measured):
            return old
        if fresh or sum(_PROBES) <= affordable:
            sizes = _equilibrate(product, self.n_params, np.random.default_rng(seed))
            return Equilibrated(sizes=sizes, measured=True, built_at=0.0)
        if old:
            return old
        # The first step is the best one along the gradient, if the curvature there is of any use.
        direction = anchor.gradient / (abs(anchor.gradient).max() or 1.0)
        curvature = float(direction @ product(direction)) / (float(direction @ direction) or 1.0)
        if not 0 < curvature < math.inf:
            curvature = float(abs(anchor.gradient).max()) or 1.0
        return Equilibrated(sizes=np.full(self.n_params, curvature), measured=False, built_at=0.0)

    def plan(self, preconditioner: Preconditioner, sample_level: int) -> EpochPlan:
        """Without per-row curvature, batches repay their noise only under a real Hessian."""
        batch_size = max(self.n_rows // 50, 20 * self.n_params, 500) * 2**sample_level
        if preconditioner.rough or 8 * batch_size > self.n_rows / 2:
            return EpochPlan()
        return EpochPlan(8, batch_size, 4, 0.6)

    def failed_check(self, anchor: Anchor, limit: float, rng: np.random.Generator) -> str | None:
        """A wrong gradient can vanish too, so compare it with the values nearby."""
        scale = np.where(anchor.x != 0, anchor.x, abs(anchor.x).mean() or 1.0)
        noise = rounding_level(self, anchor.value)
        for direction in (scale, scale * rng.standard_normal(self.n_params)):
            curvature = abs(float(direction @ self.hessp(anchor, direction)))
            rise = max(10 * limit, 1000 * noise)
            step = direction * min(math.sqrt(2 * rise / curvature) if curvature > 0 else 1, 1e-2)
            ahead, behind = (
                self.full_pass(anchor.x + sign * step, PassRequest()) for sign in (1, -1)
            )
            if not (ahead.finite and behind.finite):
                continue
            slope = float((ahead.gradient + 4 * anchor.gradient + behind.gradient) @ step) / 6
            bend = float((ahead.gradient - behind.gradient) @ step) / 4
            slope_error = abs((ahead.value - behind.value) / 2 - slope)
            bend_error = abs((ahead.value + behind.value) / 2 - anchor.value - bend)
            doubt = 10 * noise + 1e-13 * abs(ahead.value) + 0.3 * abs(bend)
            if slope_error > doubt + 2 * math.sqrt(abs(bend) * limit) or bend_error > doubt:
                return (
                    f"the gradient vanishes here, but disagrees with the values. {_WRONG_GRADIENT}"
                )
        return None


def _filled(sizes: Array) -> Array:
    """A parameter whose curvature the sample missed must still be free to move."""
    good = (sizes > 0) & (sizes < np.inf)
    return np.where(good, sizes, sizes[good].min() if good.any() else 1.0)


def _definite_factor(hessian: Array) -> Array:
    roots = np.sqrt(_filled(abs(hessian.diagonal())))
    unit = (hessian + hessian.T) / 2 / roots / roots[:, None]
    np.fill_diagonal(unit, np.where(hessian.diagonal() < 0, -1, 1))
    values, vectors = np.linalg.eigh(unit)
    # Differenced gradients resolve no more than this.
    unit = (vectors * np.maximum(abs(values), 1e-9)) @ vectors.T
    return inverse_factor(unit)[0] / roots


def _equilibrate(product: Callable[[Array], Array], size: int, rng: np.random.Generator) -> Array:
    """Scales under which the Hessian's rows have equal norms, from products with random signs."""
    sizes = np.ones(size)
    for probes in _PROBES:
        roots = np.sqrt(sizes)
        squares = sum(
            (product(rng.choice([-1.0, 1.0], size) / roots) / roots) ** 2 for _ in range(probes)
        )
        sizes = _filled(sizes * np.sqrt(squares / probes))
    return sizes
