"""Between the user's coefficients and those of the shifted and scaled columns."""

import numpy as np

from slbfgs._data.table import Scaling
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.units import Units
from slbfgs._support.linalg import spread
from slbfgs._support.types import Array


class LinearUnits(Units):
    def __init__(self, scaling: Scaling, n_coef: int, outputs: int, centre_intercepts: bool):
        self._scaling, self._n_coef, self._outputs = scaling, n_coef, outputs
        self._centre_intercepts = centre_intercepts
        columns = scaling.column_scale
        self.column_scale = 1.0 if columns is None else np.repeat(columns, outputs)

    def _shifted(self, x: Array) -> Array | float:
        """What the columns' shifts add to the intercepts."""
        if self._scaling.shift is None:
            return 0.0
        return self._scaling.shift @ x[: self._n_coef].reshape(-1, self._outputs)

    def from_user(self, x: Array) -> Array:
        x = x.copy()
        if self._scaling.column_scale is not None:
            x[: self._n_coef] *= self.column_scale
        x[self._n_coef :] += self._shifted(x) - self._scaling.target_shift
        return x if self._scaling.target_scale == 1 else x / self._scaling.target_scale

    def to_user(self, x: Array) -> Array:
        x = x * self._scaling.target_scale
        x[self._n_coef :] += self._scaling.target_shift - self._shifted(x)
        if self._scaling.column_scale is not None:
            x[: self._n_coef] /= self.column_scale
        if self._centre_intercepts:
            x[self._n_coef :] -= x[self._n_coef :].mean()
        return x

    def user_value(self, value: float) -> float:
        return value * self._scaling.target_scale * self._scaling.target_scale

    def user_gradient(self, x: Array, gradient: Array, constraints: Constraints | None) -> Array:
        if (shift := self._scaling.shift) is not None:
            gradient = gradient.copy()
            gradient[: self._n_coef] += (shift[:, None] * gradient[self._n_coef :]).ravel()
        gradient = super().user_gradient(x, gradient, constraints)
        if self._scaling.column_scale is not None:
            gradient[: self._n_coef] *= self.column_scale
        if self._scaling.target_scale != 1:
            gradient *= self._scaling.target_scale
        return gradient


class WithoutEmptyColumns(Units):
    """The solver sees only the `kept` ones among the user's parameters. The others are zero."""

    def __init__(self, inner: Units, kept: Array, user_size: int):
        self._inner, self.kept, self._user_size = inner, kept, user_size

    def from_user(self, x: Array) -> Array:
        return self._inner.from_user(x[self.kept])

    def to_user(self, x: Array) -> Array:
        return spread(self._inner.to_user(x), self.kept, self._user_size)

    def user_value(self, value: float) -> float:
        return self._inner.user_value(value)

    def user_gradient(self, x: Array, gradient: Array, constraints: Constraints | None) -> Array:
        inner = self._inner.user_gradient(x, gradient, constraints)
        return spread(inner, self.kept, self._user_size)

    def gradient_norm(self, x: Array, gradient: Array, constraints: Constraints | None) -> float:
        return self._inner.gradient_norm(x, gradient, constraints)
