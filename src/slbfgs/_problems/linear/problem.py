"""The public description of a linear model."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse import issparse

from slbfgs._data.dataset import Dataset, GivenBlocks, RowArguments
from slbfgs._data.frames.columns import column_names
from slbfgs._data.frames.schema import Schema
from slbfgs._data.in_memory_dataset import InMemoryDataset
from slbfgs._data.losses import as_loss
from slbfgs._data.mapped import MappedDataset, is_out_of_core
from slbfgs._data.matrix import as_operand
from slbfgs._interface.budget import Budget
from slbfgs._interface.loss import Loss
from slbfgs._interface.objective import Objective
from slbfgs._interface.problem import SELF_TUNING, Problem, refuse_constraints
from slbfgs._kernels.pages import ReusedPages
from slbfgs._problems.linear.kinked import KinkedObjective
from slbfgs._problems.linear.objective import LinearObjective
from slbfgs._problems.linear.penalty import ALONE, OnPath, Penalty
from slbfgs._problems.linear.units import WithoutEmptyColumns
from slbfgs._support import checks
from slbfgs._support.coded import Coded
from slbfgs._support.stored import public
from slbfgs._support.types import Array, State


@public("slbfgs")
class LinearParameters(NamedTuple):
    coef: Array
    intercept: Any


@public("slbfgs")
class LinearModel(Problem):
    """sum_i c_i loss(x_i.w + b + offset_i, y_i) / sum_i c_i + l2/2 |w|^2 + l1 |w|_1

    Parameters
    ----------
    X : (N, d) array, sparse matrix or data frame, in memory, memory-mapped or in Dask
        C-contiguous and CSR data in float64 or float32 are used in place, so they must not change
        while the problem is in use. Anything else is converted once. A frame's categorical and text
        columns get a coefficient for each level, and are stored as codes.
    y : (N,) array
        Values; or for a classifier, labels of any ordered type. Of two, the larger counts as +1.
        An ordered categorical keeps its own order.
    loss : "squared", "logistic", "hinge", "squared_hinge", "multinomial", "poisson", "gamma",
        or an object from `slbfgs.losses`
    l2, l1 : float, or one value a feature
    fit_intercept : bool
        The intercept b is never penalised or bounded.
    sample_weight : (N,) array, the c_i
        A row of weight zero has no effect.
    offset : (N,) array, or (N, classes) for "multinomial"
    bounds : scipy.optimize.Bounds
        On the coefficients: scalars, one value a feature, or (classes, d) for "multinomial".
    max_sample_bytes : int
        For memory-mapped and Dask data: the size of the sample of rows that a pass brings back.
    drop_first : bool
        Give each category's first level no coefficient, so that the others are measured from it.
    """

    _setup_passes = 1
    _classes: Array | None = None

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        loss: str | Loss = "squared",
        l2: Any = 0.0,
        l1: Any = 0.0,
        fit_intercept: bool = True,
        sample_weight: Any = None,
        offset: Any = None,
        bounds: Bounds | None = None,
        max_sample_bytes: int = 2**26,
        drop_first: bool = False,
    ):
        intercept = checks.flag("fit_intercept", fit_intercept)
        sample_bytes = checks.integer("max_sample_bytes", max_sample_bytes)
        self._choices = {"loss": loss, "fit_intercept": intercept, "max_sample_bytes": sample_bytes}
        if checks.flag("drop_first", drop_first):
            self._choices["drop_first"] = True
        rows = X, y, sample_weight, offset
        self._data = _read(
            RowArguments(
                *rows, as_loss(loss), intercept, sample_bytes, self._classes, bool(drop_first)
            )
        )
        if self._data.loss._kinked and not isinstance(self._data, InMemoryDataset):
            raise ValueError(
                f"loss={loss!r} keeps a multiplier for each row, which out-of-core and Dask data "
                'do not allow; load X into memory, or use "squared_hinge" or losses.Huber'
            )
        self.n_samples = self._data.n_given
        self.n_params = (self._data.n_columns + intercept) * self._data.outputs
        box, lasso = self._read_bounds(bounds), self._read_l1(l1)
        self._penalty = Penalty(self._per_coefficient("l2", l2), lasso, box)

    @classmethod
    def _with_classes(cls, classes: Array | None, X: Any, y: Any, **options: Any) -> "LinearModel":
        """For these classes, whether y holds them all or not. There must be no intercept."""
        problem = cls.__new__(cls)
        problem._classes = classes
        cls.__init__(problem, X, y, **options)
        return problem

    @property
    def _n_rows(self) -> int:
        return self._data.n_rows

    def __repr__(self) -> str:
        data = self._data
        kind = "dense" if data.given_dense else "sparse"
        loss = self._choices["loss"]
        return f"LinearModel({self.n_samples:,} x {data.n_columns:,} {kind}, loss={loss!r})"

    def unpack(self, x: Any) -> LinearParameters:
        """(coef, intercept): shapes (d,) and a float, or (classes, d) and (classes,)."""
        data = self._data
        table = checks.parameters("x", x, self.n_params).reshape(-1, data.outputs)
        intercept = table[-1].copy() if data.intercept else np.zeros(data.outputs)
        coef = table[: data.n_columns].T.copy()
        if data.loss._per_class:
            return LinearParameters(coef, intercept)
        return LinearParameters(coef[0], float(intercept[0]))

    @property
    def feature_names(self) -> list[str]:
        """One a coefficient: a frame's "distance" and "carrier[UA]", or "x0", "x1" and so on."""
        if self._data.schema is None:
            return [f"x{j}" for j in range(self._data.n_columns)]
        return self._data.schema.feature_names.copy()

    @property
    def _labels(self) -> list[Any]:
        classes = self._data.classes
        return [] if classes is None else classes.tolist()

    def predict(self, x: Any, X_new: Any, offset: Any = None) -> Array:
        """The mean of y in new rows, whose columns are matched by name if both are frames.

        For "logistic" that is the probability of the larger label, and for "multinomial" one
        probability a class. Losses that are no likelihood give the margins.
        """
        if is_dask(X_new):
            raise TypeError("X_new must be in memory; with Dask, call predict on each block")
        margins = linear_margins(self._data.schema, *self.unpack(x), X_new, offset)
        return self._data.loss._prediction(margins)

    def _with_penalty(self, l2: Any, l1: Any, path: OnPath = ALONE) -> "LinearModel":
        """The same data, without a further look at it. None keeps a penalty as it is."""
        other, old = copy.copy(self), self._penalty
        lasso = old.l1 if l1 is None else self._read_l1(l1)
        ridge = old.l2 if l2 is None else self._per_coefficient("l2", l2)
        other._penalty = Penalty(ridge, lasso, old.bounds, path)
        return other

    def _read_l1(self, l1: Any) -> Array | None:
        lasso = self._per_coefficient("l1", l1)
        return lasso if np.count_nonzero(lasso) else None

    def _per_coefficient(self, name: str, value: Any) -> Array:
        size, outputs = self._data.n_columns, self._data.outputs
        values = checks.penalties(name, value, size, "feature", f"X's {size} columns")
        return values if outputs == 1 else np.repeat(values, outputs)

    def _read_bounds(self, bounds: Any) -> tuple[Array, Array] | None:
        if bounds is None:
            return None
        if not isinstance(bounds, Bounds):
            raise TypeError(f"bounds must be a scipy.optimize.Bounds, not {type(bounds).__name__}")
        shape = (self._data.outputs, self._data.n_columns)
        each = f"X's {shape[1]} columns (the intercept is never bounded)"
        return checks.box(bounds, shape, "feature", each)

    def _check_published(self, method: str) -> None:
        if self._data.loss._kinked:
            raise ValueError(
                f"method={method!r} with a step_size needs a smooth loss; {SELF_TUNING}"
            )
        if not isinstance(self._data, InMemoryDataset):
            raise ValueError(
                f"method={method!r} with a step_size reads rows at random, which out-of-core and "
                f"Dask data do not allow; {SELF_TUNING}, or load X into memory"
            )
        refuse_constraints(method, l1=self._penalty.l1, bounds=self._penalty.bounds)

    def _open(self, n_threads: int, budget: Budget, *, published: bool = False) -> LinearObjective:
        return self._kind(self._data, self._penalty, n_threads, budget, published)

    @property
    def _kind(self) -> type[LinearObjective]:
        return KinkedObjective if self._data.loss._kinked else LinearObjective

    def _open_reduced(self, n_threads: int, budget: Budget) -> LinearObjective | None:
        """Without the columns that no row stores, if a penalty holds their coefficients at zero."""
        data, penalty = self._data, self._penalty
        reduced = data.without_empty_columns if isinstance(data, InMemoryDataset) else None
        if reduced is None or penalty.bounds is not None:
            return None
        stored = (reduced[1][:, None] * data.outputs + np.arange(data.outputs)).reshape(-1)
        held = penalty.l2 > 0 if penalty.l1 is None else (penalty.l2 > 0) | (penalty.l1 > 0)
        held[stored] = True
        if not held.all():
            return None
        l1 = None if penalty.l1 is None else penalty.l1[stored]
        penalty = replace(penalty, l2=penalty.l2[stored], l1=l1)
        objective = self._kind(reduced[0], penalty, n_threads, budget, published=False)
        kept = np.append(stored, np.arange(len(held), self.n_params))
        objective.units = WithoutEmptyColumns(objective.units, kept, self.n_params)
        return objective

    def _reopen(self, before: Objective, budget: Budget) -> LinearObjective | None:
        """Sharing it gains 1.35x on a lasso path of wvs_justifbribe."""
        l1 = self._penalty.l1
        if not (self._penalty.path.only_l1_moved and l1 is not None):
            return None
        assert isinstance(before, LinearObjective)
        if isinstance(before.units, WithoutEmptyColumns):
            if not l1.all():
                return None
            l1 = l1[before.units.kept[: before.n_coef]]
        return before.with_l1(l1, budget)

    def __getstate__(self) -> State:
        data = self._data
        state = data.arguments() | self._penalty.arguments(data.outputs) | self._choices
        if isinstance(state["X"], Coded):
            state["X"] = vars(state["X"])
        if data.classes is not None:  # y holds their places, if they have an order of their own
            state["classes"] = data.classes
        return state if data.schema is None else state | {"schema": data.schema.fields()}

    def __setstate__(self, state: State) -> None:
        arguments = {
            name: value for name, value in state.items() if name not in ("schema", "classes")
        }
        if isinstance(state["X"], dict):
            arguments["X"] = Coded(**state["X"])
        super().__setstate__(arguments)
        if "schema" in state:
            self._data.schema = Schema(**state["schema"])
        if "classes" in state and isinstance(self._data, InMemoryDataset):
            self._data.classes = state["classes"]

    def _fingerprint(self) -> State:
        data, penalty = self._data, self._penalty
        parts = {
            "loss": data.loss._kernel,
            "the loss's parameter": data.loss._parameter,
            "fit_intercept": data.intercept,
            "X or sample_weight": np.array([data.stats.square, data.stats.peak]),
            "l2": penalty.l2,
            "l1": penalty.l1,
            "bounds": penalty.bounds and np.array(penalty.bounds),
        }
        return {name: part for name, part in parts.items() if part is not None}


def linear_margins(
    schema: Schema | None, coef: Array, intercept: Any, X: Any, offset: Any
) -> Array:
    encoded = issparse(X) or isinstance(X, Coded)
    if schema is not None and not encoded and (schema.has_categories or column_names(X)):
        X = schema.encode(X)
    matrix = as_operand(X)
    if matrix.shape[1] != coef.shape[-1]:
        raise ValueError(f"X has {matrix.shape[1]} columns, but the model has {coef.shape[-1]}")
    margins = matrix @ coef.T + intercept
    if offset is None:
        return margins
    offset = checks.finite("offset", checks.real_array("offset", offset))
    if margins.ndim == 1:
        return margins + checks.one_a_row("offset", offset, len(margins))
    if offset.shape != margins.shape:
        raise ValueError(f"offset must have shape {margins.shape}, not {offset.shape}")
    return margins + offset


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and hasattr(X, "to_delayed")


def _read(given: RowArguments) -> Dataset:
    if is_dask(given.X) or isinstance(given.X, GivenBlocks):
        from slbfgs._data.dask_blocks import DaskDataset

        return DaskDataset(given)
    with ReusedPages():
        return MappedDataset(given) if is_out_of_core(given.X) else InMemoryDataset(given)
