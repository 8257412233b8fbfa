"""The quasi-Newton step at an anchor, under a model and the pairs."""

from ._faces import Face
from ._memory import Memory
from ._metric import Metric
from ._models import Dense, Model
from ._objective import Anchor, Objective
from ._stopping import face_at
from ._typing import Array


class NewtonStep:
    """Puts the model under the memory as H0, and estimates the gap by the decrement.

    With corners and a dense model, the step goes to the `target` that minimises the model exactly.
    """

    def __init__(
        self,
        objective: Objective,
        anchor: Anchor,
        model: Model,
        memory: Memory,
        rescale: bool,
        previous: "NewtonStep | None",
    ):
        self.objective, self.anchor, self.model = objective, anchor, model
        self._memory, self._rescale = memory, rescale
        self.face = face_at(objective, anchor)
        self.target: Array | None = None
        self._metric: Metric | None = None
        if objective.corners is not None and isinstance(model, Dense):
            self.target, self.estimate = objective.corners.minimise_quadratic(
                anchor.x, anchor.gradient, model.hessian
            )
            return
        if previous is not None and previous.model is model and objective.corners is None:
            self._metric = previous.metric
        memory.set_metric(self.metric, rescale)
        self._direction = memory(self.face.gradient)
        self.estimate = float(self.face.gradient @ self._direction) / 2

    @property
    def metric(self) -> Metric:
        """H0 on the anchor's face."""
        if self._metric is None:
            self._metric = self.model.metric(self.face.free, self.objective)
        return self._metric

    def end(self, size: float) -> Array:
        """Where a single step of this size leads."""
        x, corners = self.anchor.x, self.objective.corners
        if self.target is None or corners is None:
            return self.face.descend(x, -size * self._direction, lambda v: size * self._memory(v))
        if size == 1:
            return self.target
        return (x + size * (self.target - x)).clip(corners.lower, corners.upper)

    def inner_start(self) -> tuple[Array, Face]:
        """Where an epoch's steps begin, and their face, with the anchor's gradient on it."""
        anchor, corners = self.anchor, self.objective.corners
        if self.target is None or corners is None or not isinstance(self.model, Dense):
            return anchor.x.copy(), self.face
        predicted = anchor.gradient + self.model.hessian @ (self.target - anchor.x)
        face = corners.face(self.target, predicted)
        self._memory.set_metric(self.model.metric(face.free, self.objective), self._rescale)
        return self.target.copy(), Face(
            anchor.gradient + (face.gradient - predicted), face.free, face.box
        )
