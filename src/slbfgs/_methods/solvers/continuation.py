"""A way out of a jam: fits under ever weaker multiples of l2, each from the one before.

Where a squared hinge separates the classes under a weak l2, every row is a wall, and each Newton
step stops at the first. A stronger l2 makes the walls soft. On two classes of raw Fashion-MNIST
pixels, a fit then converges in a fifth of the time in which it would use up its passes.
"""

import math
from collections.abc import Callable

from slbfgs._interface.abilities import Stiffens
from slbfgs._interface.objective import Anchor, Objective
from slbfgs._support.types import Array

_FACTOR = 10  # from one l2 to the next; 4 and 30 do about as well
# Of each fit. One that ends with the wrong rows at the hinge leaves a jam to the next.
_TOL, _MOST_EPOCHS = 1e-6, 100

Fit = Callable[[Objective, Array | None, float, int], Array]  # from a start, with those two limits


def by_continuation(objective: Stiffens, anchor: Anchor, fit: Fit) -> Array | None:
    """None if the rows are no walls."""
    if (room := objective.room_to_stiffen(anchor)) < _FACTOR:
        return None
    x = None
    for power in range(int(math.log(room, _FACTOR)), -1, -1):
        x = fit(objective.stiffer(float(_FACTOR) ** power), x, _TOL, _MOST_EPOCHS)
    return x
