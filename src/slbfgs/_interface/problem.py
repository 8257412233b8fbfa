"""The base of the public problems: immutable descriptions, which open an objective for each fit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Self, cast

import numpy as np

from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import Anchor, Objective, PassRequest, user_gradient
from slbfgs._kernels.threads import blas_limit, default_threads
from slbfgs._support import checks
from slbfgs._support.types import Array, State

# BLAS never threads work this small, and setting its limit would be a tenth of the fit.
_UNTHREADED_PARAMS, _UNTHREADED_ROWS = 32, 4096


class Problem(ABC):
    n_samples: int
    n_params: int
    _uses_blas_threads = False
    _start: Array | None = None  # in place of an x0 that is not given
    _setup_passes = 0  # made by the constructor, for `auto`

    @property
    def _n_rows(self) -> int:
        """Those that count."""
        return self.n_samples

    @abstractmethod
    def _open(self, n_threads: int, budget: Budget, *, published: bool = False) -> Objective:
        """With `published`, in the user's own coordinates."""

    def _open_reduced(self, n_threads: int, budget: Budget) -> Objective | None:
        """An objective without the parameters whose optimum is known to be zero, if any are."""
        return None

    def _reopen(self, before: Objective, budget: Budget) -> Objective | None:
        """From that of the fit before on a path, if that is quicker than opening another."""
        return None

    @abstractmethod
    def _fingerprint(self) -> State:
        """Named parts that together identify the objective, for a checkpoint."""

    @abstractmethod
    def __getstate__(self) -> State:
        """The constructor's arguments. They are all that a pickle holds."""

    def __setstate__(self, state: State) -> None:
        cast(Any, self).__init__(**state)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @abstractmethod
    def unpack(self, x: Any) -> Any:
        """The parameters in their natural shapes."""

    def _blas_limit(self, n_threads: int) -> AbstractContextManager[None]:
        """The kernels have a pool of their own, and two spinning pools slow each other."""
        if self._uses_blas_threads:
            return blas_limit(n_threads)
        small = self.n_params <= _UNTHREADED_PARAMS and self.n_samples <= _UNTHREADED_ROWS
        return nullcontext() if small else blas_limit(1)

    def _check_published(self, method: str) -> None:
        """Refuse a published method, with its given step size, if it cannot solve this problem."""
        return

    def value(self, x: Any) -> float:
        """The objective at x."""
        with self._evaluating(x) as (objective, anchor):
            return objective.units.user_value(anchor.value)

    def gradient(self, x: Any) -> Array:
        """The gradient at x; with an L1 penalty, the subgradient of least size."""
        with self._evaluating(x) as (objective, anchor):
            return user_gradient(objective, anchor)

    def hessp(self, x: Any, v: Any) -> Array:
        """The Hessian at x, times v."""
        x, v = checks.parameters("x", x, self.n_params), checks.parameters("v", v, self.n_params)
        with self._blas_limit(default_threads()):
            objective = self._open(default_threads(), Budget(self._n_rows), published=True)
            return objective.true_hessp(x, v)

    @contextmanager
    def _evaluating(self, x: Any) -> Iterator[tuple[Objective, Anchor]]:
        x = checks.parameters("x", x, self.n_params)
        with self._blas_limit(default_threads()), np.errstate(all="ignore"):
            objective = self._open(default_threads(), Budget(self._n_rows))
            yield objective, objective.full_pass(objective.units.from_user(x), PassRequest())


SELF_TUNING = 'use "auto", or "slbfgs" without a step_size'


def refuse_constraints(method: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise ValueError(
                f"method={method!r} with a step_size cannot handle {name}; {SELF_TUNING}"
            )
