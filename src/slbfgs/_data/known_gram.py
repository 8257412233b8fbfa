"""Passes of a quadratic loss that read no row, once its Gram matrix is known."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from slbfgs._data.term import Pass
from slbfgs._support.records import record
from slbfgs._support.types import Array

# The terms of a value may be this many times its size. It then keeps the digits of a real pass.
_CANCELLATION = 300


@record
class KnownGram:
    gram: Array
    x: Array  # where a real pass gave the rest
    value: float
    gradient: Array
    sketch: Array

    def expand(self, x: Array) -> tuple[float, Array] | None:
        """The value and the gradient, unless x is so far away that rounding would spoil them."""
        step = x - self.x
        change = self.gram @ step
        value = self.value + float(step @ (self.gradient + change / 2))
        terms = self.value + float(np.sqrt(self.gram.diagonal()) @ abs(step)) ** 2 / len(x) ** 0.5
        return (value, self.gradient + change) if terms <= _CANCELLATION * value else None

    @classmethod
    def at(cls, gram: Array, found: Pass) -> "KnownGram":
        size = len(found.x)
        gram = np.ascontiguousarray(gram[:size, :size])
        return cls(gram, found.x, found.value, found.sums[:size], found.sketch)


class LaterRows:
    """Stands for what a pass leaves for each row, and makes that pass if it is asked for."""

    def __init__(self, make: Callable[[], Pass]):
        self._make = make

    @cached_property
    def _pass(self) -> Pass:
        return self._make()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pass.rows, name)
