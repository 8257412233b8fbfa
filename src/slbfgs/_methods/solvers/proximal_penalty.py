"""The penalty that dual sweeps work under.

Frequent columns make rows alike, which slows the sweeps. So they get a proximal penalty,
whose centre follows the coefficients from sweep to sweep, and which vanishes at the optimum. The
intercept, which has no penalty of its own, always gets one. The penalty, with turns by
leverage, gains 1.9x on imdb-counts.
"""

import numpy as np

from slbfgs._interface.abilities import HEAVY_LEVERAGE, DualForm
from slbfgs._interface.objective import Anchor
from slbfgs._kernels.dual.grouped import recentre
from slbfgs._support.csr import take_rows
from slbfgs._support.linalg import reciprocal
from slbfgs._support.types import Array, Matrix

# The penalty is at most this share of a column's curvature. It outweighs l2 only on so many columns
# for each effective row, since directions that no row sees converge slowly under it.
_STRENGTH, _COLUMNS_A_ROW = 0.05, 0.4
_MOMENTUM, _LAGGING_MOMENTUM = 0.25, 0.5  # of its centre
_SAMPLE = 128  # rows that show how alike all are


def _is_needed(form: DualForm) -> bool:
    """Whether the rows are very heavy, or heavy and could be shortened by a tenth."""
    if form.outputs > 1:  # no one strength suits all of the classes
        return False
    if not HEAVY_LEVERAGE < form.leverage <= 4 * HEAVY_LEVERAGE:
        return form.leverage > HEAVY_LEVERAGE
    square = form.column_squares
    shortened = square / (1 + _STRENGTH * form.null_curvature / form.l2 * square)
    return shortened.sum() < 0.9 * square.sum()


def _likeness(X: Matrix, reach: Array) -> tuple[Array, float]:
    """On a sample of rows: their squared norms under `reach`, and the mean cosine between them."""
    sample = take_rows(X, np.arange(0, X.shape[0], max(1, X.shape[0] // _SAMPLE)))
    count = sample.shape[0]
    owner = np.repeat(np.arange(count), np.diff(sample.indptr))
    values = sample.data * np.sqrt(reach[sample.indices])
    norms = np.bincount(owner, values * values, count)
    total = np.bincount(sample.indices, values * reciprocal(np.sqrt(norms))[owner])
    return norms, max(float(total @ total) - np.count_nonzero(norms), 0) / max(count**2 - count, 1)


def _rows_behind_an_intercept(form: DualForm) -> int:
    """Of a softmax, those of its rarest class."""
    return form.n_rows if form.outputs == 1 else int(np.bincount(form.target.astype(int)).min())


class ProximalPenalty:
    """l2 and the proximal penalty, and the coefficients that they give for the dual slopes."""

    def __init__(self, form: DualForm, start: Array):
        X, l2, active = form.X, form.l2, _is_needed(form)
        self._square, self.l2, self.active = form.column_squares, l2, active
        n_rows, n_columns = X.shape
        self.intercept = len(start) > n_columns * form.outputs
        # Coefficients and reaches, as the kernels of one output read them
        self.columns = np.empty((n_columns + 1, 2), order="C" if active else "F")
        self.columns[:, 0], self.columns[:, 1] = 0, 1 / l2
        self.columns[-1, 1] = 0
        self._intercept_centre = start[-form.outputs :] * self.intercept
        self.lagging = False  # the proximal penalty is a large part of what is left to do
        self._level = 0.0  # its strength, over a column's mean square
        self.norm = self._plain_norm = float(self._square.sum()) / l2  # a row's mean reach
        if active:
            self._ranked = np.sort(self._square[self._square > 0])[::-1]
            self._strength, self._centre, self._previous = np.zeros((3, n_columns))
            self.adapt(form.null_curvature, n_rows)
        reaches, self.cosine = _likeness(X, self.columns[:-1, 1])
        if self.intercept:
            # It moves as a column would that had this share of the light rows' reach.
            share = min(max(40 / _rows_behind_an_intercept(form), 0.005), 0.04)
            self.columns[-1, 1] = share / np.mean(1 / (reaches + n_rows / form.null_curvature))
            self.cosine += share

    def use_table(self, coef: Array) -> None:
        """The kernel's zeros: a line for each column and the intercept, and a column an output."""
        self._coef, coef[-1] = coef, self._intercept_centre

    def begin_at(self, anchor: Anchor) -> bool:
        """Take the coefficients that its slopes give, unless slopes of zero are better."""
        x, gradient = (
            each.reshape(-1, self._coef.shape[1]) for each in (anchor.x, anchor.gradient)
        )
        step = self.columns[: len(x), 1:] * gradient
        if not np.vdot(step, gradient) / 2 < anchor.value:
            return False
        np.subtract(x, step, out=self._coef[: len(x)])
        if self.active:
            self._centre[:] = self._previous[:] = x[: len(self._centre), 0]
        return True

    def adapt(self, curvature: float, effective_rows: float) -> bool:
        """Suit its strength to the rows' total curvature. False if it already does, roughly."""
        rank = min(int(_COLUMNS_A_ROW * effective_rows), len(self._ranked) - 1)
        level = min(_STRENGTH * curvature, self.l2 / self._ranked[rank])
        if 0.75 * self._level <= level <= self._level / 0.75:
            return False
        strength, (coef, reach) = level * self._square, self.columns[:-1].T
        coef[:] = (coef / reach + (strength - self._strength) * self._centre) / (self.l2 + strength)
        reach[:] = 1 / (self.l2 + strength)
        self._level, self._strength, self.norm = level, strength, float(self._square @ reach)
        return True

    def recentre(self) -> tuple[float, float]:
        """After a sweep. Returns l2's value, and what the proximal term adds to the duality gap."""
        intercept = self._coef[-1].copy()
        self._coef[-1] += intercept - self._intercept_centre
        self._intercept_centre = intercept
        if self.active:
            momentum = _LAGGING_MOMENTUM if self.lagging else _MOMENTUM
            norm, force = recentre(
                self.columns, self._strength, self._centre, self._previous, momentum
            )
        else:
            norm, force = float(np.einsum("jk,jk->", self._coef[:-1], self._coef[:-1])), 0.0
        return self.l2 * norm / 2, force / (2 * self.l2)

    def plain_gap(self, gap: float) -> float:
        """The duality gap under l2 alone, as the tangent at this point would give it."""
        return gap * self._plain_norm / self.norm

    def point(self) -> Array:
        """Where the last sweep ended."""
        table = self._coef.copy()
        table[-1] = self._intercept_centre
        if self.active:
            table[:-1, 0] = self._previous
        return table[: len(table) - 1 + self.intercept].reshape(-1)
