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
from slbfgs._problems.linear.costs import EPOCH
from slbfgs._problems.linear.lasso.columns import Columns, SparseWorkingColumns
from slbfgs._support.types import Array

LARGEST_GRAM = 3000
# Sweeps are faster than updates of a factor, unless the Gram matrix has under so many times the
# columns' entries, or is this small.
_GRAM_OVER_ENTRIES, _SMALL_GRAM = 2, 50
# At this drift of the rows' curvatures, a step under the old Gram matrix still gains a digit.
_DRIFT = 0.1
_FRESH_STEPS = 2  # that a fit takes even under a new one
_MOST_ROUNDS = 83  # of six sweeps; a model that needs more is better solved some other way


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
    steps_left: float  # at the rate of the last one; zero if new curvature would not help
    most_passes: float  # that sweeps may take

    @property
    def intercept_weight(self) -> float:
        """The reciprocal of the intercept's curvature, or zero."""
        total = 0.0 if self.intercept_slope is None else float(self.curvature.sum())
        return 1 / total if total > 0 else 0.0


class ModelSolver:
    """Takes the way that suits the columns now held."""

    def __init__(self, columns: Columns, sketch: Callable[[Array], Array]):
        self._columns, self._by_gram, self._sweeps_failed = columns, ByGram(columns, sketch), False

    @property
    def exact(self) -> bool:
        columns, size = self._columns, len(self._columns.held)
        if not isinstance(columns, SparseWorkingColumns):
            return True
        small = size <= _SMALL_GRAM or size**2 <= _GRAM_OVER_ENTRIES * columns.n_entries
        return (small or self._sweeps_failed) and size <= LARGEST_GRAM

    def minimise(self, model: Model) -> tuple[Array, float] | None:
        """The coefficients, and the intercept's move; or None if that proves hard."""
        if not self.exact:
            found = by_coordinates(cast(SparseWorkingColumns, self._columns), model)
            # Near copies of a column slow sweeps, but no factor. Turning to one gains 2.4x on 550
            # rows of imdb with the Poisson loss.
            self._sweeps_failed |= found is None and model.most_passes == math.inf
            if not self.exact:
                return found
        return self._by_gram.minimise(model)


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
        if (model.steps_left - _FRESH_STEPS) * step > columns.gram_cost + size**3 / 30:
            return True
        return drift(self._sketch, self._sketch_of(model.curvature)) > _DRIFT

    def _make_room(self, room: int, kept: int) -> None:
        gram, (centre, l2) = np.empty((room, room)), np.zeros((2, room))
        if kept:
            gram[:kept, :kept] = self._gram[:kept, :kept]
            centre[:kept], l2[:kept] = self._centre[:kept], self._l2[:kept]
        self._gram, self._centre, self._l2 = gram, centre, l2


def by_coordinates(columns: SparseWorkingColumns, model: Model) -> tuple[Array, float] | None:
    """For sparse columns with fewer entries than their Gram matrix."""
    limits, root = model.constraints, np.sqrt(model.curvature)
    descent = CoordinateDescent(
        columns.kernel, columns.held, root, model.l2, model.intercept_weight
    )
    pull, most_entries = model.intercept_slope or 0.0, model.most_passes * columns.pass_entries
    descent.start(model.coef, model.gradient, pull, limits.l1, limits.lower, limits.upper)
    for _ in range(_MOST_ROUNDS):
        if done := descent.descend(model.accuracy) or descent.entries_read > most_entries:
            break
    columns.entries_read += descent.entries_read
    return descent.solution() if done else None
