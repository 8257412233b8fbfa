from collections.abc import Callable

from ._typing import Array

class Metric:
    def __call__(self, vector: Array) -> Array: ...

class DiagonalMetric(Metric):
    def __init__(
        self,
        inverse: Array,
        centre: Array,
        lean: Array | None,
        head: Array,
        head_factor: Array,
        outputs: int,
        balance: bool,
        n_threads: int,
    ) -> None: ...

class BlockMetric(Metric):
    def __init__(
        self, factors: Array, interleaved: bool, balance: bool, n_threads: int
    ) -> None: ...

class DeflatedMetric(Metric):
    def __init__(self, whole: Metric, direction: Array) -> None: ...

class FunctionMetric(Metric):
    def __init__(self, function: Callable[[Array], Array], size: int) -> None: ...
