from slbfgs._support.types import Array

def descend(
    hessian: Array, l1: Array, lower: Array, upper: Array, x: Array, gradient: Array, sweeps: int
) -> None: ...
