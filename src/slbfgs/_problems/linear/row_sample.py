"""A rough H0 for rows that have much in common: the Hessian of a sample, over a small diagonal.

Tree leaves, crossed categories, character n-grams and random features give a Hessian hundreds of
large eigenvalues that no diagonal removes. A few hundred rows span most of those directions.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, cast

import numpy as np

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.term import DataTerm, Pass
from slbfgs._interface.budget import Budget
from slbfgs._interface.preconditioner import ROUGH_FLOOR, Preconditioner, drift
from slbfgs._kernels import sampling
from slbfgs._kernels.lbfgs.operators import FunctionOperator, Operator
from slbfgs._problems.linear.costs import Costs
from slbfgs._problems.linear.diagonal import CentredDiagonal
from slbfgs._problems.linear.head import BLOCK_DRIFT, curvature_sketch
from slbfgs._problems.linear.strategy import may_sample_rows, row_sample_size, suits_row_sample
from slbfgs._problems.linear.woodbury import RowSpace
from slbfgs._support.csr import choose_rows
from slbfgs._support.records import record
from slbfgs._support.types import Array

# Many directions have the penalty's curvature alone, and the more of it that the diagonal holds,
# the closer together they lie. The first multiplies a diagonal H0's ridge, and the second l2.
_RIDGE_TIMES, _L2_TIMES = 4, 32
_LEAST_KEPT = 1e-8  # of a column's square; the identity would cancel the digits of any less


def mean_eigenvalue(term: InMemoryTerm, stats: ColumnStats, size: int) -> float:
    """Of the null model's Hessian under a diagonal H0, each weighted by itself, from so many rows.

    It is about 1 for uncorrelated columns, and n for columns that come in n copies.
    """
    spec, curvature = term.spec, stats.null.curvature
    variance = curvature * stats.deviation**2
    diagonal = variance + _L2_TIMES * spec.l2[:: spec.outputs][: len(variance)]
    X = choose_rows(term.table.X, sampling.strata(term.n_rows, 1, size, 0)[0])
    shares = np.full(size, 1 / size)
    space = RowSpace(X, term.shift, diagonal, True, term.n_threads)
    products = space.products(curvature * shares, shares)
    own = products.diagonal()  # a row's product with itself would add the sample's noise
    return float((np.vdot(products, products) - own @ own) / own.sum())


@record(kw_only=True)
class RowSample(Preconditioner):
    """Each output has a sample of its own, drawn by its curvature."""

    stored_kind: ClassVar[str] = "RowSample"

    rows: Array  # a line for each output
    curvature: Array  # likewise. Repeats are merged, and a line is filled up with zeros.
    kept: Array  # of the variance, in the diagonal that the samples are added to
    # As in `CentredDiagonal`
    variance: Array
    ridge: Array
    least: float
    centre: Array | None = None  # if there is an intercept

    @property
    def size(self) -> int:
        return self.rows.shape[1]

    @cached_property
    def _under(self) -> Array:
        return self.kept + _RIDGE_TIMES * self.ridge

    @property
    def floor(self) -> float:
        """It allows for as much collinearity as that of the diagonal H0 would."""
        excess = np.fmax.reduce(self._under / self.diagonal(), initial=1.0)
        return min(self.least, ROUGH_FLOOR) / float(excess)

    @property
    def intercept_coupling(self) -> Array | None:
        return self.centre

    def diagonal(self) -> Array:
        return self.variance + self.ridge

    def with_ridge(self, ridge: Array, least: float) -> "RowSample":
        return replace(self, ridge=ridge, least=least)

    def inverse(self, free: Array | None, objective: Any) -> Operator:
        term, outputs = objective.term, len(self.rows)
        solves = []
        for k, (rows, curvature) in enumerate(zip(self.rows, self.curvature, strict=True)):
            curved = curvature > 0 if curvature.any() else slice(1)
            X, under = choose_rows(term.table.X, rows[curved]), self._under[k::outputs]
            space = RowSpace(X, term.shift, under, term.spec.intercept, term.n_threads)
            solves.append(space.inverse(curvature[curved]))

        def balanced(gradient: Array) -> Array:
            """A softmax's coefficients sum to zero over the classes."""
            lines = gradient.reshape(-1, outputs).T.copy()
            lines -= lines.mean(axis=0)
            for line, solve in zip(lines, solves, strict=True):
                line[:] = solve(line)
            lines -= lines.mean(axis=0)
            return lines.T.reshape(-1)

        return FunctionOperator(solves[0] if outputs == 1 else balanced, objective.n_params)


class SampleBuilder:
    def __init__(self, costs: Costs, stats: ColumnStats, term: DataTerm, budget: Budget):
        self.costs, self.stats, self.budget = costs, stats, budget
        self.possible, self.term = may_sample_rows(costs), cast(InMemoryTerm, term)

    @cached_property
    def _suits(self) -> bool:
        return suits_row_sample(self.costs, partial(mean_eigenvalue, self.term, self.stats))

    def is_due(self, old: Preconditioner) -> bool:
        """In place of a diagonal, or of a sample half its size."""
        size = row_sample_size(self.costs, self.budget.passes) if self.possible else 0
        return size >= 2 * old.size if isinstance(old, RowSample) else size > 0 and self._suits

    def is_stale(self, old: RowSample, at: Pass, *, fresh: bool) -> bool:
        moved = drift(old.sketch, curvature_sketch(at, self.costs.outputs))
        renew = bool(at.request.beyond) or moved > (0 if fresh else BLOCK_DRIFT)
        return (renew and not self.costs.spec.loss._quadratic) or self.is_due(old)

    def build(
        self, h0: CentredDiagonal, at: Pass, old: Preconditioner | None, seed: int
    ) -> RowSample:
        """`h0` must be fresh at the pass."""
        outputs, size = self.costs.outputs, row_sample_size(self.costs, self.budget.passes)
        size = max(size, old.size) if isinstance(old, RowSample) else size  # as on a path
        self.budget.spend(size)
        rows, curvature = np.zeros((outputs, size), np.int64), np.zeros((outputs, size))
        for k in range(outputs):
            term, own = self.term.one_output(at, k)
            drawn, factors = term.sample(own, size, seed + k)
            rows[k, : len(drawn)] = drawn
            curvature[k, : len(drawn)] = factors * own.rows.curvature[drawn]
        # The sample speaks for the columns that it holds, so they keep about one row's share.
        kept = h0.variance / np.repeat(1 + size * self.stats.shares, outputs)
        square = h0.variance + (h0.centre.reshape(-1, outputs) ** 2 * h0.total).reshape(-1)
        return RowSample(
            rows=rows,
            curvature=curvature,
            kept=np.maximum(kept, _LEAST_KEPT * square),
            variance=h0.variance,
            ridge=h0.ridge,
            least=h0.least,
            centre=h0.intercept_coupling,
            sketch=curvature_sketch(at, outputs),
        )
