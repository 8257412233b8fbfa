from slbfgs._support.types import Array

class Rows:
    n_rows: int
    n_columns: int
    row_entries: float

class DenseRows(Rows):
    def __init__(
        self, array: Array, shift: Array | None = ..., chosen: Array | None = ...
    ) -> None: ...

class RoundedRows(DenseRows):
    def __init__(
        self, array: Array, shift: Array | None, chosen: Array | None, scale: Array
    ) -> None: ...
