from numpy.typing import DTypeLike

from slbfgs._support.types import Array

def empty(shape: int | tuple[int, ...], dtype: DTypeLike = ...) -> Array: ...
