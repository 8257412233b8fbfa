from slbfgs._kernels.elimination.ordering import Elimination
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._support.types import Array

class SparseCholesky(Operator):
    def __init__(self, plan: Elimination, scale: Array) -> None: ...
    def factorise(self, rare: Array, corner: Array, shift: Array) -> bool: ...
