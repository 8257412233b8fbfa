"""Passes that read only the columns which may leave zero.

Along a path, the rows' slopes stay close to a combination of their last few values, whose products
with X are known. Cauchy and Schwarz bound what the remainder adds to a column's gradient. On the
paths of bench/lasso_paths.py that spares half to four fifths of the passes.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.term import Pass
from slbfgs._kernels.quadratic.penalty import in_doubt
from slbfgs._problems.linear.lasso.columns import Columns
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
        self._pass: Pass | None = None
        self._last: Array | None = None

    def remember(self, real: Pass) -> None:
        if real.x is self._last:  # a fit begins with the pass that ended the one before
            return
        turn, self._count = self._count % _REMEMBERED, self._count + 1
        self._slopes[turn] = real.rows.slope * self._scale
        self._gradients[turn] = real.sums[: len(self._norms)]
        self._products[turn] = self._products[:, turn] = self._slopes @ self._slopes[turn]
        self._last, self._pass = real.x, None

    def estimate(self, found: Pass) -> None:
        """From a pass on the held columns alone, whose sums are theirs and the intercept's."""
        held, slope, width = self._columns.held, found.rows.slope * self._scale, len(self._norms)
        overlaps = self._slopes @ slope
        if not (self._count and math.isfinite(self._products.sum() + overlaps.sum())):
            return
        shares = lapack.dgelss(self._products, overlaps, cond=1e-14)[1]
        slope -= shares @ self._slopes
        rest = (slope @ slope) ** 0.5 + _ROUNDING * abs(shares) @ self._products.diagonal() ** 0.5
        sums = np.empty(len(found.x))
        np.dot(shares, self._gradients, out=sums[:width])
        sums[held], sums[width:] = found.sums[: len(held)], found.sums[len(held) :]
        # How far a gradient may be from that, in the plane that the proof tilts by the intercept's
        self._doubt = rest * self._norms
        if len(sums) > width:
            self._doubt += abs(sums[-1]) * self._peak
        self._doubt[held] = 0.0
        self._pass = replace(found, sums=sums)

    def pass_at(self, x: Array, l1: Array) -> Pass | None:
        """Its gradient is exact, save where it is proven too small to move a zero."""
        if self._pass is None or self._pass.x is not x:
            return None
        doubtful = in_doubt(self._pass.sums, self._doubt, l1)
        if len(doubtful):
            exact = self._columns.gradient_of(doubtful, self._pass.rows.slope)
            if exact is None:
                return None
            self._pass.sums[doubtful], self._doubt[doubtful] = exact, 0.0
        return self._pass
