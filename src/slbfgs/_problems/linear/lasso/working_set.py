"""A round of an L1 fit: choose the few columns that matter, fit them, and check the others."""

from collections.abc import Callable

import numpy as np

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.term import Pass
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import PassRequest
from slbfgs._problems.linear.lasso.choice import choose
from slbfgs._problems.linear.lasso.columns import DenseWorkingColumns, SparseWorkingColumns
from slbfgs._problems.linear.lasso.models import LARGEST_GRAM, ModelSolver
from slbfgs._problems.linear.lasso.newton import Overshoots, ProximalNewton
from slbfgs._problems.linear.lasso.screening import Screen
from slbfgs._support.csr import whole_of
from slbfgs._support.types import Array


class WorkingSet:
    """It lasts along a path, and with it the columns, their Gram matrix and its factor."""

    def __init__(self, term: InMemoryTerm, stats: ColumnStats | None, tall: bool):
        """With `stats`, for a path, passes are screened. If X is `tall`, batches can take over."""
        X = whole_of(term.table.X)
        self._dense, self._n_columns = isinstance(X, np.ndarray), X.shape[1]
        self._columns = (DenseWorkingColumns if self._dense else SparseWorkingColumns)(term)
        weight, self._tall = term.table.weight, tall
        self._screen = None if stats is None else Screen(self._columns, stats, weight, term.n_rows)
        self._solver, self._overshoots = ModelSolver(self._columns, term.sketch), Overshoots()

    def round(
        self,
        term: InMemoryTerm,
        limits: Constraints,
        start: Pass,
        guess: Callable[[], Array] | None,
        gap: float,
        damping: float,
        budget: Budget,
    ) -> Pass | Array | None:
        """As `HasWorkingSet.fit_working_set`: a screened pass if few columns are in doubt, and
        otherwise the point alone."""
        # Columns that turn out idle cost sweeps little. Heeding that gains 1.3x on jester's ids.
        eager_from = np.inf if self._solver.exact else 0.95 * len(self._columns.held)
        # Once sweeps fail, exact steps must be possible. Counts of character n-grams need that.
        most = LARGEST_GRAM if self._solver.failures else np.inf
        wanted, likely, complete = choose(
            start, self._n_columns, limits, eager_from=eager_from, most=most
        )
        too_many = self._dense and len(wanted) > LARGEST_GRAM
        # Sweeps creep along the valleys of nested categories. Giving up gains 3x on flights' ids.
        creeps = self._tall and self._solver.failures and len(wanted) > LARGEST_GRAM
        if not len(wanted) or too_many or creeps:
            return None
        if self._screen and not start.request.screened:
            self._screen.remember(start)
        self._columns.hold(wanted, likely, most)
        newton = ProximalNewton(
            self._columns, self._solver, self._overshoots, term, limits, damping
        )
        point = first = newton.point_of(start)
        if guess is not None:
            point = newton.towards(point, guess)
        point = newton.descend(point, gap, complete, budget)
        if point is first or not budget.has_room(term.n_rows * (2 if self._screen else 1)):
            return None
        x = np.zeros(self._n_columns + term.spec.intercept)
        x[self._columns.held], x[self._n_columns :] = point.coef, point.intercept
        if self._screen is None:
            return x
        gradient, rows = newton.gradient(point), point.rows
        sums = self._screen.sums(rows.slope, gradient, term.spec.intercept, limits.l1)
        budget.spend(self._columns.rows_read())
        if sums is None:
            return x
        request = PassRequest(damping, screened=True)
        return Pass(x, request, point.loss, sums, term.sketch(rows.curvature), rows)
