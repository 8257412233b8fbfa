"""The loss term of rows in this process's memory: its passes, samples and Gram matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np

from slbfgs._core import Batches
from slbfgs._data.known_gram import KnownGram, LaterRows
from slbfgs._data.matrix import (
    kernel_rows,
    plain,
)
from slbfgs._data.odds import Odds
from slbfgs._data.outliers import FadingRows, MostMoves
from slbfgs._data.table import Table
from slbfgs._data.term import DataTerm, ModelSpec, Pass
from slbfgs._interface.abilities import Line
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels import sampling
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._kernels.rows.rows import RoundedRows, Rows
from slbfgs._support.csr import ChosenRows, Csr, take_rows
from slbfgs._support.machine import require_memory
from slbfgs._support.types import Array, Product

_SKETCH_ROWS = 2000
# Rows with no curvature now may gain some during the epoch, so they keep this share of the mean.
_CURVATURE_FLOOR = 0.2
# Likewise for norms, which a few outlying rows could otherwise take for themselves.
_NORM_FLOOR = 0.1
# Up to this share of the rows, a list of them is faster to read: 1.6x on a squared hinge of counts.
_FEW_CURVED = 0.7
_EMPTY = np.zeros(0)


@dataclass
class RowState:
    """What a full pass leaves for each row. Slopes and curvatures include the row's weight.

    A softmax leaves only its probabilities, in `curvature`; the first two are then empty.
    """

    margin: Array
    slope: Array
    curvature: Array
    importance: Array | None = None  # running totals
    intercept_hessian: Array | None = None
    curved: Any = None
    odds: Odds | None = None  # that view of a softmax's `curvature`


def _kernel_of(
    shift: Array | None, spec: ModelSpec, n_threads: int, table: Table, rows: Rows | None = None
) -> LinearKernel:
    return LinearKernel(
        rows or kernel_rows(table.stored, shift),
        spec.loss._for_kernel,
        spec.loss._parameter,
        spec.outputs,
        spec.intercept,
        table.target,
        table.weight,
        None if table.offset is None else table.offset.reshape(-1),
        spec.l2,
        n_threads,
        spec.width,
    )


def _in_proportion(metric: Array, other: Array) -> bool:
    """To within a factor of ten."""
    ratios = metric / other
    return bool(np.fmax.reduce(ratios) <= 10 * np.fmin.reduce(ratios))


class InMemoryTerm(DataTerm):
    def __init__(self, table: Table, shift: Array | None, spec: ModelSpec, n_threads: int):
        self.table, self.shift, self.spec, self.n_threads = table, shift, spec, n_threads
        self.n_rows = table.n_rows
        require_memory(48 * self.n_rows * spec.outputs, f"{spec.outputs:,} outputs for each row")
        self._rows = kernel_rows(table.stored, shift)
        self._kernel = self._new_kernel(table)
        self._norms: Array | None = None
        self._norms_metric = spec.row_metric
        self._gram: KnownGram | None = None  # that this fit has made
        self._trusted: KnownGram | None = None
        self._inherited: KnownGram | None = None

    def _new_kernel(self, table: Table, rows: Rows | None = None) -> LinearKernel:
        return _kernel_of(self.shift, self.spec, self.n_threads, table, rows or self._rows)

    def gather(self, job: Callable[..., Any], *arguments: Any) -> Any:
        return job(*arguments, self)

    def margins(self, x: Array) -> Array:
        return self._kernel.all_margins(x)

    def column_sums(self, factors: Array) -> Array:
        return self._kernel.transposed_product(factors)

    def gram(self, factors: Array) -> Array:
        """Of [X, 1], with a factor of either sign for each row."""
        if factors.min() >= 0:
            return self._kernel.gram(None, factors)
        sides = (np.flatnonzero(factors > 0), np.flatnonzero(factors < 0))
        plus, minus = (
            self._kernel.gram(rows, abs(factors[rows])) if len(rows) else 0.0 for rows in sides
        )
        return np.subtract(plus, minus)

    def full_pass(self, x: Array, request: PassRequest, sampled: bool = False) -> Pass:
        kernel = self._kernel
        if request.beyond:
            kernel = self._new_kernel(self._without_fading(x, request))
        softmax = self.spec.outputs > 1
        per_row = np.empty((1 if softmax else 3, self.n_rows * self.spec.outputs))
        # Sampling will follow, and its norms are cheapest while the rows are in the cache.
        norms = np.empty(self.n_rows) if self._norms is None and sampled else None
        value, sums = kernel.full_pass(
            x, per_row, request.damping, request.moments, self.spec.row_metric, norms
        )
        if norms is not None:
            self._norms = norms
        if softmax:
            odds = Odds(per_row[0], self.table, request.damping, self.n_threads)
            rows = RowState(_EMPTY, _EMPTY, per_row[0], odds=odds)
        else:
            rows = RowState(per_row[0], per_row[1], per_row[2])
            rows.intercept_hessian = np.array(kernel.total_curvature, ndmin=2)
        return Pass(x, request, value, sums, self.sketch(rows.curvature), rows)

    def null_pass_with_gram(self, x: Array, request: PassRequest) -> Pass:
        """Of a quadratic loss, where every coefficient is zero. `grams` then reads no row."""
        value, sums, gram = self._kernel.null_pass_and_gram(x)
        rows = LaterRows(lambda: self.full_pass(x, request))
        found = Pass(x, request, value, sums, self.sketch(self.table.weight), rows)
        self._gram = KnownGram.at(gram, found)
        return found

    def sketch(self, curvature: Array | float) -> Array:
        stride = 1 + self.n_rows // _SKETCH_ROWS
        if isinstance(curvature, float):
            return np.full(len(range(0, self.n_rows, stride)), curvature)
        if len(curvature) == self.n_rows:
            return curvature[::stride].copy()
        return curvature.reshape(self.n_rows, -1)[::stride].flatten()

    def at_margins(self, margins: Array, damping: float) -> tuple[float, RowState]:
        """The loss term and its rows, for margins that include the offset."""
        slope, curvature = np.empty((2, self.n_rows))
        value = self._kernel.losses(margins, slope, curvature, damping)
        return value, RowState(margins, slope, curvature)

    def pass_from(self, margins: Array, x: Array, request: PassRequest) -> Pass:
        """Half of the work of `full_pass`, for one output and without moments."""
        value, rows = self.at_margins(margins, request.damping)
        sums = self.column_sums(rows.slope)
        return Pass(x, request, value, sums, self.sketch(rows.curvature), rows)

    def trust_gram(self) -> None:
        self._trusted = self._gram

    def known_pass(self, x: Array, request: PassRequest) -> Pass | None:
        known, self._trusted = self._inherited or self._trusted, None
        if known is None or request.moments:
            return None
        if (found := known.expand(x)) is not None:
            rows = LaterRows(lambda: self.full_pass(x, request))
            return Pass(x, request, *found, known.sketch, rows)
        if self._inherited is None:
            return None
        # A real pass here will serve those that follow.
        self._inherited = KnownGram.at(known.gram, real := self.full_pass(x, request))
        return real

    def inherit(self, other: DataTerm) -> None:
        assert isinstance(other, InMemoryTerm)
        self._inherited = other._inherited or other._gram
        # Sampling suffers little from a metric that is somewhat out of date.
        if other._norms is not None and _in_proportion(self.spec.row_metric, other._norms_metric):
            self._norms, self._norms_metric = other._norms, other._norms_metric
            self._norm_floor = other._norm_floor

    def _without_fading(self, x: Array, request: PassRequest) -> Table:
        plain = PassRequest(request.damping * self.spec.loss._curvature_jumps)
        here = LaterRows(lambda: self.full_pass(x, plain))
        fading = np.any([self._fading.along(x, here, step) for step in request.beyond], axis=0)
        if self.spec.outputs == 1:
            return replace(self.table, weight=self.table.weight * ~fading)
        # A class is left out of a row by a margin so low that its exp is zero.
        offset = 0.0 if self.table.offset is None else self.table.offset
        return replace(self.table, offset=offset - 1e4 * fading.reshape(self.n_rows, -1))

    def fading_outweighs(
        self, at: Pass, step: Array, h0: Operator, share: float, budget: Budget
    ) -> bool:
        budget.spend(self.n_rows)
        rows = np.flatnonzero(self._fading.along(at.x, at.rows, step, self._most_moves(step)))
        if len(rows) * len(step) > 1e6 or (len(rows) and self.spec.outputs > 1):
            return True
        pairs = zip(at.rows.curvature[rows], self._dense_rows(rows)[:, : len(step)], strict=True)
        return any(total > share for total in accumulate(h * (v @ h0(v)) for h, v in pairs))

    def _most_moves(self, step: Array) -> MostMoves | None:
        """If the rows' norms are at hand."""
        if self._norms is None or self.spec.outputs > 1:
            return None
        coef = step[: len(self._norms_metric)]
        size = float(np.sum(coef**2 / self._norms_metric, where=coef != 0))
        return MostMoves(self._norms, size, abs(float(step[len(coef) :].sum())))

    def passes_for(self, x: Array, request: PassRequest) -> int:
        if not request.beyond:
            return 1
        unknown = sum(not self._fading.knows(x, step) for step in request.beyond)
        return 1 + bool(unknown) + unknown

    @cached_property
    def _fading(self) -> FadingRows:
        return FadingRows(
            self.table, self.spec, partial(_kernel_of, self.shift, self.spec, self.n_threads)
        )

    def _dense_rows(self, rows: Array) -> Array:
        """[X - shift, 1]"""
        X = plain(take_rows(self.table.X, rows))
        X = X.to_scipy().toarray() if isinstance(X, Csr) else X
        return np.column_stack([X if self.shift is None else X - self.shift, np.ones(len(rows))])

    def kernel(self, at: Pass | None, frozen: bool) -> LinearKernel:
        if at is None:
            self._kernel.set_anchor(None, None, None)
        else:
            slope = at.rows.slope if self.spec.outputs == 1 else at.rows.curvature
            self._kernel.set_anchor(at.x, slope, at.rows.curvature if frozen else None)
        return self._kernel

    def norms(self) -> Array:
        """The rows' squared norms in the metric."""
        if self._norms is None:
            self._norms, zero = np.empty(self.n_rows), np.zeros(self._kernel.n_params)
            self._kernel.full_pass(zero, None, 0, False, self.spec.row_metric, self._norms)
        return self._norms

    def importance(self, at: Pass) -> Array:
        if at.rows.importance is None:
            if self.spec.outputs == 1:
                curvature, total = at.rows.curvature, float(self.intercept_hessian(at)[0, 0])
            else:
                curvature = at.rows.odds.for_sampling()
                total = float(curvature.sum())
            weights = None if isinstance(self.table.weight, float) else self.table.weight
            floor = _CURVATURE_FLOOR * (total or 1.0) / (self._total_weight or 1.0)
            if weights is None:
                floor *= self._total_weight
            at.rows.importance = sampling.importance(
                curvature, weights, self.norms(), floor, self._norm_floor, self.n_threads
            )
        return at.rows.importance

    @cached_property
    def _total_weight(self) -> float:
        return self.table.total_weight()

    @cached_property
    def _norm_floor(self) -> float:
        return _NORM_FLOOR * float(self.norms().mean()) or 1.0

    def draw(self, at: Pass, batches: int, size: int, seed: int) -> Batches:
        drawn = sampling.weighted(self.importance(at), batches, size, seed, self.n_threads)
        return Batches(*drawn, self.n_rows)

    def sample(self, at: Pass, size: int, seed: int) -> tuple[Array, Array]:
        """Distinct rows drawn by importance, and the factors that make their sum unbiased."""
        (rows,), (factors,) = sampling.weighted(self.importance(at), 1, size, seed, self.n_threads)
        count = sampling.merge_repeats(rows, factors)
        return rows[:count], factors[:count]

    def hessp(self, at: Pass, v: Array) -> Array:
        return self.kernel(at, True).batch_hessp(at.x, v, self.n_rows, *self._curved(at))

    def _curved(self, at: Pass) -> tuple[Array, Array] | tuple[None, None]:
        """As a batch: the rows that a hinge has left some curvature, unless most have."""
        if not self.spec.loss._curvature_jumps:
            return None, None
        if at.rows.curved is None:
            rows = np.flatnonzero(at.rows.curvature > 0)
            few = len(rows) < _FEW_CURVED * self.n_rows
            at.rows.curved = (rows, np.ones(len(rows))) if few else (None, None)
        return at.rows.curved

    def product(self, x: Array, v: Array) -> Array:
        return self.kernel(None, False).batch_hessp(x, v, self.n_rows)

    def grams(self, at: Pass, size: int | None, seed: int) -> Array:
        if size is None and self._gram is not None:
            self._gram = KnownGram.at(self._gram.gram, at)
            return self._gram.gram[None].copy()
        rows, factors = (None, 1.0) if size is None else self.sample(at, size, seed)
        if self.spec.outputs > 1:
            pairs = at.rows.odds.between_pairs(rows, factors)
            return np.array([self._kernel.gram(rows, each) for each in pairs])
        curvature = at.rows.curvature
        if size is None and 0 < np.count_nonzero(curved := curvature != 0) < 0.9 * self.n_rows:
            rows = curved.nonzero()[0]  # beyond a hinge, rows have none
        gram = self._kernel.gram(rows, curvature if rows is None else curvature[rows] * factors)
        if size is None and self.spec.loss._quadratic:
            self._gram = KnownGram.at(gram.copy(), at)
        return gram[None]

    def rounded_gram(self, at: Pass, size: int | None, seed: int) -> Array | None:
        X, chosen = X if isinstance(X := self.table.stored, ChosenRows) else (X, None)
        rows, factors = (None, 1.0) if size is None else self.sample(at, size, seed)
        factors = factors * (at.rows.curvature if rows is None else at.rows.curvature[rows])
        if not (isinstance(X, np.ndarray) and 0 < (total := float(factors.sum())) < np.inf):
            return None
        metric = np.append(self.spec.row_metric, 1.0)
        scale = np.sqrt(np.where(metric > 0, metric, 1.0)) / total**0.5
        kernel = self._new_kernel(self.table, RoundedRows(X, self.shift, chosen, scale))
        gram = kernel.gram(rows, factors)
        # Beside an outlier that has no curvature, a column's other entries may have vanished.
        sizes = (gram.diagonal() + np.append(self.spec.l2[: X.shape[1]], 0.0)) * scale * scale
        return gram if ((sizes < 1e20) & ((sizes > 1e-12) | (metric == 0))).all() else None

    def gram_product(self, at: Pass, size: int | None, seed: int) -> Product:
        batch = self._curved(at) if size is None else self.sample(at, size, seed)
        return lambda v: self.kernel(at, True).batch_hessp(at.x, v, self.n_rows, *batch)

    def one_output(self, at: Pass, output: int) -> "tuple[InMemoryTerm, Pass]":
        """For Gram matrices alone: the term and the pass of one of a softmax's margins."""
        if self.spec.outputs == 1:
            return self, at
        spec = replace(self.spec, outputs=1, l2=self.spec.l2[output :: self.spec.outputs].copy())
        term = InMemoryTerm(self.table, self.shift, spec, self.n_threads)
        term._norms, term._norm_floor = self.norms(), self._norm_floor
        return term, replace(at, rows=RowState(_EMPTY, _EMPTY, at.rows.odds.of_class(output)))

    def gram_of_some(self, factors: Array, columns: Array) -> Array:
        """The exact Gram matrix of some columns and the ones."""
        rows = kernel_rows(self.table.stored, self.shift, columns)
        return self._new_kernel(self.table, rows).gram(None, factors)

    def intercept_hessian(self, at: Pass) -> Array:
        if self.spec.loss._quadratic:
            return np.array([[self._total_weight]])
        if at.rows.intercept_hessian is None:
            odds, curvature = at.rows.odds, at.rows.curvature
            at.rows.intercept_hessian = (
                odds.intercept_hessian() if odds else np.array([[curvature.sum()]])
            )
        return at.rows.intercept_hessian

    def intercept_slope(self, at: Pass, move: float) -> float:
        return self._kernel.line(at.rows.margin, None, move)[1]

    def moved_intercept(self, at: Pass, move: float) -> Pass:
        x = np.append(at.x[:-1], at.x[-1] + move)
        return self.pass_from(at.rows.margin + move, x, PassRequest())

    def line(self, start: Pass, end: Pass) -> Line:
        first, last = (
            self.margins(each.x) if self.spec.outputs > 1 else each.rows.margin
            for each in (start, end)
        )
        return partial(self._kernel.line, first, last - first)

    def subsample(self, size: int, seed: int, spec: ModelSpec) -> DataTerm:
        table = self.table.take(sampling.strata(self.n_rows, 1, size, seed)[0], 1.0)
        return InMemoryTerm(table.normalised(), self.shift, spec, self.n_threads)
