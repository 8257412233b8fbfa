from typing import Any

from slbfgs._support.types import Array

class SoftmaxKernel:
    coef: Array
    def __init__(self, form: Any, reach: float, intercept_reach: float) -> None: ...
    def visit(self, order: Array) -> tuple[float, float, float]: ...
