from typing import Any

from slbfgs._support.types import Array

class SingleRowKernel:
    def __init__(self, kind: str, table: Any, columns: Array) -> None: ...
    def visit(self, order: Array) -> tuple[float, float]: ...
