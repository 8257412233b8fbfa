"""A linear model during one fit: its coordinates, its penalty and its certificates."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from slbfgs._core import Batches
from slbfgs._data.dataset import ColumnStats, Dataset
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.table import Scaling
from slbfgs._data.term import DataTerm, ModelSpec, Pass
from slbfgs._interface.abilities import (
    ChecksSolution,
    ChoosesStart,
    DetectsNoMinimum,
    DetectsOutliers,
    DualForm,
    EscapesSaddles,
    GathersMoments,
    HasCheapLine,
    HasDual,
    HasManyOptima,
    HasWorkingSet,
    Line,
    PlansEpochs,
    ProvesGap,
    Stiffens,
    Subsamples,
    WarmStarts,
)
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import PROMISE, Anchor, Objective, PassRequest, Traits, remaining
from slbfgs._interface.preconditioner import Preconditioner, PreconditionerNeed
from slbfgs._interface.strategy import EpochPlan, Strategy
from slbfgs._kernels.kernel import Kernel
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._kernels.quadratic.penalty import add_penalty
from slbfgs._kernels.threads import useful_threads
from slbfgs._problems.linear.costs import Costs
from slbfgs._problems.linear.curvature import PreconditionerBuilder
from slbfgs._problems.linear.diagonal import CentredDiagonal
from slbfgs._problems.linear.duality_gap import Plane, duality_gap, level_plane, plane_with_slopes
from slbfgs._problems.linear.lasso.working_set import WorkingSet
from slbfgs._problems.linear.penalty import Penalty
from slbfgs._problems.linear.span import Span
from slbfgs._problems.linear.strategy import choose_strategy
from slbfgs._problems.linear.units import LinearUnits
from slbfgs._problems.linear.woodbury import RowSpace
from slbfgs._support import checks
from slbfgs._support.csr import Csr, whole_of
from slbfgs._support.linalg import null_space, reciprocal
from slbfgs._support.types import Array

_EPSILON = float(np.finfo(float).eps)
# A start whose margins are differences of terms this many times their size has lost the digits that
# a fit needs, and steps would never remove what cancels.
_CANCELLATION = 1e4
# Of a margin, as a share of its largest terms: ten times the rounding level.
_RESOLUTION = 1e-12
# Of the band beyond the hinge. Too few ordinary rows lie in the least to slow Newton's method.
_LEAST_BAND, _MOST_BAND = 1e-5, 1e-2


class LinearObjective(
    Objective,
    ChoosesStart,
    PlansEpochs,
    Subsamples,
    Stiffens,
    GathersMoments,
    HasCheapLine,
    HasDual,
    HasWorkingSet,
    WarmStarts,
    ProvesGap,
    DetectsNoMinimum,
    DetectsOutliers,
    ChecksSolution,
    EscapesSaddles,
    HasManyOptima,
):
    _span: Span | None = None  # of the fits before, on a path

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
    def working_set(self) -> WorkingSet:
        assert isinstance(self.term, InMemoryTerm)
        stats = self.stats if self._path.fits > 1 else None
        return WorkingSet(self.term, stats, self.strategy.solver_passes)

    def fit_working_set(
        self, start: Anchor, gap: float, guess: Callable[[], Array] | None = None
    ) -> Anchor | None:
        assert isinstance(self.term, InMemoryTerm) and self.constraints is not None
        request = PassRequest(self.traits.damping, remaining=remaining(self, start))
        damping = self._with_band(start.x, request).damping
        found = self.working_set.round(
            self.term, self.constraints, start.detail, guess, gap, damping, self.budget
        )
        if found is None:
            return None
        return self._anchor(found, replace(request, screened=found.request.screened))

    @cached_property
    def builder(self) -> PreconditionerBuilder:
        return PreconditionerBuilder(
            self.strategy, self.costs, self.stats, self.term, self.budget, self.constraints
        )

    @cached_property
    def row_space(self) -> RowSpace:
        assert isinstance(self.term, InMemoryTerm)
        return RowSpace(self.term.table.X, self.term.shift, self.spec, self.n_threads)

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

    def least_norm(self, x: Array, hessian: Array) -> Array | None:
        if self.l2[: self.n_coef].all():
            return None
        basis = null_space(hessian)
        if not basis.size:
            return None
        columns = self.scaling.column_scale
        sizes = (
            np.ones(self.n_coef)
            if columns is None
            else np.repeat(columns.min() / columns, self.outputs)
        )
        sizes = sizes * (self.l2[: self.n_coef] == 0)
        moves, coef = basis[: self.n_coef] * sizes[:, None], x[: self.n_coef] * sizes
        return x - basis @ np.linalg.lstsq(moves, coef, rcond=None)[0]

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
        return self.reference / penalty if penalty > _EPSILON * self.reference else 1.0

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

    def _with_band(self, x: Array, request: PassRequest) -> PassRequest:
        """A huge row that a line search has left just beyond the hinge would block every Newton
        step. So rows that are within the search's resolution of it keep their curvature.

        The band must be narrow beside the other rows' slacks, or it would hold those that are
        to be released, and hide the gain. Where the classes are separated, slacks shrink with f.
        """
        if not self.traits.has_band:
            return request
        least = _LEAST_BAND * request.remaining
        return replace(request, damping=min(max(self._resolution(x), least), _MOST_BAND))

    def _resolution(self, x: Array) -> float:
        return _RESOLUTION * float(self.stats.peak @ abs(x[: self.n_coef]))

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

    def preconditioner(
        self, anchor: Anchor, old: Preconditioner | None, need: PreconditionerNeed
    ) -> Preconditioner:
        return self.builder.build(anchor.detail, old, need)

    def plan(self, preconditioner: Preconditioner, sample_level: int) -> EpochPlan:
        if self.strategy.row_space and preconditioner.rough:
            return EpochPlan()
        return self.costs.plan(type(preconditioner), preconditioner.exact, sample_level)

    def shares_units(self, other: Objective) -> bool:
        return isinstance(other, LinearObjective) and self.stats is other.stats

    def inherit(
        self, other: Objective, anchor: Anchor, preconditioner: Preconditioner | None
    ) -> Preconditioner | None:
        assert isinstance(other, LinearObjective)
        if (self.constraints is None) != (other.constraints is None):
            return None
        self.term.inherit(other.term, anchor.detail)
        if self._wants_span(preconditioner):
            self._span = other._span or Span(self.n_rows, self.n_params)
            self._span.add(anchor.detail, cast(InMemoryTerm, self.term).table.offset)
        if "working_set" in vars(other):
            self.working_set = other.working_set
        if preconditioner is None or self.strategy.solver == "working sets":
            return None
        return self.builder.repenalised(preconditioner, self.l2 - other.l2, anchor.x)

    def _wants_span(self, preconditioner: Preconditioner | None) -> bool:
        """A factorised Hessian gives a start as good for less."""
        smooth = self.constraints is None and self.data.loss._convex and self.outputs == 1
        rough = preconditioner is None or preconditioner.rough
        return smooth and rough and isinstance(self.term, InMemoryTerm) and self.costs.span_repays

    def best_of_inherited(self) -> Array | None:
        return self._span and self._span.least(cast(InMemoryTerm, self.term))

    def wants_moments(self, anchor: Anchor | None, preconditioner: Preconditioner | None) -> bool:
        return self.builder.wants_moments(anchor.detail if anchor else None, preconditioner)

    @cached_property
    def _bounded(self) -> bool:
        """Whether every coefficient is held by a penalty or by bounds."""
        if self._lasso:
            return self.data.loss._convex
        held, limits = self.l2 > 0, self.constraints
        if limits is not None:
            held |= (limits.l1 > 0) | np.isfinite(limits.upper - limits.lower)
        return self.data.loss._convex and np.count_nonzero(held[: self.n_coef]) == self.n_coef

    def gap_bound(self, anchor: Anchor, *, tight: bool = False) -> float | None:
        if not self._bounded:
            return None
        budget = self.budget if tight else None
        return self._bound(anchor, level_plane(self.term, anchor.detail, self._columns, budget))

    def gap_to_dual(self, anchor: Anchor, slopes: Array) -> float:
        assert isinstance(self.term, InMemoryTerm)
        self.budget.spend(self.n_rows)
        return self._bound(anchor, plane_with_slopes(self.term, anchor.detail, slopes))

    def _bound(self, anchor: Anchor, plane: Plane | None) -> float:
        bound = anchor.value  # as f* >= 0
        if plane is not None:
            bound = min(bound, self._gap(anchor, plane))
        return max(bound, 0.0) + 16 * _EPSILON * abs(anchor.value)

    def _gap(self, anchor: Anchor, plane: Plane) -> float:
        coef, l2 = anchor.x[: self.n_coef], self.l2[: self.n_coef]
        return duality_gap(plane, coef, anchor.detail.value, l2, self.constraints)

    def gap_bound_hint(self, anchor: Anchor, preconditioner: Preconditioner) -> float:
        if not self._bounded:
            return math.inf
        gradient = anchor.detail.sums[: self.n_coef]
        if isinstance(preconditioner, CentredDiagonal) and preconditioner.intercept:
            pull = preconditioner.centre.reshape(-1, self.outputs) * anchor.gradient[self.n_coef :]
            gradient = gradient - pull.reshape(-1)
        return self._gap(anchor, Plane(gradient))

    @cached_property
    def _columns(self) -> ColumnStats:
        """As this objective reads them."""
        return self.stats.unshifted() if self.published else self.stats

    def outliers_may_hide_gap(
        self, anchor: Anchor, preconditioner: Preconditioner, h0: Operator, step: Array
    ) -> bool:
        if self.data.loss._on_residuals:
            return False
        if self.data.loss._curvature_jumps:  # any step may release a row: can one matter?
            heaviest = self.data.largest_share * self._columns.peak**2
            if not (heaviest > 0.05 * preconditioner.diagonal()[: self.n_coef]).any():
                return False
        else:  # the others change their curvature only as a margin moves by about 1
            sizes, d = abs(step).reshape(-1, self.outputs), self.data.n_columns
            if (self._columns.peak @ sizes[:d] + sizes[d:].sum(axis=0)).max() < 0.3:
                return False
        far = self.outlier_reach(anchor, preconditioner) * step
        return self.term.fading_outweighs(anchor.detail, far, h0, 0.3, self.budget)

    def same_rows(self, one: Anchor, other: Anchor) -> bool:
        if not np.array_equal(one.gradient, other.gradient):
            return False
        total = self.term.intercept_hessian
        return np.array_equal(total(one.detail), total(other.detail))

    def outlier_reach(self, anchor: Anchor, preconditioner: Preconditioner) -> float:
        """An exact Newton step shows just which rows the hinge releases, while rounding leaves
        their margins some digits. Any other needs room for its error."""
        exact = preconditioner.exact and preconditioner.trusted
        sharp = self.data.loss._curvature_jumps and self._resolution(anchor.x) < _MOST_BAND
        return 1.0 if exact and sharp else 2.0

    def failed_check(self, anchor: Anchor, limit: float, rng: np.random.Generator) -> str | None:
        if self.scaling.column_scale is not None and not checks.all_finite(
            self.units.to_user(anchor.x)
        ):
            return "the coefficients are too large for float64. Rescale X or y."
        if self.scaling.shift is None or anchor.value <= limit:
            return None
        error = _EPSILON * float(
            (abs(self.scaling.shift) @ abs(anchor.x[: self.n_coef]).reshape(-1, self.outputs)).max()
        )
        if error * error * self.stats.null.curvature / 2 > PROMISE / 2 * limit:
            return (
                "a column's mean is so large beside its spread that float64 cannot hold the "
                "intercept to this tol. Subtract the mean from that column, or raise tol."
            )
        return None

    def no_minimum(self, anchor: Anchor) -> str | None:
        separated = anchor.value < min(1e-8 * self.reference, 0.1 / self.n_rows)
        if not separated or not self.data.loss._infimum_at_infinity:
            return None
        if self.l2.any() or self.constraints is not None:
            return None
        return (
            "the classes are separable, so the loss falls towards zero as the coefficients grow "
            "without limit. Add a penalty, l2 > 0."
        )
