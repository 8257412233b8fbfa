"""Losses that take a parameter. The others are named by strings: see `slbfgs.LinearModel`."""

from dataclasses import dataclass as _dataclass

from . import _checks

__all__ = ["Huber", "Tweedie"]


@_dataclass(frozen=True)
class Huber:
    """r^2 / 2 for a residual r up to `delta` in size, and delta (|r| - delta / 2) beyond."""

    delta: float

    def __post_init__(self) -> None:
        _checks.number("delta", self.delta, positive=True)


@_dataclass(frozen=True)
class Tweedie:
    """Half the Tweedie unit deviance, with a log link.

    Power 1 is the Poisson loss and power 2 the gamma loss. Outside [1, 2] the loss is not convex,
    and between 0 and 1 there is no such distribution.
    """

    power: float

    def __post_init__(self) -> None:
        if 0 < _checks.number("power", self.power, signed=True) < 1:
            raise ValueError(f"power must not lie between 0 and 1, but is {self.power}")
