"""An interior point method for a loss with a kink: Mehrotra's predictor and corrector.

Its steps keep the products of `PrimalDual` about equal as they fall. Each needs one factor, and
there are about twenty, however the columns are related and however faint the penalty is.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from slbfgs._interface.abilities import KinkedForm
from slbfgs._interface.objective import Anchor, Objective
from slbfgs._kernels.dual.primal_dual import PrimalDual
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._methods.solvers.kinks import Kinks
from slbfgs._support.types import Array

_MOST_STEPS = 150  # nearly separable classes can take a hundred
_FIRST_GAP = 60  # times the first value. A smaller one jams sooner, and a larger costs a step more
# A step takes this share of the way to where a part or a room would vanish: the less, the shorter
# that way is. Against a fixed 0.99, that halves the steps of nearly separable classes.
_LEAST_SHARE, _MOST_SHARE = 0.85, 0.99
# Where no row holds a parameter, the parts push it without end. So each step is damped as if its
# column's rows had residuals of so many usual sizes.
_TETHER = 1e3
# No row is stiffer than a parabola of this share of a usual residual, or the factor would lose the
# penalty's curvature in its rounding. Without it a median of Births with positive effects fails.
_LEAST_WIDTH = 1e-7
_SNAP = 100  # a corner holds a parameter if its curvature, times this, exceeds the usual one
_MOST_PROOFS = 4  # later steps seldom mend what keeps these from succeeding
_LEVELLINGS = 3


def central_path(
    form: KinkedForm, objective: Objective, start: Anchor, limit: Callable[[float], float]
) -> Iterator[tuple[Array, Array]]:
    """Points and their rows' multipliers: whenever they may be within the `limit` for their value,
    and at the end. All but the last have exact zeros and bounds."""
    budget, path = objective.budget, _Path(form, Kinks(form, objective.constraints), start)
    proofs, multipliers = 0, None
    for _ in range(_MOST_STEPS):
        may_go_on = proofs < _MOST_PROOFS and budget.has_room(10 * objective.n_rows)
        if not (may_go_on and path.advance()):
            break
        if path.terms.gap <= limit(path.value()):
            proofs, multipliers = proofs + 1, path.level_multipliers()
            yield path.snapped(), multipliers
    if multipliers is None:
        multipliers = path.level_multipliers()
    yield path.kinks.feasible(path.x), multipliers


class _Path:
    def __init__(self, form: KinkedForm, kinks: Kinks, start: Anchor):
        self.form, self.kinks, self.x = form, kinks, start.x
        self._pairs = 2 * float(kinks.weight.sum())  # the gap over the mean product
        product = _FIRST_GAP * start.value / self._pairs
        residuals = kinks.residuals(start.x)
        width = np.zeros(len(residuals))
        width[: kinks.n_rows] = _LEAST_WIDTH * form.usual_residual
        self.terms = PrimalDual(kinks.low, kinks.high, kinks.weight, width, residuals, product)
        self._tether = (form.sizes / (_TETHER * form.usual_residual)) ** 2

    def value(self) -> float:
        """About that of the objective."""
        return self.terms.value + float(self.form.l2 * self.x @ self.x) / 2

    def advance(self) -> bool:
        """False if rounding has spoilt the step, which is then not taken."""
        terms, product = self.terms, self.terms.gap / self._pairs
        h0 = self.kinks.inverse(terms.curvatures, product * self._tether)
        reaches = terms.follow(self.kinks.moves(self._newton(h0, terms.slopes, self.x)))
        fall = terms.gap_after(*(min(reach, 1) for reach in reaches)) / terms.gap
        terms.aim(product * min(fall, 1) ** 3)
        step = self._newton(h0, terms.slopes, self.x)
        reaches = terms.follow(moves := self.kinks.moves(step))
        share = max(_LEAST_SHARE, min(_MOST_SHARE, *reaches))
        primal, dual = (min(share * reach, 1) for reach in reaches)
        if not 0 < terms.gap_after(primal, dual) < math.inf:
            return False
        self.x = self.x + primal * step
        terms.move(moves, primal, dual)
        return True

    def snapped(self) -> Array:
        usual = self.form.sizes**2 / self.form.usual_residual
        return self.kinks.snapped(self.x, self.terms.curvatures, usual / _SNAP)

    def level_multipliers(self) -> Array:
        """A proof needs their gradient to be zero to rounding, which the steps' own factors are too
        nearly singular for. So they are moved, each in proportion to its room."""
        kinks, (multipliers, freedom) = self.kinks, self.terms.multipliers()
        freedom /= self.form.usual_residual
        h0, x = kinks.inverse(kinks.weight * freedom, 0.0), self.x
        for _ in range(_LEVELLINGS):
            step = self._newton(h0, kinks.weight * multipliers, x)
            multipliers = (multipliers + freedom * kinks.moves(step)).clip(kinks.low, kinks.high)
            x = x + step
        return multipliers[: kinks.n_rows]

    def _newton(self, h0: Operator, slopes: Array, x: Array) -> Array:
        return -h0(self.kinks.gradient(slopes) + self.form.l2 * x)
