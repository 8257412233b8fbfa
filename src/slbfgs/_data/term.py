"""The loss summed over a dataset during one fit: its full passes, and its samples of rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from slbfgs._core import Batches
from slbfgs._interface.abilities import Line
from slbfgs._interface.budget import Budget
from slbfgs._interface.loss import Loss
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels.kernel import Kernel
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._support.records import record
from slbfgs._support.types import Array, Product


@record
class ModelSpec:
    """All of a linear objective's smooth part except its rows."""

    loss: Loss
    outputs: int
    intercept: bool
    l2: Array  # for every parameter
    row_metric: Array  # a row's importance grows with its squared norm in this
    width: float = 0.0  # over which a kinked loss is rounded off


@dataclass
class Pass:
    """The data's share of a full pass. `sums` are as LinearKernel.full_pass gives them."""

    x: Array
    request: PassRequest
    value: float
    sums: Array
    sketch: Array  # the curvature of a few fixed rows
    rows: Any  # the term's own


class DataTerm(ABC):
    """Passes and Gram matrices leave out the penalty; kernels and products include it."""

    spec: ModelSpec
    # Rows that samples come from, if not all.
    sample_limit: int | None = None

    @abstractmethod
    def full_pass(self, x: Array, request: PassRequest, sampled: bool = False) -> Pass:
        """`sampled` says that rows will be drawn at this point."""

    @abstractmethod
    def gather(self, job: Callable[..., Any], *arguments: Any) -> Any:
        """job(*arguments, block) for each block as a term in memory, summed in one visit."""

    def known_pass(self, x: Array, request: PassRequest) -> Pass | None:
        """The same without reading a row, where an earlier fit has left enough for that."""
        return None

    def trust_gram(self) -> None:
        """The last Gram matrix is exact and hides no direction, so it can give the next pass."""
        return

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
    def grams(self, at: Pass, size: int | None, seed: int) -> Array:
        """Gram matrices of [X, 1] weighted by curvature, from `size` rows or from all.

        There is one, or for a softmax one for each pair of classes.
        """

    def rounded_gram(self, at: Pass, size: int | None, seed: int) -> Array | None:
        """The one of `grams` from products in float32, if the rows are dense and at hand."""
        return None

    @abstractmethod
    def intercept_slope(self, at: Pass, move: float) -> float:
        """The derivative by the intercept, once that has moved."""

    def moved_intercept(self, at: Pass, move: float) -> Pass:
        """For one output."""
        return self.full_pass(np.append(at.x[:-1], at.x[-1] + move), PassRequest())

    def fading_outweighs(
        self, at: Pass, step: Array, h0: Operator, share: float, budget: Budget
    ) -> bool:
        """Whether over this share of the curvature in some direction may fade along the step."""
        return True

    def passes_for(self, x: Array, request: PassRequest) -> int:
        """What `full_pass` will cost."""
        return 1 + bool(request.beyond) + len(request.beyond)

    def gram_product(self, at: Pass, size: int | None, seed: int) -> Product | None:
        """With the Hessian on the rows that `grams` takes, if they are at hand."""
        return None

    @abstractmethod
    def line(self, start: Pass, end: Pass) -> Line: ...

    @abstractmethod
    def subsample(self, size: int, seed: int, spec: ModelSpec) -> "DataTerm":
        """A uniform sample of the rows, as a term of its own."""

    def inherit(self, other: "DataTerm") -> None:
        """Reuse what a term with another penalty has worked out."""
        return
