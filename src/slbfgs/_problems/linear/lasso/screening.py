"""Passes that read only the columns which may leave zero.

Along a path, the rows' slopes stay close to a combination of their last few values, whose products
with X are known. Cauchy and Schwarz bound what the remainder adds to a column's gradient. On the
paths of bench/lasso_paths.py that spares half to four fifths of the passes.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.term import Pass
from slbfgs._problems.linear.lasso.columns import Columns
from slbfgs._support.types import Array

_REMEMBERED = 3  # passes; more of them screen hardly any more
_ROUNDING = 1e-12  # of a gradient, beside its terms


class Screen:
    def __init__(self, columns: Columns, stats: ColumnStats, weight: Array | float):
        self._columns, self._peak = columns, stats.peak
        self._norms, self._scale = np.sqrt(stats.square), np.asarray(weight) ** -0.5
        self._known: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED)
        self._pass: Pass | None = None
        self._last: Array | None = None

    def remember(self, real: Pass) -> None:
        if real.x is self._last:  # a fit begins with the pass that ended the one before
            return
        self._last = real.x
        self._known.append((real.rows.slope * self._scale, real.sums[: len(self._norms)]))
        self._slopes, self._gradients = map(np.array, zip(*self._known, strict=True))
        self._products, self._pass = self._slopes @ self._slopes.T, None

    def estimate(self, found: Pass) -> None:
        """From a pass on the held columns alone, whose sums are theirs and the intercept's."""
        held, slope = self._columns.held, found.rows.slope * self._scale
        if not self._known or not np.isfinite(self._products.sum() + slope @ slope):
            return
        shares = np.linalg.lstsq(self._products, self._slopes @ slope, rcond=1e-14)[0]
        slope -= shares @ self._slopes
        rest = np.linalg.norm(slope) + _ROUNDING * abs(shares) @ self._products.diagonal() ** 0.5
        sums = np.append(shares @ self._gradients, found.sums[len(held) :])
        # The largest that a gradient may be, in the plane that the proof tilts by the intercept's.
        self._reach = abs(sums[: len(self._norms)])
        self._reach += rest * self._norms
        if len(sums) > len(self._norms):
            self._reach += abs(sums[-1]) * self._peak
        sums[held], self._reach[held] = found.sums[: len(held)], 0.0
        self._pass = replace(found, sums=sums)

    def pass_at(self, x: Array, l1: Array) -> Pass | None:
        """Its gradient is exact, save where it is proven too small to move a zero."""
        if self._pass is None or self._pass.x is not x:
            return None
        doubtful = np.flatnonzero(~(self._reach <= l1[: len(self._reach)]))
        exact = self._columns.gradient_of(doubtful, self._pass.rows.slope)
        if exact is None:
            return None
        self._pass.sums[doubtful], self._reach[doubtful] = exact, 0.0
        return self._pass
