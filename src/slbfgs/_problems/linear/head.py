"""Adds to a diagonal H0 a dense block on the most frequent columns, one for each output.

That gains 1.7x on flights-onehot. A softmax's classes are coupled only weakly, so blocks on all of
its columns do nearly what its whole Hessian would, at a fraction of the cost. They gain
3.8x on 20,000 of fashion's rows with l2 = 1 / N, and 5x on flights-onehot in four classes.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.term import DataTerm, Pass
from slbfgs._interface.budget import Budget
from slbfgs._interface.preconditioner import ROUGH_FLOOR, PreconditionerNeed, drift
from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._problems.linear.costs import Costs
from slbfgs._problems.linear.diagonal import CentredDiagonal
from slbfgs._support.linalg import SHIFT
from slbfgs._support.types import Array

# The drift at which a block or a factor is out of date. For a factor it gains 1.35x on baseball.
BLOCK_DRIFT = 0.5
# Of its diagonal, added to a block. The first outweighs rounding. An L1 penalty pulls along the
# block's flat directions, where the second gains over 5x on flights-onehot.
_SHIFT, _PULLED_SHIFT = 1e-7, 0.1
_ROUNDED_SHIFT = 1e-5  # outweighs the rounding of products in float32
_LEAST_SEEN = 0.5  # of a rare column's variance, which a sample can miss
# Blocks are kept if their columns' mean variance inflation factor is this high. One-hot tables
# reach 2 to 30; words stay near 1.
_INFLATION = 1.4
# A block with this multiple of a column's curvature may hold an outlier that has since faded, and
# would hide a gap from the stopping rule.
_STALE = 10
# The sketch does not see a rare class, so a softmax's blocks are also renewed by age, and then
# kept whatever their inflation. That gains 2x to 5x on one-hot tables with classes of a few rows.
_OLD_PASSES, _OLD_OVER_COST = 5, 1.5


def curvature_sketch(at: Pass, outputs: int) -> Array:
    """A softmax's own is of its probabilities, which settle long before their variances do."""
    if outputs == 1:
        return at.sketch
    odds = at.sketch.reshape(-1, outputs)
    return (odds * (1 - odds / (odds.sum(axis=1, keepdims=True) + 1e-300))).ravel()


class HeadBuilder:
    def __init__(
        self, costs: Costs, stats: ColumnStats, term: DataTerm, budget: Budget, *, pulled: bool
    ):
        self.costs, self.stats, self.term, self.budget = costs, stats, term, budget
        self.shift = _PULLED_SHIFT if pulled else _SHIFT
        self.size = costs.head_size if isinstance(term, InMemoryTerm) else 0

    def is_due(self, old: CentredDiagonal | None, at: Pass) -> bool:
        """New blocks wait for the curvature to move, and for the run to spend what they cost."""
        if not self.size:
            return False
        cost, outputs = self.costs.head_passes(), self.costs.outputs
        if old is None or not len(old.head_sketch):
            return self.budget.passes >= cost
        age = self.budget.passes - old.head_passes
        if outputs > 1 and age >= _OLD_PASSES + _OLD_OVER_COST * cost:
            return True
        dropped = not len(old.head)  # and so not worth another try yet
        if dropped or age < cost:
            return False
        return drift(old.head_sketch, curvature_sketch(at, outputs)) >= BLOCK_DRIFT

    def misleads(self, h0: CentredDiagonal) -> bool:
        """Whether the stopping rule needs new blocks. Where they stand in for a factorised Hessian,
        they must see the near-copies of columns that it would."""
        lacks = self.costs.has_class_blocks and self.size > 0 and not len(h0.head)
        return (lacks and h0.least <= ROUGH_FLOOR) or h0.head_outweighs(_STALE)

    def add(
        self, new: CentredDiagonal, at: Pass, old: CentredDiagonal | None, need: PreconditionerNeed
    ) -> CentredDiagonal:
        kept = new if old is None else new.with_head_of(old)
        if not (self.is_due(old, at) or (need.fresh and self.misleads(kept))):
            return kept
        outputs, head = self.costs.outputs, self._columns
        hessians, factors = np.empty((2, outputs, self.size, self.size))
        variances, ridges = (
            part.reshape(-1, outputs)[head].T for part in (new.variance, new.ridge)
        )
        for turn, k in enumerate(np.argsort(-new.total)):
            hessians[k] = self._covariance(at, k, variances[k], need)
            added, factor = self.shift * variances[k] + ridges[k], None
            if turn == 0 and not (len(kept.head_sketch) or need.fresh):
                # Along a path, the penalty that now hides their collinearity will fade.
                judged = _SHIFT * variances[k] + ridges[k] * (self.costs.path.fits == 1)
                factor, shifted, _ = inverse_factor(hessians[k] + np.diag(judged))
                if shifted < SHIFT * _INFLATION * self.size:
                    return replace(new, head_sketch=at.sketch, head_passes=self.budget.passes)
                factor = factor if np.array_equal(added, judged) else None
            hessians[k].flat[:: self.size + 1] += added
            factors[k] = inverse_factor(hessians[k])[0] if factor is None else factor
        return replace(
            new,
            head=head,
            head_hessian=hessians,
            head_factor=factors,
            head_sketch=curvature_sketch(at, self.costs.outputs),
            head_passes=self.budget.passes,
        )

    @cached_property
    def _columns(self) -> Array:
        return np.sort(np.argpartition(-self.stats.shares, self.size - 1)[: self.size])

    def _covariance(
        self, at: Pass, output: int, variance: Array, need: PreconditionerNeed
    ) -> Array:
        """Of the head's columns, weighted by the curvature of this output."""
        assert isinstance(self.term, InMemoryTerm)
        (term, at), alone = self.term.one_output(at, output), self.costs.one_output
        rows = rounded = None
        if not self.costs.has_class_blocks:
            gram = term.gram_of_some(at.rows.curvature, self._columns)
        else:
            rows, seed = alone.hessian_rows(0), need.seed + int(output)
            rounded = (
                term.rounded_gram(at, rows, seed) if alone.may_round(exact=rows is None) else None
            )
            gram = term.grams(at, rows, seed)[0] if rounded is None else rounded
        self.budget.spend((rows or self.costs.n_rows) // self.costs.outputs)
        covariance = gram[:-1, :-1] - np.outer(gram[-1, :-1], gram[-1, :-1] / (gram[-1, -1] or 1))
        if rows is not None:
            own = covariance.diagonal()
            missed = np.maximum(_LEAST_SEEN * variance - own, 0)
            covariance.flat[:: self.size + 1] += (
                missed + _ROUNDED_SHIFT * (rounded is not None) * own
            )
        return covariance
