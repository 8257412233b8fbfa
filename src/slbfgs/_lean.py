"""Fitting without the columns that no row stores, as in hashed features or a fold of a corpus."""

from dataclasses import replace

import numpy as np

from ._budget import Budget
from ._linear_objective import LinearObjective, Penalty
from ._local import LocalData
from ._objective import Anchor
from ._typing import Array


def lean_objective(
    data: LocalData, penalty: Penalty, n_threads: int, budget: Budget
) -> LinearObjective | None:
    """None unless that saves work, and a penalty holds those columns' coefficients at zero."""
    if penalty.bounds is not None or data.without_empty_columns is None:
        return None
    lean, stored = data.without_empty_columns
    stored = (stored[:, None] * data.outputs + np.arange(data.outputs)).reshape(-1)
    held = penalty.l2 > 0 if penalty.l1 is None else (penalty.l2 > 0) | (penalty.l1 > 0)
    held[stored] = True
    if not held.all():
        return None
    l1 = None if penalty.l1 is None else penalty.l1[stored]
    objective = _LeanObjective(
        lean, replace(penalty, l2=penalty.l2[stored], l1=l1), n_threads, budget, published=False
    )
    objective.user_size = len(held) + data.intercept * data.outputs
    objective.kept = np.append(stored, np.arange(len(held), objective.user_size))
    return objective


class _LeanObjective(LinearObjective):
    user_size: int
    kept: Array  # where each parameter is among the user's

    def from_user(self, x: Array) -> Array:
        return super().from_user(x[self.kept])

    def to_user(self, x: Array) -> Array:
        return self._widened(super().to_user(x))

    def user_gradient(self, anchor: Anchor) -> Array:
        return self._widened(super().user_gradient(anchor))

    def _widened(self, values: Array) -> Array:
        whole = np.zeros(self.user_size)
        whole[self.kept] = values
        return whole
