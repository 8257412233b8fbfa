"""Two ways to minimise a quadratic model with an L1 penalty on a working set."""

from dataclasses import dataclass

import numpy as np

from slbfgs._interface.constraints import Constraints
from slbfgs._interface.preconditioner import drift
from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.quadratic.coordinate_descent import CoordinateDescent
from slbfgs._problems.linear.lasso.columns import Columns, SparseWorkingColumns
from slbfgs._support.types import Array

# At this drift of the rows' curvatures, a step under the old Gram matrix still gains a digit.
_DRIFT = 0.1
_ANDERSON_SWEEPS = 5  # between extrapolations
_MOST_SWEEPS = 500  # a model that needs more is better left to the ordinary epochs


@dataclass(frozen=True)
class Model:
    """A quadratic model on the working set, from which the intercept has been eliminated."""

    coef: Array
    gradient: Array  # of the loss term
    curvature: Array  # of each row
    intercept_slope: float | None
    l2: Array
    constraints: Constraints
    accuracy: float  # the violation of optimality that may remain, as a share of l1

    @property
    def intercept_weight(self) -> float:
        """The reciprocal of the intercept's curvature, or zero."""
        total = float(self.curvature.sum())
        return 0.0 if self.intercept_slope is None or total <= 0 else 1 / total


class ByGram:
    """Exact steps. Columns keep their places, so the Gram matrix and its factor are updated."""

    _gram: Array

    def __init__(self, columns: Columns):
        self._columns = columns
        self._held = np.zeros(0, np.intp)  # as the Gram matrix has them
        self._curvature = self._centre = self._l2 = np.zeros(0)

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
        anew = size < known or drift(self._curvature, model.curvature) > _DRIFT
        if anew:
            self._curvature, self._intercept_weight = model.curvature, model.intercept_weight
            known = 0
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
        self._held, self._l2[:size], change[places] = held.copy(), model.l2, 0
        if moved or change.any():
            self._solver = ActiveSetSolver(self._gram)
        self._solver.forget(places)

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
        columns, limits, weight = self._columns, model.constraints, model.intercept_weight
        self._kernel = kernel = CoordinateDescent(
            columns.kernel, columns.held, np.sqrt(model.curvature), model.l2, weight
        )
        length, pull = kernel.length, (model.intercept_slope or 0.0) * weight**0.5
        terms = np.column_stack(
            [
                model.gradient / length - pull * kernel.centre,
                model.l2 / length**2,
                limits.l1 / length,
                limits.lower * length,
                limits.upper * length,
            ]
        )
        start = model.coef * length
        found = self._descend(terms, start, len(model.curvature), model.accuracy)
        if found is None:
            return None
        x, moved = found
        coef = np.where(x == start, model.coef, x / length)
        coef = np.where(
            x == terms[:, 3], limits.lower, np.where(x == terms[:, 4], limits.upper, coef)
        )
        return coef.clip(limits.lower, limits.upper), -(pull + moved[-1]) * weight**0.5

    def _descend(
        self, terms: Array, start: Array, n_rows: int, accuracy: float
    ) -> tuple[Array, Array] | None:
        """A sweep of the whole set, some of the support alone, and Anderson's extrapolation."""
        x, moved, everyone = start.copy(), np.zeros(n_rows + 1), np.arange(len(start))
        xs, moves = np.empty((_ANDERSON_SWEEPS, len(x))), np.empty((_ANDERSON_SWEEPS, n_rows + 1))
        gradient, l2, l1, lower, upper = np.ascontiguousarray(terms.T)

        def value(x: Array, moved: Array) -> float:
            smooth = (gradient + l2 * (x + start) / 2) @ (x - start) + moved @ moved / 2
            return float(smooth - moved[-1] ** 2 + l1 @ (abs(x) - abs(start)))

        for _ in range(_MOST_SWEEPS // (_ANDERSON_SWEEPS + 1)):
            if self._sweep(everyone, terms, x, moved) <= accuracy:
                return x, moved
            support, previous = np.flatnonzero(x), x.copy()
            for k in range(_ANDERSON_SWEEPS):
                if self._sweep(support, terms, x, moved) <= accuracy:
                    break
                xs[k], moves[k] = x, moved
            else:
                steps = np.diff(xs, axis=0, prepend=previous[None])
                shares = np.linalg.lstsq(steps @ steps.T, np.ones(len(xs)), rcond=1e-14)[0]
                shares /= shares.sum()
                trial = shares @ xs, shares @ moves
                inside = ((lower <= trial[0]) & (trial[0] <= upper)).all()
                if inside and value(*trial) < value(x, moved):
                    x, moved = trial
        return None

    def _sweep(self, turns: Array, terms: Array, x: Array, moved: Array) -> float:
        largest, entries = self._kernel.sweep(turns, terms, x, moved)
        self._columns.entries_read += entries
        return largest
