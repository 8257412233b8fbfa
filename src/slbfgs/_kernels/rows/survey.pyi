from slbfgs._kernels.rows.rows import Rows
from slbfgs._support.types import Array

def column_stats(rows: Rows, weight: Array | None) -> Array: ...

class Coder:
    numbers: Array
    steps: Array
    uneven: Array
    most: int
    rounded: bool
    def __init__(self, rows: Rows) -> None: ...
    def run(self, places: Array, single: bool, n_codes: int) -> None: ...
    def drop_spare_codes(self) -> Array: ...
