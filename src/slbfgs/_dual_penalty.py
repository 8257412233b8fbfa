"""The penalty that dual sweeps work under.

Frequent columns make rows alike, which slows the sweeps. So they get an added penalty, the pull,
whose centre follows the coefficients from sweep to sweep, and which vanishes at the optimum. The
intercept, which has no penalty of its own, always gets one.
"""

import numpy as np

from . import _storage
from ._data import Survey
from ._dual_kernel import recentre
from ._models import reciprocal
from ._storage import Csr
from ._typing import Array

# The pull is at most this share of a column's curvature. It outweighs l2 only on so many columns
# for each effective row, since directions that no row sees converge slowly under it.
_PULL, _PULLED = 0.05, 0.4
_MOMENTUM, _LAGGING_MOMENTUM = 0.25, 0.5  # of its centre
_SAMPLE = 128  # rows that show how alike all are


def pull_matters(survey: Survey, l2: float) -> bool:
    """Whether it could shorten the rows by a tenth."""
    square = survey.square
    return (square / (1 + _PULL * survey.null.curvature / l2 * square)).sum() < 0.9 * square.sum()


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


class DualPenalty:
    """l2 and the pull, and the coefficients that they give for the rows' dual slopes."""

    def __init__(self, X: Csr, survey: Survey, l2: float, start: Array, heavy: bool):
        self.survey, self.l2, self.heavy = survey, l2, heavy
        n_rows, n_columns = X.shape
        self.intercept = len(start) > n_columns
        # Coefficients and reaches, as the kernels read them
        self.columns = np.empty((n_columns + 1, 2), order="C" if heavy else "F")
        self.columns[:, 0], self.columns[:, 1] = 0, 1 / l2
        self.columns[-1] = start[-1], 0
        self._intercept_centre = start[-1]
        self.lagging = False  # the pull is a large part of what is left to do
        self._level = 0.0  # the pull, over a column's mean square
        self.norm = self._plain_norm = float(survey.square.sum()) / l2  # a row's mean reach
        if heavy:
            self._ranked = np.sort(survey.square[survey.square > 0])[::-1]
            self._pull, self._centre, self._previous = np.zeros((3, n_columns))
            self.adapt(survey.null.curvature, n_rows)
        reaches, self.cosine = _likeness(X, self.columns[:-1, 1])
        if self.intercept:
            # It moves as a column would that had this share of the light rows' reach.
            share = min(max(40 / n_rows, 0.005), 0.04)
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
            momentum = _LAGGING_MOMENTUM if self.lagging else _MOMENTUM
            norm, force = recentre(self.columns, self._pull, self._centre, self._previous, momentum)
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
