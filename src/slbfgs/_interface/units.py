"""The change of variables between the user and the solver."""

from scipy.linalg.blas import dnrm2

from slbfgs._interface.constraints import Constraints
from slbfgs._support.types import Array


class Units:
    """The identity. Every method returns an array of its own."""

    def from_user(self, x: Array) -> Array:
        return x.copy()

    def to_user(self, x: Array) -> Array:
        return x.copy()

    def user_value(self, value: float) -> float:
        return value

    def user_gradient(self, x: Array, gradient: Array, constraints: Constraints | None) -> Array:
        """With an L1 penalty, the subgradient of least size."""
        return gradient.copy() if constraints is None else constraints.subgradient(x, gradient)

    def gradient_norm(self, x: Array, gradient: Array, constraints: Constraints | None) -> float:
        return float(dnrm2(self.user_gradient(x, gradient, constraints)))
