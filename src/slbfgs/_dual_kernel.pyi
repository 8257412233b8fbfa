from ._rows import Rows
from ._table import Table
from ._typing import Array

class DualKernel:
    total_slope: float
    def __init__(
        self,
        rows: Rows,
        kind: str,
        table: Table,
        l2: float,
        intercept_reach: float,
        group: int,
        x: Array,
    ) -> None: ...
    def visit(self, order: Array) -> tuple[float, float]: ...
