"""The rough preconditioner, for linear models too large to factorise."""

from dataclasses import field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from slbfgs._interface.objective import Objective
from slbfgs._interface.preconditioner import ROUGH_FLOOR, Measurable, Preconditioner
from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._kernels.lbfgs.operators import DiagonalOperator, Operator
from slbfgs._support.linalg import reciprocal
from slbfgs._support.records import record
from slbfgs._support.types import Array


@record(kw_only=True)
class CentredDiagonal(Preconditioner, Measurable):
    """The Hessian's diagonal after centring the columns, and perhaps a dense block of it for
    each output."""

    stored_kind: ClassVar[str] = "Diagonal"

    variance: Array  # of each centred column, weighted by curvature
    ridge: Array  # what is added to that
    centre: Array
    total: Array  # the curvature along each output's mean margin
    intercept: bool
    balance: bool
    least: float = ROUGH_FLOOR
    head: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # the blocks' columns
    head_hessian: Array = field(default_factory=lambda: np.zeros((0, 0)))
    head_factor: Array = field(default_factory=lambda: np.zeros((0, 0)))  # by `inverse_factor`
    head_sketch: Array = field(default_factory=lambda: np.zeros(0))
    head_passes: float = 0.0  # of the run, when they were made

    @property
    def floor(self) -> float:
        """A softmax's blocks can exceed its Hessian, and their diagonal by their size at most."""
        excess = max(len(self.head), 1) if len(self.total) > 1 else 1
        return max(self.least / excess, min(self.least, ROUGH_FLOOR))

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

    def _stack(self, blocks: Array) -> Array:
        """Checkpoints of one output may lack the first axis."""
        return blocks.reshape(len(self.total), len(self.head), len(self.head))

    def _on_head(self, vector: Array) -> Array:
        """A line for each output."""
        return vector.reshape(-1, len(self.total))[self.head].T

    def head_outweighs(self, times: float) -> bool:
        """Whether the blocks have over this multiple of the diagonal somewhere."""
        own = self._stack(self.head_hessian).diagonal(axis1=1, axis2=2)
        return bool((own > times * self._on_head(self._diagonal)).any())

    def with_head_of(self, old: "CentredDiagonal") -> "CentredDiagonal":
        """Its ridge there comes too, or `with_ridge` could take out more than the blocks hold."""
        if not len(old.head_sketch):
            return self
        ridge = self.ridge.copy()
        ridge.reshape(-1, len(self.total))[old.head] = old._on_head(old.ridge).T
        names = ("head", "head_hessian", "head_factor", "head_sketch", "head_passes")
        return replace(self, ridge=ridge, **{name: getattr(old, name) for name in names})

    def with_ridge(self, ridge: Array, least: float) -> "CentredDiagonal":
        hessians, places = self._stack(self.head_hessian).copy(), np.arange(len(self.head))
        hessians[:, places, places] += self._on_head(ridge - self.ridge)
        factors = (
            np.array([inverse_factor(each)[0] for each in hessians]) if places.size else hessians
        )
        return replace(
            self,
            ridge=ridge,
            least=least,
            head_hessian=hessians,
            head_factor=factors,
            moved=0.0,
            head_passes=0.0,
        )

    def dimension(self, free: Array | None) -> float:
        inverse = self._inverse if free is None else self._inverse * free[: len(self.centre)]
        return float(self.variance @ inverse) + 1

    def norm(self, step: Array) -> float:
        coef, outputs = step[: len(self.centre)], len(self.total)
        margin = _column_dots(self.centre, coef, outputs)
        margin += step[len(coef) :] if self.intercept else 0
        pull = self._diagonal * coef
        block_pulls = self._stack(self.head_hessian) @ self._on_head(coef)[..., None]
        pull.reshape(-1, outputs)[self.head] = block_pulls[..., 0].T
        return float(pull @ coef + self.total @ margin**2)

    def inverse(self, free: Array | None, objective: Objective) -> Operator:
        inverse, outputs = np.concatenate([self._inverse, 1 / self.total]), len(self.total)
        factors = self._stack(self.head_factor)
        if free is not None:
            inverse[: len(free)] *= free
            pairs = zip(self._stack(self.head_hessian), self._on_head(free), strict=True)
            factors = np.array([inverse_factor(*pair)[0] for pair in pairs])
        inverse.reshape(-1, outputs)[self.head] = 0
        rank_one = None
        if not self.intercept:
            rank_one = inverse[:-outputs] * self.centre
            columns = rank_one.reshape(-1, outputs)
            halfway = factors @ self._on_head(self.centre)[..., None]
            columns[self.head] = (factors.swapaxes(1, 2) @ halfway)[..., 0].T
            # The cap keeps the subtraction from cancelling to nothing.
            columns /= (1 + 1e-12) * _column_dots(rank_one, self.centre, outputs) + 1 / self.total
        parts = inverse, self.centre, rank_one, self.head, factors
        return DiagonalOperator(*parts, outputs, self.balance, objective.n_threads)


def _column_dots(one: Array, other: Array, outputs: int) -> Array:
    if outputs == 1:  # several times faster
        return np.array([one @ other])
    return np.einsum("jk,jk->k", one.reshape(-1, outputs), other.reshape(-1, outputs))
