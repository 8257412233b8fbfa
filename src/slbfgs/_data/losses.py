"""The built-in losses. Each is one class here, and one function in `_kernels/simd/pointwise.h`."""

import math
from dataclasses import dataclass, is_dataclass
from functools import cache
from typing import Any, cast

import numpy as np
from scipy.special import expit, softmax, xlog1py, xlogy

from slbfgs._interface.loss import (
    ClassLoss,
    LogLinkLoss,
    Loss,
    NullModel,
    ResidualLoss,
    require_sign,
    weighted_total,
)
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.types import Array


class Squared(ResidualLoss):
    _kernel = "squared"
    _quadratic = _has_dual_step = True
    _most_curvature = 1.0
    _dispersion = math.nan

    def _above_tangent(self, margins: Array, target: Array, slopes: Array) -> Array:
        return (margins - target - slopes) ** 2 / 2


class Logistic(ClassLoss):
    _kernel = "logistic"
    _infimum_at_infinity = _has_dual_step = True
    _most_curvature = 0.25

    def _prediction(self, margins: Array) -> Array:
        return expit(margins)

    def _above_tangent(self, margins: Array, target: Array, slopes: Array) -> Array:
        wrong, lead = abs(slopes), target * margins
        entropy = -xlogy(wrong, wrong) - xlog1py(1 - wrong, -wrong)
        linear = np.maximum(wrong * lead, (wrong - 1) * lead)
        return np.log1p(np.exp(-abs(lead))) + linear - entropy

    @property
    def _curvature_rate(self) -> float:
        return 1.0


class Multinomial(ClassLoss):
    _kernel = "multinomial"
    _infimum_at_infinity = _per_class = _has_dual_step = True
    _needs_damping = True  # rows of rare classes begin as misfits: 1.7x on yrbss

    def _prediction(self, margins: Array) -> Array:
        return softmax(margins, axis=1)


class SquaredHinge(ClassLoss):
    _kernel = "squared_hinge"
    _curvature_jumps = _has_dual_step = True
    _most_curvature = 1.0
    _dispersion = None

    def _slope_range(self, target: Array) -> tuple[Any, Any]:
        return np.where(target > 0, -np.inf, 0), np.where(target > 0, 0, np.inf)

    def _above_tangent(self, margins: Array, target: Array, slopes: Array) -> Array:
        slack, size = 1 - target * margins, abs(slopes)
        return (size - np.maximum(slack, 0)) ** 2 / 2 + size * np.maximum(-slack, 0)

    def _null_for_shares(self, shares: Array) -> NullModel:
        return NullModel(shares[1:] - shares[:1], float(shares @ (1 - shares)), 1.0)


class Hinge(ClassLoss):
    _kernel = "hinge"
    _kinked = _needs_damping = True

    def _null_for_shares(self, shares: Array) -> NullModel:
        return NullModel(shares[1:] - shares[:1], 2 * float(shares.min()), 1.0)


@public("slbfgs.losses")
@dataclass(frozen=True)
class Quantile(ResidualLoss):
    """max(q (y - z), (q - 1) (y - z)), whose minimum is at the quantile q of y."""

    q: float

    _kernel = "quantile"
    _kinked = _needs_damping = True

    def __post_init__(self) -> None:
        if not 0 < checks.number("q", self.q, signed=True) < 1:
            raise ValueError(f"q must lie strictly between 0 and 1, not {self.q}")

    @property
    def _parameter(self) -> float:
        return float(self.q)

    def _slope_range(self, target: Array) -> tuple[Any, Any]:
        return -self._parameter, 1 - self._parameter

    def _target_sums(
        self, target: Array, weight: Array | float, offset: Array | None, outputs: int
    ) -> Array:
        return np.array(
            [weighted_total(weight, abs(target if offset is None else target - offset))]
        )

    def _null_model(self, sums: Array, intercept: bool) -> NullModel:
        """y is centred on its median."""
        size = float(sums[0])
        return NullModel(np.zeros(1), min(self.q, 1 - self.q) * size, 1 / (size or 1.0))


@public("slbfgs.losses")
@dataclass(frozen=True)
class Huber(ResidualLoss):
    """r^2 / 2 for a residual r up to `delta` in size, and delta (|r| - delta / 2) beyond."""

    delta: float

    _kernel = "huber"
    _most_curvature = 1.0
    _needs_damping = True
    _dispersion = None

    def __post_init__(self) -> None:
        checks.number("delta", self.delta, positive=True)

    @property
    def _parameter(self) -> float:
        return float(self.delta)

    def _for_target_scale(self, scale: float) -> Loss:
        return self if scale == 1 else Huber(min(max(self.delta / scale, 1e-300), 1e300))

    def _null_model(self, sums: Array, intercept: bool) -> NullModel:
        """Outliers spoil the mean; y is centred on its median."""
        squared = super()._null_model(sums, intercept).value
        return NullModel(np.zeros(1), min(squared, self._parameter * (2 * squared) ** 0.5), 1.0)


@public("slbfgs.losses")
@dataclass(frozen=True)
class Tweedie(LogLinkLoss):
    """Half the Tweedie unit deviance, with a log link.

    Power 1 is the Poisson loss and power 2 the gamma loss. Outside [1, 2] the loss is not convex,
    and between 0 and 1 there is no such distribution.
    """

    power: float

    _kernel = "tweedie"

    def __post_init__(self) -> None:
        if 0 < checks.number("power", self.power, signed=True) < 1:
            raise ValueError(f"power must not lie between 0 and 1, but is {self.power}")

    @property
    def _parameter(self) -> float:
        return float(self.power)

    @property
    def _convex(self) -> bool:
        return 1 <= self.power <= 2

    def _check_target(self, y: Array) -> None:
        if self.power >= 1:
            names = {1.0: "the poisson loss", 2.0: "the gamma loss"}
            require_sign(y, names.get(self._parameter, "this power"), strict=self.power >= 2)

    @property
    def _dispersion(self) -> float:
        return 1.0 if self.power == 1 else math.nan

    def _curvature_at(self, mean: Any) -> Any:
        return np.exp(np.clip((2 - self._parameter) * np.log(mean), -690, 690))

    @property
    def _curvature_rate(self) -> float:
        return max(abs(2 - self._parameter), abs(1 - self._parameter))


@public("slbfgs.losses")
@dataclass(frozen=True)
class NegativeBinomial(LogLinkLoss):
    """Half the unit deviance, with a log link, for counts of mean m and variance m + alpha m^2."""

    alpha: float

    _kernel = "negative_binomial"

    def __post_init__(self) -> None:
        if not 1e-100 <= checks.number("alpha", self.alpha, positive=True) <= 1e100:
            raise ValueError(f"alpha must be between 1e-100 and 1e100, not {self.alpha}")

    @property
    def _parameter(self) -> float:
        return float(self.alpha)

    def _check_target(self, y: Array) -> None:
        require_sign(y, "the negative binomial loss", strict=False)

    def _curvature_at(self, mean: Any) -> Any:
        return 1 / (1 / mean + self._parameter)

    @property
    def _curvature_rate(self) -> float:
        return 1.0


@cache
def _named_losses() -> dict[str, Loss]:
    """A class without a parameter goes by its kernel's name."""
    kinds = [kind for family in Loss.__subclasses__() for kind in family.__subclasses__()]
    named = {kind._kernel: cast(Any, kind)() for kind in kinds if not is_dataclass(kind)}
    return named | {"poisson": Tweedie(1.0), "gamma": Tweedie(2.0)}


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    named = _named_losses()
    if not isinstance(loss, str) or loss not in named:
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, named))}, or an object from slbfgs.losses, "
            f"not {loss!r}"
        )
    return named[loss]
