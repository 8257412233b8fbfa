"""Estimators with scikit-learn's names and meanings. docs/sklearn.md lists the differences.

A front end: it may import every other layer, and none imports it.
"""

import importlib.util as _util

if _util.find_spec("sklearn") is None:
    raise ImportError("slbfgs.sklearn needs scikit-learn, from the extra slbfgs[sklearn]")

from slbfgs.sklearn._classification import LinearSVC
from slbfgs.sklearn._cross_validation import LogisticRegressionCV
from slbfgs.sklearn._logistic import LogisticRegression
from slbfgs.sklearn._regressors import (
    ElasticNet,
    GammaRegressor,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)

__all__ = [
    "ElasticNet",
    "GammaRegressor",
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "Ridge",
    "TweedieRegressor",
]
