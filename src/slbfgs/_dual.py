"""A first epoch for sparse rows that are few beside the columns: coordinate ascent on the dual.

Such rows are nearly orthogonal, so each can be fitted almost on its own, and no step touches a
whole vector. The result is a proposal, which the line search and the stopping rule judge.
"""

import math
from bisect import bisect_right

import numpy as np

from . import _sampling
from ._budget import Budget
from ._data import Survey
from ._dual_kernel import DualKernel
from ._dual_penalty import DualPenalty, pull_matters
from ._dual_plain import PlainKernel
from ._dual_rows import SplitRows
from ._local import LocalSource
from ._objective import Shortcut, new_seed
from ._storage import Csr, n_entries
from ._table import slabs
from ._typing import Array

# Beyond this mean cosine between rows, the centred H0 does better.
_MOST_ALIKE = 0.25
# A row's leverage is its curvature over the penalty's. Below the first, a few full passes suffice.
# Beyond the second, sweeps need the pull, with which they beat batches up to so many rows a column.
_EASY, _HEAVY, _ROWS_A_COLUMN = 0.1, 2, 2
# Every row gets at least this share of the turns.
_RAREST = 1 / 6
# Rows with so many times their share of the gap, such as near-copies, get so many extra turns.
_STUBBORN, _EXTRA_TURNS = 100, 6
# Entries that repay a thread: in a group, and in all.
_GROUP_SHARE, _SWEEP_SHARE = 800, 2e5
_PATIENCE = 0.01  # seconds that may be lost to threads that lack a core
_MOST_PASSES = 200


def suits(source: LocalSource, survey: Survey, few_rows: bool) -> bool:
    """Whether sweeps over these sparse rows are worth a try."""
    form = source.form
    if form.loss.kind not in ("squared", "logistic", "squared_hinge") or source.shift is not None:
        return False
    if not (form.l2[0] > 0 and (form.l2[: len(survey.square)] == form.l2[0]).all()):
        return False
    if few_rows:
        return _leverage(source, survey) > _EASY
    wide = source.n_rows <= _ROWS_A_COLUMN * len(survey.square)
    return wide and _leverage(source, survey) > _HEAVY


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
    leverage, l2 = _leverage(source, survey), float(source.form.l2[0])
    heavy = leverage > _HEAVY and (leverage > 4 * _HEAVY or pull_matters(survey, l2))
    penalty = DualPenalty(X, survey, l2, start, heavy)
    if not penalty.cosine <= _MOST_ALIKE:
        return None
    return _sweep(source, penalty, _Progress(leverage), tol, budget, rng)


def _leverage(source: LocalSource, survey: Survey) -> float:
    """A row's mean leverage at the start."""
    return float(survey.null.curvature * survey.square.sum() / (source.form.l2[0] * source.n_rows))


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


def _kernel(source: LocalSource, penalty: DualPenalty) -> DualKernel | PlainKernel:
    """Groups of rows pay only where threads share them, or where rows take unequal turns."""
    table, X, kind = source.table, source.table.X, source.form.loss.kind
    assert isinstance(X, Csr)
    group, entries = min(64, int(1 / (penalty.cosine + 0.005))), X.nnz / table.n_rows
    parts = min(source.n_threads, group * entries / _GROUP_SHARE, X.nnz / _SWEEP_SHARE)
    if parts < 2 and not penalty.heavy:
        return PlainKernel(kind, table, penalty.columns)
    penalty.columns = np.ascontiguousarray(penalty.columns)
    rows = SplitRows(X, max(1, int(parts)))
    return DualKernel(rows, kind, table, group, penalty.columns, _PATIENCE)


def _sweep(
    source: LocalSource,
    penalty: DualPenalty,
    progress: _Progress,
    tol: float,
    budget: Budget,
    rng: np.random.Generator,
) -> Shortcut | None:
    table, kernel = source.table, _kernel(source, penalty)
    entries = n_entries(table.X) / table.n_rows
    order, enough, visits = np.arange(table.n_rows), 1.0, 0
    while visits < _MOST_PASSES * table.n_rows and budget.has_room(len(order) + table.n_rows):
        budget.spend(len(order))
        visits += len(order)
        _sampling.shuffle(order, new_seed(rng))
        seen = [kernel.visit(order[slice(*slab)]) for slab in slabs(len(order), entries)]
        loss, gap = sum(part[0] for part in seen), sum(part[1] for part in seen)
        if penalty.heavy:
            assert isinstance(kernel, DualKernel)
            worst, held = kernel.worst(order, _STUBBORN * gap / len(order))
            extra = np.tile(worst, _EXTRA_TURNS)
            if held > 0.3 * gap and budget.has_room(len(extra) + table.n_rows):
                budget.spend(len(extra))
                visits += len(extra)
                kernel.visit(extra, singly=True)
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
        assert isinstance(kernel, DualKernel)
        penalty.lagging = len(progress.gaps) > 3 and pulled_gap > 0.3 * penalty.unpulled(gap)
        order = kernel.choose(enough, _RAREST, 2 * penalty.norm)
        if kernel.squared_leverage > 0 and kernel.squared_curvature > 0:
            enough = min(1.0, 0.4 * kernel.squared_leverage / kernel.total_leverage)
            curvature = kernel.total_curvature
            if penalty.adapt(curvature, curvature**2 / kernel.squared_curvature):
                kernel.forget_reaches()
    return Shortcut(penalty.point()) if visits else None
