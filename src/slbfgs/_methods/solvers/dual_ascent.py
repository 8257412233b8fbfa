"""Coordinate ascent on the dual, for sparse rows that are few beside the columns.

Such rows are nearly orthogonal, so each can be fitted almost on its own, and no step touches a
whole vector. Against ordinary epochs it gains 2.6x on wordnet-wide and 1.7x on imdb-counts.
"""

import math
from bisect import bisect_right
from functools import cached_property
from typing import cast

import numpy as np

from slbfgs._interface.abilities import DualForm, HasDual
from slbfgs._interface.budget import Work
from slbfgs._interface.objective import PROMISE, Anchor, PassRequest, new_seed, remaining, threshold
from slbfgs._kernels import sampling
from slbfgs._kernels.dual.grouped import GroupedKernel
from slbfgs._kernels.dual.single import SingleRowKernel
from slbfgs._kernels.dual.softmax import SoftmaxKernel
from slbfgs._kernels.dual.split_rows import SplitRows
from slbfgs._methods.method import Move
from slbfgs._methods.solvers.proximal_penalty import ProximalPenalty
from slbfgs._methods.solvers.solver import Solver
from slbfgs._support.machine import slabs
from slbfgs._support.types import Array

_Kernel = GroupedKernel | SingleRowKernel | SoftmaxKernel

# Beyond this mean cosine between rows, the centred H0 does better.
_MOST_ALIKE = 0.25
# Every row gets at least this share of the turns, since its margin drifts while it waits.
_RAREST = 1 / 6
# Entries that repay a thread: in a group, and in all. Threads gain 1.4x on imdb-counts.
_GROUP_SHARE, _SWEEP_SHARE = 800, 2e5
_MOST_PASSES = 200  # a fifth of the default budget, which leaves ordinary epochs the rest
# The rows of a sweep see about three times the gap that it leaves, and seldom less than this.
_SEEN_OVER_LEFT = 1.5


class DualAscent(Solver):
    work = Work.DUAL_ASCENT

    @cached_property
    def _form(self) -> DualForm:
        assert isinstance(self.objective, HasDual)
        return self.objective.dual_form()

    def has_solved(self, anchor: Anchor) -> bool:
        return self._is_warm(anchor) and self.rule.bound(anchor) <= self._limit(anchor)

    def _is_warm(self, anchor: Anchor) -> bool:
        return bool(anchor.x[: self._form.X.shape[1] * self._form.outputs].any())

    def solve(self, anchor: Anchor) -> Move | None:
        form, budget = self._form, self.objective.budget
        penalty = ProximalPenalty(form, anchor.x)
        if not penalty.cosine <= _MOST_ALIKE:
            return None
        kernel, progress = self._kernel(penalty), _Progress(form.leverage)
        if self._is_warm(anchor) and penalty.begin_at(anchor):
            kernel.begin_at(cast(HasDual, self.objective).dual_slopes(anchor))
        order, enough, first = np.arange(form.n_rows), 1.0, budget.rows
        optimism = 1.0  # of the gap that the rows see, as far as a failed proof has shown
        while budget.rows - first < _MOST_PASSES * form.n_rows:
            if not budget.has_room(len(order) + form.n_rows):
                break
            loss, gap, left = self._sweep(kernel, order)
            value, proximal_gap = penalty.recentre()
            progress.record(gap + proximal_gap, (budget.rows - first) / form.n_rows)
            limit = self.tol * (loss + value)
            expected = optimism * (left + proximal_gap)
            if len(order) and left <= _SEEN_OVER_LEFT * limit and expected <= PROMISE / 2 * limit:
                if not budget.has_room(3 * form.n_rows):
                    break
                end, excess = self._prove(penalty.point(), kernel, anchor)
                if excess <= 1:
                    return Move(end.x, self.work, anchor=end if end.value <= anchor.value else None)
                optimism *= max(2.0, excess * PROMISE * limit / (expected or limit or 1.0))
            if progress.too_slow():
                return Move(penalty.point(), self.work) if progress.worth_keeping() else None
            if isinstance(kernel, GroupedKernel) and penalty.active:
                lags = proximal_gap > 0.3 * penalty.plain_gap(gap)
                penalty.lagging = len(progress.gaps) > 3 and lags
                order, enough = _next_turns(kernel, penalty, enough)
        return Move(penalty.point(), self.work) if progress.gaps else None

    def _prove(self, x: Array, kernel: _Kernel, start: Anchor) -> tuple[Anchor, float]:
        """The pass at x, and its proven gap over the one that would end the run."""
        objective, rule = self.objective, self.rule
        assert isinstance(objective, HasDual)
        end = objective.full_pass(x, PassRequest(remaining=remaining(objective, start)))
        allowed = PROMISE * threshold(objective, end.value, self.tol)
        if not (end.finite and allowed > 0):
            return end, math.inf
        if rule.bound(end) > allowed and not isinstance(kernel, SoftmaxKernel):
            with objective.budget.doing(Work.STOPPING_RULE):
                rule.lower = end.value - objective.gap_to_dual(end, kernel.slopes())
        return end, rule.bound(end, tight=rule.bound(end) > allowed) / allowed

    def _kernel(self, penalty: ProximalPenalty) -> _Kernel:
        """Groups of rows pay only where threads share them, or where rows take unequal turns.

        Elsewhere a row at a time gains 1.45x, on wordnet-wide.
        """
        form = self._form
        group, entries = min(64, int(1 / (penalty.cosine + 0.005))), form.n_entries / form.n_rows
        if form.outputs > 1:
            kernel = SoftmaxKernel(form, 1 / form.l2, penalty.columns[-1, 1], group)
            penalty.use_table(kernel.coef)
            return kernel
        parts = min(
            self.objective.n_threads, group * entries / _GROUP_SHARE, form.n_entries / _SWEEP_SHARE
        )
        if parts < 2 and not penalty.active:
            penalty.use_table(penalty.columns[:, :1])
            return SingleRowKernel(form.loss, form, penalty.columns)
        penalty.columns = np.ascontiguousarray(penalty.columns)
        penalty.use_table(penalty.columns[:, :1])
        rows = SplitRows(form.X, max(1, int(parts)))
        return GroupedKernel(rows, form.loss, form, group, penalty.columns)

    def _sweep(self, kernel: _Kernel, order: Array) -> list[float]:
        """What `visit` finds on these rows, in a random order."""
        self.objective.budget.spend(len(order))
        sampling.shuffle(order, new_seed(self.rng))
        entries = self._form.n_entries / self._form.n_rows * self._form.outputs
        seen = [kernel.visit(order[slice(*slab)]) for slab in slabs(len(order), entries)]
        return [sum(part[k] for part in seen) for k in range(3)]


def _next_turns(
    kernel: GroupedKernel, penalty: ProximalPenalty, enough: float
) -> tuple[Array, float]:
    """The rows of the next sweep, and the leverage that will earn every turn after it."""
    order = kernel.choose(enough, _RAREST, 2 * penalty.norm)
    if kernel.squared_leverage > 0 and kernel.squared_curvature > 0:
        enough = min(1.0, 0.4 * kernel.squared_leverage / kernel.total_leverage)
        curvature = kernel.total_curvature
        if penalty.adapt(curvature, curvature**2 / kernel.squared_curvature):
            kernel.forget_reaches()
    return order, enough


class _Progress:
    """Whether the sweeps keep ahead of ordinary epochs, which also slow down as leverage grows."""

    def __init__(self, leverage: float):
        self._allowed = 8 + 6 * math.log10(1 + leverage)  # passes to divide the gap by ten
        self.gaps: list[float] = []
        self._passes: list[float] = []

    def record(self, gap: float, passes: float) -> None:
        self.gaps.append(gap)
        self._passes.append(passes)

    def too_slow(self) -> bool:
        if not self.gaps[-1] <= 1e4 * self.gaps[0]:
            return True
        # Least gaps are compared, since a heavy row that comes back into play makes a spike.
        old = bisect_right(self._passes, self._passes[-1] - self._allowed)
        return old > 0 and min(self.gaps[old:]) > 0.1 * min(self.gaps[:old])

    def worth_keeping(self) -> bool:
        return self.gaps[-1] < 0.01 * self.gaps[0]
