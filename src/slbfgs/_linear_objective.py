"""A linear model during one fit: its coordinates, its penalty and its certificates."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dnrm2

from . import _dual, _duality
from ._budget import Budget
from ._checks import all_finite
from ._core import Batches
from ._curvature import Curvature
from ._data import Data
from ._duality import Plane
from ._faces import Corners
from ._kernel import Kernel
from ._local import LocalSource
from ._machine import useful_threads
from ._metric import Metric
from ._models import Diagonal, Model, reciprocal
from ._objective import Anchor, Objective, Plan, Request, Segment, Shortcut
from ._source import Form
from ._strategy import Strategy
from ._table import Frame
from ._typing import Array

_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Penalty:
    """One value for each coefficient, in the user's units."""

    l2: Array
    l1: Array | None = None
    bounds: tuple[Array, Array] | None = None


class LinearObjective(Objective):
    reduced_cost = 1  # the anchor's slopes are kept

    def __init__(
        self, data: Data, penalty: Penalty, n_threads: int, budget: Budget, published: bool
    ):
        self.data, self.budget, self.published = data, budget, published
        work = (data.n_rows * (data.row_entries + 10) + 10 * data.n_columns) * data.outputs
        self.n_threads = n_threads = useful_threads(n_threads, work)
        self.n_rows, self.outputs = data.n_rows, data.outputs
        self.n_coef = data.n_columns * self.outputs
        self.n_params = self.n_coef + data.intercept * self.outputs
        self.survey = data.survey if published else data.safe_survey(penalty.l2[:: self.outputs])
        self.frame = Frame() if published else self.survey.frame
        self.reference = self.survey.null.value
        if published:
            self.reference *= self.survey.frame.target_scale**2
        self.damping = 1.0 if data.loss.kind in ("huber", "tweedie") else 0.0

        scale = self.frame.target_scale
        columns = self.frame.column_scale
        self.column_scale = 1.0 if columns is None else np.repeat(columns, self.outputs)
        self.l2 = self._padded(penalty.l2 / self.column_scale / self.column_scale, 0.0)
        if penalty.l1 is not None or penalty.bounds is not None:
            l1 = np.zeros(self.n_coef) if penalty.l1 is None else penalty.l1
            lower, upper = penalty.bounds or (
                np.full(self.n_coef, -np.inf),
                np.full(self.n_coef, np.inf),
            )
            self.corners = Corners(
                self._padded(np.minimum(l1 / self.column_scale / scale, 1e300), 0.0),
                self._padded(lower * self.column_scale / scale, -np.inf),
                self._padded(upper * self.column_scale / scale, np.inf),
            )
        curvature = 0.3 * self.survey.null.curvature  # it falls as the fit improves
        row_metric = reciprocal(
            self.survey.square + self.l2[: self.n_coef : self.outputs] / curvature
        )
        loss = data.loss
        if loss.kind == "huber":
            loss = replace(loss, parameter=loss.parameter / scale)
        self.form = Form(loss, self.outputs, data.intercept, self.l2, row_metric)
        self.source = data.source(self.frame, self.form, n_threads)
        self.quadratic = loss.kind == "squared" and isinstance(self.source, LocalSource)

    def _padded(self, values: Array, fill: float) -> Array:
        """With entries for the intercepts."""
        padded = np.empty(self.n_params)
        padded[: self.n_coef], padded[self.n_coef :] = values, fill
        return padded

    @cached_property
    def curvature(self) -> Curvature:
        limit, smooth = self.source.sample_limit, self.corners is None
        strategy = Strategy(
            self.data, self.survey, self.form, self.n_rows, limit, self.budget, smooth
        )
        return Curvature(strategy, self.source)

    def _shifted(self, x: Array) -> Array | float:
        """What the frame's shifts add to the intercepts."""
        if self.frame.shift is None:
            return 0.0
        return self.frame.shift @ x[: self.n_coef].reshape(-1, self.outputs)

    def from_user(self, x: Array) -> Array:
        x = x.copy()
        x[: self.n_coef] *= self.column_scale
        x[self.n_coef :] += self._shifted(x) - self.frame.target_shift
        return x / self.frame.target_scale

    def to_user(self, x: Array) -> Array:
        x = x * self.frame.target_scale
        x[self.n_coef :] += self.frame.target_shift - self._shifted(x)
        x[: self.n_coef] /= self.column_scale
        if self.outputs > 1 and self.data.intercept and not self.published:
            x[self.n_coef :] -= x[self.n_coef :].mean()
        return x

    def user_value(self, value: float) -> float:
        return value * self.frame.target_scale * self.frame.target_scale

    def gradient_norm(self, anchor: Anchor) -> float:
        frame = self.frame
        if frame.shift is None and frame.column_scale is None and self.corners is None:
            return float(dnrm2(anchor.gradient)) * frame.target_scale
        return float(dnrm2(self._unframed_gradient(anchor)))

    def user_gradient(self, anchor: Anchor) -> Array:
        return self._unframed_gradient(anchor)

    def _unframed_gradient(self, anchor: Anchor) -> Array:
        gradient = anchor.gradient.copy()
        if self.frame.shift is not None:
            gradient[: self.n_coef] += (self.frame.shift[:, None] * gradient[self.n_coef :]).ravel()
        if self.corners is not None:
            gradient = self.corners.subgradient(anchor.x, gradient)
        gradient[: self.n_coef] *= self.column_scale
        return gradient * self.frame.target_scale

    def start(self, rng: np.random.Generator) -> Array:
        x = np.zeros(self.n_params)
        if self.data.intercept:
            x[self.n_coef :] = self.survey.null.intercept
        return x

    def expect_steps(self) -> None:
        self.source.expect_samples(self.curvature.strategy.samples())

    def prepare(self, x: Array, rng: np.random.Generator) -> Array:
        if self.curvature.balance:  # same loss, least penalty; the steps then keep it so
            x = x.reshape(-1, self.outputs)
            x = (x - x.mean(axis=1, keepdims=True)).reshape(-1)
        return x

    def subproblem(self, seed: int) -> "tuple[Objective, float] | None":
        size = self.curvature.strategy.subsample_size()
        if size is None:
            return None
        # A prior worth a row or so keeps columns that are rare in the sample from running away,
        # and with them the margins of the few rows where such a column is large.
        survey = self.survey
        prior = survey.null.curvature * np.maximum(survey.square, 0.3 * survey.peak**2) / size
        form = replace(self.form, l2=self.l2 + self._padded(np.repeat(prior, self.outputs), 0.0))
        source = self.source.subsample(size, seed, form)
        if source is None:
            return None
        part = copy.copy(self)
        part.n_rows, part.source, part.form, part.l2 = size, source, form, form.l2
        del part.curvature
        return part, self.n_params / size

    def has_shortcut(self, x: Array) -> bool:
        if self.data.dense or not isinstance(self.source, LocalSource) or x[: self.n_coef].any():
            return False
        strategy = self.curvature.strategy
        rough = strategy.kind(None) is Diagonal
        return rough and _dual.suits(self.source, self.survey, strategy.few_rows)

    def shortcut(self, x: Array, tol: float, rng: np.random.Generator) -> Shortcut | None:
        assert isinstance(self.source, LocalSource)
        return _dual.fit(self.source, self.survey, x, tol, self.budget, rng)

    def sweep(self, x: Array, request: Request) -> Anchor:
        self.budget.spend(self.n_rows * (1 + bool(request.beyond) + len(request.beyond)))
        found = self.source.sweep(x, request)
        shrink = self.l2 * x
        value = (
            found.value + float(shrink @ x) / 2 + (self.corners.penalty(x) if self.corners else 0)
        )
        shrink += found.sums[: self.n_params]
        return Anchor(x, value, shrink, request, found)

    def kernel(self, anchor: Anchor | None, *, frozen: bool = False) -> Kernel:
        return self.source.kernel(anchor.detail if anchor else None, frozen)

    def draw(self, anchor: Anchor, batches: int, size: int, seed: int) -> Batches:
        return self.source.draw(anchor.detail, batches, size, seed)

    def hessp(self, anchor: Anchor, v: Array) -> Array:
        self.budget.spend(self.n_rows)
        return self.source.hessp(anchor.detail, v)

    def product(self, x: Array, v: Array) -> Array:
        return self.source.product(x, v)

    def segment(self, start: Anchor, end: Anchor) -> Segment | None:
        losses = self.source.segment(start.detail, end.detail)
        if losses is None:
            return None
        step = end.x - start.x
        shrink = self.l2 * start.x
        level, slope, bend = (
            float(shrink @ start.x) / 2,
            float(shrink @ step),
            float((self.l2 * step) @ step),
        )

        def segment(share: float) -> tuple[float, float]:
            value, derivative = losses(share)
            return value + level + share * (
                slope + share * bend / 2
            ), derivative + slope + share * bend

        return segment

    def model(
        self, anchor: Anchor, old: Model | None, effort: int, seed: int, *, fresh: bool = False
    ) -> Model:
        return self.curvature.model(anchor.detail, old, effort, seed, fresh)

    def plan(self, model: Model, effort: int) -> Plan:
        return self.curvature.strategy.plan(model, effort)

    def inherit(self, other: Objective, model: Model) -> Model | None:
        assert isinstance(other, LinearObjective)
        if self.survey is not other.survey or (self.corners is None) != (other.corners is None):
            return None
        self.source.inherit(other.source)
        return self.curvature.repenalised(model, self.l2 - other.l2)

    def wants_moments(self, anchor: Anchor | None, model: Model | None) -> bool:
        return self.curvature.wants_moments(anchor.detail if anchor else None, model)

    @cached_property
    def _bounded(self) -> bool:
        """Whether every coefficient is held by a penalty or by bounds."""
        held = self.l2 > 0
        if self.corners is not None:
            held |= (self.corners.l1 > 0) | np.isfinite(self.corners.upper - self.corners.lower)
        return self.data.loss.convex and np.count_nonzero(held[: self.n_coef]) == self.n_coef

    def gap_bound(self, anchor: Anchor, *, tight: bool = False) -> float | None:
        if not self._bounded:
            return None
        bound = anchor.value  # as f* >= 0
        if plane := _duality.level_plane(
            self.source, anchor.detail, self._peak(), self.budget if tight else None
        ):
            bound = min(bound, self._gap(anchor, plane))
        return max(bound, 0.0) + 16 * _EPSILON * abs(anchor.value)

    def _gap(self, anchor: Anchor, plane: Plane) -> float:
        coef, l2 = anchor.x[: self.n_coef], self.l2[: self.n_coef]
        return _duality.gap(plane, coef, anchor.detail.value, l2, self.corners)

    def gap_bound_hint(self, anchor: Anchor, model: Model) -> float:
        if not self._bounded:
            return math.inf
        gradient = anchor.detail.sums[: self.n_coef]
        if isinstance(model, Diagonal) and model.intercept:
            pull = model.centre.reshape(-1, self.outputs) * anchor.gradient[self.n_coef :]
            gradient = gradient - pull.reshape(-1)
        return self._gap(anchor, Plane(gradient))

    def _peak(self) -> Array:
        """The columns' largest sizes, as this objective reads them."""
        shift = self.survey.frame.shift
        return (
            self.survey.peak + abs(shift)
            if self.published and shift is not None
            else self.survey.peak
        )

    def may_fade(self, anchor: Anchor, model: Model, metric: Metric, step: Array) -> bool:
        if self.data.loss.on_residuals:
            return False
        if self.data.loss.kind == "squared_hinge":  # any step may release a row: can one matter?
            heaviest = self.data.largest_share * self._peak() ** 2
            if not (heaviest > 0.05 * model.diagonal()[: self.n_coef]).any():
                return False
        else:  # the others change their curvature only as a margin moves by about 1
            sizes, d = abs(step).reshape(-1, self.outputs), self.data.n_columns
            if (self._peak() @ sizes[:d] + sizes[d:].sum(axis=0)).max() < 0.3:
                return False
        return self.source.fading_leverage(anchor.detail, step, metric, self.budget) > 0.3

    def objection(self, anchor: Anchor, threshold: float, rng: np.random.Generator) -> str | None:
        if self.frame.column_scale is not None and not all_finite(self.to_user(anchor.x)):
            return "the coefficients are too large for float64. Rescale X or y."
        if self.frame.shift is None or anchor.value <= threshold:
            return None
        error = _EPSILON * float(
            (abs(self.frame.shift) @ abs(anchor.x[: self.n_coef]).reshape(-1, self.outputs)).max()
        )
        if error * error * self.survey.null.curvature / 2 > 5 * threshold:
            return (
                "a column's mean is so large beside its spread that float64 cannot hold the "
                "intercept to this tol. Subtract the mean from that column, or raise tol."
            )
        return None

    def no_minimum(self, anchor: Anchor) -> str | None:
        separated = anchor.value < min(1e-8 * self.reference, 0.1 / self.n_rows)
        if not separated or self.data.loss.kind not in ("logistic", "multinomial"):
            return None
        if self.l2.any() or self.corners is not None:
            return None
        return (
            "the classes are separable, so the loss falls towards zero as the coefficients grow "
            "without limit. Add a penalty, l2 > 0."
        )
