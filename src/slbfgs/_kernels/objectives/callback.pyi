from collections.abc import Callable

from slbfgs._kernels.kernel import Kernel
from slbfgs._support.types import Array

class CallbackKernel(Kernel):
    def __init__(
        self,
        n_params: int,
        gradient: Callable[[Array, Array | None], Array],
        hessp: Callable[[Array, Array, Array | None], Array],
    ) -> None: ...
