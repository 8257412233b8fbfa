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

_MOST_PASSES = 500  # half of the default budget, which leaves smooth fits the rest
_SETTLED = 0.03  # the fall in the gap after which all rows are visited again
_RESTING = 3  # times the typical residual of the rows that move
# Nesterov's momentum, which gains 3x on imdb and 4x on wordnet, rises over about so many sweeps.
# It starts again if the gap jumps.
_RAMP, _MOST_MOMENTUM, _JUMP = 10, 0.97, 30
# The intercept moves as a column with this share of a row's squared norm, under a proximal penalty
# whose centre follows it by half. A heavier or quicker one oscillates.
_INTERCEPT_SHARE, _FOLLOWING = 0.005, 0.5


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
    streak = 0

    def point() -> tuple[Array, Array]:
        return np.append(coef[0], [intercept] * has_intercept), kernel.multipliers()

    while budget.rows - first < _MOST_PASSES * n_rows and budget.has_room(len(order) + 2 * n_rows):
        budget.spend(len(order))
        sampling.shuffle(order, new_seed(rng))
        momentum = min(_MOST_MOMENTUM, streak / (streak + _RAMP + 1))
        kept, intercept, ahead, loss, gap, typical = kernel.visit(order, ahead, momentum, rest)
        pull = _FOLLOWING * (intercept - centre)
        ahead, centre, rest = ahead + pull, centre + pull, _RESTING * typical
        streak, least_gap = (
            (0, gap) if gap > _JUMP * least_gap else (streak + 1, min(least_gap, gap))
        )
        if len(order) == n_rows:
            value = loss + form.l2 * float(coef[0] @ coef[0]) / 2
            limit = tol / 2 * value
            goal, least_gap = max(_SETTLED * gap, limit), gap
            if gap <= limit:
                yield point()
                tol /= 2
                if not gap:
                    return
        sweeps = _still_needed((budget.rows - first) / n_rows, least_gap, value, tol)
        if kink.central_path_is_due(sweeps):
            break
        order = np.arange(n_rows) if gap <= goal or not kept else order[:kept]
    yield point()


def _still_needed(sweeps: float, gap: float, value: float, tol: float) -> float:
    """If the gap goes on falling as it has in so many. Giving way by that, and not after a fixed
    share of the alternative's cost, gains 2x on a hinge of Birthdays."""
    wanted, gained = (-math.log(max(share, 1e-16)) for share in (tol, gap / (value + 1e-300)))
    return sweeps * (wanted / max(gained, 1) - 1)
