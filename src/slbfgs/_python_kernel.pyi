from collections.abc import Callable

from ._kernel import Kernel
from ._typing import Array

class PythonKernel(Kernel):
    def __init__(
        self,
        n_params: int,
        gradient: Callable[[Array, Array | None], Array],
        hessp: Callable[[Array, Array, Array | None], Array],
    ) -> None: ...
