"""Step size and momentum under a rough H0, from three measured properties of H0 times the Hessian.

Its top eigenvalue limits any step. Its trace, over the batch size, is the noise of a batch. And
the curvature along the last epoch's move, which the slow directions dominate, sets the momentum,
in the two-step-size form of accelerated SGD. Against L-BFGS pairs and a fixed step, this gains 3.8x
on flights-onehot and 2.5x on wordnet-logistic.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from slbfgs._interface.preconditioner import Measurable
from slbfgs._interface.strategy import EpochPlan
from slbfgs._kernels.lbfgs.operators import DeflatedOperator, Operator
from slbfgs._support.types import Array, Product

# Raw word counts and the like have one eigenvalue far above the rest. Beyond the first size it is
# deflated, to just below the second. That gains 1.5x on imdb-frequent.
_OUTLYING, _DEFLATED = 12, 4
_FIRST_ROUNDS = 3  # of power iteration; one an epoch then keeps up with the spectrum

# The next five gave the fewest passes on text and one-hot data.
# Noise grows with the distance from the anchor, so the slowest epochs bear most of it.
_RESTRAINT_A_SPEED, _MOST_RESTRAINT = 9, 2.5
_STABLE_SHARE = 0.8  # of the longest stable step, since the top eigenvalue is underestimated
_NOISY = 0.15  # step size times noise, beyond which noise decides an epoch's gain
_BOTTOM_SHARE = 0.3  # an epoch's move overstates the least curvature by about three times


@dataclass
class StepSize:
    velocity: Array
    probe: Array  # a gradient that H0 turns into the top eigenvector
    rounds: int = _FIRST_ROUNDS  # of the next power iteration
    top: float = 1.0
    bottom: float = 1.0
    # The Hessian times a direction that H0 is to go less far along, and the curvature there
    stiff: Array = field(default_factory=lambda: np.zeros(0))
    stiffness: float = 0.0

    def measure(self, h0: Operator, product: Product, gradient: Array | None) -> None:
        """Follow the top of the spectrum. With a `gradient` to search from, it may be deflated.

        Each `product` is with a freshly sampled Hessian.
        """
        if self.stiffness:  # the curvature has moved, and too much of it would starve the direction
            self._deflate(h0, product, self.stiff)
        self._measure_top(self.deflated(h0), product)
        if gradient is not None and self.top > _OUTLYING and not self.stiffness:
            self._deflate(h0, product, self.probe)
            self.probe, self.rounds = gradient, _FIRST_ROUNDS
            self._measure_top(self.deflated(h0), product)

    def _deflate(self, h0: Operator, product: Product, probe: Array) -> None:
        direction = h0(probe)
        direction /= np.sqrt(direction @ probe)
        self.stiff = product(direction)
        stiffness = float(direction @ self.stiff)
        self.stiffness = stiffness if 0 < stiffness < math.inf else 0.0

    def deflated(self, h0: Operator) -> Operator:
        """The inverse, by Sherman and Morrison, of H0's model with that curvature added."""
        if not self.stiffness:
            return h0
        direction = h0(self.stiff)
        direction /= math.sqrt(_DEFLATED * self.stiffness + float(direction @ self.stiff))
        return DeflatedOperator(h0, direction)

    def _measure_top(self, h0: Operator, product: Product) -> None:
        """Power iteration on freshly sampled Hessians, going on from where it last stopped."""
        direction = h0(self.probe)
        norm = math.sqrt(max(float(direction @ self.probe), 0.0))
        for _ in range(self.rounds):
            if not 0 < norm < math.inf:
                break
            self.probe = product(direction / norm)
            direction = h0(self.probe)
            norm = math.sqrt(max(float(direction @ self.probe), 0.0))
        self.top, self.rounds = norm if 1 < norm < math.inf else 1.0, 1

    def measure_bottom(self, preconditioner: Measurable, step: Array, change: Array) -> None:
        curvature = float(step @ change) / (preconditioner.norm(step) or math.inf)
        if curvature > 0:
            self.bottom = min(curvature, 2 * self.bottom)

    def apply(self, plan: EpochPlan, noise: float, step_scale: float) -> EpochPlan:
        limit = 1 / (self.top + noise)
        speed = math.sqrt(self.bottom * limit)
        restraint = max(
            1.0, min(max(_RESTRAINT_A_SPEED * speed, 1.0), _MOST_RESTRAINT) * noise / step_scale
        )
        if self.stiffness:  # the longer steps that deflation allows gather more noise
            restraint *= _MOST_RESTRAINT
        # With momentum, steps are stable up to 2 / (1 + 1 / (2 restraint)) times the limit.
        step_size = 2 * _STABLE_SHARE * step_scale * limit / (1 + 0.5 / restraint)
        # Where noise decides an epoch's gain, steps that are longer than it needs only add more.
        if step_size * noise > _NOISY:
            step_size = min(step_size, max(2 / (min(self.bottom, 1) * plan.steps), _NOISY / noise))
        rate = min(0.5, math.sqrt(_BOTTOM_SHARE * self.bottom * step_size / restraint))
        long_step = step_size / (rate * restraint)
        push = rate / (1 + rate) * max(long_step - step_size, 0.0)
        return replace(plan, step_size=step_size, momentum=(1 - rate) / (1 + rate), push=push)
