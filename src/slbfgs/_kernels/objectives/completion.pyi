from slbfgs._kernels.kernel import Kernel
from slbfgs._support.types import Array

class CompletionKernel(Kernel):
    def __init__(
        self,
        rows: Array,
        columns: Array,
        ratings: Array,
        n_rows: int,
        rank: int,
        biases: bool,
        mean: float,
        unit: float,
        l2: Array,
        n_threads: int,
    ) -> None: ...
    def set_anchor(self, x: Array | None, gauss_newton: bool) -> None: ...
    def full_pass(self, x: Array) -> tuple[float, Array]: ...
    def neighbour_sums(self, table: Array, weights: Array | None = ...) -> Array: ...

def inverse_factors(packed: Array, ridge: Array, width: int, n_threads: int) -> Array: ...
