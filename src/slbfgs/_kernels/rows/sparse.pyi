from slbfgs._kernels.rows.rows import Rows
from slbfgs._support.csr import Csr
from slbfgs._support.types import Array

class SparseRows(Rows):
    def __init__(
        self,
        matrix: Csr,
        shift: Array | None = ...,
        only: Array | None = ...,
        chosen: Array | None = ...,
    ) -> None: ...
