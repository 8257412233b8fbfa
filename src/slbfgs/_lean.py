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
    stored = np.repeat(stored, data.outputs)
    held = penalty.l2 > 0 if penalty.l1 is None else (penalty.l2 > 0) | (penalty.l1 > 0)
    if not (held | stored).all():
        return None
    l1 = None if penalty.l1 is None else penalty.l1[stored]
    kept = np.append(stored, np.ones(data.intercept * data.outputs, bool))
    return _LeanObjective(
        lean, replace(penalty, l2=penalty.l2[stored], l1=l1), n_threads, budget, kept
    )


class _LeanObjective(LinearObjective):
    def __init__(
        self, data: LocalData, penalty: Penalty, n_threads: int, budget: Budget, kept: Array
    ):
        super().__init__(data, penalty, n_threads, budget, published=False)
        self._kept, self._user_size = np.flatnonzero(kept), len(kept)

    def from_user(self, x: Array) -> Array:
        return super().from_user(x[self._kept])

    def to_user(self, x: Array) -> Array:
        return self._widened(super().to_user(x))

    def user_gradient(self, anchor: Anchor) -> Array:
        return self._widened(super().user_gradient(anchor))

    def _widened(self, values: Array) -> Array:
        whole = np.zeros(self._user_size)
        whole[self._kept] = values
        return whole
