from slbfgs._kernels.kernel import Kernel
from slbfgs._kernels.lbfgs.memory import Memory
from slbfgs._support.types import Array, State

class Batches:
    def __init__(self, rows: Array, factors: Array | None, n_rows: int) -> None: ...
    def hessp(self, kernel: Kernel, i: int, x: Array, v: Array) -> Array: ...

class InnerLoop:
    interval: int
    steps_taken: int
    paired_batches: int
    unpaired_batches: int
    secant_batches: int
    def __init__(self, memory: Memory, interval: int) -> None: ...
    def accelerate(self, velocity: Array, momentum: float, push: float) -> None: ...
    def tie_intercepts(self, centre: Array) -> None: ...
    def take_secants(self, anchor: Array, interval: int) -> None: ...
    def pairs_due(self, steps: int) -> int: ...
    def state(self) -> State: ...
    def restore(self, state: State) -> None: ...
    def run(
        self,
        kernel: Kernel,
        x: Array,
        step_sizes: Array,
        batches: Batches | None,
        hessian_batches: Batches | None,
        anchor_gradient: Array | None = ...,
        box: tuple[Array | None, Array | None] = ...,
        tail_sum: Array | None = ...,
        tail_start: int = ...,
        at_anchor: bool = ...,
    ) -> None: ...
