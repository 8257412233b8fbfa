"""A linear model during one fit: its coordinates, its penalty, its passes and its starts."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from slbfgs._core import Batches
from slbfgs._data.dataset import Dataset
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.table import Scaling, Table
from slbfgs._data.term import DataTerm, ModelSpec, Pass
from slbfgs._interface.abilities import (
    ChoosesStart,
    DualForm,
    EscapesSaddles,
    GathersMoments,
    HasCheapLine,
    HasDual,
    HasManyOptima,
    HasSparseFactor,
    HasWorkingSet,
    Line,
    PlansEpochs,
    Stiffens,
    Subsamples,
    Walk,
    Walks,
    WarmStarts,
)
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import Anchor, Objective, PassRequest, Traits, remaining
from slbfgs._interface.preconditioner import Factorised, Preconditioner, PreconditionerNeed
from slbfgs._interface.strategy import EpochPlan, Strategy
from slbfgs._kernels.kernel import Kernel
from slbfgs._kernels.quadratic.penalty import add_penalty
from slbfgs._kernels.threads import useful_threads
from slbfgs._problems.linear.certificates import EPSILON, Certificates
from slbfgs._problems.linear.costs import Costs
from slbfgs._problems.linear.curvature import PreconditionerBuilder
from slbfgs._problems.linear.diagonal import CentredDiagonal
from slbfgs._problems.linear.duality_gap import plane_with_slopes
from slbfgs._problems.linear.lasso.softmax import SoftmaxWorkingSet
from slbfgs._problems.linear.lasso.working_set import WorkingSet
from slbfgs._problems.linear.penalty import USUAL_PASSES, Penalty
from slbfgs._problems.linear.row_sample import RowSample
from slbfgs._problems.linear.span import Span
from slbfgs._problems.linear.strategy import choose_strategy
from slbfgs._problems.linear.units import LinearUnits
from slbfgs._problems.linear.walk import MarginWalk
from slbfgs._problems.linear.woodbury import RowSpace
from slbfgs._support.csr import Csr, whole_of
from slbfgs._support.linalg import reciprocal
from slbfgs._support.types import Array

# A start whose margins are differences of terms this many times their size has lost the digits that
# a fit needs, and steps would never remove what cancels.
_CANCELLATION = 1e4
# From this relative gap other steps soon end a fit, so a barrier waits its longest.
# That gains 2x on a lasso of flights' ids.
_NEARLY_PROVEN = 1e-3


class LinearObjective(
    Certificates,
    ChoosesStart,
    PlansEpochs,
    Subsamples,
    Stiffens,
    GathersMoments,
    HasCheapLine,
    Walks,
    HasDual,
    HasWorkingSet,
    WarmStarts,
    EscapesSaddles,
    HasManyOptima,
    HasSparseFactor,
):
    _span: Span | None = None  # of the fits before, on a path
    _sample: Table | None = None  # likewise

    def __init__(
        self, data: Dataset, penalty: Penalty, n_threads: int, budget: Budget, published: bool
    ):
        self.data, self.budget, self.published = data, budget, published
        self._path = penalty.path
        work = (data.n_rows * (data.row_entries + 10) + 10 * data.n_columns) * data.outputs
        self.n_threads = n_threads = useful_threads(n_threads, work)
        self.n_rows, self.outputs = data.n_rows, data.outputs
        self.n_coef = data.n_columns * self.outputs
        self.n_params = self.n_coef + data.intercept * self.outputs
        self.stats = data.stats if published else data.safe_stats(penalty.l2[:: self.outputs])
        self.scaling = Scaling() if published else self.stats.scaling
        self.reference = self.stats.null.value
        if published:
            self.reference *= self.stats.scaling.target_scale**2
        # The anchor's slopes are kept, so a variance-reduced row costs one gradient.
        self.traits = Traits(
            nonnegative=data.loss._nonnegative,
            starts_at_null_model=True,
            damping=1.0 * data.loss._needs_damping,
            has_band=data.loss._curvature_jumps and not published,
            reduced_cost=1,
        )
        centred = self.outputs > 1 and data.intercept and not published
        self.units = units = LinearUnits(self.scaling, self.n_coef, self.outputs, centred)

        scale = self.scaling.target_scale
        self._column_scale = columns = units.column_scale
        l2, bounds = penalty.l2, penalty.bounds
        if scale != 1 or self.scaling.column_scale is not None:
            l2 = l2 / columns / columns
            bounds = bounds and (bounds[0] * columns / scale, bounds[1] * columns / scale)
        self.l2 = self._padded(l2, 0.0)
        self._lasso = False  # an L1 penalty on every coefficient
        if penalty.l1 is not None or bounds is not None:
            lower, upper = bounds or (-np.inf, np.inf)
            self._constrain(penalty.l1, self._padded(lower, -np.inf), self._padded(upper, np.inf))
        # The curvature falls as the fit improves.
        sizes = self.l2[: self.n_coef : self.outputs] / (0.3 * self.stats.null.curvature)
        row_metric = reciprocal(np.add(sizes, self.stats.square, out=sizes))
        loss = data.loss._for_target_scale(scale)
        self.spec = ModelSpec(loss, self.outputs, data.intercept, self.l2, row_metric)
        self.term = data.term(self.scaling, self.spec, n_threads)

    def _constrain(self, l1: Array | None, lower: Array, upper: Array) -> None:
        pull = np.zeros(self.n_params)
        if l1 is not None:
            if self.scaling.target_scale != 1 or self.scaling.column_scale is not None:
                l1 = l1 / self._column_scale / self.scaling.target_scale
            self._lasso = bool(np.minimum(l1, 1e300, out=pull[: self.n_coef]).min() > 0)
        self.constraints = Constraints(pull, lower, upper)

    def with_l1(self, l1: Array, budget: Budget) -> "LinearObjective | None":
        """For the next fit of a lasso path, which then shares all that was worked out for this."""
        if self.constraints is None or not self._lasso:
            return None
        other = copy.copy(self)
        other.budget = budget
        other._constrain(l1, self.constraints.lower, self.constraints.upper)
        vars(other).pop("builder", None)
        return other if other._lasso else None

    def _padded(self, values: Array | float, fill: float) -> Array:
        """With entries for the intercepts."""
        if isinstance(values, np.ndarray) and len(values) == self.n_params:
            return values
        padded = np.empty(self.n_params)
        padded[: self.n_coef], padded[self.n_coef :] = values, fill
        return padded

    @cached_property
    def costs(self) -> Costs:
        smooth = self.constraints is None
        return Costs(
            self.data,
            self.spec,
            self.n_rows,
            self.term.sample_limit,
            smooth=smooth,
            always_samples=self.always_samples,
            path=self._path,
        )

    @cached_property
    def strategy(self) -> Strategy:
        return choose_strategy(
            self.costs,
            self.stats,
            self._dual_form,
            in_memory=isinstance(self.term, InMemoryTerm),
            sparse_optimum=self._lasso and self.data.loss._convex and not self.data.loss._kinked,
        )

    @cached_property
    def working_set(self) -> WorkingSet | SoftmaxWorkingSet:
        assert isinstance(self.term, InMemoryTerm)
        if self.outputs > 1:
            return SoftmaxWorkingSet(self.term, self.stats.peak)
        stats = self.stats if self._path.fits > 1 else None
        return WorkingSet(self.term, stats, self.costs.rows_outweigh_steps)

    def fit_working_set(
        self, start: Anchor, gap: float, guess: Callable[[], Array] | None = None
    ) -> Anchor | None:
        assert isinstance(self.term, InMemoryTerm) and self.constraints is not None
        request = PassRequest(self.traits.damping, remaining=remaining(self, start))
        damping = self._with_band(start.x, request).damping
        found = self.working_set.round(
            self.term, self.constraints, start.detail, guess, gap, damping, self.budget
        )
        if isinstance(found, Pass):
            return self._anchor(found, replace(request, screened=found.request.screened))
        return None if found is None else self.full_pass(found, request)

    @cached_property
    def builder(self) -> PreconditionerBuilder:
        return PreconditionerBuilder(
            self.strategy, self.costs, self.stats, self.term, self.budget, self.constraints
        )

    @cached_property
    def row_space(self) -> RowSpace:
        assert isinstance(self.term, InMemoryTerm)
        X, l2 = self.term.table.X, self.l2[: self.n_coef]
        return RowSpace(X, self.term.shift, l2, self.data.intercept, self.n_threads)

    def start(self, x0: Array | None, rng: np.random.Generator) -> Array:
        if x0 is not None and self._is_usable(x := self._balanced(self._balanced(x0))):
            return x
        x = np.zeros(self.n_params)
        if self.data.intercept:
            x[self.n_coef :] = self.stats.null.intercept
        return self._balanced(x)

    def _balanced(self, x: Array) -> Array:
        """Without what a softmax's classes share, which changes no loss. The steps keep it so."""
        table = x.reshape(-1, self.outputs).copy()
        if self.outputs > 1:
            free = table if self.builder.balance else table[self.data.n_columns :]
            free -= free.mean(axis=1, keepdims=True)
        return table.reshape(-1)

    def _is_usable(self, x: Array) -> bool:
        coef, null = x[: self.n_coef].reshape(-1, self.outputs), self.stats.null
        terms = float((np.sqrt(self.stats.square) @ abs(coef)).max())
        margins = math.sqrt(2 * null.value) if self.data.loss._on_residuals else 1.0
        return terms <= _CANCELLATION * (margins + float(abs(null.intercept).max()))

    def escape(self, anchor: Anchor, limit: float, rng: np.random.Generator) -> Array | None:
        """A softmax's H0 is blind to what the classes share, but the penalty is not."""
        if self.outputs == 1 or self.constraints is not None:
            return None
        step = self._balanced(anchor.x) - anchor.x
        return step if float(self.l2 * step @ step) / 2 > limit else None

    def least_norm(self, x: Array, hessian: Factorised) -> Array | None:
        if self.l2[: self.n_coef].all() or not hessian.nearly_singular:
            return None
        sizes = self._padded(1.0 * (self.l2[: self.n_coef] == 0), 0.0)
        if (columns := self.scaling.column_scale) is not None:
            sizes[: self.n_coef] *= np.repeat(columns.min() / columns, self.outputs)
        return hessian.shortest(x, sizes)

    def subproblem(self, n_rows: int, seed: int) -> Objective:
        # A prior worth a row or so keeps columns that are rare in the sample from running away,
        # and with them the margins of the few rows where such a column is large.
        stats = self.stats
        prior = stats.null.curvature * np.maximum(stats.square, 0.3 * stats.peak**2) / n_rows
        spec = replace(self.spec, l2=self.l2 + self._padded(np.repeat(prior, self.outputs), 0.0))
        return self.on_term(self.term.subsample(n_rows, seed, spec), n_rows)

    def room_to_stiffen(self, anchor: Anchor) -> float:
        """Once the classes are separated, f* grows in proportion to l2 up to its natural size."""
        loss = anchor.detail.value
        separated = loss < 0.5 / self.n_rows  # one row on the wrong side would cost more
        if not (self.traits.has_band and self.constraints is None and separated):
            return 1.0
        penalty = anchor.value - loss
        return self.reference / penalty if penalty > EPSILON * self.reference else 1.0

    def stiffer(self, times: float) -> Objective:
        spec = replace(self.spec, l2=times * self.l2)
        return self.on_term(self.data.term(self.scaling, spec, self.n_threads), self.n_rows)

    def on_term(self, term: DataTerm, n_rows: int) -> "LinearObjective":
        """A smooth objective in the same coordinates, on other rows or with another loss."""
        other = object.__new__(LinearObjective)
        vars(other).update(vars(self), term=term, n_rows=n_rows, spec=term.spec, l2=term.spec.l2)
        for cached in ("costs", "strategy", "builder", "working_set", "row_space", "_dual_form"):
            vars(other).pop(cached, None)
        return other

    @cached_property
    def _dual_form(self) -> DualForm | None:
        return self._form_for_sweeps() if self.data.loss._has_dual_step else None

    def _form_for_sweeps(self) -> DualForm | None:
        l2, stats = self.l2[: self.n_coef], self.stats
        if not (
            isinstance(self.term, InMemoryTerm) and isinstance(whole_of(self.term.table.X), Csr)
        ):
            return None
        if self.scaling.shift is not None or not (l2[0] > 0 and (l2 == l2[0]).all()):
            return None
        table, kind = self.term.table, self.data.loss._kernel
        rows = table.X, table.target, table.weight, table.offset
        # A softmax's curvature gathers in a few classes, however many there are.
        curvature = stats.null.curvature * max(self.outputs / 4, 1)
        return DualForm(*rows, kind, float(l2[0]), stats.square, curvature, self.outputs)

    def dual_form(self) -> DualForm:
        assert self._dual_form is not None
        return self._dual_form

    def dual_slopes(self, anchor: Anchor) -> Array:
        rows = anchor.detail.rows
        return rows.slope if self.outputs == 1 else rows.odds.undamped().reshape(-1)

    def gap_to_dual(self, anchor: Anchor, slopes: Array) -> float:
        assert isinstance(self.term, InMemoryTerm)
        self.budget.spend(self.n_rows)
        return self._bound(anchor, plane_with_slopes(self.term, anchor.detail, slopes))

    def _pass(self, x: Array, request: PassRequest) -> Pass:
        request = self._with_band(x, request)
        if (known := self.term.known_pass(x, request)) is not None:
            return known
        self.budget.spend(self.n_rows * self.term.passes_for(x, request))
        # Only the passes of `auto` have a seed.
        if request.seed is None:
            return self.term.full_pass(x, request)
        if self.strategy.gram_at_once and not np.count_nonzero(x[: self.n_coef]):
            assert isinstance(self.term, InMemoryTerm)
            return self.term.null_pass_with_gram(x, request)
        return self.term.full_pass(x, request, self.strategy.samples_at_once)

    def full_pass(self, x: Array, request: PassRequest) -> Anchor:
        return self._anchor(self._pass(x, request), request)

    def _anchor(self, found: Pass, request: PassRequest) -> Anchor:
        l1 = self.constraints.l1 if self.constraints else None
        penalty, gradient = add_penalty(found.x, found.sums, self.l2, l1)
        return Anchor(found.x, found.value + penalty, gradient, request, found)

    def batch_kernel(self, anchor: Anchor | None, *, frozen: bool = False) -> Kernel:
        return self.term.kernel(anchor.detail if anchor else None, frozen)

    def draw(self, anchor: Anchor, batches: int, size: int, seed: int) -> Batches:
        return self.term.draw(anchor.detail, batches, size, seed)

    def hessp(self, anchor: Anchor, v: Array) -> Array:
        self.budget.spend(self.n_rows)
        return self.term.hessp(anchor.detail, v)

    def true_hessp(self, x: Array, v: Array) -> Array:
        return self.term.product(x, v)

    def line(self, start: Anchor, end: Anchor) -> Line:
        self.budget.spend(self.n_rows * (self.outputs > 1))  # a softmax keeps no margins
        losses = self.term.line(start.detail, end.detail)
        step = end.x - start.x
        shrink = self.l2 * start.x
        level, slope, bend = (
            float(shrink @ start.x) / 2,
            float(shrink @ step),
            float((self.l2 * step) @ step),
        )

        def line(share: float) -> tuple[float, float]:
            value, derivative = losses(share)
            return value + level + share * (
                slope + share * bend / 2
            ), derivative + slope + share * bend

        return line

    def walk(self, start: Anchor) -> Walk:
        kernel = cast(InMemoryTerm, self.term).kernel(None, False)
        return MarginWalk(kernel, start.detail, self.l2, self.budget)

    def preconditioner(
        self, anchor: Anchor, old: Preconditioner | None, need: PreconditionerNeed
    ) -> Preconditioner:
        return self.builder.build(anchor.detail, old, need)

    def better_h0_is_due(self, rough: Preconditioner) -> bool:
        return self.builder.factor_is_due() or self.builder.samples.is_due(rough)

    def barrier_is_due(self, anchor: Anchor, *, brisk: bool) -> bool:
        assert self.constraints is not None
        if self.budget.passes < USUAL_PASSES / 3 or not self.builder.barrier_is_near():
            return False  # asking costs a short fit of many columns a quarter of its time
        if brisk or (self.gap_bound(anchor) or math.inf) < _NEARLY_PROVEN * anchor.value:
            return self.builder.barrier_is_due(0.0)
        free = cast(Array, self.constraints.active_set(anchor.x, anchor.gradient).free)
        return self.builder.barrier_is_due(np.count_nonzero(free) / self.n_params)

    def sparse_hessian(self, anchor: Anchor, old: Factorised | None) -> Factorised:
        if old is not None and self.spec.loss._quadratic:
            return old
        return self.builder.for_barrier(anchor.detail.rows.curvature)

    def usual_scales(self) -> tuple[Array, Array]:
        peak, square = (self._padded(each, 1.0) for each in (self.stats.peak, self.stats.square))
        null = self.stats.null
        return null.usual_margin / np.where(peak > 0, peak, 1.0), null.curvature * square

    def plan(self, preconditioner: Preconditioner, sample_level: int) -> EpochPlan:
        if isinstance(preconditioner, RowSample):
            return EpochPlan()
        blocks = isinstance(preconditioner, CentredDiagonal) and len(preconditioner.head) > 0
        blocks &= self.costs.has_class_blocks
        return self.costs.plan(type(preconditioner), preconditioner.exact, sample_level, blocks)

    def shares_units(self, other: Objective) -> bool:
        return isinstance(other, LinearObjective) and self.stats is other.stats

    def inherit(
        self, other: Objective, anchor: Anchor, preconditioner: Preconditioner | None
    ) -> Preconditioner | None:
        assert isinstance(other, LinearObjective)
        if (self.constraints is None) != (other.constraints is None):
            return None
        self.term.inherit(other.term)
        self._sample = other._sample
        if self._wants_span(preconditioner):
            self._span = other._span or Span(self.n_rows, self.n_params)
            self._span.add(anchor.detail, cast(InMemoryTerm, self.term).table.offset)
        if "builder" in vars(other) and "sparsity" in vars(other.builder):
            self.builder.sparsity = other.builder.sparsity
        if "working_set" in vars(other):
            self.working_set = other.working_set
        if preconditioner is None or (solver := self.strategy.first_solver) == "working sets":
            return None
        # Sweeps that fell short often do better under the next penalty: 3x on a squared hinge of
        # imdb's counts. Where they fail again, as on wordnet, that loses up to 1.5x.
        if solver and preconditioner.rough:
            return None
        return self.builder.for_other_l2(preconditioner, self.l2 - other.l2, anchor.x)

    def repenalised(self, anchor: Anchor) -> Anchor | None:
        whole = isinstance(self.term, InMemoryTerm) and not anchor.request.screened
        return self._anchor(anchor.detail, anchor.request) if whole else None

    def stand_in(self, anchor: Anchor, size: int, seed: int) -> Objective | None:
        if not isinstance(term := self.term, InMemoryTerm):
            return None
        rows = self._sample or term.table.take(*term.sample(anchor.detail, size, seed))
        self._sample = rows
        return self.on_term(InMemoryTerm(rows, term.shift, self.spec, self.n_threads), rows.n_rows)

    def _wants_span(self, preconditioner: Preconditioner | None) -> bool:
        """A factorised Hessian gives a start as good for less."""
        smooth = self.constraints is None and self.data.loss._convex and self.outputs == 1
        rough = preconditioner is None or preconditioner.rough
        return smooth and rough and isinstance(self.term, InMemoryTerm) and self.costs.span_repays

    def best_of_inherited(self) -> Array | None:
        return None if self._span is None else self._span.least(cast(InMemoryTerm, self.term))

    def wants_moments(self, anchor: Anchor | None, preconditioner: Preconditioner | None) -> bool:
        return self.builder.wants_moments(anchor.detail if anchor else None, preconditioner)
