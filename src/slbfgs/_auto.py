"""The automatic method: Algorithm 1 with a real H0, few large steps, and no uphill epoch."""

import math
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from ._checks import all_finite
from ._conjugate import solve_quadratic
from ._control import LEAST_DAMPING, Control, Outcome
from ._core import InnerLoop
from ._line_search import rounding_level, search
from ._method import Method, OtherObjective, Steps, check_start, check_value, new_memory
from ._models import Diagonal, Model
from ._newton_step import NewtonStep
from ._objective import Anchor, Objective, Plan, Request, new_seed, threshold
from ._pace import Pace
from ._result import Ending, Status
from ._settings import Settings
from ._stopping import PROMISE, Judge
from ._typing import Array, State

# Under a factorised H0, estimates this far below the threshold call in the stopping rule.
_MARGIN = 0.35
# Under a rough H0, epochs close the gap faster than conjugate gradients until it is this far below.
_ROUGH_MARGIN = 1e-3
# They also cost less while the bound is within this many thresholds.
_NEAR_MISS = 10 * PROMISE
_DEFAULTS = Settings()


class Auto(Method):
    """`ending` prepares the Newton step at the anchor, and `epoch` goes on from it."""

    def __init__(
        self, objective: Objective, settings: Settings, tol: float, rng: np.random.Generator
    ):
        self.objective, self.settings, self.tol, self.rng = objective, settings, tol, rng
        self.judge = Judge(objective, tol, rng)
        self.memory = new_memory(objective, settings.memory or objective.pairs)
        self.control = Control(damping=objective.damping)
        self.model: Model | None = None
        self.pace: Pace | None = None
        self._step: NewtonStep | None = None
        self._proposal: Array | None = None  # a step that the stopping rule found
        self._bound: tuple[Anchor, float | None] | None = None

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

    def polished(self) -> Array:
        """The user's x after one more Newton step, which no pass has checked: a guess, no more."""
        step, x = self._step, self.anchor.x
        if step is not None and step.anchor.x is x and step.model.floor > 0.3:  # a close model
            x = step.end(1.0)
        return self.objective.to_user(x)

    def ending(self) -> Ending | None:
        objective, anchor, control, old = self.objective, self.anchor, self.control, self.model
        if reason := objective.no_minimum(anchor):
            return Ending(Status.DIVERGED, reason)
        limit = threshold(objective, anchor.value, self.tol)
        if objective.nonnegative and anchor.value <= limit:
            return self.judge.converged(anchor, anchor.value, "at most").ending
        if old is None and self._plain_start and objective.has_shortcut(anchor.x):
            return None
        # A shortcut that asked for no moments holds its point to be within tol.
        if old is None and control.estimate < math.inf and not anchor.request.moments:
            self._bound = anchor, (bound := objective.gap_bound(anchor, tight=True))
            if bound is not None and bound <= PROMISE * limit:
                return self.judge.converged(anchor, bound, "at most").ending
        # A costly H0 is not rebuilt if the old one already says that the work is done; nor if it
        # comes from the fit before, and says that one epoch will do.
        inherited = control.estimate == math.inf
        near = old is not None and not old.rough and (inherited or control.estimate < 1e6 * limit)
        step = self._aim(old) if old and near else None
        if step is None or not step.estimate <= (100 if inherited else _MARGIN) * limit:
            step = self._aim(self._next_model())
        if not step.model.rough:
            control.watch_rate(step.estimate)
        promising = step.estimate <= (1 if step.model.rough else _MARGIN) * limit
        if promising and (ending := self._examine(step, limit, step.model is not old)):
            return ending
        return self._stalled(step.estimate) if control.stalled else None

    def epoch(self) -> None:
        objective, start, step = self.objective, self.anchor, self._step
        objective.budget.require(objective.n_rows)
        if step is None:  # `ending` has left the first epoch to the objective
            if shortcut := objective.shortcut(start.x, self.tol, self.rng):
                request = replace(self._request(start), moments=not shortcut.finished)
                return self._arrive(shortcut.x, request, Plan(), None)
            step = self._aim(self._next_model())
        plan, x = Plan(), self._whole_solve(step)
        if self._proposal is not None:
            x, self._proposal = start.x + self._proposal, None
            x = x if objective.corners is None else x.clip(*step.face.box)
        elif x is None:
            plan = self._plan(step)
            x = self._inner_steps(step, plan) if plan.steps > 1 else step.end(plan.step_size)
        self._arrive(x, self._request(start), plan, step)

    def _arrive(self, x: Array, request: Request, plan: Plan, step: NewtonStep | None) -> None:
        """Move the anchor towards the end of an epoch, and learn. A shortcut has no step."""
        objective, start = self.objective, self.anchor
        end, share = start, 0.0
        if all_finite(x):
            trial = objective.sweep(x, request)
            end, share = search(objective, start, trial, extend=plan.steps == 1)
            far = end if share else trial
            if step is not None:
                pair = far.x - start.x, far.gradient - start.gradient  # free of noise
                if not plan.momentum:
                    self.memory.push(*pair)
                elif self.pace is not None and share == 1:
                    self.pace.measure_bottom(step.model, *pair)
        self.anchor, self.step_size = end, plan.step_size
        decrease, rounding = start.value - end.value, rounding_level(objective, end.value)
        estimate, rough = (decrease, True) if step is None else (step.estimate, step.model.rough)
        outcome = Outcome(share, decrease, rounding, estimate, plan.steps > 1, rough)
        self.control.learn(outcome, batches_grow=self.settings.batch_size is None)
        if self.pace is not None and share != 1:
            self.pace.velocity[:] = 0
        if share == 0 and (plan.steps > 1 or self.control.idle > 1):
            self.memory.clear()

    def gap_bound(self) -> float | None:
        if self._bound is None or self._bound[0] is not self.anchor:
            self._bound = self.anchor, self.objective.gap_bound(self.anchor)
        return self._bound[1] and self.objective.user_value(self._bound[1])

    def state(self) -> State:
        state = {
            "x": self.anchor.x,
            "value": self.anchor.value,
            "request": {k: v for k, v in asdict(self.anchor.request).items() if k != "beyond"},
            "control": asdict(self.control),
            "memory": self.memory.state(),
        }
        if self.pace is not None:
            state["pace"] = asdict(self.pace)
        return state if self.model is None else state | {"model": self.model.state()}

    def restore(self, state: State) -> None:
        if (size := np.size(state["x"])) != self.objective.n_params:
            raise OtherObjective(f"its point has {size} parameters, not {self.objective.n_params}")
        self.objective.expect_steps()
        anchor = self.objective.sweep(state["x"], Request(**state["request"]))
        check_value(self.objective, anchor, state["value"])
        self.anchor = replace(anchor, value=state["value"])
        self.control = Control(**state["control"])
        self.memory.restore(state["memory"])
        self.pace = Pace(**state["pace"]) if "pace" in state else None
        self.model = Model.restore(state["model"]) if "model" in state else None

    def _first_anchor(self, x: Array) -> Anchor:
        objective = self.objective
        objective.expect_steps()
        x = objective.prepare(x, self.rng)
        if objective.corners is not None:
            x = x.clip(objective.corners.lower, objective.corners.upper)
        return objective.sweep(x, self._request(None))

    def _rough_fit(self) -> Array | None:
        """The solution on a sample of the rows, to the accuracy that the sample has."""
        if self.objective.budget.max_passes <= 5:
            return None
        if (found := self.objective.subproblem(new_seed(self.rng))) is None:
            return None
        part, tol = found
        fit = Auto(part, _DEFAULTS, tol, self.rng)
        fit.begin(None)
        for _ in range(8):
            if not fit._aim(fit._next_model()).estimate > threshold(part, fit.anchor.value, tol):
                break
            fit.epoch()
        return fit.anchor.x

    def _request(self, anchor: Anchor | None) -> Request:
        moments = self.objective.wants_moments(anchor, self.model)
        return Request(self.control.damping, moments, new_seed(self.rng))

    def _next_model(self, *, fresh: bool = False) -> Model:
        effort, seed = self.control.effort, new_seed(self.rng)
        return self.objective.model(self.anchor, self.model, effort, seed, fresh=fresh)

    def _aim(self, model: Model) -> NewtonStep:
        paced = self._paced(model)
        # Older pairs know less than a new factorisation, and would upset a measured pace.
        if paced or (model is not self.model and not model.rough):
            self.memory.clear()
        self.control.unmeasured |= model is not self.model
        self.model = model
        self._step = NewtonStep(
            self.objective, self.anchor, model, self.memory, model.rough, self._step
        )
        return self._step

    def _examine(self, step: NewtonStep, limit: float, fresh: bool) -> Ending | None:
        objective, anchor, control, rough = (
            self.objective,
            self.anchor,
            self.control,
            step.model.rough,
        )
        # The decrement under a rough H0 is often too low, so it needs a second opinion.
        if rough and control.remaining(step.estimate) > limit:
            return None
        if not rough or objective.gap_bound_hint(anchor, step.model) <= PROMISE * limit:
            if self._bound is None or self._bound[0] is not anchor:
                bound = objective.gap_bound(anchor)
                if rough and bound is not None and bound > PROMISE * limit:
                    bound = objective.gap_bound(anchor, tight=True)
                self._bound = anchor, bound
            bound = self._bound[1]
            if bound is not None and bound <= PROMISE * limit:
                gap, how = (bound, "at most") if bound <= limit else (step.estimate, "about")
                return self.judge.converged(anchor, gap, how).ending
            if rough and not control.idle and bound is not None and bound <= _NEAR_MISS * limit:
                return None
        elif (
            rough
            and not control.idle
            and step.estimate > max(_ROUGH_MARGIN, step.model.floor) * limit
        ):
            return None
        if anchor.request.damping > LEAST_DAMPING:
            control.damping, fresh = LEAST_DAMPING, False
            again = objective.sweep(anchor.x, replace(anchor.request, damping=LEAST_DAMPING))
            self.anchor = replace(again, value=anchor.value)
        if not fresh or step.model.floor < 0.1:
            step = self._aim(self._next_model(fresh=True))
        if step.target is not None and step.estimate > limit:
            return None
        verdict = self.judge.examine(self.anchor, step.model, step.metric)
        # After a proposal that led nowhere, an ordinary step gets a turn.
        if verdict.gap > 4 * step.estimate and (control.idle % 2 == 0 or verdict.gap == math.inf):
            self._proposal = verdict.step
        return verdict.ending

    def _shape(self, model: Model) -> Plan:
        """The objective's plan, with the options that the user gave."""
        plan, given = self.objective.plan(model, self.control.effort), self.settings
        interval = given.update_interval or (4 if given.hessian_batch_size else plan.interval)
        if plan.steps == 1 and (given.batch_size or given.epoch_length or given.anchor or interval):
            plan = Plan(10, max(1, self.objective.n_rows // 10), step_size=0.5)
        if given == _DEFAULTS:
            return plan
        return replace(
            plan,
            steps=given.epoch_length or plan.steps,
            batch_size=given.batch_size or plan.batch_size,
            interval=interval,
            step_size=given.step_size or plan.step_size,
        )

    def _paced(self, model: Model) -> bool:
        """Whether step size and momentum come from measurements, in place of pairs."""
        if not model.measurable or self.settings.step_size or self.settings.memory:
            return False
        plan = self._shape(model)
        return plan.steps > 1 and not plan.interval

    def _plan(self, step: NewtonStep) -> Plan:
        plan, control = self._shape(step.model), self.control
        if plan.steps == 1 or self.settings.step_size:
            return plan
        if not self._paced(step.model):
            return replace(plan, step_size=plan.step_size * control.caution)
        if self.pace is None:
            self.pace = Pace(np.zeros(self.objective.n_params), step.face.gradient)
        pace, whole = self.pace, step.face.free is None
        if control.unmeasured or not whole:
            product = partial(self._sampled_product, plan.batch_size)
            pace.measure(step.metric, product, step.face.gradient if whole else None)
            control.unmeasured = False
        if pace.stiffness:
            self.memory.set_metric(pace.deflated(step.metric), False)
        noise = step.model.dimension(step.face.free) / plan.batch_size
        return pace.apply(plan, noise, control.caution)

    def _sampled_product(self, size: int, v: Array) -> Array:
        objective, anchor = self.objective, self.anchor
        objective.budget.spend(size)
        batches = objective.draw(anchor, 1, size, new_seed(self.rng))
        return batches.hessp(objective.kernel(anchor, frozen=True), 0, anchor.x, v)

    def _whole_solve(self, step: NewtonStep) -> Array | None:
        """On a quadratic under a rough H0, a first full-batch epoch goes all the way."""
        objective, model = self.objective, step.model
        if not (self._plain_start and objective.quadratic and model.rough):
            return None
        if self._proposal is not None or self._shape(model).steps > 1:
            return None
        return solve_quadratic(objective, self.anchor, step.metric, model.floor, self.tol)

    @property
    def _plain_start(self) -> bool:
        """No epoch has run, and no option, L1 or bound stands in the way of a long one."""
        first = self.control.estimate == math.inf
        return first and self.settings == _DEFAULTS and self.objective.corners is None

    def _inner_steps(self, step: NewtonStep, plan: Plan) -> Array:
        objective, anchor = self.objective, self.anchor
        x, face = step.inner_start()
        loop = InnerLoop(self.memory, plan.interval)
        if face.free is not None and isinstance(step.model, Diagonal) and step.model.intercept:
            loop.tie_intercepts(step.model.centre)
        if plan.momentum and self.pace is not None:
            self.pace.velocity *= plan.momentum**2  # the anchor lags the last iterate by two steps
            loop.accelerate(self.pace.velocity, plan.momentum, plan.push)
        steps = Steps(
            count=plan.steps,
            batch_size=plan.batch_size,
            hessian_batch_size=self.settings.hessian_batch_size or plan.batch_size,
            sizes=lambda count, _: np.full(count, plan.step_size),
            draw=lambda count, size: objective.draw(anchor, count, size, new_seed(self.rng)),
            keep=self.settings.anchor or "average",
            at_anchor=step.target is None,
            tail=plan.tail,
        )
        cost = steps.cost(objective, loop, True)
        objective.budget.require(cost + objective.n_rows)
        objective.budget.spend(cost)
        return steps.run(
            loop, objective.kernel(anchor, frozen=True), x, self.rng, face.gradient, face.box
        )

    def _stalled(self, estimate: float) -> Ending:
        objective, value = self.objective, self.anchor.value
        relative = estimate / max(2 * threshold(objective, value, 1.0), 1e-300)
        advice = objective.stall_advice
        if estimate <= rounding_level(objective, value) and self.tol < 1e-12:
            advice = (
                "That is the level of rounding: the point is as good as float64 allows. Raise tol."
            )
        return Ending(
            Status.STALLED,
            f"no step lowers the objective, and a relative gap within tol = {self.tol:g} cannot "
            f"be confirmed (the estimate is {relative:.1e}). {advice}",
        )
