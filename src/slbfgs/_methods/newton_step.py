"""The quasi-Newton step at an anchor, under H0 and the pairs."""

from slbfgs._interface.constraints import ActiveSet
from slbfgs._interface.objective import Anchor, Objective, active_set_at
from slbfgs._interface.preconditioner import DenseHessian, Preconditioner
from slbfgs._kernels.lbfgs.memory import Memory
from slbfgs._kernels.lbfgs.operators import FunctionOperator, Operator
from slbfgs._support.types import Array

# Pairs from batches scale H0 by their median over about an epoch; exact ones by the newest alone.
_SCALE_PAIRS = 7


class NewtonStep:
    """Puts H0 under the memory, and estimates the gap by the decrement.

    With constraints and a dense Hessian, the step goes to the `target` that minimises the
    quadratic model exactly.
    """

    def __init__(
        self,
        objective: Objective,
        anchor: Anchor,
        preconditioner: Preconditioner,
        memory: Memory,
        noisy_pairs: bool,
        previous: "NewtonStep | None",
    ):
        self.objective, self.anchor, self.preconditioner = objective, anchor, preconditioner
        self.memory, self._rescale = (
            memory,
            preconditioner.rough * (_SCALE_PAIRS if noisy_pairs else 1),
        )
        self.active_set = active_set_at(objective, anchor)
        self.target: Array | None = None
        self._h0: Operator | None = None
        self._on_face: Preconditioner | None = None
        if objective.constraints is not None and isinstance(preconditioner, DenseHessian):
            self.target, self.estimate = objective.constraints.minimise_quadratic(
                anchor.x, anchor.gradient, preconditioner.active_set_solver()
            )
            return
        if (
            previous is not None
            and previous.preconditioner is preconditioner
            and objective.constraints is None
        ):
            self._h0 = previous.h0
        memory.set_h0(self.h0, self._rescale)
        self._direction = memory(self.active_set.gradient)
        self.estimate = float(self.active_set.gradient @ self._direction) / 2

    @property
    def h0(self) -> Operator:
        """H0 on the anchor's active set."""
        if self._h0 is None:
            self._h0 = self.on_face.inverse(self.active_set.free, self.objective)
        return self._h0

    @property
    def on_face(self) -> Preconditioner:
        """The preconditioner, with the floor that it has on that active set."""
        if self._on_face is None:
            self._on_face = self.preconditioner.on_face(self.active_set.free)
        return self._on_face

    @property
    def judging_h0(self) -> Operator:
        """What the stopping rule preconditions by."""
        if not self.preconditioner.needs_pairs:
            return self.h0
        free = True if self.active_set.free is None else self.active_set.free
        return FunctionOperator(lambda v: self.memory(v * free) * free, self.memory.size)

    @property
    def box(self) -> ActiveSet | None:
        """That on which `end` has yet to be projected."""
        return self.active_set if self.target is None and self.objective.constraints else None

    def heeds_more_than(self, other: Array | None) -> bool:
        """Whether that step leaves the active set, whose sides the `target` has allowed for."""
        if self.target is None or other is None:
            return False
        return self.active_set.is_left(self.anchor.x + other)

    def end(self, size: float) -> Array:
        """Where a single step of this size leads, before any projection on `box`."""
        x, constraints = self.anchor.x, self.objective.constraints
        if self.target is None or constraints is None:
            return x - size * self._direction
        if size == 1:
            return self.target
        return (x + size * (self.target - x)).clip(constraints.lower, constraints.upper)

    def inner_start(self) -> tuple[Array, ActiveSet]:
        """Where an epoch's steps begin, and their active set, with the anchor's gradient on it."""
        anchor, constraints = self.anchor, self.objective.constraints
        if (
            self.target is None
            or constraints is None
            or not isinstance(self.preconditioner, DenseHessian)
        ):
            return anchor.x.copy(), self.active_set
        predicted = anchor.gradient + self.preconditioner.hessian @ (self.target - anchor.x)
        active_set = constraints.active_set(self.target, predicted)
        self.memory.set_h0(
            self.preconditioner.inverse(active_set.free, self.objective), self._rescale
        )
        return self.target.copy(), ActiveSet(
            anchor.gradient + (active_set.gradient - predicted), active_set.free, active_set.box
        )
