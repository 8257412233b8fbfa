from collections.abc import Callable

from slbfgs._support.types import Array

class Operator:
    def __call__(self, vector: Array) -> Array: ...

class DiagonalOperator(Operator):
    def __init__(
        self,
        inverse: Array,
        centre: Array,
        rank_one: Array | None,
        head: Array,
        head_factor: Array,
        outputs: int,
        balance: bool,
        n_threads: int,
    ) -> None: ...

class BlockOperator(Operator):
    def __init__(self, factors: Array, n_threads: int) -> None: ...

class DeflatedOperator(Operator):
    def __init__(self, whole: Operator, direction: Array) -> None: ...

class FunctionOperator(Operator):
    def __init__(self, function: Callable[[Array], Array], size: int) -> None: ...
