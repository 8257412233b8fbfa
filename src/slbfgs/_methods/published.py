"""The paper's Algorithm 1, and its three baselines."""

import math
from functools import cached_property

import numpy as np

from slbfgs._core import Batches, InnerLoop
from slbfgs._interface.abilities import no_minimum, proven_gap
from slbfgs._interface.budget import Budget, Work
from slbfgs._interface.ending import Ending, Status
from slbfgs._interface.objective import Anchor, PassRequest, active_set_at, new_seed, threshold
from slbfgs._interface.preconditioner import PreconditionerNeed
from slbfgs._interface.problem import Problem
from slbfgs._kernels import sampling
from slbfgs._methods.inner_steps import InnerSteps
from slbfgs._methods.method import Method, check_start, check_value, new_memory
from slbfgs._methods.options import SCHEDULES, Options
from slbfgs._methods.step_control import LEAST_DAMPING
from slbfgs._methods.stopping import StoppingRule
from slbfgs._support import checks
from slbfgs._support.types import Array, State

# A run has diverged once f is this many times its starting value.
_BLOW_UP = 1e10


class Published(Method):
    def __init__(
        self,
        problem: Problem,
        options: Options,
        tol: float,
        n_threads: int,
        budget: Budget,
        rng: np.random.Generator,
    ):
        self.problem, self.tol, self.budget, self.rng = problem, tol, budget, rng
        self.objective = problem._open(n_threads, budget, published=True)
        self.reduced = options.method in ("slbfgs", "svrg")
        curved = options.method in ("slbfgs", "sqn")
        self.memory = new_memory(self.objective, (options.memory or 10) if curved else 0)
        self.loop = InnerLoop(self.memory, (options.update_interval or 10) if curved else 0)
        self.first_step = self.step_size = options.step_size or math.nan
        self.decay = SCHEDULES[options.schedule or "constant"]
        n_rows = self.objective.n_rows
        batch_size = min(options.batch_size or 100, n_rows)
        self.steps = InnerSteps(
            count=options.epoch_length or n_rows // batch_size,
            batch_size=batch_size,
            hessian_batch_size=min(options.hessian_batch_size or 10 * batch_size, n_rows),
            sizes=self._step_sizes,
            draw=self._draw,
            keep=options.anchor or "last",
        )
        self.change = math.inf  # of f, in the last epoch
        self.wait = self.patience = 0  # epochs before the stopping rule is tried again

    @property
    def best(self) -> Anchor:
        return self._best

    def begin(self, x0: Array | None) -> None:
        size, noise = self.objective.n_params, self.objective.traits.start_noise
        if x0 is None:
            x0 = noise * self.rng.standard_normal(size) if noise else np.zeros(size)
        x = x0.copy()
        self.anchor = self._best = check_start(self._evaluate(x))
        self.ceiling = _BLOW_UP * max(abs(self.anchor.value), self.objective.reference)

    def epoch(self) -> None:
        anchor = self.anchor
        cost = self.steps.cost(self.objective, self.loop, self.reduced)
        cost += self.reduced * self.objective.n_rows  # the anchor's gradient, now that it is used
        self.budget.require(cost)
        self.budget.spend(cost)
        unpaired = self.loop.unpaired_batches
        kernel = self.objective.batch_kernel(anchor if self.reduced else None)
        gradient = anchor.gradient if self.reduced else None
        x = self.steps.run(self.loop, kernel, anchor.x.copy(), self.rng, gradient)
        self._assign_work(self.loop.unpaired_batches - unpaired)
        self.step_size = float(self._step_sizes(1, self.loop.steps_taken - 1)[0])
        self.anchor = self._evaluate(x)
        self.change = abs(self.anchor.value - anchor.value)
        if self.anchor.finite and self.anchor.value <= self._best.value:
            self._best = self.anchor

    def _assign_work(self, unpaired_steps: int) -> None:
        kind = Work.VARIANCE_REDUCED if self.reduced else Work.STOCHASTIC
        if self.reduced and unpaired_steps < self.steps.count:
            row_cost = self.objective.traits.reduced_cost
            self.budget.assign(kind, unpaired_steps * self.steps.batch_size * row_cost)
            kind = Work.STOCHASTIC_LBFGS
        self.budget.assign(kind)

    def ending(self) -> Ending | None:
        if not self.anchor.finite or self.anchor.value > self.ceiling > 0:
            return Ending(
                Status.DIVERGED,
                f"the objective blew up with step_size = {self.first_step:g}. "
                'Take a smaller step, or method="auto".',
            )
        limit = threshold(self.objective, self._best.value, self.tol)
        self.wait -= 1
        if self.tol == 0 or self.change > 10 * limit or self.wait > 0:
            return None
        # A short step also makes f stand still, so each refusal doubles the wait.
        self.wait = self.patience = max(1, 2 * self.patience)
        with self.budget.doing(Work.STOPPING_RULE):
            return self._examine_best()

    def _examine_best(self) -> Ending | None:
        objective = self._stopping_rule.objective
        anchor = self._best_for_stopping(
            PassRequest(damping=LEAST_DAMPING * objective.traits.damping, moments=True)
        )
        if ending := no_minimum(objective, anchor):
            return ending
        bound = self._stopping_rule.bound(anchor)
        if bound <= threshold(objective, anchor.value, self.tol):
            return self._stopping_rule.converged(anchor, bound, "at most").ending
        preconditioner = objective.preconditioner(
            anchor, None, PreconditionerNeed(0, new_seed(self.rng), fresh=True)
        )
        h0 = preconditioner.inverse(active_set_at(objective, anchor).free, objective)
        return self._stopping_rule.examine(anchor, preconditioner, h0).ending

    def gap_bound(self) -> float | None:
        return proven_gap(self.objective, self._best)

    def state(self) -> State:
        return {
            "x": self.anchor.x,
            "best": self._best.x,
            "value": self._best.value,
            "memory": self.memory.state(),
            "loop": self.loop.state(),
        } | {name: getattr(self, name) for name in _SCALARS}

    def restore(self, state: State) -> None:
        self._best, self.anchor = self._evaluate(state["best"]), self._evaluate(state["x"])
        check_value(self.objective, self._best, state["value"])
        self.memory.restore(state["memory"])
        self.loop.restore(state["loop"])
        for name in _SCALARS:
            setattr(self, name, state[name])

    @cached_property
    def _stopping_rule(self) -> StoppingRule:
        """It works in the coordinates of `auto`, where the rule does not depend on units."""
        objective = self.problem._open(self.objective.n_threads, self.budget)
        if math.isnan(objective.reference):
            objective.reference = self.objective.reference
        return StoppingRule(objective, self.tol, self.rng)

    def _best_for_stopping(self, request: PassRequest) -> Anchor:
        objective = self._stopping_rule.objective
        return objective.full_pass(objective.units.from_user(self._best.x), request)

    def _evaluate(self, x: Array) -> Anchor:
        if not checks.all_finite(x):
            return Anchor(x, math.inf, np.full_like(x, math.inf), PassRequest())
        with self.budget.uncounted():
            return self.objective.full_pass(x, PassRequest())

    def _step_sizes(self, count: int, earlier: int) -> Array:
        return self.first_step / np.arange(earlier + 1.0, earlier + count + 1) ** self.decay

    def _draw(self, batches: int, size: int) -> Batches:
        n_rows = self.objective.n_rows
        return Batches(sampling.subsets(n_rows, batches, size, new_seed(self.rng)), None, n_rows)


_SCALARS = ("step_size", "change", "wait", "patience", "ceiling")
