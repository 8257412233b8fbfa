"""Two ways to minimise a quadratic model with an L1 penalty on a working set."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from slbfgs._interface.constraints import Constraints
from slbfgs._interface.preconditioner import drift
from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.quadratic.coordinate_descent import CoordinateDescent
from slbfgs._kernels.sampling import shuffle
from slbfgs._problems.linear.costs import EPOCH
from slbfgs._problems.linear.lasso.columns import Columns, SparseWorkingColumns
from slbfgs._support.types import Array

LARGEST_GRAM = 3000
# A step by the factor of a Gram matrix costs about so many entries of a sweep for each of its own.
_FACTOR_STEP = 5
_USUAL_SWEEPS, MOST_SWEEPS, _MOST_FAILURES = 10, 150, 2
_SWEEPS_OF_SUPPORT = 6  # from one of all columns to the next
# Where rows have this many entries in use, one fixed order of columns is slow: a new one for each
# sweep gains 6x on 5,000 rows of imdb. On one-hot rows, X's own order gains 1.4x.
_CROWDED_ROW = 20
# Of a model's gain: the most that sweeps leave, and the least that their rounding lets them see.
_ROUGHEST, _FINEST = 0.3, 1e-10
# At this drift of the rows' curvatures, a step under the old Gram matrix still gains a digit.
_DRIFT = 0.1
_FRESH_STEPS = 2  # that a fit takes even under a new one


@dataclass(slots=True)
class Model:
    """A quadratic model on the working set, from which the intercept has been eliminated."""

    coef: Array
    gradient: Array  # of the loss term
    curvature: Array  # of each row
    intercept_slope: float | None
    l2: Array
    constraints: Constraints
    accuracy: float  # the violation of optimality that may remain, as a share of l1
    reach: float  # the gain at which the model's own error, or a column it lacks, is as large
    steps_left: float  # at the rate of the last one; zero if new curvature would not help

    @property
    def intercept_weight(self) -> float:
        """The reciprocal of the intercept's curvature, or zero."""
        total = 0.0 if self.intercept_slope is None else float(self.curvature.sum())
        return 1 / total if total > 0 else 0.0


class ModelSolver:
    """Sparse columns are swept, until that has cost as much as a factorised Gram matrix would."""

    def __init__(self, columns: Columns, sketch: Callable[[Array], Array]):
        self._columns, self._by_gram = columns, ByGram(columns, sketch)
        self._sweeps = _USUAL_SWEEPS  # the most that a model has taken
        self.failures = 0  # models that the most sweeps did not solve
        self._spent = 0  # entries that sweeps have read, or would have but for exact steps

    @property
    def exact(self) -> bool:
        columns = self._columns
        if not isinstance(columns, SparseWorkingColumns):
            return True
        if self.failures >= _MOST_FAILURES:  # as on near copies of a column
            return len(columns.held) <= LARGEST_GRAM
        faster = _FACTOR_STEP * len(columns.held) ** 2 <= self._sweeps * columns.n_entries
        return faster and _factorising_cost(columns) <= self._spent

    def minimise(self, model: Model) -> tuple[Array, float]:
        """The coefficients, and the intercept's move."""
        columns = self._columns
        if self.exact:
            self._spent += self._sweeps * columns.n_entries
            return self._by_gram.minimise(model)
        price = _factorising_cost(columns) / (columns.n_entries + 1)  # in sweeps
        most = min(max(price, 2 * self._sweeps), MOST_SWEEPS)
        found, sweeps = by_coordinates(cast(SparseWorkingColumns, columns), model, int(most))
        self._sweeps = max(self._sweeps, sweeps)
        self.failures += sweeps == MOST_SWEEPS
        self._spent += sweeps * columns.n_entries
        return found


def _factorising_cost(columns: Columns) -> float:
    size = len(columns.held)
    return columns.gram_cost + size**3 / 30 if size <= LARGEST_GRAM else math.inf


class ByGram:
    """Exact steps. Columns keep their places, so the Gram matrix and its factor are updated."""

    _gram: Array

    def __init__(self, columns: Columns, sketch: Callable[[Array], Array]):
        self._columns, self._sketch_of = columns, sketch
        self._held = np.zeros(0, np.intp)  # as the Gram matrix has them
        self._curvature = self._sketch = self._centre = self._l2 = np.zeros(0)
        self._last_l2: Array | None = None

    def minimise(self, model: Model) -> tuple[Array, float]:
        self._update(model)
        limits, pull = model.constraints, model.intercept_slope or 0.0
        coef, centre = model.coef.copy(), self._centre[: len(model.coef)]
        gradient = model.gradient + model.l2 * coef
        if pull:
            gradient -= pull * centre
        self._solver.minimise(limits.l1, limits.lower, limits.upper, coef, gradient)
        if model.intercept_slope is None:
            return coef, 0.0
        return coef, -pull * self._intercept_weight - float(centre @ (coef - model.coef))

    def _update(self, model: Model) -> None:
        held, known = self._columns.held, len(self._held)
        size = len(held)
        anew = size < known or self._is_stale(model)
        if not anew and held is self._held and model.l2 is self._last_l2:
            return
        self._last_l2 = model.l2
        if anew:
            self._curvature, self._intercept_weight = model.curvature, model.intercept_weight
            self._sketch, known = self._sketch_of(model.curvature), 0
        if moved := anew or size > len(self._centre):
            self._make_room(3 * size // 2, known)
        places = (held[:known] != self._held[:known]).nonzero()[0]
        places = np.concatenate([places, np.arange(known, size)])
        if len(places):
            block, sums = self._columns.products(places, self._curvature)
            self._centre[places], self._l2[places] = sums * self._intercept_weight, 0
            block -= sums[:, None] * self._centre[:size]
            self._gram[places, :size], self._gram[:size, places] = block, block.T
        change = model.l2 - self._l2[:size]
        self._gram.reshape(-1)[:: len(self._gram) + 1][:size] += change
        self._held, self._l2[:size], change[places] = held, model.l2, 0
        if moved or np.count_nonzero(change):
            self._solver = ActiveSetSolver(self._gram)
        self._solver.forget(places)

    def _is_stale(self, model: Model) -> bool:
        """Also if a new Gram matrix costs less than the steps that it would spare.

        The drift misses the few rows that decide a rare column's curvature. Heeding the steps too
        gains over 2x on a logistic path of standardised pixels.
        """
        columns, size = self._columns, len(self._columns.held)
        step = 0.7 * columns.n_entries + 15 * len(model.curvature) + size**2 + EPOCH / 10
        if (model.steps_left - _FRESH_STEPS) * step > _factorising_cost(columns):
            return True
        return drift(self._sketch, self._sketch_of(model.curvature)) > _DRIFT

    def _make_room(self, room: int, kept: int) -> None:
        gram, (centre, l2) = np.empty((room, room)), np.zeros((2, room))
        if kept:
            gram[:kept, :kept] = self._gram[:kept, :kept]
            centre[:kept], l2[:kept] = self._centre[:kept], self._l2[:kept]
        self._gram, self._centre, self._l2 = gram, centre, l2


def by_coordinates(
    columns: SparseWorkingColumns, model: Model, most_sweeps: int
) -> tuple[tuple[Array, float], int]:
    """As `ModelSolver.minimise`, and the sweeps that it took."""
    limits, root = model.constraints, np.sqrt(model.curvature)
    descent = CoordinateDescent(
        columns.kernel, columns.held, root, model.l2, model.intercept_weight
    )
    pull = model.intercept_slope or 0.0
    descent.start(model.coef, model.gradient, pull, limits.l1, limits.lower, limits.upper)
    order, everyone = columns.held.argsort(kind="stable").astype(np.int64, copy=False), True
    for sweeps in range(1, most_sweeps + 1):
        if columns.n_entries > _CROWDED_ROW * len(root):
            shuffle(order, sweeps)
        before = descent.gain
        near = descent.sweep(order, everyone) <= model.accuracy
        settled = has_settled(sweeps, descent.gain - before, descent.gain, model.reach)
        if settled or (near and everyone):
            break
        everyone = near or sweeps % _SWEEPS_OF_SUPPORT == 0
    columns.entries_read += descent.entries_read
    return descent.solution(), sweeps


def has_settled(sweeps: int, last_gain: float, gain: float, reach: float) -> bool:
    """Nash and Sofer's test, the stricter the further the gain is below the model's `reach`."""
    share = _ROUGHEST if gain >= _ROUGHEST * reach else gain / reach
    return sweeps * last_gain <= max(share, _FINEST) * gain
