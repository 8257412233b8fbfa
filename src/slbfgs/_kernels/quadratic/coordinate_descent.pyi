from slbfgs._kernels.quadratic.sparse_columns import SparseColumns
from slbfgs._support.types import Array

class CoordinateDescent:
    entries_read: int
    gain: float
    def __init__(
        self, columns: SparseColumns, chosen: Array, root: Array, l2: Array, intercept_weight: float
    ) -> None: ...
    def start(
        self,
        coef: Array,
        gradient: Array,
        intercept_slope: float,
        l1: Array,
        lower: Array,
        upper: Array,
    ) -> None: ...
    def sweep(self, order: Array, everyone: bool) -> float: ...
    def solution(self) -> tuple[Array, float]: ...
