"""Exact Newton steps where most columns are rare, such as the levels of ids.

Such a column shares rows with few others, so it costs little to eliminate. Only the core that is
left needs a dense factor.
"""

from dataclasses import field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._interface.preconditioner import Factorised, Preconditioner
from slbfgs._kernels.elimination.sparse_cholesky import SparseCholesky
from slbfgs._kernels.lbfgs.operators import FunctionOperator, Operator
from slbfgs._problems.linear.sparsity import Sparsity
from slbfgs._support.linalg import MOST_SHIFT, SHIFT, reciprocal
from slbfgs._support.records import record
from slbfgs._support.stored import NOT_STORED
from slbfgs._support.types import Array

# For a projection on the null space: the shift of most columns, which leaves frequent ones room to
# have far less; and the most moves along that space.
_USUAL_SHIFT, _MOST_MOVES = 1000 * SHIFT, 30


@record
class Entries:
    sparsity: Sparsity
    rare: Array  # those in the rows of the rare columns
    corner: Array  # those among the frequent ones
    diagonal: Array  # it alone has the penalty

    @classmethod
    def of(cls, term: InMemoryTerm, sparsity: Sparsity, curvature: Array) -> "Entries":
        frequent, diagonal = sparsity.frequent, term.spec.l2.copy()
        corner = term.gram_of_some(curvature, frequent[: len(frequent) - term.spec.intercept])
        rare = sparsity.by_weight if term.spec.loss._quadratic else sparsity.rare_rows(curvature)
        diagonal[frequent] += corner.diagonal()[: len(frequent)]
        diagonal[sparsity.rare] += rare[sparsity.elimination.pattern[0][sparsity.rare]]
        return cls(sparsity, rare, corner, diagonal)


@record
class ShiftedFactor:
    h0: Operator
    roots: Array  # of what has been added to the diagonal

    @classmethod
    def of(cls, entries: Entries, shifts: Array) -> "ShiftedFactor":
        """`shifts` are shares of the diagonal, and grow if they must."""
        inverse = reciprocal(entries.diagonal)
        factor = SparseCholesky(entries.sparsity.elimination, np.sqrt(inverse))
        while shifts[0] < MOST_SHIFT:
            if factor.factorise(entries.rare, entries.corner, shifts):
                return cls(factor, np.sqrt(shifts * entries.diagonal))
            shifts = 100 * shifts
        return cls(FunctionOperator(lambda v: v * inverse, len(inverse)), entries.diagonal**0.5)

    def flat_part(self, v: Array) -> Array:
        """In units of the roots: v's part along each eigenvector, times the shift's share in that
        eigenvalue. So what lies in the null space stays, and little else."""
        return self.h0(v * self.roots) * self.roots


@record(kw_only=True)
class SparseHessian(Factorised, Preconditioner):
    stored_kind: ClassVar[str] = "Sparse"

    curvature: Array  # of each row, from which a resumed run sums the entries again
    entries: Entries = field(default=None, metadata=NOT_STORED)  # type: ignore[assignment]
    shift: float = field(default=SHIFT, metadata=NOT_STORED)

    def restored(self, objective: Any) -> "SparseHessian | None":
        if (sparsity := objective.builder.sparsity) is None:
            return None
        return replace(self, entries=Entries.of(objective.term, sparsity, self.curvature))

    def plus_diagonal(self, change: Array) -> "SparseHessian":
        return replace(self, entries=replace(self.entries, diagonal=self.diagonal() + change))

    def diagonal(self) -> Array:
        return self.entries.diagonal

    @cached_property
    def _factor(self) -> ShiftedFactor:
        return ShiftedFactor.of(self.entries, np.full(len(self.diagonal()), self.shift))

    @cached_property
    def shifted_directions(self) -> float:
        """From a random vector. That can all but miss a lone direction, until it is filtered."""
        probe = np.random.default_rng(0).standard_normal(len(self.diagonal()))
        flat = self._factor.flat_part(probe)
        if not 0 < (count := float(probe @ flat)) < 1:
            return count if count >= 0 else np.inf
        return max(count, float(flat @ self._factor.flat_part(flat) / (flat @ flat)))

    @property
    def _shift(self) -> Array:
        return self._factor.roots**2

    def inverse(self, free: Array | None, objective: Any) -> Operator:
        return self._factor.h0

    def shortest(self, x: Array, sizes: Array) -> Array:
        """The null space can have thousands of dimensions. A shift in proportion to the norm's
        weights would project on it at once; conjugate gradients make up for that shift's limits."""
        weights = sizes**2 * reciprocal(self.diagonal())
        usual = np.median(weights[weights > 0]) if weights.any() else 1.0
        shifts = (weights * (_USUAL_SHIFT / usual)).clip(SHIFT, 10 * _USUAL_SHIFT)
        factor = ShiftedFactor.of(self.entries, shifts)
        scale = reciprocal(factor.roots)
        x, direction, norm = np.where(scale > 0, x, 0.0), np.zeros(len(x)), 1.0
        for _ in range(_MOST_MOVES):
            once = factor.flat_part(x * sizes**2 * scale)
            twice = factor.flat_part(once)
            if not twice @ twice > once @ once / 10:  # what is left is not flat
                break
            before, norm = norm, float(once @ twice)
            direction = factor.flat_part(twice) * scale + norm / before * direction
            move = direction * sizes
            x = x - move @ (x * sizes) / (move @ move) * direction
        return x
