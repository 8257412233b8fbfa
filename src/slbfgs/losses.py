"""Losses that take a parameter. The others are named by strings: see `slbfgs.LinearModel`."""

from slbfgs._data.losses import Huber, Tweedie

__all__ = ["Huber", "Tweedie"]
