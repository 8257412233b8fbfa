"""The automatic method: Algorithm 1 with a real H0, few large steps, and no uphill epoch."""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from ._core import InnerLoop
from ._faces import Face
from ._line_search import rounding_level, search
from ._method import Method, Steps, check_start, check_value, new_memory
from ._models import Dense, Diagonal, Model
from ._objective import Anchor, Objective, Plan, Request, new_seed
from ._pace import Pace
from ._result import Ending, Status
from ._settings import Settings
from ._stopping import PROMISE, Judge, face_at, threshold
from ._tune import T
from ._typing import Array, State

# At this effort every objective has given up sampling.
FULL_EFFORT = 6
# Estimates of the gap must be this far below the threshold before the stopping rule is tried.
_MARGIN = 0.35
# Damping this small no longer hides a gap from the stopping rule.
_LEAST_DAMPING = 1e-8


@dataclass
class Control:
    """What the epochs so far have taught."""

    effort: int = 0
    caution: float = 1.0  # multiplies the planned step size
    damping: float = 0.0
    decrease: float = math.inf  # of f, in the last epoch
    estimate: float = math.inf  # of the gap, before the last epoch
    least_estimate: float = math.inf
    idle: int = 0  # epochs in a row without progress
    streak: int = 0  # good epochs in a row
    patience: int = 2  # how many of them earn smaller batches again
    slow: int = 0  # epochs in a row with little
    step_size: float = math.nan
    unmeasured: bool = True  # the model has changed since the pace was set


class Auto(Method):
    def __init__(
        self, objective: Objective, settings: Settings, tol: float, rng: np.random.Generator
    ):
        self.objective, self.settings, self.tol, self.rng = objective, settings, tol, rng
        self.judge = Judge(objective, tol, rng)
        self.memory = new_memory(objective, settings.memory or objective.pairs)
        self.control = Control(damping=objective.damping)
        self.model: Model | None = None
        self.pace: Pace | None = None
        self._installed: Model | None = None
        self._proposal: Array | None = None  # a step that the stopping rule found
        self._bound: tuple[Anchor, float | None] | None = None

    @property
    def step_size(self) -> float:  # type: ignore[override]
        return self.control.step_size

    def begin(self, x0: Array | None) -> None:
        objective = self.objective
        if x0 is not None:
            self.anchor = check_start(self._first_anchor(objective.from_user(x0)))
            return
        rough = self._rough_fit()
        anchors = [] if rough is None else [self._first_anchor(rough)]
        if not (anchors and anchors[0].finite and anchors[0].value < objective.reference):
            anchors.append(self._first_anchor(objective.start(self.rng)))
        self.anchor = check_start(min(anchors, key=lambda a: a.value if a.finite else math.inf))

    def follow(self, other: "Auto") -> None:
        """Take over the curvature and the pace of a fit that differs only in its penalty."""
        if other.model is not None:
            self.model = self.objective.inherit(other.objective, other.model)
        if self.model is not None and other.pace is not None:
            self.pace = replace(other.pace, velocity=np.zeros(self.objective.n_params))
            self.control.unmeasured = False

    def _first_anchor(self, x: Array) -> Anchor:
        objective = self.objective
        objective.expect_steps()
        x = objective.prepare(x, self.rng)
        if objective.corners is not None:
            x = x.clip(objective.corners.lower, objective.corners.upper)
        return objective.sweep(x, self._request(None))

    def _rough_fit(self) -> Array | None:
        """The solution on a sample of the rows, to the accuracy that the sample has."""
        objective = self.objective
        found = objective.subproblem(new_seed(self.rng)) if objective.budget.max_passes > 5 else None
        if found is None:
            return None
        part, tol = found
        fit = Auto(part, Settings(), tol, self.rng)
        fit.begin(None)
        for _ in range(8):
            if not fit._estimate(fit._next_model()) > threshold(part, fit.anchor.value, tol):
                break
            fit.epoch()
        return fit.anchor.x

    def ending(self) -> Ending | None:
        objective, anchor, control = self.objective, self.anchor, self.control
        if reason := objective.no_minimum(anchor):
            return Ending(Status.DIVERGED, reason)
        limit = threshold(objective, anchor.value, self.tol)
        if objective.nonnegative and anchor.value <= limit:
            return self.judge.converged(anchor, anchor.value, "at most").ending
        old = self.model
        # A costly H0 is not rebuilt if the old one already says that the work is done.
        near = control.estimate < 1e6 * limit
        if not (near and old and not old.rough and self._estimate(old) <= _MARGIN * limit):
            self._estimate(self._next_model())
        self._adapt_to_rate()
        if self.estimate <= _MARGIN * limit and (ending := self._examine(limit, fresh=self.model is not old)):
            return ending
        if control.idle >= 3 and control.effort >= FULL_EFFORT:
            return self._stalled()
        return None

    def epoch(self) -> None:
        objective, start = self.objective, self.anchor
        assert self.model is not None
        plan = self._plan(self.model) if self._proposal is None else Plan()
        x = self._inner_steps(plan) if plan.steps > 1 else self._single_step(plan.step_size)
        end, share = start, 0.0
        if np.isfinite(x).all():
            trial = objective.sweep(x, self._request(start))
            end, share = search(objective, start, trial, extend=plan.steps == 1)
            # Two full gradients give a pair free of noise.
            far = end if share else trial
            step, change = far.x - start.x, far.gradient - start.gradient
            if not plan.momentum:
                self.memory.push(step, change)
            if self.pace is not None and plan.momentum and share == 1:
                self.pace.measure_bottom(self.model, step, change)
        if self.pace is not None and share != 1:
            self.pace.velocity[:] = 0
        self.anchor = end
        self._adapt(plan, share, start.value - end.value)

    def gap_bound(self) -> float | None:
        if self._bound is not None and self._bound[0] is self.anchor:
            bound = self._bound[1]
        else:
            bound = self.objective.gap_bound(self.anchor)
        return None if bound is None else self.objective.user_value(bound)

    def state(self) -> State:
        request = self.anchor.request
        state = {
            "x": self.anchor.x,
            "value": self.anchor.value,
            "request": {"damping": request.damping, "moments": request.moments, "seed": request.seed},
            "control": asdict(self.control),
            "memory": self.memory.state(),
        }
        if self.pace is not None:
            state["pace"] = asdict(self.pace)
        return state if self.model is None else state | {"model": self.model.state()}

    def restore(self, state: State) -> None:
        request = Request(**state["request"])
        self.objective.expect_steps()
        anchor = self.objective.sweep(state["x"], request)
        check_value(self.objective, anchor, state["value"])
        self.anchor = replace(anchor, value=state["value"])
        self.control = Control(**state["control"])
        self.memory.restore(state["memory"])
        self.pace = Pace(**state["pace"]) if "pace" in state else None
        self.model = Model.restore(state["model"]) if "model" in state else None

    def _request(self, anchor: Anchor | None) -> Request:
        moments = self.objective.wants_moments(anchor, self.model)
        return Request(self.control.damping, moments, new_seed(self.rng))

    def _next_model(self, *, fresh: bool = False) -> Model:
        effort, seed = self.control.effort, new_seed(self.rng)
        return self.objective.model(self.anchor, self.model, effort, seed, fresh=fresh)

    def _estimate(self, model: Model) -> float:
        """Take `model` as H0 at the anchor, and estimate the gap by the quasi-Newton decrement."""
        objective, anchor = self.objective, self.anchor
        if model is not self.model and not model.rough:
            self.memory.clear()  # older pairs know less than the new matrix
        self.control.unmeasured |= model is not self.model
        self.model, self._target = model, None
        self.face = face_at(objective, anchor)
        if objective.corners is not None and isinstance(model, Dense):
            self._target, self.estimate = objective.corners.minimise_quadratic(
                anchor.x, anchor.gradient, model.hessian
            )
            return self.estimate
        self._install(model, self.face)
        self._direction = self.memory(self.face.gradient)
        self.estimate = float(self.face.gradient @ self._direction) / 2
        return self.estimate

    def _install(self, model: Model, face: Face) -> None:
        if model is not self._installed or face.free is not None:
            self._metric, self._installed = model.metric(face.free, self.objective), model
        paced = self._shape(model).steps > 1 and model.dimension(None) is not None
        self.memory.set_metric(self._metric, model.rough and not paced)

    def _examine(self, limit: float, *, fresh: bool) -> Ending | None:
        objective, anchor, control = self.objective, self.anchor, self.control
        assert self.model is not None
        hint = objective.gap_bound_hint(anchor, self.model)
        if self.model.rough:
            # The decrement under a rough H0 is often too low. The last decrease, carried on at
            # the rate at which the decrement falls, is a second opinion.
            rate = min(self.estimate / control.estimate, 0.9) if control.estimate > 0 else 0.9
            if math.isfinite(control.decrease) and control.decrease * rate / (1 - rate) > limit:
                return None
        if hint <= PROMISE * limit:
            bound = objective.gap_bound(anchor)
            if self.model.rough and not (bound is not None and bound <= PROMISE * limit):
                bound = objective.gap_bound(anchor, tight=True)
            self._bound = anchor, bound
            if bound is not None and bound <= PROMISE * limit:
                gap, how = (bound, "at most") if bound <= limit else (self.estimate, "about")
                return self.judge.converged(anchor, gap, how).ending
        elif self.model.rough and control.idle == 0 and self.estimate > max(T("early", 1e-3), self.model.floor) * limit:
            return None  # epochs close the rest faster than conjugate gradients would
        if anchor.request.damping > _LEAST_DAMPING:
            control.damping = _LEAST_DAMPING
            again = objective.sweep(anchor.x, replace(anchor.request, damping=_LEAST_DAMPING))
            self.anchor, fresh = replace(again, value=anchor.value), False
        if not fresh or self.model.floor < 0.1:
            self._estimate(self._next_model(fresh=True))
        if self._target is not None:
            if self.estimate > limit:
                return None
            self._install(self.model, self.face)
        verdict = self.judge.examine(self.anchor, self.model, self._metric)
        # After a proposal that led nowhere, take an ordinary step.
        useful = verdict.gap > 4 * self.estimate and (control.idle % 2 == 0 or verdict.gap == math.inf)
        if verdict.ending is None and useful:
            self._proposal, self._target = verdict.step, None
        return verdict.ending

    def _shape(self, model: Model) -> Plan:
        """The objective's plan, with the options that the user gave."""
        plan, settings = self.objective.plan(model, self.control.effort), self.settings
        n_rows = self.objective.n_rows
        asked = (settings.batch_size, settings.epoch_length, settings.update_interval)
        if any(asked) or settings.hessian_batch_size or settings.anchor:
            steps = plan.steps if plan.steps > 1 else 10
            batch_size = settings.batch_size or plan.batch_size or max(1, n_rows // 10)
            step_size = plan.step_size if plan.steps > 1 else 0.5
            interval = settings.update_interval or plan.interval or 4 * bool(settings.hessian_batch_size)
            plan = Plan(settings.epoch_length or steps, batch_size, interval, step_size)
        return plan

    def _plan(self, model: Model) -> Plan:
        plan, objective = self._shape(model), self.objective
        if self.settings.step_size:
            return replace(plan, step_size=self.settings.step_size)
        if plan.steps == 1:
            return plan
        dimension = model.dimension(self.face.free)
        if dimension is None:
            return replace(plan, step_size=plan.step_size * self.control.caution)
        noise = dimension / plan.batch_size
        if not plan.interval:
            self.memory.clear()  # pairs from full-batch epochs would upset the measured pace
        if self.pace is None:
            self.pace = Pace(np.zeros(objective.n_params), self.face.gradient)
        if self.control.unmeasured or objective.corners is not None:
            self.pace.measure_top(self._metric, partial(self._sampled_product, plan.batch_size))
            self.control.unmeasured = False
        paced = self.pace.apply(plan, noise, self.control.caution)
        return replace(paced, steps=self.settings.epoch_length or paced.steps)

    def _sampled_product(self, size: int, v: Array) -> Array:
        objective, anchor = self.objective, self.anchor
        objective.budget.spend(size)
        batches = objective.draw(anchor, 1, size, new_seed(self.rng))
        return batches.hessp(objective.kernel(anchor, frozen=True), 0, anchor.x, v)

    def _single_step(self, size: float) -> Array:
        x, corners = self.anchor.x, self.objective.corners
        self.objective.budget.require(self.objective.n_rows)
        if self._proposal is not None:
            end, self._proposal = x + self._proposal, None
            return end if corners is None else end.clip(*self.face.box)
        if self._target is None or corners is None:
            return self.face.descend(x, -size * self._direction, lambda v: size * self.memory(v))
        return self._target if size == 1 else (x + size * (self._target - x)).clip(corners.lower, corners.upper)

    def _inner_steps(self, plan: Plan) -> Array:
        objective, anchor, face = self.objective, self.anchor, self.face
        assert self.model is not None
        x, gradient = anchor.x, face.gradient
        if self._target is not None:  # go on from the model's minimum, on its face
            assert objective.corners is not None and isinstance(self.model, Dense)
            x = self._target
            predicted = anchor.gradient + self.model.hessian @ (x - anchor.x)
            face = objective.corners.face(x, predicted)
            gradient = anchor.gradient + (face.gradient - predicted)
            self._install(self.model, face)
        loop = InnerLoop(self.memory, plan.interval)
        if face.free is not None and isinstance(self.model, Diagonal) and self.model.intercept:
            loop.tie_intercepts(self.model.centre)
        if plan.momentum and self.pace is not None:
            loop.accelerate(self.pace.velocity, plan.momentum, plan.push)
        steps = Steps(
            count=plan.steps,
            batch_size=plan.batch_size,
            hessian_batch_size=self.settings.hessian_batch_size or int(plan.batch_size * T("bh", 1)),
            sizes=lambda count, _: np.full(count, plan.step_size),
            draw=lambda count, size: objective.draw(anchor, count, size, new_seed(self.rng)),
            keep=self.settings.anchor or "average",
            at_anchor=self._target is None,
            tail=plan.tail,
        )
        cost = steps.cost(objective, loop, True)
        objective.budget.require(cost + objective.n_rows)
        objective.budget.spend(cost)
        kernel = objective.kernel(anchor, frozen=True)
        return steps.run(loop, kernel, x.copy(), self.rng, gradient, face.box)

    def _adapt(self, plan: Plan, share: float, decrease: float) -> None:
        """Cut the step after an overshoot, and sample less where cutting it does not help."""
        control = self.control
        control.step_size, control.decrease = plan.step_size, decrease
        control.estimate = self.estimate
        progress = decrease > rounding_level(self.objective, self.anchor.value)
        progress |= share > 0 and self.estimate < control.least_estimate / 2
        control.least_estimate = min(self.estimate, control.least_estimate * (4 if progress else 1))
        control.idle = 0 if progress else control.idle + 1
        if not progress and (control.idle > 1 or not plan.momentum):
            control.effort = min(control.effort + 2, FULL_EFFORT)
        if share == 0 and (plan.steps > 1 or control.idle > 1):
            self.memory.clear()
        control.unmeasured |= share < 1
        control.streak = control.streak + 1 if progress and share >= 1 else 0
        if control.effort and control.streak >= control.patience and self.model.rough:
            # Far from the optimum, noise is amplified by curvature that the anchor does not show.
            control.effort, control.streak = control.effort // 2, 0
            control.patience += 1
        if share >= 1:
            control.caution = min(1.0, control.caution * T("grow", 1.15))
            control.damping = max(control.damping / 10, min(control.damping, _LEAST_DAMPING))
            return
        if share < 0.1 and progress:
            control.damping = min(1.0, max(control.damping * 100, 1e-2))
        if plan.steps > 1:
            control.caution *= T("cut", 0.7) if share > 0.1 else 0.5
        if plan.steps == 1 or control.caution < T("minc", 0.15) or (share < T("bad", 0.01) and not self.model.rough):
            control.effort = min(control.effort + 1, FULL_EFFORT)
            if self.settings.batch_size is None:  # larger batches bear larger steps
                control.caution = min(1.0, control.caution * 2)

    def _adapt_to_rate(self) -> None:
        """A dense H0 should converge fast. If it does not, its sample has missed something."""
        control = self.control
        assert self.model is not None
        slow = not self.model.rough and self.estimate > T("slow", 0.25) * control.estimate
        control.slow = control.slow + 1 if slow else 0
        if control.slow >= 3:
            control.effort, control.slow = min(control.effort + 1, FULL_EFFORT), 0

    def _stalled(self) -> Ending:
        objective, anchor = self.objective, self.anchor
        relative = self.estimate / max(threshold(objective, anchor.value, 1.0) * 2, 1e-300)
        if self.estimate <= rounding_level(objective, anchor.value) and self.tol < 1e-12:
            advice = "That is the level of rounding: the point is as good as float64 allows. Raise tol."
        else:
            advice = objective.stall_advice
        return Ending(
            Status.STALLED,
            f"no step lowers the objective, and a relative gap within tol = {self.tol:g} cannot be "
            f"confirmed (the estimate is {relative:.1e}). {advice}",
        )
