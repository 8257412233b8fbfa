from typing import Any

from slbfgs._kernels.quadratic.sparse_columns import SparseColumns
from slbfgs._support.types import Array

class ClassDescent:
    gain: float
    point: Array
    curvatures: Array
    added_curvatures: Array
    def __init__(
        self,
        columns: SparseColumns,
        chosen: Array,
        starts: Array,
        odds: Array,
        per_weight: Array,
        start: Array,
        gradient: Array,
        least: Array,
        l2: Array,
        limits: Any,
    ) -> None: ...
    def slopes(self) -> Array: ...
    def take_entries_read(self) -> int: ...
    def sweep(self, everyone: bool) -> float: ...
    def move_to(self, point: Array) -> None: ...
