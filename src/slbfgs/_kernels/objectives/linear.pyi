from collections.abc import Callable
from typing import overload

from slbfgs._kernels.kernel import Kernel
from slbfgs._kernels.rows.rows import Rows
from slbfgs._support.types import Array

class LinearKernel(Kernel):
    total_curvature: float
    def __init__(
        self,
        rows: Rows,
        kind: str | Callable[[Array, Array, float, Array], None],
        parameter: float,
        outputs: int,
        intercept: bool,
        target: Array,
        weight: Array | float,
        offset: Array | None,
        l2: Array,
        n_threads: int,
        width: float = ...,
    ) -> None: ...
    def set_anchor(self, x: Array | None, slope: Array | None, curvature: Array | None) -> None: ...
    def full_pass(
        self,
        x: Array,
        per_row: Array | None = ...,
        damping: float = ...,
        moments: bool = ...,
        metric: Array | None = ...,
        norms: Array | None = ...,
    ) -> tuple[float, Array]: ...
    def all_margins(self, x: Array) -> Array: ...
    def transposed_product(self, factors: Array) -> Array: ...
    def rates(self, direction: Array, curvature: Array, out: Array) -> float: ...
    @overload
    def line(self, start: Array, rates: Array | None, step: float) -> tuple[float, float]: ...
    @overload
    def line(
        self, start: Array, rates: Array, step: float, per_row: Array
    ) -> tuple[float, float, float]: ...
    def losses(
        self, margin: Array, slope: Array, curvature: Array, damping: float = ...
    ) -> float: ...
    def gram(self, rows: Array | None, factors: Array) -> Array: ...
    def null_pass_and_gram(self, x: Array) -> tuple[float, Array, Array]: ...
