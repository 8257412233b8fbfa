"""Step size and momentum under a rough H0, from three measured properties of H0 times the Hessian.

Its top eigenvalue limits any step. Its trace, over the batch size, is the noise of a batch. And
the curvature along the last epoch's move, which the slow directions dominate, sets the momentum,
in the two-step-size form of accelerated SGD.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ._metric import Metric
from ._models import Model
from ._objective import Plan
from ._typing import Array


@dataclass
class Pace:
    velocity: Array
    probe: Array  # a gradient that H0 turns into the top eigenvector
    rounds: int = 3  # of the next power iteration
    top: float = 1.0
    bottom: float = 1.0

    def measure_top(self, metric: Metric, product: Callable[[Array], Array]) -> None:
        """Power iteration on freshly sampled Hessians, going on from where it last stopped."""
        direction = metric(self.probe)
        norm = math.sqrt(max(float(direction @ self.probe), 0.0))
        for _ in range(self.rounds):
            if not 0 < norm < math.inf:
                break
            self.probe = product(direction / norm)
            direction = metric(self.probe)
            norm = math.sqrt(max(float(direction @ self.probe), 0.0))
        self.top, self.rounds = norm if 1 < norm < math.inf else 1.0, 1

    def measure_bottom(self, model: Model, step: Array, change: Array) -> None:
        curvature = float(step @ change) / (model.norm(step) or math.inf)
        if curvature > 0:
            self.bottom = min(curvature, 2 * self.bottom)

    def apply(self, plan: Plan, noise: float, caution: float) -> Plan:
        limit = 1 / (self.top + noise)
        speed = math.sqrt(self.bottom * limit)
        # Noise grows with the distance from the anchor, so slow epochs bear more of it.
        # The constants here and below gave the fewest passes on text and one-hot data.
        restraint = max(1.0, min(max(9 * speed, 1.0), 2.5) * noise / caution)
        # With momentum, steps are stable up to 2 / (1 + 1 / (2 restraint)) times the limit.
        step_size = 1.6 * caution * limit / (1 + 0.5 / restraint)
        # Where noise decides an epoch's gain, steps that are longer than it needs only add more.
        if step_size * noise > 0.15:
            step_size = min(step_size, max(2 / (min(self.bottom, 1) * plan.steps), 0.15 / noise))
        rate = min(0.5, math.sqrt(0.3 * self.bottom * step_size / restraint))
        long_step = step_size / (rate * restraint)
        push = rate / (1 + rate) * max(long_step - step_size, 0.0)
        return replace(plan, step_size=step_size, momentum=(1 - rate) / (1 + rate), push=push)
