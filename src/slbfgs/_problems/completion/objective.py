"""Matrix completion during one fit: its start, its H0, and the way out of a saddle."""

import math
from dataclasses import replace

import numpy as np

from slbfgs._interface.abilities import ChoosesStart, EscapesSaddles, PlansEpochs
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import Anchor, Objective, PassRequest, Traits
from slbfgs._interface.preconditioner import Preconditioner, PreconditionerNeed, drift
from slbfgs._interface.strategy import EpochPlan, batch_count, secant_plan
from slbfgs._interface.units import Units
from slbfgs._kernels.objectives.completion import CompletionKernel
from slbfgs._kernels.threads import useful_threads
from slbfgs._problems.completion.blocks import NodeBlocks, SharedBlocks
from slbfgs._problems.completion.ratings import Ratings
from slbfgs._support.linalg import reciprocal
from slbfgs._support.machine import require_memory, slabs
from slbfgs._support.types import Array

# The factors change fast at first, and a node's own block costs a third of a pass for each of its
# parameters. Sharing blocks for so many passes a parameter gains 1.9x on jester1.
_SHARED_PASSES = 3
# Batches here are so large that they bear longer steps than usual.
_STEP_SIZE = 0.8


class FactorUnits(Units):
    """Factors scale with the root of the ratings' unit, and biases with the unit."""

    def __init__(self, unit: float, rank: int, biases: bool):
        self._unit, self.scales = unit, np.array([math.sqrt(unit)] * rank + [unit] * biases)

    def _times(self, x: Array, scales: Array) -> Array:
        return (x.reshape(-1, len(scales)) * scales).reshape(-1)

    def from_user(self, x: Array) -> Array:
        return self._times(x, 1 / self.scales)

    def to_user(self, x: Array) -> Array:
        return self._times(x, self.scales)

    def user_value(self, value: float) -> float:
        return value * self._unit * self._unit

    def user_gradient(self, x: Array, gradient: Array, constraints: Constraints | None) -> Array:
        return self._times(gradient, self._unit / self.scales * self._unit)


class CompletionObjective(Objective, ChoosesStart, PlansEpochs, EscapesSaddles):
    # Vectors are long beside a pass, so few pairs repay their cost. The start is the paper's.
    traits = Traits(nonnegative=True, pairs=6, start_noise=1e-5)

    def __init__(
        self,
        ratings: Ratings,
        rank: int,
        biases: bool,
        l2: Array,
        n_threads: int,
        budget: Budget,
        published: bool,
    ):
        self.ratings, self.rank, self.width = ratings, rank, rank + biases
        self.budget, self.n_rows = budget, len(ratings.values)
        self.n_threads = n_threads = useful_threads(n_threads, 4 * self.width * self.n_rows)
        self.n_params = len(l2) * self.width
        self.unit = 1.0 if published else ratings.unit
        self.spread = ratings.spread * ratings.unit / self.unit
        self.reference = self.spread**2 / 2
        self.units = units = FactorUnits(self.unit, rank, biases)
        self.node_l2 = np.minimum(np.outer(l2, (units.scales / self.unit) ** 2), 1e100)
        self._kernel = CompletionKernel(
            ratings.rows,
            ratings.cols,
            ratings.values,
            ratings.shape[0],
            rank,
            biases,
            ratings.mean,
            self.unit,
            self.node_l2.reshape(-1),
            n_threads,
        )

    def _table(self, x: Array) -> Array:
        return x.reshape(-1, self.width)

    def full_pass(self, x: Array, request: PassRequest) -> Anchor:
        self.budget.spend(self.n_rows)
        loss, gradient = self._kernel.full_pass(x)
        return Anchor(
            x, loss + float((self.node_l2.reshape(-1) * x) @ x) / 2, gradient, request, loss
        )

    def batch_kernel(self, anchor: Anchor | None, *, frozen: bool = False) -> CompletionKernel:
        self._kernel.set_anchor(anchor.x if anchor else None, frozen)
        return self._kernel

    def _spectral_start(self, rng: np.random.Generator) -> Array:
        """The leading singular vectors of the ratings, at the size that fits best."""
        table = np.zeros(self.node_l2.shape)
        if self.spread == 0:
            return table.reshape(-1)
        # A few huge ratings would each take a singular vector for themselves.
        weights = self.ratings.values - self.ratings.mean
        weights *= 1 / (self.unit * self.spread * self.n_rows)
        np.clip(weights, -4 / self.n_rows, 4 / self.n_rows, out=weights)
        rounds = int(min(4, max(self.budget.max_passes - 3, 1)))
        vectors = self._singular_vectors(weights, self.rank, rounds, rng)
        table[:, : vectors.shape[1]] = vectors * math.sqrt(self.spread)
        # With the predictions times s, f = f(0) - s (fit - penalty) + s^2 size / 2.
        anchor = self.full_pass(table.reshape(-1), PassRequest())
        penalty = anchor.value - anchor.detail
        overshoot = float(anchor.gradient @ anchor.x) / 2 - penalty  # size - fit
        size = 2 * (overshoot + self.reference - anchor.detail)
        best = (size - overshoot - penalty) / size if size > 0 else 1.0
        return anchor.x * math.sqrt(min(max(best, 0.01), 1.0))

    def _singular_vectors(
        self, weights: Array, count: int, rounds: int, rng: np.random.Generator
    ) -> Array:
        """Of the matrix of `weights`, with nodes scaled by their counts, by subspace iteration.

        Rows times columns then estimate that matrix as if it were fully observed.
        """
        shares = self.ratings.shares
        scale = reciprocal(np.sqrt(shares))[:, None]
        sides = self.ratings.sides
        long, short = sides if self.ratings.shape[0] >= self.ratings.shape[1] else sides[::-1]
        table = np.zeros((len(shares), min(count + 6, *self.ratings.shape)))
        side, other = (long, short) if rounds % 2 == 0 else (short, long)
        found = rng.standard_normal(table[side].shape)
        for _ in range(rounds):
            basis = np.linalg.qr(found)[0] if side is short else found
            table[side], table[other] = basis * scale[side], 0
            self.budget.spend(self.n_rows)
            found = self._kernel.neighbour_sums(table, weights)[other] * scale[other]
            side, other = other, side
        squares, rotation = np.linalg.eigh(found.T @ found)
        roots = np.maximum(squares[::-1][:count], 1e-12 * squares[-1] + 1e-300) ** 0.25
        rotation = rotation[:, ::-1][:, :count]
        vectors = np.empty((len(shares), len(roots)))
        vectors[long], vectors[short] = found @ (rotation / roots), basis @ (rotation * roots)
        return vectors * scale

    def start(self, x0: Array | None, rng: np.random.Generator) -> Array:
        x = self._spectral_start(rng) if x0 is None else x0
        at_saddle = self._strengths(x)[0][-1] < 1e-6 * self.spread
        table = self._table(
            self._spectral_start(rng)
            if at_saddle and not self._table(x)[:, self.rank :].any()
            else x
        )
        return (table * (self.ratings.shares > 0)[:, None]).reshape(-1)  # nothing to learn there

    def _strengths(self, x: Array) -> tuple[Array, Array]:
        """The mean squares of the factors along their principal directions, weakest first."""
        factors = self._table(x)[:, : self.rank]
        return np.linalg.eigh((factors.T * self.ratings.shares) @ factors)

    def escape(self, anchor: Anchor, limit: float, rng: np.random.Generator) -> Array | None:
        """Try the residuals' top singular pair in a direction that the factors leave unused."""
        strengths, directions = self._strengths(anchor.x)
        if strengths[0] > 1e-3 * math.sqrt(abs(anchor.value)) or anchor.detail <= limit:
            return None
        pair = self._singular_vectors(self._residuals(anchor.x), 1, 15, rng)
        step = np.zeros(self.node_l2.shape)
        step[:, : self.rank] = pair * directions[:, 0]
        for size in (1.0, 0.3, 0.1, 0.01):
            trial = self.full_pass(anchor.x + size * step.reshape(-1), PassRequest())
            if trial.value < anchor.value - limit:
                return size * step.reshape(-1)
        return None

    def _residuals(self, x: Array) -> Array:
        """Ratings less predictions, over N."""
        ratings, table = self.ratings, self._table(x)
        residuals = (ratings.values - ratings.mean) / self.unit
        for start, stop in slabs(self.n_rows, self.width, 2**20):
            left, right = (
                table[ratings.rows[start:stop]],
                table[ratings.sides[1]][ratings.cols[start:stop]],
            )
            left[:, : self.rank] *= right[:, : self.rank]
            residuals[start:stop] -= left.sum(axis=1) + right[:, self.rank :].sum(axis=1)
        residuals /= self.n_rows
        return residuals

    def preconditioner(
        self, anchor: Anchor, old: Preconditioner | None, need: PreconditionerNeed
    ) -> Preconditioner:
        table = self._table(anchor.x)
        sketch = table[:: 1 + len(table) // 2000, : self.rank].flatten() ** 2
        early = self.budget.passes <= _SHARED_PASSES * self.width
        shared = early and not (need.fresh or isinstance(old, NodeBlocks))
        if (
            isinstance(old, SharedBlocks if shared else NodeBlocks)
            and drift(old.sketch, sketch) < 0.3
            and need.sample_level <= old.sample_level
        ):
            return old
        inputs = table.copy()
        inputs[:, self.rank :] = 1
        shares = self.ratings.shares
        # Nodes with few ratings, and factors near zero, would otherwise take enormous steps.
        damping = 0.03 * math.sqrt(2 * anchor.detail) * np.sqrt(shares / self.n_rows)
        ridge = self.node_l2[:, 0] + damping
        require_memory(
            32 * self.n_params * self.width, f"a block of rank={self.rank} for each row and column"
        )
        common = {"sketch": sketch, "sample_level": need.sample_level}
        if shared:
            return SharedBlocks.build(self.ratings, inputs, ridge, **common)
        self.budget.spend(self.n_rows)
        return NodeBlocks.build(self._kernel, inputs, ridge, self.n_threads, **common)

    def plan(self, preconditioner: Preconditioner, sample_level: int) -> EpochPlan:
        """A batch needs a few ratings a parameter, and costs two gradients a rating.

        So full-batch steps were faster on every set that was tried, and `auto` takes those.
        """
        if not self.always_samples:
            return EpochPlan()
        batches = batch_count(self.n_rows, least_size=2 * self.n_params)
        plan = secant_plan(self.n_rows, sample_level, batches)
        return replace(plan, step_size=_STEP_SIZE) if plan.steps > 1 else plan
