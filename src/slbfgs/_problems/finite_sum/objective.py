"""A FiniteSum during one fit. All that is known of it comes from the user's function."""

import math
from dataclasses import replace

import numpy as np

from slbfgs._core import Batches
from slbfgs._interface.abilities import ChecksSolution, EscapesSaddles, PlansEpochs
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import (
    SINGLE_PRECISION,
    Anchor,
    LeftRegion,
    Objective,
    PassRequest,
    Traits,
    active_set_at,
    new_seed,
    rounding_level,
)
from slbfgs._interface.preconditioner import Preconditioner, PreconditionerNeed
from slbfgs._interface.strategy import EpochPlan, batch_count, secant_pairs, secant_plan
from slbfgs._kernels.objectives.callback import CallbackKernel
from slbfgs._problems.finite_sum.chunks import (
    Scatter,
    adds_up,
    chunked_pass,
    scatter,
    scatter_direction,
)
from slbfgs._problems.finite_sum.function import UserFunction
from slbfgs._problems.finite_sum.probing import probe
from slbfgs._support import checks
from slbfgs._support.types import Array

_WRONG_GRADIENT = (
    "Check the gradient with slbfgs.check_gradient, and that the objective is smooth and finite "
    "near this point."
)
# With fewer rows, `auto` takes full-batch steps: a call's own cost would outweigh its rows.
_FEWEST_ROWS = 2000
_CHUNK_BYTES = 2**28  # for the gradients that one anchor keeps
# Parameters up to which the last check takes the scatter of all pairs of them, in twice as many
# calls
_LARGEST_SCATTER = 300


class UserObjective(Objective, PlansEpochs, ChecksSolution, EscapesSaddles):
    reference = math.nan  # until the first pass

    def __init__(self, function: UserFunction, constraints: Constraints | None):
        self.function, self.constraints = function, constraints
        self.n_rows, self.n_params, self.budget = (
            function.n_rows,
            function.n_params,
            function.budget,
        )
        self.traits = Traits(
            pairs=secant_pairs(self.n_params),
            hessian_cost=function.hessian_cost,
            stall_advice=_WRONG_GRADIENT,
        )
        self._adds_up: bool | None = None  # until the first chunks

    @property
    def _n_chunks(self) -> int:
        """Zero if passes are to be whole."""
        count = min(batch_count(self.n_rows), _CHUNK_BYTES // (8 * self.n_params))
        wanted = self.n_rows >= _FEWEST_ROWS or self.always_samples
        usable = self._adds_up is not False and secant_plan(self.n_rows, 0, max(count, 1)).steps > 1
        return count if wanted and usable else 0

    def full_pass(self, x: Array, request: PassRequest) -> Anchor:
        self.budget.spend(self.n_rows)
        chunks = None
        if request.seed is None or not self._n_chunks:
            value, gradient = self.function(x, None)
        else:
            value, gradient, chunks = chunked_pass(self.function, x, self._n_chunks, request.seed)
            # A function that divides by its batch's weight, say, is right only on all rows.
            self._adds_up = self._adds_up or adds_up(self.function, x, chunks)
            if not self._adds_up:
                return self.full_pass(x, request)
        if math.isfinite(value):
            self.precision = SINGLE_PRECISION if self.function.single else Objective.precision
        value += self.constraints.penalty(x) if self.constraints else 0
        if math.isnan(self.reference):  # a far start must not loosen the stopping rule
            self.reference = min(abs(value), max(1.0, 1e-8 * abs(value)))
        return Anchor(x, value, gradient, request, chunks)

    def draw(self, anchor: Anchor, batches: int, size: int, seed: int) -> Batches:
        rows = anchor.detail.draw(batches, size) if anchor.detail else None
        if rows is None:
            return super().draw(anchor, batches, size, seed)
        return Batches(rows, None, self.n_rows)

    def batch_kernel(self, anchor: Anchor | None, *, frozen: bool = False) -> CallbackKernel:
        safe = [] if anchor is None else [anchor.x]

        def gradient(x: Array, rows: Array | None) -> Array:
            if not checks.all_finite(x):  # the epoch is lost; spare the user's function
                return np.full_like(x, np.nan)
            value, here = self.function(x, rows)
            if anchor is None:
                return here
            known = anchor.detail.known(rows) if anchor.detail else None
            if known is None:
                return here - self.function(anchor.x, rows)[1]
            rise = abs(known[0]) + np.ptp(anchor.detail.values) + abs(self.reference)
            if not (value <= known[0] + rise and checks.all_finite(here)):
                raise LeftRegion(safe[0] if safe[0] is not anchor.x else x)
            safe[0] = x
            return here - known[1]

        def product(x: Array, v: Array, rows: Array | None) -> Array:
            finite = checks.all_finite(x + v)
            return self.function.hessp(x, v, rows) if finite else np.full_like(x, np.nan)

        return CallbackKernel(self.n_params, gradient, product)

    def preconditioner(
        self, anchor: Anchor, old: Preconditioner | None, need: PreconditionerNeed
    ) -> Preconditioner:
        scattered = old if isinstance(old, Scatter) else None
        probed = None if scattered else old
        if anchor.detail and not probed and self._sampled_plan(need.sample_level).steps > 1:
            return scatter(anchor, scattered)
        return probe(self.function, anchor, probed, need)

    def plan(self, preconditioner: Preconditioner, sample_level: int) -> EpochPlan:
        return (
            self._sampled_plan(sample_level) if isinstance(preconditioner, Scatter) else EpochPlan()
        )

    def _sampled_plan(self, sample_level: int) -> EpochPlan:
        plan = secant_plan(self.n_rows, sample_level, self._n_chunks or 1)
        return replace(plan, batches_known=plan.steps > 1)

    def escape(self, anchor: Anchor, limit: float, rng: np.random.Generator) -> Array | None:
        """Try the step of Berndt, Hall, Hall and Hausman, which no change of units alters.

        The pairs can overlook a direction in which every row's gradient is tiny, such as the
        difference of two nearly equal columns. The scatter of those gradients cannot.
        """
        if anchor.detail is None:
            return None
        active_set, gradients = active_set_at(self, anchor), anchor.detail.gradients
        count = 2 * self.n_params + 2
        if len(gradients) < count <= min(2 * _LARGEST_SCATTER, self.n_rows // 2):
            self.budget.spend(self.n_rows)
            gradients = chunked_pass(self.function, anchor.x, count, new_seed(rng))[2].gradients
        direction = scatter_direction(gradients, active_set)
        slope = float(active_set.gradient @ direction)
        if not -math.inf < slope < 0:
            return None
        # On a parabola, f is lower at this step just if the most that it can gain is over the
        # limit.
        step = direction * (4 * limit / -slope)
        if active_set.free is not None:
            step = (anchor.x + step).clip(*active_set.box) - anchor.x
        trial = self.full_pass(anchor.x + step, PassRequest())
        slope, bend = (
            float(active_set.gradient @ step),
            float((trial.gradient - anchor.gradient) @ step),
        )
        if not (trial.finite and slope < 0 and bend < -2 * slope):
            return None
        share = -slope / bend if bend > 0 else 2.0
        return min(share, 1e6) * step if share * -slope / 2 > limit else None

    def failed_check(self, anchor: Anchor, limit: float, rng: np.random.Generator) -> str | None:
        """A wrong gradient can vanish too, so compare it with the values nearby, on some rows."""
        function, rows = self.function, anchor.detail.rows[0] if anchor.detail else None
        cost = self.n_rows if rows is None else len(rows)
        scale = np.where(anchor.x != 0, anchor.x, abs(anchor.x).mean() or 1.0)
        noise = rounding_level(self, anchor.value)
        for direction in (scale, scale * rng.standard_normal(self.n_params)):
            self.budget.spend(cost * (function.hessian_cost + 3))
            curvature = abs(float(direction @ function.hessp(anchor.x, direction, rows)))
            rise = max(10 * limit, 1000 * noise)
            step = direction * min(math.sqrt(2 * rise / curvature) if curvature > 0 else 1, 1e-2)
            centre, step, _ = function.within_bounds(anchor.x, step)
            found = [function(function.clip(centre + sign * step), rows) for sign in (1, 0, -1)]
            ahead, here, behind = (value for value, _ in found)
            slopes = [float(gradient @ step) for _, gradient in found]
            if not math.isfinite(ahead + here + behind + sum(slopes)):
                continue
            bend = (slopes[0] - slopes[2]) / 4
            slope_error = abs((ahead - behind) / 2 - (slopes[0] + 4 * slopes[1] + slopes[2]) / 6)
            bend_error = abs((ahead + behind) / 2 - here - bend)
            doubt = 10 * noise + self.precision * abs(ahead) + 0.3 * abs(bend)
            if slope_error > doubt + 2 * math.sqrt(abs(bend) * limit) or bend_error > doubt:
                return (
                    f"the gradient vanishes here, but disagrees with the values. {_WRONG_GRADIENT}"
                )
        return None
