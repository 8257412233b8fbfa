"""The user's callables, kept at arm's length: they get copies, and their results are checked."""

from typing import Any

import numpy as np

from slbfgs._interface.budget import Budget
from slbfgs._support import checks
from slbfgs._support.types import Array


def difference_step(x: Array, v: Array) -> float:
    """A multiple of v that is small beside x, where v points."""
    length = float(abs(v).max())
    if not length > 0:
        return 1.0
    unit = abs(v) / length
    return 1e-6 * max(float(abs(x) @ unit) / float(unit @ unit), 1e-2) / length


class UserFunction:
    """`rows=None` means all. Nothing is evaluated outside the bounds."""

    def __init__(self, problem: Any, budget: Budget):
        self._function, self._hessp = problem._value_and_grad, problem._hessp
        self.n_rows, self.n_params, self.budget = problem.n_samples, problem.n_params, budget
        self._bounds: tuple[Array, Array] | None = problem._bounds
        self.hessian_cost = 2 if self._hessp is None else 1
        self.single = False  # the last result came from float32

    def __call__(self, x: Array, rows: Array | None) -> tuple[float, Array]:
        result = self._function(x.copy(), self._rows(rows))
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(
                f"value_and_grad must return (value, gradient), not {type(result).__name__}"
            )
        value = checks.real_array("the value from value_and_grad", result[0])
        if value.size != 1:
            raise ValueError(
                f"value_and_grad must return one mean value, not an array of shape {value.shape}"
            )
        gradient = self._vector("the gradient from value_and_grad", result[1])
        self.single = any(np.asarray(part).dtype == np.float32 for part in result)
        with np.errstate(over="ignore"):
            self.single |= _was_single(value.item(), gradient)
        return value.item(), gradient

    def _rows(self, rows: Array | None) -> Array:
        return np.arange(self.n_rows) if rows is None else rows.copy()

    def _vector(self, name: str, result: Any) -> Array:
        vector = checks.real_array(name, result)
        if vector.shape != (self.n_params,):
            raise ValueError(f"{name} must have shape ({self.n_params},), not {vector.shape}")
        return vector.copy()  # the user may reuse a buffer

    def hessp(self, x: Array, v: Array, rows: Array | None) -> Array:
        if self._hessp is not None:
            product = self._hessp(x.copy(), v.copy(), self._rows(rows))
            return self._vector("the result of hessp", product)
        # The best step for central differences grows as the cube root of the rounding.
        size = difference_step(x, v) * (1000 if self.single else 1)
        centre, step, share = self.within_bounds(x, size * v)
        ahead, behind = (self(self.clip(centre + sign * step), rows)[1] for sign in (1, -1))
        return (ahead - behind) / (2 * size * share)

    def clip(self, x: Array) -> Array:
        return x if self._bounds is None else x.clip(*self._bounds)

    def within_bounds(self, x: Array, step: Array) -> tuple[Array, Array, float]:
        """A centre near x that has room for a step both ways; that step; and its share of this."""
        if self._bounds is None:
            return x, step, 1.0
        lower, upper = self._bounds
        step = np.where(lower < upper, step, 0.0)
        moving = step != 0
        share = float(((upper - lower)[moving] / abs(2 * step[moving])).min(initial=1.0))
        step = share * step
        return self.clip(x.clip(lower + abs(step), upper - abs(step))), step, share


def _was_single(value: float, gradient: Array) -> bool:
    """Whether these fit in float32, though they are no round numbers."""
    if float(np.float32(value)) != value or not (gradient.astype(np.float32) == gradient).all():
        return False
    return bool((np.frexp(gradient)[0] * 2**20 % 1).any())
