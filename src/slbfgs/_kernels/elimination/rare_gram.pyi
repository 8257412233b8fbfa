from slbfgs._kernels.rows.rows import Rows
from slbfgs._support.types import Array, Lines

def rows_by_column(X: Rows, is_wanted: Array, likely: int) -> Lines: ...
def rare_gram(
    X: Rows, by_column: Lines, rare: Array, factors: Array, ones: bool, most: int, n_threads: int
) -> tuple[Lines, Array] | None: ...
