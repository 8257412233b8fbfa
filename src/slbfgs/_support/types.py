"""Names for the array types used throughout."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a C-contiguous ndarray, CSR parts, or Coded
State: TypeAlias = dict[str, Any]  # numbers, strings, arrays and further states
Product: TypeAlias = Callable[[Array], Array]  # of a matrix and a vector
Lines: TypeAlias = tuple[Array, Array]  # a pattern as in CSR: where each line starts, and places
