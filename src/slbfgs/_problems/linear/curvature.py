"""Builds a linear model's H0, and rebuilds it when the curvature has moved."""

import math
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.term import DataTerm, Pass
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.preconditioner import (
    ROUGH_FLOOR,
    DenseHessian,
    Factorised,
    Preconditioner,
    PreconditionerNeed,
    drift,
)
from slbfgs._interface.strategy import Strategy
from slbfgs._kernels.objectives.odds import hessian_from_pairs
from slbfgs._kernels.quadratic.penalty import least_subgradient
from slbfgs._problems.linear.costs import Costs
from slbfgs._problems.linear.diagonal import CentredDiagonal
from slbfgs._problems.linear.head import BLOCK_DRIFT, HeadBuilder, curvature_sketch
from slbfgs._problems.linear.row_sample import RowSample, SampleBuilder
from slbfgs._problems.linear.sparse_hessian import Entries, SparseHessian
from slbfgs._problems.linear.sparsity import Sparsity
from slbfgs._problems.linear.strategy import (
    barrier_after,
    barrier_look_after,
    eliminate_after,
    hessian_must_last,
    sparse_factor_cost,
)
from slbfgs._problems.linear.woodbury import Woodbury
from slbfgs._support import checks
from slbfgs._support.linalg import LARGEST_SHARPENED, SHIFT, reciprocal, sharp_inverse_factor
from slbfgs._support.types import Array

_DRIFT = 0.2  # at which a diagonal is out of date
_MISFIT_REACH = 4.0  # of a margin
_LEAST_TIMES, _USUAL_TIMES, _MOST_TIMES = 4, 64, 1e15  # that a diagonal counts l2
_RIDGE_SAMPLE = 50_000  # coefficients that suffice to count the effective ones
# Products in float32 move the eigenvalues of a Hessian with a unit diagonal by up to about 1e-6.
# That is harmless while the trace of its inverse is below this.
_ROUNDING, _ROUNDED_TRACE = 1e-6, 1e5


def _bears_rounding(hessian: Preconditioner) -> bool:
    if not isinstance(hessian, DenseHessian) or hessian.nearly_singular:
        return False
    return hessian.shifted_directions <= SHIFT * _ROUNDED_TRACE


class PreconditionerBuilder:
    def __init__(
        self,
        strategy: Strategy,
        costs: Costs,
        stats: ColumnStats,
        term: DataTerm,
        budget: Budget,
        limits: Constraints | None,
    ):
        self.l1 = None if limits is None or not limits.l1.any() else limits.l1
        self.strategy, self.costs, self.stats, self.term = strategy, costs, stats, term
        self.spec, self.budget, self.constant = costs.spec, budget, costs.spec.loss._quadratic
        self.outputs, self.width, self.n_rows = costs.outputs, costs.width, costs.n_rows
        self.n_coef = costs.data.n_columns * self.outputs
        # Without constraints, a softmax's coefficients sum to zero over the classes.
        self.balance = self.outputs > 1 and costs.smooth

    @cached_property
    def _head(self) -> HeadBuilder:
        parts = self.costs, self.stats, self.term, self.budget
        return HeadBuilder(*parts, pulled=self.l1 is not None)

    @cached_property
    def samples(self) -> SampleBuilder:
        return SampleBuilder(self.costs, self.stats, self.term, self.budget)

    @cached_property
    def sparsity(self) -> Sparsity | None:
        assert isinstance(self.term, InMemoryTerm)
        return Sparsity.of(self.term, self.stats)

    @cached_property
    def sparse_cost(self) -> float | None:
        return sparse_factor_cost(self.costs, self.sparsity)

    @cached_property
    def _eliminate_after(self) -> float:
        return eliminate_after(self.costs, self.sparse_cost, self.strategy.factorise_after)

    def factor_is_due(self) -> bool:
        strategy, passes = self.strategy, self.budget.passes
        if passes < strategy.factorise_after:
            return False
        return strategy.factorisation is not SparseHessian or passes >= self._eliminate_after

    def barrier_is_near(self, free_share: float = 1.0) -> bool:
        """Whether a look at the sparse factor's true cost is likely to pay, or is affordable."""
        return self.budget.passes >= barrier_look_after(self.costs, free_share)

    def barrier_is_due(self, free_share: float) -> bool:
        if not self.barrier_is_near(free_share) or (cost := self.sparse_cost) is None:
            return False
        return self.budget.passes >= barrier_after(self.costs, cost, free_share)

    def _kind(self, old: Preconditioner | None, *, solves: bool = False) -> type[Preconditioner]:
        if old is not None and not old.rough:
            return type(old)
        if self.factor_is_due() and self.strategy.factorisation:
            return self.strategy.factorisation
        if isinstance(old, RowSample) or (old is not None and solves and self.samples.is_due(old)):
            return RowSample
        return CentredDiagonal

    def wants_moments(self, at: Pass | None, preconditioner: Preconditioner | None) -> bool:
        """Whether the pass after `at` should gather a new diagonal."""
        if self.constant or self._kind(preconditioner) is not CentredDiagonal:
            return False
        if self.term.sample_limit:  # asking afterwards would cost a round
            return True
        if at is None or preconditioner is None:
            return False
        moved = drift(preconditioner.sketch, at.sketch)
        if self.outputs > 1 and self._head.is_due(cast(CentredDiagonal, preconditioner), at):
            return True
        return moved > _DRIFT or (moved == 0 and preconditioner.moved > 1)

    def build(
        self, at: Pass, old: Preconditioner | None, need: PreconditionerNeed
    ) -> Preconditioner:
        sample_level = need.sample_level
        kind = self._kind(old, solves=need.solves)
        if old is not None and isinstance(old, kind) and not self._stale(old, at, need):
            return old
        if kind is CentredDiagonal:
            assert old is None or isinstance(old, CentredDiagonal)
            new = self._diagonal(at, old)
            about_to_move = old is None and not self.constant
            return new if about_to_move else self._head.add(new, at, old, need)
        if kind is RowSample:
            return self.samples.build(self._diagonal(at, None), at, old, need.seed)
        if kind is Woodbury:
            return Woodbury(
                curvature=at.rows.curvature.copy(),
                exact=True,
                sample_level=sample_level,
                sketch=at.sketch,
            )
        if kind is SparseHessian:
            return self._sparse(at.rows.curvature.copy(), sample_level, at.sketch)
        return self._dense(at, old, need)

    def _dense(
        self, at: Pass, old: Preconditioner | None, need: PreconditionerNeed
    ) -> DenseHessian:
        level = self.costs.affordable_level(need.sample_level, self.budget.passes)
        size, seed = self.costs.hessian_rows(level), need.seed
        self.budget.spend(size or self.n_rows)
        exact = size is None and (
            need.fresh or not hessian_must_last(self.costs, self.budget.passes)
        )

        def hessian_from(grams: Array, added: float = 0.0) -> DenseHessian:
            hessian = self._assemble(grams[:, : self.width, : self.width])
            if added:
                hessian.reshape(-1)[:: len(hessian) + 1] *= 1 + added
            return DenseHessian(
                hessian=hessian,
                exact=exact,
                sample_level=level,
                sketch=curvature_sketch(at, self.outputs),
                made_at=self.budget.passes,
                added=added,
            )

        if self.costs.may_round(exact=exact) and (old is None or old.rough or _bears_rounding(old)):
            gram = self.term.rounded_gram(at, size, seed)
            # A lasso's few free columns can bear it where all would not: 3x on random features.
            if gram is not None and exact and not self.costs.smooth and (old is None or old.rough):
                return hessian_from(gram[None], _ROUNDING)
            if gram is not None and _bears_rounding(rounded := hessian_from(gram[None])):
                return rounded
            self.budget.spend(0 if gram is None else size or self.n_rows)
        preconditioner = hessian_from(self.term.grams(at, size, seed))
        if size is None and self.constant and not preconditioner.shifted:
            self.term.trust_gram()
        return (
            self._sharpened(preconditioner, at, size, seed)
            if need.fresh or need.sample_level
            else preconditioner
        )

    def for_other_l2(
        self, preconditioner: Preconditioner, change: Array, x: Array
    ) -> Preconditioner | None:
        """That for an l2 that differs by `change`, where that saves work."""
        if isinstance(preconditioner, Factorised):
            return preconditioner.plus_diagonal(change)
        if isinstance(preconditioner, RowSample) and not self.samples.possible:
            return None
        if isinstance(preconditioner, CentredDiagonal | RowSample):
            ridge, least = self._ridge(preconditioner.variance, preconditioner.sketch, x)
            return preconditioner.with_ridge(ridge, least)
        return None

    def _stale(self, old: Preconditioner, at: Pass, need: PreconditionerNeed) -> bool:
        sample_level, fresh = need.sample_level, need.fresh
        harder, constant = sample_level > old.sample_level, self.constant
        if isinstance(old, CentredDiagonal):
            moved = bool(at.request.beyond) or drift(old.sketch, at.sketch) > 0
            renew = not constant and moved and (fresh or at.request.moments)
            return renew or (fresh and self._head.misleads(old))
        if isinstance(old, RowSample):
            return self.samples.is_stale(old, at, fresh=fresh)
        if constant and old.exact:
            if not (isinstance(old, DenseHessian) and (fresh or harder)):
                return False
            return (old.on_face(need.face) if old.added else old).shifted
        if not (fresh or at.request.beyond) and self._is_unpaid(old):
            return False
        # Once epochs keep disappointing, the sketch, which sees few rows, is no longer trusted.
        if harder or at.request.beyond or fresh or sample_level >= 3:
            return True
        # A cheap one is always renewed, since the sketch does not see a rare level's curvature.
        cheap = self.costs.cheap(type(old), sample_level)
        return cheap or drift(old.sketch, curvature_sketch(at, self.outputs)) > BLOCK_DRIFT

    def _is_unpaid(self, old: Preconditioner) -> bool:
        """Under conjugate gradients, a costly Hessian serves for as many passes as it cost.

        That gains 1.4x to 2.3x on softmaxes with a dozen classes or more.
        """
        if not isinstance(old, DenseHessian) or old.exact or not self.costs.solves_newton:
            return False
        if self.costs.cheap(DenseHessian, old.sample_level):
            return False
        cost = self.costs.build(DenseHessian, old.sample_level) / self.costs.full_pass
        return self.budget.passes - old.made_at < cost

    def for_barrier(self, curvature: Array) -> SparseHessian:
        """The usual shift outweighs a faint barrier along a collinear column in large units."""
        return replace(self._sparse(curvature, 0, np.zeros(0)), shift=SHIFT / 100)

    def _sparse(self, curvature: Array, sample_level: int, sketch: Array) -> SparseHessian:
        sparsity = self.sparsity
        assert isinstance(self.term, InMemoryTerm) and sparsity is not None
        self.budget.spend(self.n_rows)
        return SparseHessian(
            curvature=curvature,
            entries=Entries.of(self.term, sparsity, curvature),
            exact=True,
            sample_level=sample_level,
            sketch=sketch,
        )

    def _assemble(self, grams: Array) -> Array:
        hessian = (
            np.ascontiguousarray(grams[0]) if self.outputs == 1 else self._softmax_hessian(grams)
        )
        hessian.reshape(-1)[:: len(hessian) + 1] += self.spec.l2
        return hessian

    def _softmax_hessian(self, grams: Array) -> Array:
        hessian = hessian_from_pairs(grams, self.outputs)
        # Adding a constant to every class changes nothing, and the gradient never points that
        # way. Some curvature there keeps the matrix regular.
        columns = np.arange(0 if self.balance else self.n_coef // self.outputs, self.width)
        least = np.einsum("jkjk->jk", hessian)[columns].min(axis=1)
        hessian[columns, :, columns, :] += least[:, None, None] / self.outputs
        return hessian.reshape(len(self.spec.l2), -1)

    def _sharpened(
        self, preconditioner: DenseHessian, at: Pass, size: int | None, seed: int
    ) -> DenseHessian:
        """Outliers and near-copies of columns can leave curvature below a Gram matrix's rounding.

        Products with the same rows still see it.
        """
        possible = self.costs.smooth and self.outputs == 1 and self.width <= LARGEST_SHARPENED
        if not (possible and preconditioner.shifted and checks.all_finite(preconditioner.hessian)):
            return preconditioner
        if (product := self.term.gram_product(at, size, seed)) is None:
            return preconditioner
        self.budget.spend(size or self.n_rows)
        return replace(preconditioner, factor=sharp_inverse_factor(preconditioner.hessian, product))

    def _diagonal(self, at: Pass, old: Preconditioner | None) -> CentredDiagonal:
        first, second, total = self._moments(at)
        total = np.where(total > 0, total, 1.0)
        centre = (first.reshape(-1, self.outputs) / total).reshape(-1)
        variance = np.maximum(second - first * centre, 1e-14 * second)
        ridge, least = self._ridge(variance, at.sketch, at.x)
        if self.l1 is not None and self.outputs > 1:
            ridge = np.maximum(ridge, self._against_misfits(self.l1, at) - variance)
        return CentredDiagonal(
            variance=variance,
            ridge=ridge,
            centre=centre,
            total=total,
            intercept=self.spec.intercept,
            balance=self.balance,
            least=least,
            sketch=at.sketch,
            moved=math.inf if old is None else drift(old.sketch, at.sketch),
        )

    def _moments(self, at: Pass) -> list[Array]:
        """The curvature-weighted sums of the columns, of their squares, and of ones."""
        if not at.request.moments:
            # While all rows have about one curvature, the statistics have these already.
            if self.constant or not at.x[: self.n_coef].any():
                total = self.term.intercept_hessian(at).diagonal()
                return [
                    np.outer(part, total).ravel()
                    for part in (self.stats.mean, self.stats.square, 1.0)
                ]
            self.budget.spend(self.n_rows)
            at = self.term.full_pass(at.x, replace(at.request, moments=True))
        return np.split(at.sums[len(at.x) :], [self.n_coef, 2 * self.n_coef])

    def _effective_rows(self, sketch: Array) -> float:
        share = float(sketch.mean() ** 2 / ((sketch**2).mean() + 1e-300))
        return max(self.n_rows * self.outputs * share, 1.0)

    def _ridge(self, variance: Array, sketch: Array, x: Array) -> tuple[Array, float]:
        """What a diagonal H0 adds for the penalty, and the least eigenvalue that then remains."""
        l2, rows = self.spec.l2[: self.n_coef], self._effective_rows(sketch)
        times = self._penalty_times(variance, sketch) if self.costs.smooth else _LEAST_TIMES
        ridge = times * l2
        if self.l1 is not None:
            ridge += self._against_pull(self.l1[: self.n_coef], variance, x[: self.n_coef])
        shares = np.where(variance > 0, l2 / (variance + ridge), 1.0)
        least = min(float(shares.min()), 1 / 4)
        floor = ROUGH_FLOOR * min(_USUAL_TIMES / times, 1)
        # Among any more columns than rows, some direction has the penalty's curvature alone.
        if least < floor and rows < np.count_nonzero(shares):
            penalised = shares[shares > 0]
            floor = min(floor, float(np.partition(penalised, int(rows))[int(rows)]) / 10)
        return ridge, max(least, floor)

    def _penalty_times(self, variance: Array, sketch: Array) -> float:
        """Many directions have the penalty's curvature alone, the more so as the effective columns
        approach the effective rows. Counting it several times keeps H0 from starving them.

        While the columns outnumber even the rows with little curvature, it is counted more still,
        and steps then stay near the span of the rows. That gains 4x on a weak ridge of imdb.
        """
        stride = (len(variance) // _RIDGE_SAMPLE) | 1
        some, l2 = variance[::stride], self.spec.l2[: self.n_coef : stride]

        def raised(times: float, most: float, columns: Array, rows: float) -> float:
            while times < most and stride * (columns @ reciprocal(some + times * l2)) > rows:
                times *= 2
            return times

        times = raised(_LEAST_TIMES, _USUAL_TIMES, some, self._effective_rows(sketch) / 4)
        if times < _USUAL_TIMES:
            return times
        return raised(times, _MOST_TIMES, some * (l2 > 0), self._effective_rows(np.sqrt(sketch)))

    def _against_pull(self, l1: Array, variance: Array, coef: Array) -> Array:
        """An L1 penalty pulls on a coefficient even if its rows have no curvature left.

        With this much added, that pull moves a margin by no more than its usual size. It gains 3x
        on wordnet with 5,000 words in use. The cap keeps an outlier from freezing its column.
        """
        ridge = l1 * np.repeat(self.stats.peak / self.stats.null.usual_margin, self.outputs)
        cap = np.maximum(10 * variance, l1 * reciprocal(abs(coef)))
        return np.minimum(ridge, np.where(cap > 0, cap, ridge))

    def _against_misfits(self, l1: Array, at: Pass) -> Array:
        """A row to which a step has given the wrong class pulls hard, and has no curvature either.

        With this much, a coefficient's step may double it or move a margin by a few units, and
        always promises a row's share of the loss. It gains 2x on wordnet's 2,000 commonest words.
        """
        coef = at.x[: self.n_coef]
        slope = at.sums[: self.n_coef] + self.spec.l2[: self.n_coef] * coef
        pull = abs(least_subgradient(coef, slope, l1))
        reach = np.repeat(_MISFIT_REACH * reciprocal(self.stats.peak), self.outputs)
        promise = 2 * at.value / self.n_rows * reciprocal(pull)
        return pull * reciprocal(np.maximum(np.maximum(reach, abs(coef)), promise))
