"""The shape of the next epoch: the objective's plan, the user's options, and measured steps."""

from dataclasses import replace
from functools import partial

import numpy as np

from slbfgs._core import InnerLoop
from slbfgs._interface.abilities import PlansEpochs
from slbfgs._interface.budget import Work
from slbfgs._interface.objective import Anchor, LeftRegion, Objective, new_seed
from slbfgs._interface.preconditioner import Measurable, Preconditioner
from slbfgs._interface.strategy import EpochPlan, secant_plan
from slbfgs._methods.inner_steps import InnerSteps
from slbfgs._methods.method import Move
from slbfgs._methods.newton_step import NewtonStep
from slbfgs._methods.options import Options
from slbfgs._methods.step_control import FULL_BATCH_LEVEL, StepControl
from slbfgs._methods.step_size import StepSize
from slbfgs._support.types import Array

# For options that ask for batches where the objective would take none: a pass in ten half steps.
_ASKED_STEPS, _ASKED_STEP_SIZE = 10, 0.5
_ASKED_INTERVAL = 4  # two pairs in such an epoch
# Where the decrement has grown so many times, steps have met curvature that a factorised H0 lacks,
# as of rows that crossed a hinge. Further steps would run away, while an anchor there sees those
# rows. Stopping gains 1.5x on a softmax of flights, and on a logistic fit of 300 raw pixels.
_WALL = 5


class Planner:
    def __init__(self, objective: Objective, options: Options, rng: np.random.Generator):
        self.objective, self.options, self.rng = objective, options, rng
        self.step_size: StepSize | None = None  # once it has been measured

    def shape(self, preconditioner: Preconditioner, control: StepControl) -> EpochPlan:
        """The objective's plan, with the options that the user gave."""
        objective, given = self.objective, self.options
        if isinstance(objective, PlansEpochs):
            plan = objective.plan(preconditioner, control.sample_level)
            lags = control.batches_lag or control.sample_level >= FULL_BATCH_LEVEL
            if lags and self.solves_newton(preconditioner):
                plan = EpochPlan()
        elif objective.always_samples:
            plan = secant_plan(objective.n_rows, control.sample_level)
        else:
            plan = EpochPlan()
        if given.automatic:
            return plan
        interval = given.update_interval or (
            _ASKED_INTERVAL if given.hessian_batch_size else plan.interval
        )
        if plan.steps == 1 and (given.batch_size or given.epoch_length or given.anchor or interval):
            batch_size = max(1, objective.n_rows // _ASKED_STEPS)
            plan = EpochPlan(_ASKED_STEPS, batch_size, step_size=_ASKED_STEP_SIZE)
        return replace(
            plan,
            steps=given.epoch_length or plan.steps,
            batch_size=given.batch_size or plan.batch_size,
            batches_known=plan.batches_known and not given.batch_size,
            interval=interval,
            secant_interval=0 if interval else plan.secant_interval,
            step_size=given.step_size or plan.step_size,
        )

    def solves_newton(self, preconditioner: Preconditioner) -> bool:
        """Whether an epoch without batches goes by conjugate gradients."""
        objective = self.objective
        if preconditioner.exact or not isinstance(objective, PlansEpochs):
            return False
        return self.options.automatic and objective.strategy.newton_residual is not None

    def measures(self, preconditioner: Preconditioner, control: StepControl) -> bool:
        """Whether step size and momentum come from measurements, in place of pairs."""
        given = self.options
        if not isinstance(preconditioner, Measurable) or given.step_size or given.memory:
            return False
        plan = self.shape(preconditioner, control)
        return plan.steps > 1 and not (plan.interval or plan.secant_interval)

    def plan(self, step: NewtonStep, control: StepControl) -> EpochPlan:
        plan, scale = self.shape(step.preconditioner, control), control.step_scale
        if plan.steps == 1 or self.options.step_size:
            return plan
        if not self.measures(step.preconditioner, control):
            return plan if scale == 1 else replace(plan, step_size=plan.step_size * scale)
        assert isinstance(step.preconditioner, Measurable)
        free, gradient = step.active_set.free, step.active_set.gradient
        if self.step_size is None:
            self.step_size = StepSize(np.zeros(self.objective.n_params), gradient)
        if control.unmeasured or free is not None:
            product = partial(self._sampled_product, step.anchor, plan.batch_size)
            self.step_size.measure(step.h0, product, gradient if free is None else None)
            control.unmeasured = False
        if self.step_size.stiffness:
            step.memory.set_h0(self.step_size.deflated(step.h0), 0)
        noise = step.preconditioner.dimension(free) / plan.batch_size
        return self.step_size.apply(plan, noise, scale)

    def _sampled_product(self, anchor: Anchor, size: int, v: Array) -> Array:
        objective = self.objective
        objective.budget.spend(size)
        batches = objective.draw(anchor, 1, size, new_seed(self.rng))
        return batches.hessp(objective.batch_kernel(anchor, frozen=True), 0, anchor.x, v)

    def run(self, step: NewtonStep, plan: EpochPlan) -> Move:
        """Algorithm 1's inner loop, from the step's anchor."""
        objective, anchor = self.objective, step.anchor
        x, active_set = step.inner_start()
        loop = InnerLoop(step.memory, plan.interval)
        if active_set.free is not None and step.preconditioner.intercept_coupling is not None:
            loop.tie_intercepts(step.preconditioner.intercept_coupling)
        if not step.preconditioner.rough and not self.options.epoch_length:
            loop.stop_beyond(_WALL * step.estimate)
        if plan.secant_interval:
            loop.take_secants(anchor.x, plan.secant_interval)
        if plan.momentum and self.step_size is not None:
            # The anchor lags the last iterate by two steps.
            self.step_size.velocity *= plan.momentum**2
            loop.accelerate(self.step_size.velocity, plan.momentum, plan.push)
        steps = InnerSteps(
            count=plan.steps,
            batch_size=plan.batch_size,
            hessian_batch_size=self.options.hessian_batch_size or plan.batch_size,
            sizes=lambda count, _: np.full(count, plan.step_size),
            draw=lambda count, size: objective.draw(anchor, count, size, new_seed(self.rng)),
            keep=self.options.anchor or "average",
            at_anchor=step.target is None,
            tail=plan.tail,
        )
        batch_cost = plan.batch_size * (1 if plan.batches_known else objective.traits.reduced_cost)
        products = loop.pairs_due(plan.steps) * steps.hessian_batch_size
        products *= objective.traits.hessian_cost
        secants = plan.secant_interval and plan.steps // plan.secant_interval
        gradients = plan.steps - steps.at_anchor + secants
        objective.budget.require(gradients * batch_cost + products + objective.n_rows)
        kernel, stopped = objective.batch_kernel(anchor, frozen=True), False
        try:
            x = steps.run(loop, kernel, x, self.rng, active_set.gradient, active_set.box)
        except LeftRegion as region:
            x, stopped = region.last_safe, True
        gradients = loop.paired_batches + loop.unpaired_batches + loop.secant_batches + stopped
        objective.budget.spend(gradients * batch_cost + products)
        objective.budget.assign(Work.VARIANCE_REDUCED, loop.unpaired_batches * batch_cost)
        work = Work.STOCHASTIC_LBFGS if loop.paired_batches else Work.VARIANCE_REDUCED
        return Move(x, work, plan, step, ran_away=stopped)
