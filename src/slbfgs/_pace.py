"""Step size and momentum under a rough H0, from three measured properties of H0 times the Hessian.

Its top eigenvalue limits any step. Its trace, over the batch size, is the noise of a batch. And
the curvature along the last epoch's move, which the slow directions dominate, sets the momentum,
in the two-step-size form of accelerated SGD (Jain, Kakade, Kidambi, Netrapalli and Sidford).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ._metric import Metric
from ._models import Model
from ._objective import Anchor, Objective, Plan, new_seed
from ._tune import T
from ._typing import Array


@dataclass
class Pace:
    velocity: Array
    probe: Array  # a gradient that H0 turns into the top eigenvector
    top: float = 0.0
    bottom: float = 1.0

    def measure_top(
        self, objective: Objective, anchor: Anchor, metric: Metric, size: int, rng: np.random.Generator
    ) -> None:
        """Power iteration on sampled Hessians, going on from where it last stopped."""
        rounds = int(T("pow1", 1)) if self.top else int(T("pow0", 3))
        objective.budget.spend(rounds * size)
        kernel = objective.kernel(anchor, frozen=True)
        batches = objective.draw(anchor, rounds, size, new_seed(rng))
        probe = self.probe if self.top else anchor.gradient
        direction = metric(probe)
        norm = math.sqrt(max(float(direction @ probe), 0.0))
        for batch in range(rounds):
            if not 0 < norm < math.inf:
                break
            probe = batches.hessp(kernel, batch, anchor.x, direction / norm)
            direction = metric(probe)
            norm = math.sqrt(max(float(direction @ probe), 0.0))
        self.probe, self.top = probe, max(norm, 1.0) if 0 < norm < math.inf else 0.0

    def measure_bottom(self, model: Model, step: Array, change: Array) -> None:
        curvature = float(step @ change) / (model.norm(step) or math.inf)
        if curvature > 0:
            self.bottom = min(curvature, 2 * self.bottom)

    def apply(self, plan: Plan, dimension: float, caution: float) -> Plan:
        noise = dimension / plan.batch_size
        step_size = caution * T("c", 1.4) / ((self.top or 1.0) + T("a", 1) * noise)
        restraint = max(1.0, T("kt", 2.5) * noise / caution)
        rate = min(0.5, math.sqrt(T("mufac", 0.3) * self.bottom * step_size / restraint))
        long_step = step_size / (rate * restraint)
        push = rate / (1 + rate) * max(long_step - step_size, 0.0)
        return replace(plan, step_size=step_size, momentum=(1 - rate) / (1 + rate), push=push)
