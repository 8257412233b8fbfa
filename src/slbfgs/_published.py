"""The paper's Algorithm 1, and its three baselines."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from . import _sampling
from ._budget import Budget
from ._checks import all_finite
from ._control import LEAST_DAMPING
from ._core import Batches, InnerLoop
from ._method import Method, Steps, check_start, check_value, new_memory
from ._objective import Anchor, Problem, Request, new_seed, threshold
from ._result import Ending, Status
from ._settings import SCHEDULES, Settings
from ._stopping import Judge, face_at
from ._typing import Array, State

# A run has diverged once f is this many times its starting value.
_BLOW_UP = 1e10


class Published(Method):
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        tol: float,
        n_threads: int,
        budget: Budget,
        rng: np.random.Generator,
    ):
        self.problem, self.tol, self.budget, self.rng = problem, tol, budget, rng
        self.objective = problem._open(n_threads, budget, published=True)
        self.reduced = settings.method in ("slbfgs", "svrg")
        curved = settings.method in ("slbfgs", "sqn")
        self.memory = new_memory(self.objective, (settings.memory or 10) if curved else 0)
        self.loop = InnerLoop(self.memory, (settings.update_interval or 10) if curved else 0)
        self.first_step = self.step_size = settings.step_size or math.nan
        self.decay = SCHEDULES[settings.schedule or "constant"]
        n_rows = problem.n_samples
        batch_size = settings.batch_size or min(100, n_rows)
        self.steps = Steps(
            count=settings.epoch_length or n_rows // batch_size,
            batch_size=batch_size,
            hessian_batch_size=settings.hessian_batch_size or min(10 * batch_size, n_rows),
            sizes=self._step_sizes,
            draw=self._draw,
            keep=settings.anchor or "last",
        )
        self.change = math.inf  # of f, in the last epoch
        self.wait = self.patience = 0  # epochs before the stopping rule is tried again

    @property
    def best(self) -> Anchor:
        return self._best

    def begin(self, x0: Array | None) -> None:
        x = self.objective.published_start(self.rng) if x0 is None else x0.copy()
        self.anchor = self._best = check_start(self._evaluate(x))
        self.ceiling = _BLOW_UP * max(abs(self.anchor.value), self.objective.reference)

    def epoch(self) -> None:
        anchor = self.anchor
        cost = self.steps.cost(self.objective, self.loop, self.reduced)
        cost += self.reduced * self.problem.n_samples  # the anchor's gradient, now that it is used
        self.budget.require(cost)
        self.budget.spend(cost)
        kernel = self.objective.kernel(anchor if self.reduced else None)
        gradient = anchor.gradient if self.reduced else None
        x = self.steps.run(self.loop, kernel, anchor.x.copy(), self.rng, gradient)
        self.step_size = float(self._step_sizes(1, self.loop.steps_taken - 1)[0])
        self.anchor = self._evaluate(x)
        self.change = abs(self.anchor.value - anchor.value)
        if self.anchor.finite and self.anchor.value <= self._best.value:
            self._best = self.anchor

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
        objective = self._judge.objective
        anchor = self._best_for_judge(
            Request(damping=LEAST_DAMPING * objective.damping, moments=True)
        )
        if reason := objective.no_minimum(anchor):
            return Ending(Status.DIVERGED, reason)
        bound = objective.gap_bound(anchor)
        if bound is not None and bound <= threshold(objective, anchor.value, self.tol):
            return self._judge.converged(anchor, bound, "at most").ending
        model = objective.model(anchor, None, 0, new_seed(self.rng), fresh=True)
        metric = model.metric(face_at(objective, anchor).free, objective)
        return self._judge.examine(anchor, model, metric).ending

    def gap_bound(self) -> float | None:
        return self.objective.gap_bound(self._best)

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
    def _judge(self) -> Judge:
        """It works in the coordinates of `auto`, where the rule does not depend on units."""
        objective = self.problem._open(self.objective.n_threads, self.budget)
        if math.isnan(objective.reference):
            objective.reference = self.objective.reference
        return Judge(objective, self.tol, self.rng)

    def _best_for_judge(self, request: Request) -> Anchor:
        objective = self._judge.objective
        request = replace(request, seed=new_seed(self.rng))
        return objective.sweep(objective.from_user(self._best.x), request)

    def _evaluate(self, x: Array) -> Anchor:
        if not all_finite(x):
            return Anchor(x, math.inf, np.full_like(x, math.inf), Request())
        with self.budget.uncounted():
            return self.objective.sweep(x, Request())

    def _step_sizes(self, count: int, earlier: int) -> Array:
        return self.first_step / np.arange(earlier + 1.0, earlier + count + 1) ** self.decay

    def _draw(self, batches: int, size: int) -> Batches:
        n_rows = self.problem.n_samples
        return Batches(_sampling.subsets(n_rows, batches, size, new_seed(self.rng)), None, n_rows)


_SCALARS = ("step_size", "change", "wait", "patience", "ceiling")
