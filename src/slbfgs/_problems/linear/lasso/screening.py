"""Passes that read only the columns which may leave zero.

Along a path, the rows' slopes stay close to a combination of their last few values, whose products
with X are known. Cauchy and Schwarz bound what the remainder adds to a column's gradient. On the
wide paths of bench/lasso_paths.py that spares over half of the passes.
"""

import numpy as np
from scipy.linalg import lapack

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.term import Pass
from slbfgs._kernels.quadratic.penalty import in_doubt
from slbfgs._problems.linear.lasso.columns import Columns
from slbfgs._support.checks import all_finite
from slbfgs._support.types import Array

_REMEMBERED = 3  # passes; more of them screen hardly any more
_ROUNDING = 1e-12  # of a gradient, beside its terms


class Screen:
    def __init__(self, columns: Columns, stats: ColumnStats, weight: Array | float, n_rows: int):
        self._columns, self._peak = columns, stats.peak
        self._norms, self._scale = np.sqrt(stats.square), np.asarray(weight) ** -0.5
        # Of the last real passes, each in turn
        self._slopes = np.zeros((_REMEMBERED, n_rows))
        self._gradients = np.zeros((_REMEMBERED, len(self._norms)))
        self._products, self._count = np.zeros((_REMEMBERED, _REMEMBERED)), 0

    def remember(self, real: Pass) -> None:
        turn, self._count = self._count % _REMEMBERED, self._count + 1
        self._slopes[turn] = real.rows.slope * self._scale
        self._gradients[turn] = real.sums[: len(self._norms)]
        self._products[turn] = self._products[:, turn] = self._slopes @ self._slopes[turn]

    def sums(self, slope: Array, gradient: Array, intercept: bool, l1: Array) -> Array | None:
        """A pass's, given the held columns' `gradient`; None if too many others are in doubt.

        They are exact, save where they are proven too small to move a zero.
        """
        columns, width, rest = self._columns, len(self._norms), slope * self._scale
        overlaps = self._slopes @ rest
        if not (self._count and all_finite(self._products) and all_finite(overlaps)):
            return None
        shares = lapack.dgelss(self._products, overlaps, cond=1e-14)[1]
        rest -= shares @ self._slopes
        size = (rest @ rest) ** 0.5 + _ROUNDING * (abs(shares) @ self._products.diagonal() ** 0.5)
        sums = np.empty(width + intercept)
        np.dot(shares, self._gradients, out=sums[:width])
        # The proof tilts the plane by the intercept's slope, which moves every gradient.
        sums[width:] = tilt = slope.sum() if intercept else 0.0
        doubtful = in_doubt(sums, size, self._norms, abs(tilt), self._peak, l1, columns.is_held)
        if len(doubtful):
            if (exact := columns.gradient_of(doubtful, slope)) is None:
                return None
            sums[doubtful] = exact
        sums[columns.held] = gradient
        return sums
