"""The user's own objective, and a check of its gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.problem import Problem, refuse_constraints
from slbfgs._problems.finite_sum.function import UserFunction, difference_step
from slbfgs._problems.finite_sum.objective import UserObjective
from slbfgs._support import checks
from slbfgs._support.machine import require_memory
from slbfgs._support.stored import public
from slbfgs._support.types import Array, State


@public("slbfgs")
class FiniteSum(Problem):
    """The mean of `n_samples` smooth functions of `n_params` parameters.

    Parameters
    ----------
    value_and_grad : callable
        `value_and_grad(x, rows)` gives the mean value and the mean gradient over the index array
        `rows`, which may repeat a row. Any penalty belongs in every call.
    hessp : callable, optional
        `hessp(x, v, rows)` gives the mean Hessian times v. Without it, two gradients are
        differenced.
    l1 : float, or one value a parameter
        Adds l1 |x|_1, whose zeros are exact. Leave it out of `value_and_grad`.
    bounds : scipy.optimize.Bounds, or a (lower, upper) pair for each parameter, with None for none
        A fit never calls the function outside them.
    """

    _uses_blas_threads = True

    def __init__(
        self,
        value_and_grad: Callable[[Array, Array], tuple[float, Array]],
        *,
        n_samples: int,
        n_params: int,
        hessp: Callable[[Array, Array, Array], Array] | None = None,
        l1: Any = 0.0,
        bounds: Any = None,
    ):
        if not callable(value_and_grad):
            raise TypeError(f"value_and_grad must be callable, not {value_and_grad!r}")
        if hessp is not None and not callable(hessp):
            raise TypeError(f"hessp must be callable or None, not {hessp!r}")
        self.n_samples = checks.integer("n_samples", n_samples)
        self.n_params = checks.integer("n_params", n_params)
        require_memory(8 * self.n_samples, f"an index array for n_samples={n_samples:,}")
        require_memory(100 * self.n_params, f"n_params={n_params:,}")
        self._value_and_grad, self._hessp = value_and_grad, hessp
        self._l1 = checks.penalties(
            "l1", l1, self.n_params, "parameter", f"the {n_params} parameters"
        )
        self._bounds = _read_bounds(bounds, self.n_params)

    def __getstate__(self) -> State:
        sizes = {"n_samples": self.n_samples, "n_params": self.n_params}
        return (
            {"value_and_grad": self._value_and_grad, "hessp": self._hessp}
            | sizes
            | {"l1": self._l1, "bounds": self._bounds and Bounds(*self._bounds)}
        )

    def __repr__(self) -> str:
        return f"FiniteSum(n_samples={self.n_samples}, n_params={self.n_params})"

    def unpack(self, x: Any) -> Array:
        """A copy of x: only the user knows its parts."""
        return checks.parameters("x", x, self.n_params).copy()

    def _open(self, n_threads: int, budget: Budget, *, published: bool = False) -> UserObjective:
        constraints = None
        if self._l1.any() or self._bounds:
            endless = np.full(self.n_params, np.inf)
            constraints = Constraints(self._l1, *(self._bounds or (-endless, endless)))
        return UserObjective(UserFunction(self, budget), constraints)

    def _check_published(self, method: str) -> None:
        refuse_constraints(method, l1=self._l1.any() or None, bounds=self._bounds)

    def _fingerprint(self) -> State:
        parts: State = {"hessp": self._hessp is not None}
        parts |= {"l1": self._l1} if self._l1.any() else {}
        return parts | ({"bounds": np.array(self._bounds)} if self._bounds else {})


def _read_bounds(bounds: Any, size: int) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    if not isinstance(bounds, Bounds):
        try:
            pairs = [
                (-np.inf if low is None else low, np.inf if high is None else high)
                for low, high in bounds
            ]
        except (TypeError, ValueError):
            raise TypeError(
                "bounds must be a scipy.optimize.Bounds, or a (lower, upper) pair for each "
                "parameter"
            ) from None
        bounds = Bounds(*checks.real_array("bounds", pairs).reshape(-1, 2).T)
    return checks.box(bounds, (1, size), "parameter", f"the {size} parameters")


def check_gradient(problem: Problem, x: Any, *, rng: Any = None) -> float:
    """The relative error of a problem's gradient at x, against central differences of its value.

    It is below about 1e-6 for a right gradient, away from the optimum. Up to 50 parameters are
    checked one by one, and more along 50 random directions.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be one of slbfgs's problems, not {type(problem).__name__}")
    x = checks.parameters("x", x, problem.n_params)
    generator, gradient = checks.generator(rng), problem.gradient(x)
    claimed, measured = [], []
    for index in range(min(len(x), 50)):
        direction = (
            np.eye(1, len(x), index)[0] if len(x) <= 50 else generator.standard_normal(len(x))
        )
        step = 10 * difference_step(x, direction)
        rise = problem.value(x + step * direction) - problem.value(x - step * direction)
        claimed.append(gradient @ direction)
        measured.append(rise / (2 * step))
    size = max(np.linalg.norm(claimed), np.linalg.norm(measured))
    return float(np.linalg.norm(np.subtract(claimed, measured)) / (size or 1.0))
