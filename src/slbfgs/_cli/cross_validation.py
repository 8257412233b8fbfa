"""`--cv`: the penalty with the least loss on held-out rows."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

import slbfgs
from slbfgs._problems.linear.problem import linear_margins
from slbfgs._run.limits import Limits
from slbfgs._run.path import follow_path
from slbfgs._support.types import Array

_A_DECADE = 2  # values of a grid
_PATIENCE = 3  # rises in a row of the first fold's loss, after which a grid ends


@dataclass(frozen=True)
class Scores:
    table: list[tuple[dict[str, float], float]]  # penalties, strongest first, and their losses

    @property
    def best(self) -> dict[str, float]:
        return min(self.table, key=lambda row: row[1])[0]


def choose_penalty(
    problem: slbfgs.LinearModel,
    n_folds: int,
    l2: list[float],
    l1: list[float],
    limits: dict[str, Any],
    show: Callable[[str], None],
) -> Scores:
    """One of the lists has a single value. The other has the candidates, or is empty for a grid."""
    rows, felt = _Rows(problem), 0.0
    if not l2:
        l2, felt = _l2_grid(problem)
    if not l1:
        l1, felt = _l1_grid(problem, rows, limits)
    penalties = [{"l2": a, "l1": b} for a in sorted(l2)[::-1] for b in sorted(l1)[::-1]]
    folds = _folds(rows, n_folds, np.random.default_rng(limits["rng"]))
    totals, failures = np.zeros(len(penalties)), 0
    for fold in range(n_folds):
        share = rows.weight[folds == fold].sum() / rows.weight[folds >= 0].sum()
        for place, (loss, success) in enumerate(_losses(rows, folds, fold, penalties, limits)):
            show(f"fold {fold + 1} of {n_folds}, penalty {place + 1} of {len(penalties)}")
            totals[place] += share * loss
            failures += not success
            weak = penalties[place]["l2" if len(l2) > 1 else "l1"] < felt
            if fold == 0 and weak and _has_risen(totals[: place + 1]):
                penalties = penalties[: place + 1]
                break
    if failures:
        warnings.warn(f"{failures} of the folds' fits did not converge", stacklevel=1)
    return Scores(list(zip(penalties, totals.tolist(), strict=False)))


class _Rows:
    """A problem's rows, with their categories encoded."""

    def __init__(self, problem: slbfgs.LinearModel):
        given = problem._data.arguments()
        self.loss, self.fit_intercept = problem._data.loss, problem._data.intercept
        self.X, self.y, self.offset = given["X"], given["y"], given["offset"]
        weight = given["sample_weight"]
        self.weight = np.ones(len(self.y)) if weight is None else weight
        self.classes = np.unique(self.y[self.weight > 0]) if self.loss._classifies else None

    def of(self, rows: Array) -> Any:
        return self.X[rows] if scipy.sparse.issparse(self.X) else self.X.take(rows, axis=0)

    def problem(self, X: Any, rows: Any) -> slbfgs.LinearModel:
        return slbfgs.LinearModel(
            X,
            self.y[rows],
            loss=self.loss,
            fit_intercept=self.fit_intercept,
            sample_weight=self.weight[rows],
            offset=None if self.offset is None else self.offset[rows],
        )

    def mean_loss(self, margins: Array, rows: Array) -> float:
        if not np.isfinite(margins).all():
            return np.inf
        problem = slbfgs.LinearModel._with_classes(
            self.classes,
            np.zeros((len(rows), 1)),
            self.y[rows],
            loss=self.loss,
            fit_intercept=False,
            sample_weight=self.weight[rows],
            offset=margins,
        )
        return problem.value(np.zeros(problem.n_params))


def _folds(rows: _Rows, n_folds: int, rng: np.random.Generator) -> Array:
    """Each row's, with classes spread evenly. -1 for a class's only row, which all folds need."""
    order = rng.permutation(np.flatnonzero(rows.weight))
    if rows.classes is not None:
        _, labels, counts = np.unique(rows.y[order], return_inverse=True, return_counts=True)
        by_class = np.argsort(labels, kind="stable")
        order = order[by_class][counts[labels[by_class]] > 1]
    if len(order) < n_folds:
        raise ValueError(f"--cv {n_folds} needs that many rows to hold out, but has {len(order)}")
    folds = np.full(len(rows.y), -1)
    folds[order] = np.arange(len(order)) % n_folds
    return folds


def _losses(
    rows: _Rows, folds: Array, fold: int, penalties: list[dict[str, float]], limits: dict[str, Any]
) -> Iterator[tuple[float, bool]]:
    train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
    problem, held_out = rows.problem(rows.of(train), train), rows.of(test)
    offset = None if rows.offset is None else rows.offset[test]
    pairs = [(each["l2"], each["l1"]) for each in penalties]
    checked = Limits.check(**{name: value for name, value in limits.items() if name != "rng"})
    for result in follow_path(problem, pairs, limits["rng"], checked):
        margins = linear_margins(None, *problem.unpack(result.x), held_out, offset)
        yield rows.mean_loss(margins, test), result.success


def _has_risen(losses: Array) -> bool:
    last = losses[-_PATIENCE - 1 :]
    return len(last) > _PATIENCE and bool((np.diff(last) > 0).all())


def _grid(top: float, bottom: float) -> list[float]:
    first, last = (round(_A_DECADE * np.log10(np.clip(x, 1e-300, 1e300))) for x in (bottom, top))
    return [float(f"{10 ** (k / _A_DECADE):.1g}") for k in range(first, last + 1)]


def _column_sizes(problem: slbfgs.LinearModel) -> tuple[float, float]:
    """The largest column's spread, and a tenth of the smallest column's largest value."""
    stats = problem._data.stats
    variances = stats.square - stats.mean**2
    if not (variances > 0).any():
        return 1.0, 1.0
    return float(np.sqrt(variances.max())), float(stats.peak[variances > 0].min()) / 10


def _l2_grid(problem: slbfgs.LinearModel) -> tuple[list[float], float]:
    """Also the penalty below which even the column in the smallest units is felt. Until then, a
    rise in the loss may be followed by a fall."""
    large, small = (size**2 * problem._data.stats.null.curvature for size in _column_sizes(problem))
    return _grid(100 * large, small / problem.n_samples), small / 10


def _l1_grid(
    problem: slbfgs.LinearModel, rows: _Rows, limits: dict[str, Any]
) -> tuple[list[float], float]:
    """Likewise, from where the first coefficient leaves zero."""
    null = slbfgs.minimize(rows.problem(np.zeros((len(rows.y), 1)), slice(None)), **limits).x
    n_coef = problem._data.n_columns * problem._data.outputs
    x = np.append(np.zeros(n_coef), null[problem._data.outputs :])
    top, (large, small) = abs(problem.gradient(x)[:n_coef]).max(), _column_sizes(problem)
    felt = top * min(small / large, 1) / 10
    return _grid(2 * top, felt / 100), felt
