from typing import Any

from slbfgs._support.types import Array

class KinkKernel:
    def __init__(
        self,
        form: Any,
        low: Array | float,
        high: Array | float,
        coef: Array,
        intercept_reach: float,
    ) -> None: ...
    def multipliers(self) -> Array: ...
    def visit(
        self, order: Array, intercept: float, momentum: float, rest: float
    ) -> tuple[int, float, float, float, float, float]: ...
