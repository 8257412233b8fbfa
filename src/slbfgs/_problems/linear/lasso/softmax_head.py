"""Exact steps on a softmax's most frequent coefficients, between sweeps of them all.

Sweeps creep along collinear columns, and nearly all of those are frequent. These steps gain 2.5x
on tables with ids, most of which would otherwise run out of passes.
"""

import itertools
from collections.abc import Callable

import numpy as np

from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.term import Pass
from slbfgs._interface.constraints import Constraints
from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.quadratic.class_descent import ClassDescent
from slbfgs._problems.linear.costs import EPOCH
from slbfgs._problems.linear.lasso.models import LARGEST_GRAM
from slbfgs._support.types import Array

# Of the diagonal. It outweighs what the sweeps' model adds where all classes move alike, or the
# steps would wander along those directions.
_SHIFT = 1e-9


def affordable_head(sizes: Array, classes: int, n_rows: int, one_pass: int, funds: float) -> Array:
    """The places of the parameters with the largest `sizes` whose Hessian and factor cost no more
    than `funds`, or none. All are in entries of a sweep."""
    pairs = classes * (classes - 1) / 2
    reading = pairs * (2 * one_pass + 10 * n_rows + EPOCH / 10)
    if funds < reading:
        return np.zeros(0, np.intp)
    order = (-sizes).argsort(kind="stable")[:LARGEST_GRAM]
    # Of a pair of classes, which share about half of their columns
    entries = np.minimum(sizes[order].cumsum() * 1.5 / classes, one_pass)
    counts = np.arange(1.0, len(order) + 1)
    prices = pairs * entries**2 / n_rows / 4 + 10 * counts**2 + counts**3 / 20
    count = int(prices.searchsorted(funds - reading))
    repays_reading = count == len(order) or funds >= 2 * reading
    return np.sort(order[: count * repays_reading])


class Head:
    """Of a descent's point: the places that are `affordable`, with the loss's `hessian` on them."""

    def __init__(
        self,
        descent: ClassDescent,
        limits: Constraints,
        affordable: Callable[[], Array],
        hessian: Callable[[Array], Array],
    ):
        self._descent, self._limits = descent, limits
        self._affordable, self._hessian = affordable, hessian
        self._places = np.zeros(0, np.intp)

    def best(self) -> Array | None:
        """The model's minimum with all other parameters where they are, if there is a head yet."""
        descent = self._descent
        if len(places := self._affordable()) > 2 * len(self._places):
            hessian = self._hessian(places)
            diagonal = hessian.diagonal() + descent.added_curvatures[places]
            np.fill_diagonal(hessian, (1 + _SHIFT) * diagonal)
            self._places, self._solver = places, ActiveSetSolver(hessian)
        if not len(places := self._places):
            return None
        point, limits, slopes = descent.point, self._limits.of(places), descent.slopes()[places]
        point[places] = limits.minimise_quadratic(point[places], slopes, self._solver)[0]
        return point


def hessian_on(term: InMemoryTerm, at: Pass, parameters: Array) -> Array:
    """Of the loss term, from a Gram matrix for each pair of classes."""
    classes, width = term.spec.outputs, term.table.X.shape[1]
    columns, owners = np.divmod(parameters, classes)
    hessian = np.zeros((len(parameters), len(parameters)))
    pairs = itertools.combinations(range(classes), 2)
    for (one, other), factors in zip(pairs, at.rows.odds.between_pairs(None, 1.0), strict=True):
        places = np.flatnonzero((owners == one) | (owners == other))
        used = np.union1d(columns[places], [0])  # the kernels need a column
        slots = used.searchsorted(columns[places])  # the intercept's is the last
        gram = term.gram_of_some(factors, used[used < width])
        signs = np.where(owners[places] == one, 1.0, -1.0)
        hessian[np.ix_(places, places)] += gram[np.ix_(slots, slots)] * signs * signs[:, None]
    return hessian
