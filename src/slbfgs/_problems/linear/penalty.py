"""A linear model's penalty and bounds."""

from scipy.optimize import Bounds

from slbfgs._support.records import record
from slbfgs._support.types import Array, State

USUAL_PASSES = 25  # of a fit under a diagonal H0


@record
class OnPath:
    """What a fit knows of the others that it shares work with."""

    fits: int = 1
    most_passes: float = 0.0  # that one of those before it took
    only_l1_moved: bool = False  # since the last, whose objective then serves again

    @property
    def has_been_slow(self) -> bool:
        return self.most_passes >= USUAL_PASSES

    def after(self, passes: float) -> "OnPath":
        """A fit that took so many. A slow one may change the strategy, and so the objective."""
        return OnPath(self.fits, max(self.most_passes, passes), passes < USUAL_PASSES)


ALONE = OnPath()


@record
class Penalty:
    """One value for each coefficient, in the user's units."""

    l2: Array
    l1: Array | None = None
    bounds: tuple[Array, Array] | None = None
    path: OnPath = ALONE

    def arguments(self, outputs: int) -> State:
        """As `LinearModel` takes them."""
        bounds = self.bounds and Bounds(*(side.reshape(-1, outputs).T for side in self.bounds))
        l1 = 0.0 if self.l1 is None else self.l1[::outputs]
        return {"l2": self.l2[::outputs], "l1": l1, "bounds": bounds}
