"""Estimators with scikit-learn's names and meanings. docs/sklearn.md lists the differences."""

import importlib.util as _util

if _util.find_spec("sklearn") is None:
    raise ImportError("slbfgs.sklearn needs scikit-learn, from the extra slbfgs[sklearn]")

from ._classifiers import LinearSVC, LogisticRegression
from ._cross_validation import LogisticRegressionCV
from ._regressors import ElasticNet, GammaRegressor, PoissonRegressor, Ridge, TweedieRegressor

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
