from typing import Any

from slbfgs._kernels.dual.split_rows import SplitRows
from slbfgs._support.types import Array

class GroupedKernel:
    total_curvature: float
    squared_curvature: float
    total_leverage: float
    squared_leverage: float
    def __init__(
        self, rows: SplitRows, kind: str, table: Any, group: int, columns: Array
    ) -> None: ...
    def forget_reaches(self) -> None: ...
    def choose(self, enough: float, least: float, usual_reach: float) -> Array: ...
    def slopes(self) -> Array: ...
    def visit(self, order: Array) -> tuple[float, float, float]: ...

def recentre(
    columns: Array, pull: Array, centre: Array, previous: Array, momentum: float
) -> tuple[float, float]: ...
