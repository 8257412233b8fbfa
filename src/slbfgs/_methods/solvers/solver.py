"""What `auto` asks of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from slbfgs._interface.budget import Work
from slbfgs._interface.objective import Anchor, threshold
from slbfgs._methods.method import Move
from slbfgs._methods.stopping import StoppingRule


class Solver(ABC):
    work: ClassVar[Work]

    def __init__(self, rule: StoppingRule, gives_way: Callable[[Anchor], bool] = lambda _: False):
        """`gives_way` says whether another solver should take over from an anchor."""
        self.gives_way = gives_way
        self.rule, self.objective, self.tol, self.rng = rule, rule.objective, rule.tol, rule.rng

    def has_solved(self, anchor: Anchor) -> bool:
        """Whether the proof that comes for free leaves it nothing to do."""
        return False

    @abstractmethod
    def solve(self, anchor: Anchor) -> Move | None:
        """None if it does not get far. The budget may cut it short."""

    def _limit(self, anchor: Anchor) -> float:
        return threshold(self.objective, anchor.value, self.tol)
