"""What a linear objective tells the stopping rule: bounds on the gap, and what could hide one."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from slbfgs._data.dataset import ColumnStats, Dataset
from slbfgs._data.table import Scaling
from slbfgs._data.term import DataTerm
from slbfgs._interface.abilities import ChecksSolution, DetectsNoMinimum, DetectsOutliers, ProvesGap
from slbfgs._interface.objective import PROMISE, Anchor, Objective, PassRequest
from slbfgs._interface.preconditioner import Preconditioner
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._problems.linear.duality_gap import Plane, duality_gap, level_plane
from slbfgs._support import checks
from slbfgs._support.linalg import reciprocal
from slbfgs._support.types import Array

EPSILON = float(np.finfo(float).eps)
# Of a margin, as a share of its largest terms: ten times the rounding level.
_RESOLUTION = 1e-12
# Of the band beyond the hinge. Too few ordinary rows lie in the least to slow Newton's method.
_LEAST_BAND, _MOST_BAND = 1e-5, 1e-2
_HEAVY_ROW = 0.05  # of a column's curvature


class Certificates(Objective, ProvesGap, DetectsNoMinimum, DetectsOutliers, ChecksSolution):
    """The base of `LinearObjective`, which sets these."""

    data: Dataset
    stats: ColumnStats
    scaling: Scaling
    term: DataTerm
    l2: Array
    n_coef: int
    outputs: int
    published: bool
    _lasso: bool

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

    def _bound(self, anchor: Anchor, plane: Plane | None) -> float:
        bound = anchor.value  # as f* >= 0
        if plane is not None:
            coef, l2 = anchor.x[: self.n_coef], self.l2[: self.n_coef]
            bound = min(bound, duality_gap(plane, coef, anchor.detail.value, l2, self.constraints))
        return max(bound, 0.0) + 16 * EPSILON * abs(anchor.value)

    def gap_bound_hint(
        self, x: Array, gradient: Array, value: float, preconditioner: Preconditioner
    ) -> float:
        if not self._bounded:
            return math.inf
        coef, l2 = x[: self.n_coef], self.l2[: self.n_coef]
        slope = gradient[: self.n_coef] - l2 * coef
        if (centre := preconditioner.intercept_coupling) is not None:
            pull = centre.reshape(-1, self.outputs) * gradient[self.n_coef :]
            slope -= pull.reshape(-1)
        return duality_gap(Plane(slope), coef, value, l2, self.constraints)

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
            if not (heaviest > _HEAVY_ROW * preconditioner.diagonal()[: self.n_coef]).any():
                return False
        else:  # the others change their curvature only as a margin moves by about 1
            sizes, d = abs(step).reshape(-1, self.outputs), self.data.n_columns
            if (self._columns.peak @ sizes[:d] + sizes[d:].sum(axis=0)).max() < 0.3:
                return False
        far = self.outlier_reach(anchor, preconditioner) * step
        return self.term.fading_outweighs(anchor.detail, far, h0, 0.3, self.budget)

    def usual_moves(self, x: Array) -> Array:
        """To its column's largest coefficient, or until it holds the support's mean penalty. In
        large units that is too far, unless they are one row's, on which moves can cancel."""
        assert self.constraints is not None
        l1, sizes = (
            each[: self.n_coef].reshape(-1, self.outputs) for each in (self.constraints.l1, abs(x))
        )
        held, stats = l1 * sizes, self._columns
        most = held.max(axis=1, initial=held.sum() / max(np.count_nonzero(held), 1))
        heavy = self.data.largest_share * stats.peak**2 > _HEAVY_ROW * stats.square
        cap = np.where(heavy, np.inf, stats.null.usual_margin * reciprocal(stats.peak))
        moves = np.maximum(sizes, np.minimum(most * reciprocal(l1[:, 0]), cap)[:, None])
        return np.r_[moves.ravel(), abs(x[self.n_coef :])]

    def floor_of_penalty(self, x: Array, rough: Preconditioner, limit: float) -> float:
        """Moves among collinear columns change only the penalty, and can gain all of it. So the
        floor must allow for every column but those whose penalties sum to less than the limit."""
        l2, diagonal, floor = self.l2[: self.n_coef], rough.diagonal(), rough.floor
        faint = np.flatnonzero(l2 < floor * diagonal)
        shares = l2[faint] / diagonal[faint]
        order = shares.argsort()
        ignored = (l2[faint] * x[faint] ** 2 / 2)[order].cumsum().searchsorted(limit, "right")
        return float(shares[order[ignored]]) if ignored < len(faint) else floor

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
        error = EPSILON * float(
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
