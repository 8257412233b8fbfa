"""A full pass in random chunks, whose gradients are kept.

The chunks are then the epoch's batches, so a variance-reduced gradient costs one call, not two.
And their scatter shows each parameter's scale, which gives an H0 for free.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from slbfgs._interface.constraints import ActiveSet
from slbfgs._interface.objective import Anchor, Objective
from slbfgs._interface.preconditioner import Preconditioner
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._problems.finite_sum.function import UserFunction
from slbfgs._problems.finite_sum.probing import diagonal_operator
from slbfgs._support.linalg import inverse_of_root, reciprocal
from slbfgs._support.records import record
from slbfgs._support.types import Array

# The usual H0 is replaced only by one whose conditioning along the epochs' moves is this much
# better. Raw columns clear that by orders of magnitude. Rare ones do not, and the longer steps
# that they would get are mostly noise.
_CLEARLY_BETTER = 30
# Under the pairs, the true gap was up to 100 times the decrement. With the promise of ten
# thresholds this leaves a margin of three, before StepControl's own test.
_FLOOR = 0.03


@dataclass
class Chunks:
    rows: Array  # a sorted chunk in each row; the few rows left over are in none
    values: Array
    gradients: Array
    # For each batch that was drawn, by its first row: the chunks that it is made of
    drawn: dict[int, Array] = field(default_factory=dict)

    def draw(self, batches: int, size: int) -> Array | None:
        """Unions of chunks, in turn; None unless they come in this size."""
        count, length = self.rows.shape
        joined, rest = divmod(size, length)
        if rest or not 0 < joined <= count:
            return None
        groups = np.arange(count // joined * joined).reshape(-1, joined)
        rows = np.sort(self.rows[groups].reshape(len(groups), -1)) if joined > 1 else self.rows
        self.drawn = dict(zip(rows[:, 0].tolist(), groups, strict=True))
        return rows[np.arange(batches) % len(groups)]

    def known(self, rows: Array) -> tuple[float, Array] | None:
        """The value and the gradient of a batch from `draw`."""
        group = self.drawn.get(int(rows[0]))
        if group is None or len(rows) != len(group) * self.rows.shape[1]:
            return None
        return float(self.values[group].mean()), self.gradients[group].mean(axis=0)


def chunked_pass(
    function: UserFunction, x: Array, count: int, seed: int
) -> tuple[float, Array, Chunks]:
    """Each run of `count` rows is dealt out from a random start, so chunks are stratified."""
    length, rest = divmod(function.n_rows, count)
    starts = np.random.default_rng(seed).integers(count, size=length)
    rows = (np.arange(count)[:, None] + starts) % count + count * np.arange(length)
    values, gradients = np.empty(count), np.empty((count, function.n_params))
    for index, chunk in enumerate(rows):
        values[index], gradients[index] = function(x, chunk)
    value, gradient = float(values.mean()), gradients.mean(axis=0)
    if rest:
        last_value, last_gradient = function(x, np.arange(count * length, function.n_rows))
        value += rest / function.n_rows * (last_value - value)
        gradient += rest / function.n_rows * (last_gradient - gradient)
    return value, gradient, Chunks(rows, values, gradients)


def adds_up(function: UserFunction, x: Array, chunks: Chunks) -> bool:
    """Whether two chunks together give the mean of their results, as a plain mean over rows
    does.
    """
    function.budget.spend(chunks.rows[:2].size)
    value, gradient = function(x, np.sort(chunks.rows[:2], axis=None))
    slack = 1e-4 if function.single else 1e-10
    return all(
        not np.linalg.norm(whole - parts[:2].mean(axis=0)) > slack * np.linalg.norm(parts)
        for whole, parts in ((value, chunks.values), (gradient, chunks.gradients))
    )


@record(kw_only=True)
class Scatter(Preconditioner):
    """A diagonal from the variance of the chunks' gradients, which is about the Hessian's."""

    stored_kind: ClassVar[str] = "Scatter"
    needs_pairs: ClassVar[bool] = True

    variance: Array  # averaged over epochs, with a sum of one
    entries: Array  # of H0
    # Where it was made, and running sums of s^2 / s.y and y^2 / s.y over the moves between anchors
    x: Array
    gradient: Array
    step_squares: Array
    change_squares: Array

    @property
    def floor(self) -> float:
        return _FLOOR

    def inverse(self, free: Array | None, objective: Objective) -> Operator:
        return diagonal_operator(self.entries, free)


def scatter(anchor: Anchor, old: Scatter | None) -> Scatter:
    chunks: Chunks = anchor.detail
    if old is not None and np.array_equal(old.x, anchor.x):
        return old
    variance = (chunks.gradients / (abs(chunks.gradients).max() or 1.0)).var(axis=0)
    variance = variance / variance.sum() if variance.any() else variance + 1 / len(variance)
    steps = changes = np.zeros_like(variance)
    if old is not None:
        variance = (variance + old.variance) / 2
        steps, changes = old.step_squares, old.change_squares
        step, change = anchor.x - old.x, anchor.gradient - old.gradient
        if (curvature := float(step @ change)) > 0:
            steps = 0.7 * steps + step / curvature * step
            changes = 0.7 * changes + change / curvature * change
    entries = _best_diagonal(variance, steps, changes)
    return Scatter(
        variance=variance,
        entries=entries * _step_scale(anchor, entries),
        x=anchor.x,
        gradient=anchor.gradient,
        step_squares=steps,
        change_squares=changes,
    )


def _best_diagonal(variance: Array, steps: Array, changes: Array) -> Array:
    usual = (variance + variance.mean()) ** -0.5
    some = variance[:: 1 + len(variance) // 1000]
    some = some[some > 0] if some.any() else variance[variance > 0]
    jacobi = 1 / (variance + np.quantile(some, 0.3))
    if not steps.any():
        return jacobi if jacobi.max() > _CLEARLY_BETTER**3 * jacobi.min() else usual

    def conditioning(entries: Array) -> float:
        return float(steps @ (1 / entries)) * float(changes @ entries)

    return jacobi if _CLEARLY_BETTER * conditioning(jacobi) < conditioning(usual) else usual


def _step_scale(anchor: Anchor, entries: Array) -> float:
    """Until there are pairs: a multiple of H0 whose step is short, far from the optimum or near."""
    chunks: Chunks = anchor.detail
    slope = float(anchor.gradient**2 @ entries)
    row_slope = chunks.rows.shape[1] * float(chunks.gradients.var(axis=0) @ entries)
    size = abs(anchor.value) + float(chunks.values.std())
    scale = (size or 1.0) / (100 * slope + row_slope or 1.0)
    return scale if 0 < scale < math.inf else 1.0


def scatter_direction(gradients: Array, active_set: ActiveSet) -> Array:
    """Downhill under the inverse of the gradients' scatter; of its diagonal, if they are
    too few.
    """
    away = gradients - gradients.mean(axis=0)
    away *= True if active_set.free is None else active_set.free
    away /= abs(away).max() or 1.0
    if len(away) < 2 * away.shape[1]:
        return -reciprocal((away * away).sum(axis=0)) * active_set.gradient
    factor = inverse_of_root(away) if away.any() else away[:0]
    return -factor.T @ (factor @ active_set.gradient)
