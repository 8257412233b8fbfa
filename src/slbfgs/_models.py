"""Approximate Hessians, from which H0 and the stopping rule are made."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy.linalg import lapack

from ._metric import BlockMetric, DiagonalMetric, Metric
from ._typing import Array, State

if TYPE_CHECKING:
    from ._objective import Objective

# The least eigenvalue of H0 times the Hessian that the stopping rule allows for, where H0 is
# only a rough model: columns may be correlated to within one part in a million.
ROUGH_FLOOR = 1e-6
# Added to a unit diagonal before factorising. It stays clear of the rounding in a Gram matrix.
_SHIFT = 1e-12


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    rough: ClassVar[bool] = True  # its scale is then taken from the newest pair
    measurable: ClassVar[bool] = False  # it has a `dimension` and a `norm`

    exact: bool = False  # made from all rows, not from a sample
    effort: int = 0
    moved: float = np.inf  # the drift of the model that it replaced
    sketch: Array = field(default_factory=lambda: np.zeros(0))  # of the curvature it was made from

    @abstractmethod
    def metric(self, free: Array | None, objective: "Objective") -> Metric:
        """The inverse on the free parameters, and zero on the others."""

    @property
    def floor(self) -> float:
        return ROUGH_FLOOR

    def diagonal(self) -> Array:
        """Of the Hessian, or zero where the model does not know it."""
        return np.zeros(1)

    def dimension(self, free: Array | None) -> float:
        """The trace of H0 times the loss's Hessian."""
        raise NotImplementedError

    def norm(self, step: Array) -> float:
        """step @ model @ step"""
        raise NotImplementedError

    def state(self) -> State:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {"kind": type(self).__name__} | {k: v for k, v in values.items() if v is not None}

    @staticmethod
    def restore(state: State) -> "Model":
        kinds = {kind.__name__: kind for kind in Model.__subclasses__()}
        return kinds[state["kind"]](**{k: v for k, v in state.items() if k != "kind"})


@dataclass(frozen=True, kw_only=True)
class Diagonal(Model):
    """The Hessian's diagonal after centring the columns, and perhaps a dense block of it."""

    measurable: ClassVar[bool] = True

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

    def metric(self, free: Array | None, objective: "Objective") -> Metric:
        inverse, outputs = np.concatenate([self._inverse, 1 / self.total]), len(self.total)
        if free is not None:
            inverse[: len(free)] *= free
        inverse[self.head] = 0
        factor = (
            self.head_factor
            if free is None
            else inverse_factor(self.head_hessian, free[self.head])[0]
        )
        lean = None
        if not self.intercept:
            lean = inverse[:-outputs] * self.centre
            lean[self.head] = factor.T @ (factor @ self.centre[self.head])
            columns = lean.reshape(-1, outputs)
            # The cap keeps the subtraction from cancelling to nothing.
            columns /= (1 + 1e-12) * (columns * self.centre.reshape(-1, outputs)).sum(
                0
            ) + 1 / self.total
        return DiagonalMetric(
            inverse,
            self.centre,
            lean,
            self.head,
            factor,
            outputs,
            self.balance,
            objective.n_threads,
        )


@dataclass(frozen=True, kw_only=True)
class Dense(Model):
    rough: ClassVar[bool] = False

    hessian: Array
    factor: Array | None = None  # as from `inverse_factor`, if a more accurate one is known

    def diagonal(self) -> Array:
        return self.hessian.diagonal()

    @cached_property
    def _whole(self) -> tuple[Array, float]:
        return inverse_factor(self.hessian) if self.factor is None else (self.factor, 0.0)

    @property
    def shifted(self) -> bool:
        """Whether the factor's shift hides how flat some direction is."""
        return self._whole[1] > 0.1

    def metric(self, free: Array | None, objective: "Objective") -> Metric:
        factor = self._whole[0] if free is None else inverse_factor(self.hessian, free)[0]
        return BlockMetric(factor[None], True, False, objective.n_threads)

    @property
    def floor(self) -> float:
        if self.shifted:
            return 1e-8
        return 0.7 if self.exact else 0.35


@dataclass(frozen=True, kw_only=True)
class ClassBlocks(Model):
    """For a softmax: each class's own block of the Hessian."""

    measurable: ClassVar[bool] = True

    hessians: Array
    balance: bool

    def dimension(self, free: Array | None) -> float:
        return self.hessians[:, 0].size if free is None else int(free.sum())

    def norm(self, step: Array) -> float:
        by_class = step.reshape(-1, len(self.hessians)).T
        return float(sum(w @ h @ w for w, h in zip(by_class, self.hessians, strict=True)))

    def metric(self, free: Array | None, objective: "Objective") -> Metric:
        classes = len(self.hessians)
        factors = np.empty_like(self.hessians)
        for k, hessian in enumerate(self.hessians):
            factors[k] = inverse_factor(hessian, None if free is None else free[k::classes])[0]
        return BlockMetric(factors, True, self.balance, objective.n_threads)


def reciprocal(values: Array) -> Array:
    """With zero for zero: a parameter without curvature has no gradient either."""
    if values.min(initial=np.inf) > 0:  # a masked division is several times slower
        return 1 / values
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)


def drift(before: Array, after: Array) -> float:
    """How far a sketch of the rows' curvatures has moved, as a share of their sum."""
    if before.shape != after.shape:
        return np.inf
    return float(abs(after - before).sum() / (np.minimum(after, before).sum() + 1e-300))


def inverse_of_root(root: Array) -> Array:
    """As `inverse_factor` for root.T @ root, but resolving twice as many digits."""
    scale = reciprocal(np.linalg.norm(root, axis=0))
    _, sizes, directions = np.linalg.svd(root * scale, full_matrices=False)
    # What is flat to rounding gets the usual shift, or noise in the gradient would run along it.
    sizes = np.where(sizes > 3e-14 * sizes[0], sizes, _SHIFT**0.5)
    upper: Any = np.linalg.qr((directions / sizes[:, None])[:, ::-1], mode="r")
    return upper[::-1, ::-1] * scale


def inverse_factor(hessian: Array, free: Array | None = None) -> tuple[Array, float]:
    """A lower triangle W with W.T @ W the inverse, and about how many directions needed a shift.

    Parameters that are not free, or have no curvature at all, get zeros.
    """
    diagonal = hessian.diagonal()
    used = diagonal > 0 if free is None else (diagonal > 0) & free
    if np.count_nonzero(used) < max(used.size, 1):
        whole = np.zeros_like(hessian)
        if not used.any():
            return whole, 0.0
        index = np.ix_(used, used)
        whole[index], shifted = inverse_factor(hessian[index])
        return whole, shifted
    scale = diagonal**-0.5
    shift = _SHIFT
    while shift < 1e12:
        unit = hessian * scale
        unit *= scale[:, None]
        unit.flat[:: len(unit) + 1] += shift
        # LAPACK's upper triangle, in its own order, is the lower triangle here.
        upper, failed = lapack.dpotrf(unit.T, overwrite_a=True)
        if not failed:
            factor = lapack.dtrtri(upper, overwrite_c=True)[0].T
            shifted = shift * float(np.vdot(factor, factor))
            factor *= scale
            return factor, shifted
        shift *= 100
    return np.diag(scale), np.inf
