"""Variance-reduced stochastic L-BFGS: fast, precise fits with nothing to tune.

This file only gathers the public names. docs/architecture.md maps the layers below it.
"""

import importlib as _importlib

from slbfgs import _old_pickles, losses
from slbfgs._data.files.reading import read
from slbfgs._interface.ending import Status
from slbfgs._problems.completion.problem import Factors as Factors
from slbfgs._problems.completion.problem import MatrixCompletion
from slbfgs._problems.finite_sum.problem import FiniteSum, check_gradient
from slbfgs._problems.linear.problem import LinearModel
from slbfgs._problems.linear.problem import LinearParameters as LinearParameters
from slbfgs._run.minimize import minimize
from slbfgs._run.path import path
from slbfgs._run.plot import plot_convergence
from slbfgs._run.result import ConvergenceWarning, Result
from slbfgs._run.summary import Summary as Summary
from slbfgs._run.summary import summary

_old_pickles.install()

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
    "read",
    "summary",
]


def __getattr__(name: str) -> object:
    """`slbfgs.torch` and `slbfgs.sklearn` import their libraries only when they are used."""
    if name not in ("torch", "sklearn"):
        raise AttributeError(f"module 'slbfgs' has no attribute {name!r}")
    return _importlib.import_module(f"slbfgs.{name}")
