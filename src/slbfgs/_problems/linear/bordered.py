"""Exact Newton steps where most columns are the levels of one category.

No row has two of those, so their block of the Hessian is diagonal. Only the other columns, the
border, need a factorisation. That gains 7x on baseball.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from slbfgs._interface.preconditioner import Factorised, Preconditioner
from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._kernels.lbfgs.operators import FunctionOperator, Operator
from slbfgs._support.linalg import SHIFT
from slbfgs._support.records import record
from slbfgs._support.types import Array


@record(kw_only=True)
class BorderedDiagonal(Factorised, Preconditioner):
    stored_kind: ClassVar[str] = "Bordered"

    levels: Array  # these parameters have a penalty
    border: Array  # all the others
    own: Array  # the Hessian's diagonal on the levels
    across: Array  # levels by border
    corner: Array  # border by border

    def plus_diagonal(self, change: Array) -> "BorderedDiagonal":
        corner = self.corner + np.diag(change[self.border])
        return replace(self, own=self.own + change[self.levels], corner=corner)

    def diagonal(self) -> Array:
        whole = np.empty(len(self.levels) + len(self.border))
        whole[self.levels], whole[self.border] = self.own, self.corner.diagonal()
        return whole

    @cached_property
    def _eliminated(self) -> tuple[Array, Array, Array, float]:
        """The block rows of the Cholesky factor, with the usual shift on the whole diagonal."""
        scale = (self.own * (1 + SHIFT)) ** -0.5
        across = self.across * scale[:, None]
        rest = self.corner - across.T @ across
        return scale, across, *inverse_factor(rest, sizes=self.corner.diagonal())

    @property
    def shifted_directions(self) -> float:
        """A flat direction among the levels shows in the border too, and as strongly."""
        return 2 * self._eliminated[-1]

    def inverse(self, free: Array | None, objective: Any) -> Operator:
        scale, across, factor, _ = self._eliminated

        def solve(gradient: Array) -> Array:
            step, pull = np.empty(len(gradient)), gradient[self.levels] * scale
            step[self.border] = rest = factor.T @ (factor @ (gradient[self.border] - pull @ across))
            step[self.levels] = (pull - across @ rest) * scale
            return step

        return FunctionOperator(solve, len(self.levels) + len(self.border))
