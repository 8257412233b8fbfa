"""Variance-reduced stochastic L-BFGS: fast, precise fits with nothing to tune."""

from . import losses
from ._finite_sum import FiniteSum, check_gradient
from ._linear_model import LinearModel
from ._matrix_completion import MatrixCompletion
from ._minimize import minimize
from ._path import path
from ._plot import plot_convergence
from ._result import ConvergenceWarning, Result, Status

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "FiniteSum",
    "LinearModel",
    "MatrixCompletion",
    "Result",
    "Status",
    "check_gradient",
    "losses",
    "minimize",
    "path",
    "plot_convergence",
]
