from slbfgs._support.types import Array

def inverse_factor(
    hessian: Array, free: Array | None = None, sizes: Array | None = None
) -> tuple[Array, float]: ...
