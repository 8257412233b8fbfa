from slbfgs._support.types import Array

def least_subgradient(x: Array, gradient: Array, l1: Array) -> Array: ...
def gap_to_plane(
    coef: Array,
    gradient: Array,
    doubt: Array | None,
    loss: float,
    l2: Array,
    l1: Array,
    lower: Array,
    upper: Array,
) -> float: ...
