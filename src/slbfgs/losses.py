"""Losses that take an argument. The others are named by strings: see `slbfgs.LinearModel`."""

from slbfgs._data.custom_loss import Custom
from slbfgs._data.losses import Huber, NegativeBinomial, Quantile, Tweedie

__all__ = ["Custom", "Huber", "NegativeBinomial", "Quantile", "Tweedie"]
