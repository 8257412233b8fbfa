"""Step size and momentum under a rough H0, from three measured properties of H0 times the Hessian.

Its top eigenvalue limits any step. Its trace, over the batch size, is the noise of a batch. And
the curvature along the last epoch's move, which the slow directions dominate, sets the momentum,
in the two-step-size form of accelerated SGD.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ._metric import DeflatedMetric, Metric
from ._models import Model
from ._objective import Plan
from ._typing import Array

Product = Callable[[Array], Array]  # with a freshly sampled Hessian

# Raw word counts and the like have one eigenvalue far above the rest. Beyond the first size it is
# deflated, to just below the second.
_OUTLYING, _DEFLATED = 12, 4
_FIRST_ROUNDS = 3


@dataclass
class Pace:
    velocity: Array
    probe: Array  # a gradient that H0 turns into the top eigenvector
    rounds: int = _FIRST_ROUNDS  # of the next power iteration
    top: float = 1.0
    bottom: float = 1.0
    # The Hessian times a direction that H0 is to go less far along, and the curvature there
    stiff: Array = field(default_factory=lambda: np.zeros(0))
    stiffness: float = 0.0

    def measure(self, metric: Metric, product: Product, gradient: Array | None) -> None:
        """Follow the top of the spectrum. With a `gradient` to search from, it may be deflated."""
        if self.stiffness:  # the curvature has moved, and too much of it would starve the direction
            self._deflate(metric, product, self.stiff)
        self._measure_top(self.deflated(metric), product)
        if gradient is not None and self.top > _OUTLYING and not self.stiffness:
            self._deflate(metric, product, self.probe)
            self.probe, self.rounds = gradient, _FIRST_ROUNDS
            self._measure_top(self.deflated(metric), product)

    def _deflate(self, metric: Metric, product: Product, probe: Array) -> None:
        direction = metric(probe)
        direction /= np.sqrt(direction @ probe)
        self.stiff = product(direction)
        stiffness = float(direction @ self.stiff)
        self.stiffness = stiffness if 0 < stiffness < math.inf else 0.0

    def deflated(self, metric: Metric) -> Metric:
        """The inverse, by Sherman and Morrison, of H0's model with that curvature added."""
        if not self.stiffness:
            return metric
        direction = metric(self.stiff)
        direction /= math.sqrt(_DEFLATED * self.stiffness + float(direction @ self.stiff))
        return DeflatedMetric(metric, direction)

    def _measure_top(self, metric: Metric, product: Product) -> None:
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
        if self.stiffness:  # the longer steps that deflation allows gather more noise
            restraint *= 2.5
        # With momentum, steps are stable up to 2 / (1 + 1 / (2 restraint)) times the limit.
        step_size = 1.6 * caution * limit / (1 + 0.5 / restraint)
        # Where noise decides an epoch's gain, steps that are longer than it needs only add more.
        if step_size * noise > 0.15:
            step_size = min(step_size, max(2 / (min(self.bottom, 1) * plan.steps), 0.15 / noise))
        rate = min(0.5, math.sqrt(0.3 * self.bottom * step_size / restraint))
        long_step = step_size / (rate * restraint)
        push = rate / (1 + rate) * max(long_step - step_size, 0.0)
        return replace(plan, step_size=step_size, momentum=(1 - rate) / (1 + rate), push=push)
