"""Where a linear objective gets its full passes and its samples of rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._budget import Budget
from ._core import Batches
from ._kernel import Kernel
from ._metric import Metric
from ._objective import Request, Segment
from ._targets import Loss
from ._typing import Array


@dataclass(frozen=True)
class Form:
    """All of a linear objective's smooth part except its rows."""

    loss: Loss
    outputs: int
    intercept: bool
    l2: Array  # for every parameter
    row_metric: Array  # a row's importance grows with its squared norm in this


@dataclass
class Pass:
    """The data's share of a full pass. `sums` are as LinearKernel.sweep gives them."""

    x: Array
    request: Request
    value: float
    sums: Array
    sketch: Array  # the curvature of a few fixed rows
    rows: Any  # the source's own


class Source(ABC):
    """Passes and Gram matrices leave out the penalty; kernels and products include it."""

    form: Form
    # Rows that samples come from, if not all.
    sample_limit: int | None = None
    _samples_expected = False

    @abstractmethod
    def sweep(self, x: Array, request: Request) -> Pass: ...

    @abstractmethod
    def kernel(self, at: Pass | None, frozen: bool) -> Kernel: ...

    @abstractmethod
    def draw(self, at: Pass, batches: int, size: int, seed: int) -> Batches: ...

    @abstractmethod
    def hessp(self, at: Pass, v: Array) -> Array:
        """With the pass's curvatures, which may be damped."""

    @abstractmethod
    def product(self, x: Array, v: Array) -> Array:
        """With the true Hessian."""

    @abstractmethod
    def intercept_hessian(self, at: Pass) -> Array: ...

    @abstractmethod
    def grams(self, at: Pass, size: int | None, seed: int, pairs: bool) -> Array:
        """Gram matrices of [X, 1] weighted by curvature, from `size` rows or from all.

        There is one for each output, or with `pairs` for each pair of classes.
        """

    @abstractmethod
    def intercept_slope(self, at: Pass, move: float) -> float:
        """The derivative by the intercept, once that has moved."""

    def fading_leverage(self, at: Pass, step: Array, metric: Metric, budget: Budget) -> float:
        """The most of the curvature in any direction that fades along the step; or infinity."""
        return np.inf

    def root(self, at: Pass, size: int | None, seed: int) -> Array | None:
        """R with R.T @ R the first of `grams`, by QR, if the rows are at hand."""
        return None

    def gram_of(self, at: Pass, columns: Array) -> Array | None:
        """The exact Gram matrix of some sparse columns and the ones, if that is at hand."""
        return None

    def segment(self, start: Pass, end: Pass) -> Segment | None:
        return None

    def subsample(self, size: int, seed: int, form: Form) -> "Source | None":
        """A uniform sample of the rows as a source of its own, if that is cheap."""
        return None

    def inherit(self, other: "Source") -> None:
        """Reuse what a source with another penalty has worked out."""
        return

    def expect_samples(self, expected: bool) -> None:
        """Say before the first pass whether samples will be drawn."""
        self._samples_expected = expected


def class_pairs(classes: int) -> list[tuple[int, int]]:
    return list(zip(*np.triu_indices(classes, 1), strict=True))
