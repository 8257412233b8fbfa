"""A first epoch for sparse rows that are few beside the columns: coordinate ascent on the dual.

Such rows are nearly orthogonal, so each can be fitted almost on its own, and no step touches a
whole vector. Where frequent columns spoil that, they get an added penalty, the pull, whose centre
follows the coefficients from sweep to sweep, so that it vanishes at the optimum. The intercept
always does. The result is only a proposal, which the line search and the stopping rule judge.
"""

import math

import numpy as np

from . import _sampling
from ._budget import Budget
from ._data import Survey
from ._dual_kernel import DualKernel, recentre
from ._dual_rows import SplitRows
from ._local import LocalSource
from ._objective import Shortcut, new_seed
from ._storage import Csr
from ._table import slabs
from ._typing import Array

# Beyond this mean cosine between rows, the centred H0 does better.
_MOST_ALIKE = 0.25
# A row's leverage is its curvature over the penalty's. Below the first, a few full passes suffice.
# Beyond the second, sweeps need the pull, with which they beat batches up to so many rows a column.
_EASY, _HEAVY, _ROWS_A_COLUMN = 0.1, 2, 2
# The pull is at most this share of a column's curvature. It outweighs l2 only on so many columns
# for each effective row, since directions that no row sees converge slowly under it.
_PULL, _PULLED = 0.05, 0.4
# Its centre has more momentum while the pull is a large part of what is left to do.
_MOMENTUM, _MORE_MOMENTUM = 0.25, 0.5
# Every row gets at least this share of the turns.
_RAREST = 1 / 8
# Entries that repay a thread: in a group, and in all.
_GROUP_SHARE, _SWEEP_SHARE = 800, 2e5
_PATIENCE = 0.01  # seconds that may be lost to threads that lack a core
# Ordinary epochs beat sweeps that leave more than this share of the gap.
_SLOW = 0.85
_MOST_PASSES = 60


def dual_fit(
    source: LocalSource,
    survey: Survey,
    start: Array,
    few_rows: bool,
    tol: float,
    budget: Budget,
    rng: np.random.Generator,
) -> Shortcut | None:
    """From a start whose coefficients are zero. None where this does not apply, or fails."""
    form, (n_rows, n_columns) = source.form, source.table.X.shape
    if form.loss.kind not in ("squared", "logistic", "squared_hinge") or source.shift is not None:
        return None
    l2, norm = float(form.l2[0]), float(survey.square.sum())
    if not (l2 > 0 and norm > 0 and (form.l2[:n_columns] == l2).all()) or start[:n_columns].any():
        return None
    leverage = survey.null.curvature * norm / (l2 * n_rows)
    heavy = leverage > _HEAVY and n_rows <= _ROWS_A_COLUMN * n_columns
    if not (heavy or (few_rows and leverage > _EASY)):
        return None
    penalty = _Penalty(survey, l2, n_rows, start, heavy)
    if not penalty.cosine <= _MOST_ALIKE:
        return None
    return _sweep(source, penalty, tol, budget, rng)


class _Penalty:
    """l2 and the pull, and the coefficients that they give for the rows' dual slopes."""

    def __init__(self, survey: Survey, l2: float, n_rows: int, start: Array, heavy: bool):
        self.survey, self.l2, self.n_rows, self.heavy = survey, l2, n_rows, heavy
        n_columns = len(survey.square)
        self.intercept = len(start) > n_columns
        self.columns = np.empty((n_columns + 1, 2))  # as the kernel reads them
        self.columns[:] = 0, 1 / l2
        self.columns[-1] = start[-1], 0
        self._intercept_centre = start[-1]
        self.momentum = _MOMENTUM
        self._level = 0.0  # the pull, over a column's mean square
        self.norm = self._plain_norm = float(survey.square.sum()) / l2  # a row's mean reach
        likeness = float(survey.mean @ survey.mean) / l2
        if heavy:
            self._ranked = np.sort(survey.square[survey.square > 0])[::-1]
            self._pull, self._centre, self._previous = np.zeros((3, n_columns))
            self.adapt(survey.null.curvature, n_rows)
            likeness = float((survey.mean * self.columns[:-1, 1]) @ survey.mean)
        # The intercept moves as a column would that had this share of a row's reach.
        share = self.intercept * min(max(20 / n_rows, 0.005), 0.03)
        self.columns[-1, 1] = share * (self.norm + n_rows / survey.null.curvature)
        self.cosine = likeness / self.norm + share

    def adapt(self, curvature: float, effective_rows: float) -> bool:
        """Suit the pull to the rows' total curvature. False if it already does, roughly."""
        rank = min(int(_PULLED * effective_rows), len(self._ranked) - 1)
        level = min(_PULL * curvature, self.l2 / self._ranked[rank])
        if 0.75 * self._level <= level <= self._level / 0.75:
            return False
        pull, (coef, reach) = level * self.survey.square, self.columns[:-1].T
        coef[:] = (coef / reach + (pull - self._pull) * self._centre) / (self.l2 + pull)
        reach[:] = 1 / (self.l2 + pull)
        self._level, self._pull, self.norm = level, pull, float(self.survey.square @ reach)
        return True

    def recentre(self) -> tuple[float, float]:
        """After a sweep. Returns l2's value, and what the pull adds to the duality gap."""
        intercept = self.columns[-1, 0]
        self.columns[-1, 0] += intercept - self._intercept_centre
        self._intercept_centre = intercept
        if self.heavy:
            norm, force = recentre(
                self.columns, self._pull, self._centre, self._previous, self.momentum
            )
        else:
            norm, force = float(self.columns[:-1, 0] @ self.columns[:-1, 0]), 0.0
        return self.l2 * norm / 2, force / (2 * self.l2)

    def unpulled(self, gap: float) -> float:
        """The duality gap under l2 alone, as the stopping rule will find it."""
        return gap * self._plain_norm / self.norm

    def point(self) -> Array:
        """Where the last sweep ended."""
        coef = self._previous if self.heavy else self.columns[:-1, 0]
        return np.append(coef, [self._intercept_centre] * self.intercept)


def _sweep(
    source: LocalSource, penalty: _Penalty, tol: float, budget: Budget, rng: np.random.Generator
) -> Shortcut | None:
    table, X = source.table, source.table.X
    assert isinstance(X, Csr)
    group, entries = min(64, int(1 / (penalty.cosine + 0.005))), X.nnz / table.n_rows
    parts = min(source.n_threads, group * entries / _GROUP_SHARE, X.nnz / _SWEEP_SHARE)
    rows = SplitRows(X, max(1, int(parts)))
    kernel = DualKernel(rows, source.form.loss.kind, table, group, penalty.columns, _PATIENCE)
    order, enough, visits = np.arange(table.n_rows), 1.0, 0
    gaps: list[float] = []
    window = 12 if penalty.heavy else 3  # heavy rows take several sweeps to settle
    while visits < _MOST_PASSES * table.n_rows and budget.has_room(len(order) + table.n_rows):
        budget.spend(len(order))
        visits += len(order)
        _sampling.shuffle(order, new_seed(rng))
        seen = [kernel.visit(order[slice(*slab)]) for slab in slabs(len(order), entries)]
        loss, gap = sum(part[0] for part in seen), sum(part[1] for part in seen)
        value, pulled_gap = penalty.recentre()
        gaps.append(gap + pulled_gap)
        limit = tol * (loss + value)
        # The gap after a sweep is well below the one that its rows saw.
        if gap <= 3 * limit and penalty.unpulled(gap) / 3 + pulled_gap <= 5 * limit:
            return Shortcut(penalty.point(), finished=True)
        slow = len(gaps) > window and gaps[-1] > _SLOW**window * max(gaps[-1 - window :])
        if slow or not math.isfinite(gaps[-1]):
            return Shortcut(penalty.point()) if gaps[-1] < 0.01 * gaps[0] else None
        if not penalty.heavy:
            continue
        lagging = len(gaps) > 3 and pulled_gap > 0.3 * penalty.unpulled(gap)
        penalty.momentum = _MORE_MOMENTUM if lagging else _MOMENTUM
        order = kernel.choose(enough, _RAREST)
        if kernel.squared_leverage > 0 and kernel.squared_curvature > 0:
            enough = min(1.0, 0.4 * kernel.squared_leverage / kernel.total_leverage)
            curvature = kernel.total_curvature
            if penalty.adapt(curvature, curvature**2 / kernel.squared_curvature):
                kernel.forget_reaches()
    return Shortcut(penalty.point()) if gaps else None
