"""The last solutions of a path, and the start that they suggest for its next penalty.

That is a polynomial in log(penalty). Under a factorised Hessian it goes through each solution's
Newton step to the new penalty, so that only what the Hessian does not explain is extrapolated.
That gains 1.5x on an l2 path of Fertility.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import Objective
from slbfgs._interface.preconditioner import DenseHessian, Preconditioner
from slbfgs._support.linalg import reciprocal, spread
from slbfgs._support.records import record
from slbfgs._support.types import Array

_LENGTH = 7  # beyond it, the points' own errors are magnified too much
_JUDGED = 5000  # parameters that suffice to choose a degree


@record
class Solution:
    x: Array
    loss_gradient: Array | None  # only if there is a factorised Hessian to use it
    stride: float  # how far log(penalty) falls to the next fit


def extended(trail: list[Solution], new: Solution) -> list[Solution]:
    """The newest comes first."""
    return [new, *trail[: _LENGTH - 1]]


def known_gradients(trail: list[Solution], l2: Array) -> Iterator[Array]:
    """Under this l2, at the newest solutions, as far back as they are known."""
    for each in trail:
        if each.loss_gradient is None:
            return
        yield each.loss_gradient + l2 * each.x


def next_start(
    trail: list[Solution], objective: Objective, l2: Array, hessian: Preconditioner | None
) -> Array:
    """`hessian` is that of the newest solution, with the new `l2`."""
    limits, newest = objective.constraints, trail[0].x
    gradients = np.array(list(known_gradients(trail, l2)))
    if not (known := trail[: len(gradients)]) or hessian is None:
        return _along_solutions(trail, limits)
    xs = np.array([each.x for each in known])
    if limits is None:
        h0 = hessian.inverse(None, objective)
        ends = xs - np.array([h0(gradient) for gradient in gradients])
        return extrapolate(ends, known, hessian.diagonal())
    # Steps bend where the support changes, so their models' gradients are extrapolated instead.
    assert isinstance(hessian, DenseHessian)
    gradients -= (xs - newest) @ hessian.hessian
    gradient = extrapolate(gradients, known, reciprocal(hessian.diagonal()))
    return limits.minimise_quadratic(newest, gradient, hessian.active_set_solver())[0]


def _along_solutions(trail: list[Solution], limits: Constraints | None) -> Array:
    """Under L1, no coefficient leaves zero or crosses it."""
    if limits is None:
        return extrapolate([each.x for each in trail], trail)
    moving = np.flatnonzero(trail[0].x != 0)
    xs = np.array([each.x[moving] for each in trail])
    ahead = extrapolate(xs, trail)
    ahead[(ahead * xs[0] < 0) & (limits.l1[moving] > 0)] = 0
    return spread(ahead, moving, len(trail[0].x))


def extrapolate(points: Any, trail: list[Solution], weight: Array | None = None) -> Array:
    """From a point for each solution, at a degree that would have predicted the newest best."""
    strides = tuple(round(each.stride, 9) for each in trail)
    if len(points) < 2 or not 0 < min(strides) <= max(strides) < min(2.5, 3 * min(strides)):
        return points[0].copy()
    trials, shares = _shares(strides)
    some = slice(None, None, len(points[0]) // _JUDGED | 1)
    errors = trials @ [point[some] for point in points]
    errors *= errors if weight is None else errors * weight[some]
    best = int(errors.sum(axis=1).argmin())
    best += best == len(errors) - 1  # one more, if the highest tried won
    return shares[best, : best + 1] @ points[: best + 1]


@lru_cache(maxsize=_LENGTH)  # most paths have a single stride
def _shares(strides: tuple[float, ...]) -> tuple[Array, Array]:
    """Of the points, for each degree: in the error of predicting the newest, and in the next."""
    places = np.cumsum(strides)
    trials = np.column_stack([np.full(len(places) - 1, -1.0), _lagrange(places[1:] - places[0])])
    return trials, _lagrange(places)


def _lagrange(places: Array) -> Array:
    """Row k has the shares that give the value at zero from those at the first k + 1 places."""
    apart = places[:, None] - places
    apart.flat[:: len(places) + 1] = places
    return np.cumprod(places[:, None] / apart, axis=0) * np.tri(len(places))
