"""What a linear model must know of its loss, and the three families that answer most of it.

Users see the subclasses, so every member is private.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from slbfgs._support.records import record
from slbfgs._support.types import Array


@record
class NullModel:
    """The best constant margins, roughly, and the sizes of the loss and its curvature there."""

    intercept: Array
    value: float
    curvature: float

    @property
    def usual_margin(self) -> float:
        """A move of every margin by about this much changes the loss by a good share."""
        return (self.value / self.curvature / 2) ** 0.5 if self.value * self.curvature > 0 else 1.0


class Loss(ABC):
    _kernel: ClassVar[str]  # the function's name in simd/pointwise.h
    _classifies: ClassVar[bool] = False
    _per_class: ClassVar[bool] = False  # a row has one margin for each class
    _on_residuals: ClassVar[bool] = False  # only z - y matters, so y may be shifted and scaled
    _quadratic: ClassVar[bool] = False
    _has_dual_step: ClassVar[bool] = False  # in _kernels/dual
    _infimum_at_infinity: ClassVar[bool] = False  # if the classes are separable
    _curvature_jumps: ClassVar[bool] = False  # to zero, for a row whose loss vanishes
    _needs_damping: ClassVar[bool] = False  # nearly linear in places; see `damp` in losses.c
    _nonnegative: ClassVar[bool] = True
    _most_curvature: ClassVar[float] = math.inf
    _kinked: ClassVar[bool] = False  # two lines that meet where z = y; see `_slope_range`

    @property
    def _for_kernel(self) -> Any:
        return self._kernel

    @property
    def _parameter(self) -> float:
        return 0.0

    @property
    def _curvature_rate(self) -> float:
        """A bound on the third derivative over the second, where the loss is convex."""
        return 0.0 if self._quadratic else math.inf

    @property
    def _convex(self) -> bool:
        return True

    def _for_target_scale(self, scale: float) -> "Loss":
        """The loss on y / scale that has the same solution."""
        return self

    def _check_target(self, y: Array) -> None:
        """Refuse values outside the loss's domain."""
        return

    def _slope_range(self, target: Array) -> tuple[Any, Any]:
        """The least and the greatest, of a loss that has a kink or a dual step."""
        return -math.inf, math.inf

    def _above_tangent(self, margins: Array, target: Array, slopes: Array) -> Array:
        """Of a loss with a dual step: its height over its tangents that have these slopes."""
        raise NotImplementedError

    def _prediction(self, margins: Array) -> Array:
        """The mean of y, where the loss is a likelihood; otherwise the margins."""
        return margins

    def _information(self, margins: Array, curvature: Array) -> Array:
        """The curvature's expectation over y."""
        return curvature

    @property
    def _dispersion(self) -> float | None:
        """Of y, if the loss is a likelihood: 1, or NaN where it must be estimated."""
        return 1.0

    @abstractmethod
    def _target_sums(
        self, target: Array, weight: Array | float, offset: Array | None, outputs: int
    ) -> Array:
        """Weighted sums that add up over blocks of rows, and that `_null_model` reads."""

    @abstractmethod
    def _null_model(self, sums: Array, intercept: bool) -> NullModel: ...


def weighted_total(weight: Array | float, values: Array) -> float:
    """Not by BLAS, whose threads would wake, and then spin on the cores of the fit to come."""
    if isinstance(weight, float):
        return weight * float(values.sum())
    return float(np.einsum("i,i->", weight, values))


class ResidualLoss(Loss):
    _on_residuals = True

    def _target_sums(
        self, target: Array, weight: Array | float, offset: Array | None, outputs: int
    ) -> Array:
        target = target if offset is None else target - offset
        return np.array([weighted_total(weight, target), weighted_total(weight, target * target)])

    def _null_model(self, sums: Array, intercept: bool) -> NullModel:
        mean = sums[0] if intercept else 0.0
        return NullModel(np.array([mean]), max(float(sums[1] - mean * mean), 0.0) / 2, 1.0)


class ClassLoss(Loss):
    """Targets are -1 and 1, or with a margin for each class, the class's position."""

    _classifies = True

    def _slope_range(self, target: Array) -> tuple[Any, Any]:
        """For a loss that is at most one steep, and never rises with a right margin."""
        return np.minimum(-target, 0), np.maximum(-target, 0)

    def _target_sums(
        self, target: Array, weight: Array | float, offset: Array | None, outputs: int
    ) -> Array:
        if self._per_class:
            weights = np.broadcast_to(weight, target.shape)
            return np.bincount(target.astype(np.intp), weights, minlength=outputs)
        if isinstance(weight, float):
            positives = np.count_nonzero(target > 0)
            return weight * np.array([len(target) - positives, positives])
        return np.array([weighted_total(weight, target < 0), weighted_total(weight, target > 0)])

    def _null_model(self, sums: Array, intercept: bool) -> NullModel:
        return self._null_for_shares(sums if intercept else np.full(len(sums), 1 / len(sums)))

    def _null_for_shares(self, shares: Array) -> NullModel:
        """For margins that are log odds."""
        logs = np.log(shares)
        margins = logs - logs.mean() if self._per_class else logs[1:] - logs[:1]
        return NullModel(margins, -float(shares @ logs), float(shares @ (1 - shares)) / len(shares))


class LogLinkLoss(Loss):
    """Half a unit deviance, at the mean exp(z)."""

    _needs_damping = True

    @abstractmethod
    def _curvature_at(self, mean: Any) -> Any:
        """Where y and its prediction are both this."""

    def _prediction(self, margins: Array) -> Array:
        return np.exp(margins)

    def _information(self, margins: Array, curvature: Array) -> Array:
        return self._curvature_at(np.exp(margins))

    def _target_sums(
        self, target: Array, weight: Array | float, offset: Array | None, outputs: int
    ) -> Array:
        exposure = np.ones_like(target) if offset is None else np.exp(np.clip(offset, -300, 300))
        parts = np.maximum(target, 0), exposure, np.sqrt(abs(target))
        return np.array([weighted_total(weight, part) for part in parts])

    def _null_model(self, sums: Array, intercept: bool) -> NullModel:
        mean, exposure, root = map(float, sums)
        if mean <= 0:
            if intercept:
                raise ValueError("y has no positive value, so the intercept has no finite optimum")
            return NullModel(np.zeros(1), 1.0, 1.0)
        curvature = float(self._curvature_at(mean))
        # 4 Var(sqrt(y)) / mean is about the squared coefficient of variation, and cannot overflow.
        spread = max(4 * (1 - root * root / mean), 1e-4)
        return NullModel(np.array([math.log(mean / exposure)]), curvature * spread / 2, curvature)


def require_sign(y: Array, name: str, *, strict: bool) -> None:
    outside = y <= 0 if strict else y < 0
    if outside.any():
        row = np.argmax(outside)
        raise ValueError(
            f"y must be {'positive' if strict else 'non-negative'} for {name}, "
            f"but has {y[row]} at row {row}"
        )
