from typing import Any

import numpy as np

from slbfgs._support.types import Array

TYPES: tuple[np.dtype[Any], ...]

def fill_rows(blocks: list[Array], out: Array) -> None: ...
