"""Estimators with scikit-learn's names and meanings. docs/sklearn.md lists the differences.

A front end: it may import every other layer, and none imports it.
"""

import importlib.util as _util

if _util.find_spec("sklearn") is None:
    raise ImportError("slbfgs.sklearn needs scikit-learn, from the extra slbfgs[sklearn]")

from slbfgs.sklearn._classification import LinearSVC
from slbfgs.sklearn._cross_validation import LogisticRegressionCV
from slbfgs.sklearn._logistic import LogisticRegression
from slbfgs.sklearn._regression_cv import ElasticNetCV, LassoCV, RidgeCV
from slbfgs.sklearn._regressors import (
    ElasticNet,
    GammaRegressor,
    Lasso,
    PoissonRegressor,
    QuantileRegressor,
    Ridge,
    TweedieRegressor,
)

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "Ridge",
    "RidgeCV",
    "TweedieRegressor",
]
