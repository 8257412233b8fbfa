from slbfgs._kernels.quadratic.sparse_columns import SparseColumns
from slbfgs._support.types import Array

class CoordinateDescent:
    length: Array
    centre: Array
    def __init__(
        self, columns: SparseColumns, chosen: Array, root: Array, l2: Array, intercept_weight: float
    ) -> None: ...
    def sweep(self, turns: Array, terms: Array, x: Array, moved: Array) -> tuple[float, int]: ...
