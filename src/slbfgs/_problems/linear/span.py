"""The best point in the span of a path's last solutions, found from their margins alone.

Its gap is as a rule several times smaller than that of a polynomial through them. That gains
1.6x on a path of insteval-weak.
"""

import math
from dataclasses import replace

import numpy as np

from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.table import Table
from slbfgs._data.term import Pass
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._support.types import Array

_WAYS = 7  # with the intercept, one vector of the kernels
_MOST_STEPS = 6
# Of the first decrement. A Newton step from there leaves less than the span itself does.
_NEAR = 1e-2


class Span:
    """The way from zero to the newest solution, and those from each solution to the next.

    What these add to the margins are the columns of a narrow linear model, which is quick to fit.
    """

    _x: Array  # the newest
    _margins: Array

    def __init__(self, n_rows: int, n_params: int):
        self._ways = np.zeros((_WAYS + 1, n_params))
        self._ways[-1, -1] = 1
        self._moves = np.zeros((n_rows, _WAYS), np.float32)
        self._count = 0

    def add(self, found: Pass, offset: Array | None) -> None:
        x, margins = found.x, found.rows.margin
        if self._count:
            self._put(1 + self._count % (_WAYS - 1), x - self._x, margins - self._margins)
        self._put(0, x, margins if offset is None else margins - offset)
        self._x, self._margins, self._count = x, margins, self._count + 1

    def _put(self, place: int, way: Array, move: Array) -> None:
        scale = 1 / (math.sqrt(move @ move) or 1.0)  # into the range of float32
        np.multiply(way, scale, out=self._ways[place])
        np.multiply(move, scale, out=self._moves[:, place])

    def least(self, term: InMemoryTerm) -> Array:
        """By Newton's method from the newest solution, under this term's l2."""
        ways = self._ways[: _WAYS + term.spec.intercept]
        shrunk = ways * term.spec.l2
        slope, stiffness = shrunk @ self._x, shrunk @ ways.T  # of the penalty
        best = shares = np.zeros(len(ways))
        table = Table(self._moves, term.table.target, term.table.weight, self._margins)
        narrow = InMemoryTerm(table, None, replace(term.spec, l2=shares), term.n_threads)
        least, first = np.inf, 0.0
        for _ in range(_MOST_STEPS):
            at, pull = narrow.full_pass(shares, PassRequest()), slope + stiffness @ shares
            if not (value := at.value + float(shares @ (slope + pull)) / 2) < least:
                shares = (best + shares) / 2
                continue
            hessian = narrow.grams(at, None, 0)[0, : len(ways), : len(ways)] + stiffness
            factor = inverse_factor(hessian)[0]
            scaled = factor @ (at.sums + pull)
            best, least, shares = shares, value, shares - scaled @ factor
            first = first or float(scaled @ scaled)
            if term.spec.loss._quadratic or scaled @ scaled <= _NEAR * first:
                return self._x + shares @ ways
        return self._x + best @ ways
