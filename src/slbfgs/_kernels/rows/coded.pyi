from slbfgs._kernels.rows.rows import Rows
from slbfgs._support.coded import Coded
from slbfgs._support.types import Array

class CodedRows(Rows):
    def __init__(
        self,
        matrix: Coded,
        shift: Array | None = ...,
        only: Array | None = ...,
    ) -> None: ...
