"""Coordinate ascent on the dual of the plain hinge, for sparse rows with many columns.

Most multipliers soon rest at an end of their range. Their rows sit out until the others have
settled, as in Hsieh et al., "A dual coordinate descent method for large-scale linear SVM", 2008.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from slbfgs._interface.abilities import DualForm
from slbfgs._interface.objective import Objective, new_seed
from slbfgs._kernels import sampling
from slbfgs._kernels.dual.hinge import HingeKernel
from slbfgs._support.types import Array

_MOST_PASSES = 500  # half of the default budget, which leaves smooth fits the rest
_SETTLED = 0.03  # the fall in the gap after which all rows are visited again
_RESTING = 3  # times the typical slack of the rows that move
# Nesterov's momentum, which gains 3x on imdb and 4x on wordnet, rises over about so many sweeps.
# It starts again if the gap jumps.
_RAMP, _MOST_MOMENTUM, _JUMP = 10, 0.97, 30
# The intercept moves as a column with this share of a row's squared norm, under a proximal penalty
# whose centre follows it by half. A heavier or quicker one oscillates.
_INTERCEPT_SHARE, _FOLLOWING = 0.005, 0.5


def hinge_sweeps(
    form: DualForm,
    objective: Objective,
    tol: float,
    rng: np.random.Generator,
    gives_way: Callable[[], bool],
) -> Iterator[tuple[Array, Array]]:
    """Points and their multipliers: whenever they may be within tol, and at the end."""
    budget, (n_rows, n_columns) = objective.budget, form.X.shape
    coef, has_intercept = np.zeros((2, n_columns)), objective.n_params > n_columns
    reach = has_intercept * _INTERCEPT_SHARE * form.column_squares.sum() / form.l2
    kernel, order, first = HingeKernel(form, coef, reach), np.arange(n_rows), budget.rows
    intercept = ahead = centre = 0.0
    goal = limit = rest = least_gap = math.inf
    streak = 0

    def point() -> tuple[Array, Array]:
        return np.append(coef[0], [intercept] * has_intercept), kernel.multipliers()

    while budget.rows - first < _MOST_PASSES * n_rows and budget.has_room(len(order) + 2 * n_rows):
        if gives_way():
            break
        budget.spend(len(order))
        sampling.shuffle(order, new_seed(rng))
        momentum = min(_MOST_MOMENTUM, streak / (streak + _RAMP + 1))
        kept, intercept, ahead, loss, gap, slack = kernel.visit(order, ahead, momentum, rest)
        pull = _FOLLOWING * (intercept - centre)
        ahead, centre, rest = ahead + pull, centre + pull, _RESTING * slack
        streak, least_gap = (
            (0, gap) if gap > _JUMP * least_gap else (streak + 1, min(least_gap, gap))
        )
        if len(order) == n_rows:
            limit = tol / 2 * (loss + form.l2 * float(coef[0] @ coef[0]) / 2)
            goal, least_gap = max(_SETTLED * gap, limit), gap
            if gap <= limit:
                yield point()
                tol /= 2
                if not gap:
                    return
        order = np.arange(n_rows) if gap <= goal or not kept else order[:kept]
    yield point()
