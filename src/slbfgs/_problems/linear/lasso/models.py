"""Two ways to minimise a quadratic model with an L1 penalty on a working set."""

from dataclasses import dataclass

import numpy as np

from slbfgs._interface.constraints import Constraints
from slbfgs._interface.preconditioner import drift
from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.quadratic.coordinate_descent import CoordinateDescent
from slbfgs._problems.linear.costs import EPOCH
from slbfgs._problems.linear.lasso.columns import Columns, SparseWorkingColumns
from slbfgs._support.types import Array

# At this drift of the rows' curvatures, a step under the old Gram matrix still gains a digit.
_DRIFT = 0.1
_FRESH_STEPS = 2  # that a fit takes even under a new one
_MOST_ROUNDS = 83  # of six sweeps; a model that needs more is better solved some other way


@dataclass(frozen=True)
class Model:
    """A quadratic model on the working set, from which the intercept has been eliminated."""

    coef: Array
    gradient: Array  # of the loss term
    curvature: Array  # of each row
    sketch: Array  # of that
    intercept_slope: float | None
    l2: Array
    constraints: Constraints
    accuracy: float  # the violation of optimality that may remain, as a share of l1
    steps_left: float  # at the rate of the last one; zero if new curvature would not help
    most_entries: float  # that sweeps may read

    @property
    def intercept_weight(self) -> float:
        """The reciprocal of the intercept's curvature, or zero."""
        total = 0.0 if self.intercept_slope is None else float(self.curvature.sum())
        return 1 / total if total > 0 else 0.0


class ByGram:
    """Exact steps. Columns keep their places, so the Gram matrix and its factor are updated."""

    _gram: Array

    def __init__(self, columns: Columns):
        self._columns = columns
        self._held = np.zeros(0, np.intp)  # as the Gram matrix has them
        self._curvature = self._sketch = self._centre = self._l2 = np.zeros(0)

    def minimise(self, model: Model) -> tuple[Array, float]:
        """The coefficients, and the intercept's move."""
        self._update(model)
        limits, pull = model.constraints, model.intercept_slope or 0.0
        coef, centre = model.coef.copy(), self._centre[: len(model.coef)]
        gradient = model.gradient + model.l2 * coef - pull * centre
        self._solver.minimise(limits.l1, limits.lower, limits.upper, coef, gradient)
        return coef, -pull * self._intercept_weight - float(centre @ (coef - model.coef))

    def _update(self, model: Model) -> None:
        held, known = self._columns.held, len(self._held)
        size = len(held)
        anew = size < known or self._is_stale(model)
        if not anew and held is self._held and np.array_equal(model.l2, self._l2[:size]):
            return
        if anew:
            self._curvature, self._intercept_weight = model.curvature, model.intercept_weight
            self._sketch, known = model.sketch, 0
        if moved := anew or size > len(self._centre):
            self._make_room(3 * size // 2, known)
        places = np.flatnonzero(held[:known] != self._held[:known])
        places = np.concatenate([places, np.arange(known, size)])
        if len(places):
            block, sums = self._columns.products(places, self._curvature)
            self._centre[places], self._l2[places] = sums * self._intercept_weight, 0
            block -= np.outer(sums, self._centre[:size])
            self._gram[places, :size], self._gram[:size, places] = block, block.T
        change = model.l2 - self._l2[:size]
        self._gram.reshape(-1)[:: len(self._gram) + 1][:size] += change
        self._held, self._l2[:size], change[places] = held, model.l2, 0
        if moved or change.any():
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
        return drift(self._sketch, model.sketch) > _DRIFT

    def _make_room(self, room: int, kept: int) -> None:
        gram, (centre, l2) = np.empty((room, room)), np.zeros((2, room))
        if kept:
            gram[:kept, :kept] = self._gram[:kept, :kept]
            centre[:kept], l2[:kept] = self._centre[:kept], self._l2[:kept]
        self._gram, self._centre, self._l2 = gram, centre, l2


class ByCoordinates:
    """For sparse columns with fewer entries than their Gram matrix."""

    def __init__(self, columns: SparseWorkingColumns):
        self._columns = columns

    def minimise(self, model: Model) -> tuple[Array, float] | None:
        """The coefficients, and the intercept's move; or None if that proves hard."""
        columns, limits, root = self._columns, model.constraints, np.sqrt(model.curvature)
        descent = CoordinateDescent(
            columns.kernel, columns.held, root, model.l2, model.intercept_weight
        )
        pull = model.intercept_slope or 0.0
        descent.start(model.coef, model.gradient, pull, limits.l1, limits.lower, limits.upper)
        for _ in range(_MOST_ROUNDS):
            done = descent.descend(model.accuracy)
            if done or descent.entries_read > model.most_entries:
                break
        columns.entries_read += descent.entries_read
        return descent.solution() if done or descent.entries_read > model.most_entries else None
