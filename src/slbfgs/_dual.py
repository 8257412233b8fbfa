"""A first epoch for sparse rows that are few beside the columns: coordinate ascent on the dual.

Such rows are nearly orthogonal, so each can be fitted almost on its own, and no step touches a
whole vector. The result is only a proposal, which the line search and the stopping rule judge.
"""

import math

import numpy as np

from . import _sampling, _storage
from ._budget import Budget
from ._data import Survey
from ._dual_kernel import DualKernel
from ._local import LocalSource
from ._objective import new_seed
from ._table import slabs
from ._typing import Array

# Beyond this mean cosine between rows, the centred H0 does better.
_MOST_ALIKE = 0.25
# With less curvature from a row than this share of the penalty, a few full passes suffice.
_EASY = 0.1
# The intercept moves as a penalised column would that had this share of a row's squared norm.
_INTERCEPT_SHARE = 0.03
# Ordinary epochs beat sweeps that leave more than this share of the gap.
_SLOW = 0.8
_MOST_SWEEPS = 60


def dual_fit(
    source: LocalSource,
    survey: Survey,
    start: Array,
    tol: float,
    budget: Budget,
    rng: np.random.Generator,
) -> Array | None:
    """From a start whose coefficients are zero. None where this does not apply, or fails."""
    form, table, n_columns = source.form, source.table, len(survey.mean)
    l2, norm = float(form.l2[0]), float(survey.square.sum())
    if form.loss.kind not in ("squared", "logistic", "squared_hinge") or start[:n_columns].any():
        return None
    if not (l2 > 0 and norm > 0 and (form.l2[:n_columns] == l2).all()):
        return None
    cosine = float(survey.mean @ survey.mean) / norm + form.intercept * _INTERCEPT_SHARE
    if cosine > _MOST_ALIKE or survey.null.curvature * norm < _EASY * l2 * table.n_rows:
        return None
    reach = form.intercept * _INTERCEPT_SHARE * (norm / l2 + table.n_rows / survey.null.curvature)
    x = np.zeros(n_columns + 1)
    x[: len(start)] = start
    rows = _storage.kernel_rows(table.X, source.shift)
    group = int(1 / (cosine + 0.01))
    kernel = DualKernel(rows, form.loss.kind, table, l2, reach, group, x)
    order = np.arange(table.n_rows)
    gaps: list[float] = []
    while len(gaps) < _MOST_SWEEPS and budget.has_room(2 * table.n_rows):
        budget.spend(table.n_rows)
        # The intercept's penalty is centred anew for each sweep, and so vanishes at the optimum.
        x[-1] -= reach * kernel.total_slope
        _sampling.shuffle(order, new_seed(rng))
        parts = [kernel.visit(order[slice(*part)]) for part in slabs(len(order), rows.row_entries)]
        loss, gap = map(sum, zip(*parts, strict=True))
        gaps.append(gap)
        if not math.isfinite(gap):
            return None
        if len(gaps) > 3 and gap > _SLOW**2 * gaps[-3]:
            return x[: len(start)] if gap < 0.01 * gaps[0] else None
        # The gap after a sweep is well below the one that its rows saw.
        if gap <= 3 * tol * (loss + l2 * float(x[:-1] @ x[:-1]) / 2):
            break
    return x[: len(start)] if gaps else None
