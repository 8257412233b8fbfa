"""The rough preconditioner, for linear models too large to factorise."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from slbfgs._interface.objective import Objective
from slbfgs._interface.preconditioner import ROUGH_FLOOR, Measurable, Preconditioner
from slbfgs._kernels.lbfgs.operators import DiagonalOperator, Operator
from slbfgs._support.linalg import inverse_factor, reciprocal
from slbfgs._support.types import Array


@dataclass(frozen=True, kw_only=True)
class CentredDiagonal(Preconditioner, Measurable):
    """The Hessian's diagonal after centring the columns, and perhaps a dense block of it."""

    stored_kind: ClassVar[str] = "Diagonal"

    variance: Array  # of each centred column, weighted by curvature
    ridge: Array  # what is added to that
    centre: Array
    total: Array  # the curvature along each output's mean margin
    intercept: bool
    balance: bool
    least: float = ROUGH_FLOOR
    head: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # the block's columns
    head_hessian: Array = field(default_factory=lambda: np.zeros((0, 0)))
    head_factor: Array = field(default_factory=lambda: np.zeros((0, 0)))  # its `inverse_factor`
    head_sketch: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def floor(self) -> float:
        return self.least

    @property
    def intercept_coupling(self) -> Array | None:
        return self.centre if self.intercept else None

    @cached_property
    def _inverse(self) -> Array:
        return reciprocal(self._diagonal)

    @cached_property
    def _diagonal(self) -> Array:
        return self.variance + self.ridge

    def diagonal(self) -> Array:
        return self._diagonal

    def dimension(self, free: Array | None) -> float:
        inverse = self._inverse if free is None else self._inverse * free[: len(self.centre)]
        return float(self.variance @ inverse) + 1

    def norm(self, step: Array) -> float:
        coef, outputs = step[: len(self.centre)], len(self.total)
        margin = np.einsum("jk,jk->k", self.centre.reshape(-1, outputs), coef.reshape(-1, outputs))
        margin += step[len(coef) :] if self.intercept else 0
        pull = self._diagonal * coef
        pull[self.head] = self.head_hessian @ coef[self.head]
        return float(pull @ coef + self.total @ margin**2)

    def inverse(self, free: Array | None, objective: Objective) -> Operator:
        inverse, outputs = np.concatenate([self._inverse, 1 / self.total]), len(self.total)
        if free is not None:
            inverse[: len(free)] *= free
        inverse[self.head] = 0
        factor = (
            self.head_factor
            if free is None
            else inverse_factor(self.head_hessian, free[self.head])[0]
        )
        rank_one = None
        if not self.intercept:
            rank_one = inverse[:-outputs] * self.centre
            rank_one[self.head] = factor.T @ (factor @ self.centre[self.head])
            columns = rank_one.reshape(-1, outputs)
            # The cap keeps the subtraction from cancelling to nothing.
            columns /= (1 + 1e-12) * (columns * self.centre.reshape(-1, outputs)).sum(
                0
            ) + 1 / self.total
        return DiagonalOperator(
            inverse,
            self.centre,
            rank_one,
            self.head,
            factor,
            outputs,
            self.balance,
            objective.n_threads,
        )
