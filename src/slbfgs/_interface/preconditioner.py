"""Approximate Hessians. H0, under the L-BFGS pairs and in the stopping rule, is their inverse."""

from abc import ABC, abstractmethod
from dataclasses import field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._kernels.lbfgs.operators import BlockOperator, Operator
from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._support.linalg import SHIFT, null_space
from slbfgs._support.records import record
from slbfgs._support.stored import from_state, stored_as, to_state
from slbfgs._support.types import Array, State

# The least eigenvalue of H0 times the Hessian that the stopping rule allows for, where the
# preconditioner is rough: columns may be correlated to within one part in a million.
ROUGH_FLOOR = 1e-6
# Under a factorised Hessian it allows for the change in curvature on the way to the optimum; for a
# sample's error too; and where the factor needed its shift, for eight more digits of collinearity.
_EXACT_FLOOR, _SAMPLED_FLOOR, _COLLINEAR_FLOOR = 0.7, 0.35, 1e-8


@record
class PreconditionerNeed:
    sample_level: int  # as in StepControl
    seed: int
    fresh: bool = False  # the stopping rule will judge by it, so it must not be out of date
    face: Array | None = None  # the parameters that the stopping rule will move, if not all
    solves: bool = False  # the epochs go by conjugate gradients, so it need not suit batches


@record
class Collinearity:
    """Of a factor whose shift outweighs the curvature in some directions."""

    shift: Array  # what was added to the diagonal
    floor_elsewhere: float


@record(kw_only=True)
class Preconditioner(ABC):
    stored_kind: ClassVar[str]  # its name in a checkpoint
    rough: ClassVar[bool] = True  # no factorised Hessian, so the newest pair gives its scale
    # So rough that the stopping rule takes the pairs over it as its H0, to which `floor` then
    # applies
    needs_pairs: ClassVar[bool] = False

    exact: bool = False  # made from all rows, and renewed whenever their curvature moves
    sample_level: int = field(default=0, metadata=stored_as("effort"))
    moved: float = np.inf  # the drift of the one that it replaced
    sketch: Array = field(default_factory=lambda: np.zeros(0))  # of the curvature it was made from

    @abstractmethod
    def inverse(self, free: Array | None, objective: Any) -> Operator:
        """H0 on the free parameters, and zero on the others. It was made by `objective`."""

    def on_face(self, free: Array | None) -> "Preconditioner":
        """For the stopping rule, which moves only these parameters. It is never stored."""
        return self

    @property
    def floor(self) -> float:
        """The least eigenvalue that H0 times the Hessian is taken to have."""
        return ROUGH_FLOOR

    @property
    def collinearity(self) -> Collinearity | None:
        """If `floor` is so low only for the sake of a few directions."""
        return None

    @property
    def trusted(self) -> bool:
        """Whether it is so near the Hessian that its decrement needs no conjugate gradients."""
        return not self.rough and self.floor > 0.1

    @property
    def intercept_coupling(self) -> Array | None:
        """If H0 moves each intercept against its coefficients: the factors, as in InnerLoop."""
        return None

    def diagonal(self) -> Array:
        """Of the Hessian, or zero where that is not known."""
        return np.zeros(1)

    def state(self) -> State:
        return {"kind": self.stored_kind} | to_state(self)

    def restored(self, objective: Any) -> "Preconditioner | None":
        """With whatever was not stored."""
        return self

    @staticmethod
    def restore(state: State, objective: Any) -> "Preconditioner | None":
        """None for a kind that is no longer built, in whose place the run makes another."""
        kinds = {getattr(kind, "stored_kind", ""): kind for kind in Preconditioner.__subclasses__()}
        kind = kinds.get(state["kind"])
        return None if kind is None else from_state(kind, state).restored(objective)


class Measurable(ABC):
    """A rough preconditioner that knows enough to set a step size and a momentum."""

    @abstractmethod
    def dimension(self, free: Array | None) -> float:
        """The trace of H0 times the loss's Hessian."""

    @abstractmethod
    def norm(self, step: Array) -> float:
        """step @ preconditioner @ step"""


class Factorised(ABC):
    """A Hessian with its Cholesky factor."""

    rough: ClassVar[bool] = False
    exact: bool

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def plus_diagonal(self, change: Array) -> Preconditioner: ...

    @abstractmethod
    def shortest(self, x: Array, sizes: Array) -> Array | None:
        """x, moved along the null space to where the norm of sizes * x is least."""

    @property
    @abstractmethod
    def shifted_directions(self) -> float:
        """As `inverse_factor` counts them."""

    @property
    def shifted(self) -> bool:
        """Whether the factor's shift hides how flat some direction is."""
        return self.shifted_directions > 0.1

    @property
    def nearly_singular(self) -> bool:
        return self.shifted

    @property
    def floor(self) -> float:
        return _COLLINEAR_FLOOR if self._may_hide_curvature else self._regular_floor

    @property
    def collinearity(self) -> Collinearity | None:
        return Collinearity(self._shift, self._regular_floor) if self._may_hide_curvature else None

    @property
    def _may_hide_curvature(self) -> bool:
        """However sharp its factor, a sample can miss the few rows in which two columns differ."""
        return self.shifted or (self.nearly_singular and not self.exact)

    @property
    def _regular_floor(self) -> float:
        return _EXACT_FLOOR if self.exact else _SAMPLED_FLOOR

    @property
    @abstractmethod
    def _shift(self) -> Array: ...


@record(kw_only=True)
class DenseHessian(Factorised, Preconditioner):
    stored_kind: ClassVar[str] = "Dense"

    hessian: Array
    factor: Array | None = None  # as from `inverse_factor`, if a more accurate one is known
    made_at: float = -np.inf  # the passes that the run had taken
    added: float = 0.0  # the share of its diagonal that is there only to outweigh rounding
    # Along a path, which is never stored, its factor lasts from fit to fit.
    solver: ActiveSetSolver | None = None
    face: Array | None = None  # the parameters that its factor and its floor are for, if not all

    def on_face(self, free: Array | None) -> "DenseHessian":
        """A lasso seldom frees all the levels of a category, so its face is regular where the
        whole is not. Trusting that gains 1.5x on a path of storms."""
        return self if free is None else replace(self, face=free, factor=None)

    def active_set_solver(self) -> ActiveSetSolver:
        return self.solver or ActiveSetSolver(self.hessian)

    def plus_diagonal(self, change: Array) -> "DenseHessian":
        if not np.count_nonzero(change):
            return self if self.solver else replace(self, solver=self.active_set_solver())
        hessian = self.hessian + np.diag(change)
        return replace(self, hessian=hessian, factor=None, solver=None, made_at=0.0)

    def diagonal(self) -> Array:
        return self.hessian.diagonal()

    @cached_property
    def _factorised(self) -> tuple[Array, float, float]:
        if self.factor is not None:
            return self.factor, 0.0, SHIFT
        return inverse_factor(self.hessian, self.face)

    @property
    def shifted_directions(self) -> float:
        return self._factorised[1] * max(self.added / SHIFT, 1)

    @property
    def _shift(self) -> Array:
        return (self._factorised[2] + self.added) * self.diagonal()

    @property
    def nearly_singular(self) -> bool:
        return self.factor is not None or self.shifted

    def shortest(self, x: Array, sizes: Array) -> Array | None:
        if not (basis := null_space(self.hessian)).size:
            return None
        return x - basis @ np.linalg.lstsq(basis * sizes[:, None], x * sizes, rcond=None)[0]

    def inverse(self, free: Array | None, objective: Any) -> Operator:
        factor = self._factorised[0] if free is self.face else inverse_factor(self.hessian, free)[0]
        return BlockOperator(factor[None], objective.n_threads)


def drift(before: Array, after: Array) -> float:
    """How far a sketch of the rows' curvatures has moved, as a share of their sum."""
    if before.shape != after.shape:
        return np.inf
    return float(abs(after - before).sum() / (np.minimum(after, before).sum() + 1e-300))
