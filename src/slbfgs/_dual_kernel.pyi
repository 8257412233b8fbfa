from ._dual_rows import SplitRows
from ._table import Table
from ._typing import Array

class DualKernel:
    total_curvature: float
    squared_curvature: float
    total_leverage: float
    squared_leverage: float
    def __init__(
        self, rows: SplitRows, kind: str, table: Table, group: int, columns: Array, patience: float
    ) -> None: ...
    def forget_reaches(self) -> None: ...
    def choose(self, enough: float, least: float, usual_reach: float) -> Array: ...
    def worst(self, rows: Array, least: float) -> tuple[Array, float]: ...
    def visit(self, order: Array, singly: bool = ...) -> tuple[float, float]: ...

def recentre(
    columns: Array, pull: Array, centre: Array, previous: Array, momentum: float
) -> tuple[float, float]: ...
