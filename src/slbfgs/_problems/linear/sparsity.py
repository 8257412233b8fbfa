"""Which columns share rows, and so how a sparse Hessian can be factorised."""

from collections.abc import Callable
from functools import partial

import numpy as np

from slbfgs._data.dataset import ColumnStats
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.matrix import kernel_rows
from slbfgs._kernels.elimination.ordering import Elimination
from slbfgs._kernels.elimination.rare_gram import rare_gram, rows_by_column
from slbfgs._support.records import record
from slbfgs._support.types import Array, Lines

# Frequent columns are not eliminated, and their products are summed by rows. They are all in over
# the second share of the rows; and down to the first, as many as a dense factor hardly notices.
_LEAST_SHARE, _SURE_SHARE, _SMALL_CORE = 1 / 1000, 1 / 32, 128
_MOST_ENTRIES = 3000**2  # of the Hessian's rare rows, and of the factor's


def rare_share(stats: ColumnStats) -> float:
    """Up to which a column counts as rare."""
    beyond_core = float(stats.rising_shares[max(len(stats.shares) - _SMALL_CORE, 0)])
    return min(max(beyond_core, _LEAST_SHARE), _SURE_SHARE)


@record
class Sparsity:
    """Of [X, 1] with an intercept, and otherwise of X. It lasts along a path."""

    frequent: Array
    rare: Array
    rare_entries: int  # of X
    elimination: Elimination
    by_weight: Array  # the entries of the Gram matrix in the rare columns' rows
    by_factors: Callable[[Array], tuple[Lines, Array] | None]  # the same, with other weights

    @classmethod
    def of(cls, term: InMemoryTerm, stats: ColumnStats) -> "Sparsity | None":
        """None if the Hessian has too many entries."""
        X, ones = kernel_rows(term.table.stored, term.shift), term.spec.intercept
        shares, wanted = stats.shares, stats.shares <= rare_share(stats)
        by_column = rows_by_column(X, wanted.view(np.uint8), int(shares @ wanted * X.n_rows))
        counts, is_rare = np.diff(by_column[0]), np.zeros(X.n_columns + ones, bool)
        is_rare[: X.n_columns] = wanted & (counts <= 2 * _SURE_SHARE * X.n_rows)
        rare = np.flatnonzero(is_rare)
        gram = partial(
            rare_gram, X, by_column, rare, ones=ones, most=_MOST_ENTRIES, n_threads=term.n_threads
        )
        if (found := gram(np.full(X.n_rows, term.table.weight))) is None:
            return None
        elimination = Elimination(found[0], is_rare.view(np.uint8), _MOST_ENTRIES)
        frequent = np.flatnonzero(~is_rare)
        return cls(frequent, rare, int(counts[rare].sum()), elimination, found[1], gram)

    def rare_rows(self, factors: Array) -> Array:
        found = self.by_factors(factors)
        assert found is not None
        return found[1]
