from ._rows import Rows
from ._storage import Csr
from ._typing import Array

class SparseRows(Rows):
    def __init__(
        self, matrix: Csr, shift: Array | None = ..., only: Array | None = ...
    ) -> None: ...
