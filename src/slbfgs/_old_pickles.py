"""Loads pickles from release 6cf2884, which name private modules that no longer exist.

Its private classes load as bare records, and a problem is then built again from its arguments.
Later pickles name only public paths, so this table never grows.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import scipy.sparse

from slbfgs._data.dataset import ROW_ARGUMENTS, GivenBlocks
from slbfgs._data.losses import as_loss
from slbfgs._data.targets import decode
from slbfgs._interface.problem import Problem
from slbfgs._problems.completion.problem import MatrixCompletion
from slbfgs._problems.finite_sum.problem import FiniteSum
from slbfgs._problems.linear.penalty import Penalty
from slbfgs._problems.linear.problem import LinearModel
from slbfgs._support.csr import Csr
from slbfgs._support.types import State


class _Record(SimpleNamespace):
    """Takes whatever attributes the old object had."""


def _table(X: Any, target: Any, weight: Any, offset: Any) -> _Record:
    return _Record(X=X, target=target, weight=weight, offset=offset)


def _block_as_given(index: int, loss: Any, *parts: Any) -> tuple[Any, ...]:
    return parts


def _block_unencoded(index: int, encode: Any, parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return parts


def _rows(data: Any) -> list[Any]:
    """X, y, the weights and the offset."""
    if hasattr(data, "_tables"):  # lazy blocks
        return [GivenBlocks(data._tables, data._names), None, None, None]
    if hasattr(data, "_per_row"):
        return [data._X, *data._per_row]
    table, y = data.table, data.table.target
    if data.classes is not None:
        y = decode(y, data.classes, as_loss(data.loss.kind))
    weight = None if isinstance(table.weight, float) else table.weight * data.total_weight
    return [table.X, y, weight, table.offset]


def _linear_arguments(old: Any) -> State:
    data = old._data
    outputs = old.n_params // (data.n_columns + data.intercept)
    names = getattr(data, "_names", None)
    return {
        **({} if names is None else {"schema": {"names": names, "levels": [None] * len(names)}}),
        **dict(zip(ROW_ARGUMENTS, _rows(data), strict=True)),
        **Penalty(**vars(old._penalty)).arguments(outputs),
        "loss": old._loss_name,
        "fit_intercept": data.intercept,
        "max_sample_bytes": getattr(data, "sample_bytes", 2**26),
    }


def _completion_arguments(old: Any) -> State:
    ratings = old._ratings
    entries = ratings.values, (ratings.rows, ratings.cols)
    return {
        **{name: getattr(old, f"_{name}") for name in ("rank", "l2", "biases", "scale_penalty")},
        "ratings": scipy.sparse.coo_array(entries, shape=ratings.shape),
        "center": ratings.mean != 0,
    }


def _finite_sum_arguments(old: Any) -> State:
    return {name.lstrip("_"): value for name, value in vars(old).items()}


def _upgrading(kind: type[Problem], arguments: Callable[[Any], State]) -> type:
    """A class whose instances turn into `kind` when they are given their old state."""

    def __setstate__(self: Any, state: State) -> None:
        self.__class__ = kind
        self.__setstate__(arguments(_Record(**state)))

    return type(kind.__name__, (kind,), {"__setstate__": __setstate__})


# Each old module's names. A string is the module that has the name now, imported on demand.
_OLD_NAMES: dict[str, dict[str, Any]] = {
    "_completion_objective": {"Ratings": _Record},
    "_dask": {
        "DaskData": _Record,
        "_read": _block_as_given,
        "_apply": _block_unencoded,
        "_unbox": len,  # any function of the bytes; its result is not used
        "_cut": "slbfgs._data.dask_pairing",
    },
    "_data": {"Survey": _Record},
    "_finite_sum": {"FiniteSum": _upgrading(FiniteSum, _finite_sum_arguments)},
    "_linear_model": {
        "LinearModel": _upgrading(LinearModel, _linear_arguments),
        "LinearParameters": "slbfgs",
    },
    "_linear_objective": {"Penalty": _Record},
    "_local": {"LocalData": _Record},
    "_mapped": {"MappedData": _Record},
    "_matrix_completion": {
        "MatrixCompletion": _upgrading(MatrixCompletion, _completion_arguments),
        "Factors": "slbfgs",
    },
    "_result": dict.fromkeys(("ConvergenceWarning", "Result", "Status"), "slbfgs"),
    "_storage": {"Csr": Csr},
    "_table": {"Frame": _Record, "_aligned_table": _table},
    "_targets": {"Loss": _Record, "NullModel": _Record},
    "sklearn._classifiers": dict.fromkeys(("LinearSVC", "LogisticRegression"), "slbfgs.sklearn"),
}


def _look_up(names: dict[str, Any], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    found = names[name]
    return getattr(importlib.import_module(found), name) if isinstance(found, str) else found


def install() -> None:
    for old, names in _OLD_NAMES.items():
        module = sys.modules.setdefault(f"slbfgs.{old}", ModuleType(f"slbfgs.{old}"))
        vars(module)["__getattr__"] = partial(_look_up, names)
