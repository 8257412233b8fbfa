"""Coordinate ascent on the dual of a loss with a kink, for sparse rows with many columns.

Most multipliers soon rest at an end of their range. Their rows sit out until the others have
settled, as in Hsieh et al., "A dual coordinate descent method for large-scale linear SVM", 2008.
"""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from slbfgs._interface.abilities import DualForm, HasKink
from slbfgs._interface.objective import Objective, new_seed
from slbfgs._kernels import sampling
from slbfgs._kernels.dual.kinked import KinkKernel
from slbfgs._support.types import Array

# Beyond half of the default budget, sweeps go on while their last stretch of passes shows them to
# be over half way. They leave an interior point method its passes, if it can follow.
_SURE_PASSES, _STRETCH, _BARRIER_PASSES = 500, 250, 150
_SETTLED = 0.03  # the fall in the gap after which all rows are visited again
_RESTING = 3  # times the typical residual of the rows that move
_RAMP = 10  # sweeps, over about which the momentum rises
_JUMP = 30  # of the gap, after which it starts again
# A momentum m lets the gap fall by about (1 - m) / 2 a sweep at best. Over a window in which those
# frictions 1 - m add up to the first, the gap's logarithm must fall by the second.
_WINDOW, _BRISK = 2, 0.6
# The intercept moves as a column with this share of a row's squared norm, under a proximal penalty
# whose centre follows it by half. A heavier or quicker one oscillates.
_INTERCEPT_SHARE, _FOLLOWING = 0.005, 0.5


class _Momentum:
    """Nesterov's, which gains 3x on imdb and 4x on wordnet. It rises only while the gap falls more
    slowly than it could: against a fixed ceiling, that gains 2x on medians of tree leaves."""

    def __init__(self) -> None:
        self._sweeps, self._rising = 0, True
        self._friction, self._first_gap = 0.0, 0.0  # of the window

    @property
    def size(self) -> float:
        return self._sweeps / (self._sweeps + _RAMP + 1)

    def learn(self, gap: float) -> None:
        self._friction += 1 - self.size
        self._sweeps += self._rising
        if self._friction >= _WINDOW:
            self._rising = gap > math.exp(-_BRISK) * self._first_gap
            self._friction, self._first_gap = 0.0, gap


def kink_sweeps(
    form: DualForm, objective: Objective, tol: float, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Points and their multipliers: whenever they may be within tol, and at the end."""
    budget, (n_rows, n_columns) = objective.budget, form.X.shape
    coef, has_intercept = np.zeros((2, n_columns)), objective.n_params > n_columns
    reach = has_intercept * _INTERCEPT_SHARE * form.column_squares.sum() / form.l2
    kink = cast(HasKink, objective)
    kernel = KinkKernel(form, *kink.slope_range, coef, reach)
    order, first = np.arange(n_rows), budget.rows
    intercept = ahead = centre = 0.0
    goal = value = rest = least_gap = math.inf
    momentum, stretch_end, stretch_gap = _Momentum(), _SURE_PASSES - _STRETCH, math.inf

    def point() -> tuple[Array, Array]:
        return np.append(coef[0], [intercept] * has_intercept), kernel.multipliers()

    while budget.has_room(len(order) + 2 * n_rows):
        budget.spend(len(order))
        sampling.shuffle(order, new_seed(rng))
        kept, intercept, ahead, loss, gap, typical = kernel.visit(order, ahead, momentum.size, rest)
        pull = _FOLLOWING * (intercept - centre)
        ahead, centre, rest = ahead + pull, centre + pull, _RESTING * typical
        if gap > _JUMP * least_gap:
            momentum, least_gap = _Momentum(), gap
        else:
            momentum.learn(gap)
            least_gap = min(least_gap, gap)
        if len(order) == n_rows:
            value = loss + form.l2 * float(coef[0] @ coef[0]) / 2
            limit = tol / 2 * value
            goal, least_gap = max(_SETTLED * gap, limit), gap
            if gap <= limit:
                yield point()
                tol /= 2
                if not gap:
                    return
        passes = (budget.rows - first) / n_rows
        if kink.central_path_is_due(_still_needed(passes, least_gap, value, tol)):
            break
        if passes >= stretch_end:
            if not _is_on_course(passes, stretch_gap, least_gap, tol * value):
                break
            stretch_end, stretch_gap = stretch_end + _STRETCH, least_gap
        late = passes >= _SURE_PASSES and budget.passes + _BARRIER_PASSES > budget.max_passes
        if late and kink.central_path_is_due():
            break
        order = np.arange(n_rows) if gap <= goal or not kept else order[:kept]
    yield point()


def _is_on_course(passes: float, before: float, gap: float, limit: float) -> bool:
    """Whether as many passes again would reach the limit, at the rate of the last stretch."""
    return 0 <= gap < before / 2 and gap * (gap / before) ** (passes / _STRETCH) <= limit


def _still_needed(sweeps: float, gap: float, value: float, tol: float) -> float:
    """If the gap goes on falling as it has in so many. Giving way by that, and not after a fixed
    share of the alternative's cost, gains 2x on a hinge of Birthdays."""
    wanted, gained = (-math.log(max(share, 1e-16)) for share in (tol, gap / (value + 1e-300)))
    return sweeps * (wanted / max(gained, 1) - 1)
