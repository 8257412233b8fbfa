"""A first epoch for sparse rows that are few beside the columns: coordinate ascent on the dual.

Such rows are nearly orthogonal, so each can be fitted almost on its own, and no step touches a
whole vector. Where frequent columns spoil that, they get an added penalty, the pull, whose centre
follows the coefficients from sweep to sweep, so that it vanishes at the optimum. The intercept
always does. The result is only a proposal, which the line search and the stopping rule judge.
"""

import math
from bisect import bisect_right

import numpy as np

from . import _sampling, _storage
from ._budget import Budget
from ._data import Survey
from ._dual_kernel import DualKernel, recentre
from ._dual_rows import SplitRows
from ._local import LocalSource
from ._models import reciprocal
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
_MOST_PASSES = 200
_SAMPLE = 128  # rows that show how alike all are


def suits(source: LocalSource, survey: Survey, few_rows: bool) -> bool:
    """Whether sweeps over these sparse rows are worth a try."""
    form = source.form
    if form.loss.kind not in ("squared", "logistic", "squared_hinge") or source.shift is not None:
        return False
    if not (form.l2[0] > 0 and (form.l2[: len(survey.square)] == form.l2[0]).all()):
        return False
    leverage, heavy = _leverage(source, survey)
    return heavy or (few_rows and leverage > _EASY)


def fit(
    source: LocalSource,
    survey: Survey,
    start: Array,
    tol: float,
    budget: Budget,
    rng: np.random.Generator,
) -> Shortcut | None:
    """From a start whose coefficients are zero. None if the sweeps do not get far."""
    X = source.table.X
    assert isinstance(X, Csr)
    leverage, heavy = _leverage(source, survey)
    penalty = _Penalty(X, survey, float(source.form.l2[0]), start, heavy)
    if not penalty.cosine <= _MOST_ALIKE:
        return None
    return _sweep(source, penalty, _Progress(leverage), tol, budget, rng)


def _leverage(source: LocalSource, survey: Survey) -> tuple[float, bool]:
    """A row's mean leverage at the start, and whether that calls for the pull."""
    n_rows, l2 = source.n_rows, source.form.l2[0]
    leverage = float(survey.null.curvature * survey.square.sum() / (l2 * n_rows))
    return leverage, leverage > _HEAVY and n_rows <= _ROWS_A_COLUMN * len(survey.square)


def _likeness(X: Csr, reach: Array) -> tuple[Array, float]:
    """On a sample of rows: their squared norms under `reach`, and the mean cosine between them."""
    sample = _storage.take(X, np.arange(0, X.shape[0], max(1, X.shape[0] // _SAMPLE)))
    assert isinstance(sample, Csr)
    count = sample.shape[0]
    owner = np.repeat(np.arange(count), np.diff(sample.indptr))
    values = sample.data * np.sqrt(reach[sample.indices])
    norms = np.bincount(owner, values * values, count)
    total = np.bincount(sample.indices, values * reciprocal(np.sqrt(norms))[owner])
    return norms, max(float(total @ total) - np.count_nonzero(norms), 0) / max(count**2 - count, 1)


class _Penalty:
    """l2 and the pull, and the coefficients that they give for the rows' dual slopes."""

    def __init__(self, X: Csr, survey: Survey, l2: float, start: Array, heavy: bool):
        self.survey, self.l2, self.heavy = survey, l2, heavy
        n_rows, n_columns = X.shape
        self.intercept = len(start) > n_columns
        self.columns = np.empty((n_columns + 1, 2))  # as the kernel reads them
        self.columns[:, 0], self.columns[:, 1] = 0, 1 / l2
        self.columns[-1] = start[-1], 0
        self._intercept_centre = start[-1]
        self.momentum = _MOMENTUM
        self._level = 0.0  # the pull, over a column's mean square
        self.norm = self._plain_norm = float(survey.square.sum()) / l2  # a row's mean reach
        if heavy:
            self._ranked = np.sort(survey.square[survey.square > 0])[::-1]
            self._pull, self._centre, self._previous = np.zeros((3, n_columns))
            self.adapt(survey.null.curvature, n_rows)
        reaches, self.cosine = _likeness(X, self.columns[:-1, 1])
        if (
            self.intercept
        ):  # it moves as a column would that had this share of the light rows' reach
            share = min(max(20 / n_rows, 0.005), 0.03)
            self.columns[-1, 1] = share / np.mean(1 / (reaches + n_rows / survey.null.curvature))
            self.cosine += share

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


class _Progress:
    """Whether the sweeps keep ahead of ordinary epochs, which also slow down as leverage grows."""

    def __init__(self, leverage: float):
        self._allowed = 8 + 6 * math.log10(1 + leverage)  # passes to divide the gap by ten
        self.gaps: list[float] = []
        self._passes: list[float] = []

    def record(self, gap: float, passes: float) -> None:
        self.gaps.append(gap)
        self._passes.append(passes)

    def too_slow(self) -> bool:
        if not self.gaps[-1] <= 1e4 * self.gaps[0]:
            return True
        # Least gaps are compared, since a heavy row that comes back into play makes a spike.
        old = bisect_right(self._passes, self._passes[-1] - self._allowed)
        return old > 0 and min(self.gaps[old:]) > 0.1 * min(self.gaps[:old])

    def worth_keeping(self) -> bool:
        return self.gaps[-1] < 0.01 * self.gaps[0]


def _sweep(
    source: LocalSource,
    penalty: _Penalty,
    progress: _Progress,
    tol: float,
    budget: Budget,
    rng: np.random.Generator,
) -> Shortcut | None:
    table, X = source.table, source.table.X
    assert isinstance(X, Csr)
    group, entries = min(64, int(1 / (penalty.cosine + 0.005))), X.nnz / table.n_rows
    parts = min(source.n_threads, group * entries / _GROUP_SHARE, X.nnz / _SWEEP_SHARE)
    rows = SplitRows(X, max(1, int(parts)))
    kernel = DualKernel(rows, source.form.loss.kind, table, group, penalty.columns, _PATIENCE)
    order, enough, visits = np.arange(table.n_rows), 1.0, 0
    while visits < _MOST_PASSES * table.n_rows and budget.has_room(len(order) + table.n_rows):
        budget.spend(len(order))
        visits += len(order)
        _sampling.shuffle(order, new_seed(rng))
        seen = [kernel.visit(order[slice(*slab)]) for slab in slabs(len(order), entries)]
        loss, gap = sum(part[0] for part in seen), sum(part[1] for part in seen)
        value, pulled_gap = penalty.recentre()
        progress.record(gap + pulled_gap, visits / table.n_rows)
        limit = tol * (loss + value)
        # The gap after a sweep is well below the one that its rows saw.
        if gap <= 3 * limit and penalty.unpulled(gap) / 3 + pulled_gap <= 5 * limit:
            return Shortcut(penalty.point(), finished=True)
        if progress.too_slow():
            return Shortcut(penalty.point()) if progress.worth_keeping() else None
        if not penalty.heavy:
            continue
        lagging = len(progress.gaps) > 3 and pulled_gap > 0.3 * penalty.unpulled(gap)
        penalty.momentum = _MORE_MOMENTUM if lagging else _MOMENTUM
        order = kernel.choose(enough, _RAREST, penalty.norm)
        if kernel.squared_leverage > 0 and kernel.squared_curvature > 0:
            enough = min(1.0, 0.4 * kernel.squared_leverage / kernel.total_leverage)
            curvature = kernel.total_curvature
            if penalty.adapt(curvature, curvature**2 / kernel.squared_curvature):
                kernel.forget_reaches()
    return Shortcut(penalty.point()) if visits else None
