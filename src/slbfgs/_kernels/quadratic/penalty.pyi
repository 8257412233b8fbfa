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
def smooth_gap_to_plane(coef: Array, gradient: Array, doubt: Array | None, l2: Array) -> float: ...
def add_penalty(x: Array, sums: Array, l2: Array, l1: Array | None) -> tuple[float, Array]: ...
def pulled(
    x: Array, gradient: Array, l1: Array, lower: Array, upper: Array, least: float
) -> tuple[Array, Array]: ...
def in_doubt(
    gradient: Array, rest: float, norms: Array, tilt: float, peaks: Array, l1: Array, known: Array
) -> Array: ...
