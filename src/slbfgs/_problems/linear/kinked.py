"""A linear model whose loss is two lines that meet: its smoothed forms, and its duality gap.

A row's loss is the largest of u (z - y) over a range of slopes u, the row's multiplier.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsmr

from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.matrix import plain
from slbfgs._data.table import Table
from slbfgs._interface.abilities import DualForm, HasKink, KinkedForm
from slbfgs._interface.objective import Anchor, Objective, PassRequest
from slbfgs._interface.preconditioner import DenseHessian
from slbfgs._problems.linear.duality_gap import Plane, duality_gap
from slbfgs._problems.linear.objective import LinearObjective
from slbfgs._problems.linear.row_factors import RowFactors
from slbfgs._problems.linear.sparse_hessian import SparseHessian
from slbfgs._support.csr import Csr, take_rows
from slbfgs._support.linalg import reciprocal
from slbfgs._support.types import Array, Product

# A sum over the rows that is this small beside its terms is zero, up to rounding.
_LEVEL = 1e-14
# Rows that are fitted one by one, for each on the parabola and for each parameter. Fitting only
# those gains 2x on covtype.
_NEAR_A_CURVED, _NEAR_A_COLUMN = 3, 5
_FIRST_WIDTH = 0.3  # of a typical residual
# Multiply-adds of a least-squares solve: that cost nothing much, and that beat an iterative one
_CHEAP_SOLVE, _DIRECT_SOLVE = 1e7, 1e9


class _Residuals(NamedTuple):
    each: Array
    loss: float


class KinkedObjective(LinearObjective, HasKink):
    term: InMemoryTerm

    @cached_property
    def _table(self) -> Table:
        return self.term.table

    @cached_property
    def slope_range(self) -> tuple[Any, Any]:
        return self.spec.loss._slope_range(self._table.target)

    def first_width(self) -> float:
        return _FIRST_WIDTH / self.stats.null.curvature

    def first_multipliers(self) -> Array:
        return np.full(self.n_rows, sum(self.slope_range) / 2 * self.data.loss._classifies)

    def at_point(self, x: Array) -> Anchor:
        self.budget.spend(self.n_rows // 2)
        residual = self.term.margins(x)
        residual -= self._table.target
        low, high = self.slope_range
        loss = self._mean(residual * np.where(residual > 0, high, low))
        value = loss + float(self.l2 * x @ x) / 2
        value += self.constraints.penalty(x) if self.constraints else 0.0
        return Anchor(x, value, np.zeros(self.n_params), PassRequest(), _Residuals(residual, loss))

    def with_slopes(self, anchor: Anchor, multipliers: Array) -> Anchor:
        self.budget.spend(self.n_rows // 2)
        sums = self.term.column_sums(self._table.weight * multipliers)
        return replace(anchor, gradient=sums + self.l2 * anchor.x)

    def next_multipliers(self, anchor: Anchor, old: Array, width: float) -> Array:
        new = anchor.detail.each / width
        new += old
        return np.clip(new, *self.slope_range, out=new)

    def mean_square(self, values: Array) -> float:
        return self._mean(values * values)

    def _mean(self, values: Array) -> float:
        weight = self._table.weight
        return weight * float(values.sum()) if isinstance(weight, float) else float(weight @ values)

    def near_rows(self, anchor: Anchor, multipliers: Array, width: float) -> Array | None:
        """By their distance from the parabola, over how far a step may move their margins."""
        if self.strategy.factorisation is SparseHessian and self.strategy.factorise_after == 0:
            return None  # it needs the rows as they are
        (low, high), pull = self.slope_range, anchor.detail.each + width * multipliers
        distance = np.maximum(width * low - pull, pull - width * high)
        count = _NEAR_A_CURVED * np.count_nonzero(distance <= 0) + _NEAR_A_COLUMN * self.n_params
        if count > self.n_rows / 4:
            return None
        distance /= self._reaches
        return distance <= np.partition(distance, count)[count]

    @cached_property
    def _reaches(self) -> Array:
        return np.sqrt(1 + self.term.norms())

    def smoothed(
        self, multipliers: Array, width: float, near: Array | None, far: Array
    ) -> Objective:
        table = self._table
        if near is not None:
            rows = np.flatnonzero(near)
            table, multipliers = table.take(rows, 1.0), multipliers[rows]
        offset = width * multipliers
        table = replace(table, offset=offset if table.offset is None else offset + table.offset)
        if near is not None:
            table = Table.stack(
                [replace(table, X=plain(table.X)), *self._mean_rows(~near, far, width)]
            )
        spec = replace(self.spec, width=width)
        return self.on_term(
            InMemoryTerm(table, self.term.shift, spec, self.n_threads), table.n_rows
        )

    def _mean_rows(self, chosen: Array, slopes: Array, width: float) -> Iterator[Table]:
        """While rows stay on one line, their mean has the same loss as they have together.

        Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise", 1997.
        """
        table, shift = self._table, self.term.shift
        for sign in (-1, 1):
            weight = (chosen & (sign * slopes > 0)) * table.weight
            if not (total := float(weight.sum())):
                continue
            self.budget.spend(self.n_rows // 2)
            row: Any = self.term.column_sums(weight)[None, : self.n_coef] / total
            row += 0.0 if shift is None else shift
            member = np.argmax(weight)
            target = table.target[member]
            offset = width * slopes[member] + target - weight @ table.target / total
            offset += 0.0 if table.offset is None else weight @ table.offset / total
            if not self.data.dense:
                row = Csr(row[0], np.arange(self.n_coef), np.array([0, self.n_coef]), row.shape)
            yield Table(row, np.array([target]), total, np.array([offset]))

    def slack(self, anchor: Anchor, multipliers: Array) -> float:
        return anchor.detail.loss - self._mean(multipliers * anchor.detail.each)

    def gap_at(self, anchor: Anchor, multipliers: Array, limit: float | None) -> float:
        x, slack = anchor.x, self.slack(anchor, multipliers)
        inside = (self.slope_range[0] < multipliers) & (multipliers < self.slope_range[1])
        if limit is None:
            gap = self._plane_gap(anchor, anchor.gradient, slack)
        else:
            gap = self._levelled_gap(anchor, multipliers, np.flatnonzero(inside), slack, limit)
        terms = float(self._sizes @ abs(x)) * self._mean(abs(multipliers))
        # Rows at the kink turn the rounding of the user's own margins into loss.
        shift = 0.0 if self.term.shift is None else self._padded(abs(self.term.shift), 0.0)
        terms += float((self._sizes + shift) @ abs(x)) * self._mean(inside * 1.0)
        return gap + np.finfo(float).eps * (16 * anchor.value + terms)

    def _levelled_gap(
        self, anchor: Anchor, multipliers: Array, rows: Array, slack: float, limit: float
    ) -> float:
        """The plane must be level along parameters that nothing holds. Along the others, making it
        so removes what a narrow parabola adds to the multipliers' rounding."""
        x, limits = anchor.x, self.constraints
        moving = np.ones(len(x), bool)
        if limits is not None:
            moving = ~np.where(anchor.gradient > 0, x <= limits.lower, x >= limits.upper)
            moving &= (x != 0) | (abs(anchor.gradient) >= limits.l1)
        free = moving & (self.l2 == 0) & (limits is None or limits.l1 == 0)
        gap = math.inf
        for columns in (free, moving) if (moving != free).any() else (free,):
            gradient, own, count = anchor.gradient, slack, int(np.count_nonzero(columns))
            cost = len(rows) * count * min(len(rows), count)
            most = _CHEAP_SOLVE if slack > limit else math.inf if columns is free else _DIRECT_SOLVE
            if gap <= limit or cost > most:
                break
            if len(rows) and self._pull(x, gradient)[columns].any():
                change, moved = self._levelling(rows, multipliers, self._pull(x, gradient), columns)
                gradient, own = gradient + moved, slack - float(change @ anchor.detail.each[rows])
            gap = min(gap, self._plane_gap(anchor, gradient, own))
        return gap

    def _pull(self, x: Array, gradient: Array) -> Array:
        return gradient if self.constraints is None else self.constraints.subgradient(x, gradient)

    def _plane_gap(self, anchor: Anchor, gradient: Array, slack: float) -> float:
        x, limits, pull = anchor.x, self.constraints, self._pull(anchor.x, gradient)
        level = abs(pull) <= _LEVEL * self._sizes
        if not level[self.n_coef :].all():
            return math.inf
        # A parameter whose pull is rounding is left out, but for what it would gain at zero.
        rest = np.flatnonzero(~level[: self.n_coef])
        slack = max(slack, 0.0) + float(abs(pull * x) @ level)
        if limits is not None:
            limits = limits.of(rest)
        plane = Plane((gradient - self.l2 * x)[rest], None, slack)
        # Scaling the plane down, as L1 may need, costs a share of the whole value at most.
        return duality_gap(plane, x[rest], anchor.value, self.l2[rest], limits)

    @cached_property
    def _sizes(self) -> Array:
        """Of the columns, with the intercept's."""
        return self._padded(np.sqrt(self.stats.square), 1.0)

    def _levelling(
        self, rows: Array, multipliers: Array, gradient: Array, free: Array
    ) -> tuple[Array, Array]:
        """The least change to these rows' weighted multipliers that makes the plane level, and its
        effect on the gradient. Each row's part is in proportion to the room in its range."""
        low, high = (np.broadcast_to(side, self.n_rows) for side in self.slope_range)
        below, above = low[rows] - multipliers[rows], high[rows] - multipliers[rows]
        weight = np.broadcast_to(self._table.weight, self.n_rows)[rows]
        self.budget.spend(len(rows))
        part = InMemoryTerm(self._table.take(rows, 1.0), self.term.shift, self.spec, self.n_threads)
        roots, scale = np.sqrt(-below * above * weight), reciprocal(self._sizes[free])
        system = self._free_columns(rows, free).T * roots * scale[:, None]
        change = roots * _least_norm(system, -gradient[free] * scale)
        change = np.clip(change, weight * below, weight * above)
        return change, part.column_sums(change)

    def _free_columns(self, rows: Array, free: Array) -> Any:
        columns, shift = np.flatnonzero(free[: self.n_coef]), self.term.shift
        ones = np.ones((len(rows), self.n_params - self.n_coef))
        if not len(columns):
            return ones
        X = plain(take_rows(self._table.X, rows))
        if not isinstance(X, Csr):
            return np.hstack([X[:, columns] - (0.0 if shift is None else shift[columns]), ones])
        X = X._replace(data=X.data - (0.0 if shift is None else shift[X.indices]))
        return scipy.sparse.csr_array(scipy.sparse.hstack([X.to_scipy()[:, columns], ones]))

    @cached_property
    def _factors(self) -> RowFactors:
        return RowFactors(self.builder, self.term)

    def central_path_is_due(self, sweeps: float | None = None) -> bool:
        return self._factors.are_due(sweeps)

    def kinked_form(self) -> KinkedForm:
        table, term = self._table, self.term
        without_offset = InMemoryTerm(
            replace(table, offset=None), term.shift, self.spec, self.n_threads
        )

        def half_a_pass(function: Product) -> Product:
            def counted(values: Array) -> Array:
                self.budget.spend(self.n_rows // 2)
                return function(values)

            return counted

        low, high, weight = (
            np.broadcast_to(a, self.n_rows) for a in (*self.slope_range, table.weight)
        )
        return KinkedForm(
            low,
            high,
            weight,
            self.l2,
            self._sizes,
            1 / self.stats.null.curvature,
            lambda x: self.at_point(x).detail.each,
            half_a_pass(without_offset.margins),
            half_a_pass(term.column_sums),
            lambda curvature, ridge: self._factors.hessian(curvature, ridge).inverse(None, self),
        )

    def sweep_form(self) -> DualForm | None:
        """Smooth fits build dozens of factors. Unless those are dense and cheap, sweeps come first:
        that gains over 10x on a thousand of insteval's ids, and on a median of tf-idf rows."""
        kind, after = self.strategy.factorisation or DenseHessian, self.strategy.factorise_after
        if self.constraints is not None:
            return None
        cheap = after == 0 and kind is not SparseHessian and self.costs.cheap(kind, 0)
        return None if cheap else self._form_for_sweeps()


def _least_norm(system: Any, wanted: Array) -> Array:
    if system.shape[0] * system.shape[1] * min(system.shape) > _DIRECT_SOLVE:
        return lsmr(system, wanted, atol=1e-12, btol=1e-12, conlim=0, maxiter=2000)[0]
    dense = system.toarray() if scipy.sparse.issparse(system) else system
    return np.linalg.lstsq(dense, wanted, rcond=1e-14)[0]
