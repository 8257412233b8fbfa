"""Which coefficients a round of an L1 fit works on."""

from collections.abc import Callable
from functools import partial

import numpy as np

from slbfgs._data.term import Pass
from slbfgs._interface.constraints import Constraints
from slbfgs._kernels.quadratic.penalty import pulled
from slbfgs._support.types import Array

# A set may double in a round, or grow by so many for each output. Against twice as many, that gains
# 1.3x on a fit of 2,264 x 747 pixels.
_LEAST_GROWTH = 50
# A coefficient whose gradient is this share of its l1 often enters once the others have moved.
_NEARLY_IN = 0.9


def choose(
    at: Pass,
    n_coef: int,
    limits: Constraints,
    outputs: int = 1,
    *,
    eager_from: float = np.inf,
    most: float = np.inf,
) -> tuple[Array, Callable[[], Array], bool]:
    """The support and the coefficients nearest to entering it; those that are next in line; and
    whether all that would enter now are in. A support of `eager_from` or more grows faster.
    The first are at `most` so many, if that leaves room beside the support."""
    near = partial(pulled, at.x[:n_coef], at.sums, limits.l1, limits.lower, limits.upper)
    wanted, shares = near(_NEARLY_IN)
    support = int(np.count_nonzero(shares == np.inf))
    growth = 3 if support >= eager_from else 1
    room = support + max(growth * support, _LEAST_GROWTH * outputs)
    room = int(min(room, most)) if support < most else room
    complete = bool(np.count_nonzero(shares > 1) <= room)
    return _strongest(wanted, shares, room), lambda: _strongest(*near(0), 4 * room), complete


def _strongest(places: Array, shares: Array, count: int) -> Array:
    if len(places) <= count:
        return places
    return np.sort(places[(-shares).argpartition(count)[:count]])
