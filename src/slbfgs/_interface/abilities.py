"""Small protocols that an objective may also implement. A method asks with `isinstance`.

They are abstract classes, since checking a `typing.Protocol` would cost a small fit a third of its
time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from slbfgs._interface.ending import Ending, Status
from slbfgs._interface.objective import Anchor, Objective
from slbfgs._interface.preconditioner import Factorised, Preconditioner
from slbfgs._interface.strategy import EpochPlan, Strategy
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._support.records import record
from slbfgs._support.types import Array, Matrix, Product

Line = Callable[[float], tuple[float, float]]  # from a share of a step to a value and a derivative


class ChoosesStart(ABC):
    @abstractmethod
    def start(self, x0: Array | None, rng: np.random.Generator) -> Array:
        """A first point: x0 or a better one, or its own if none is given."""


class PlansEpochs(ABC):
    """Without this, the default strategy holds and `auto` takes full-batch steps."""

    @property
    def strategy(self) -> Strategy:
        return Strategy()

    def better_h0_is_due(self, rough: Preconditioner) -> bool:
        """Whether conjugate gradients have spent enough under this one to afford another."""
        return False

    @abstractmethod
    def plan(self, preconditioner: Preconditioner, sample_level: int) -> EpochPlan:
        """Each level means fewer, larger batches; the last is a single step."""


class Subsamples(ABC):
    @abstractmethod
    def subproblem(self, n_rows: int, seed: int) -> Objective:
        """An objective on so many rows, whose solution is a good start."""


class Stiffens(ABC):
    @abstractmethod
    def room_to_stiffen(self, anchor: Anchor) -> float:
        """The multiple of l2 at which the rows would cease to act as constraints; 1 if none do."""

    @abstractmethod
    def stiffer(self, times: float) -> Objective:
        """In the same coordinates, with this multiple of l2."""


class GathersMoments(ABC):
    @abstractmethod
    def wants_moments(self, anchor: Anchor | None, preconditioner: Preconditioner | None) -> bool:
        """Whether the pass after this anchor should gather the Hessian's diagonal."""


class HasCheapLine(ABC):
    @abstractmethod
    def line(self, start: Anchor, end: Anchor) -> Line:
        """The smooth part on the line through two anchors, at much less than a pass a point."""


class Walk(ABC):
    """A point that moves along one line after another, at the cost of a pass for each."""

    @abstractmethod
    def aim(self, direction: Array) -> float:
        """Begin a line, and give the curvature along it."""

    @abstractmethod
    def look(self, length: float) -> tuple[float, float, float]:
        """The value, slope and curvature so far along it, at much less than a pass."""

    @abstractmethod
    def go(self) -> Array:
        """To where it last looked. Returns the gradient there."""


class Walks(ABC):
    @abstractmethod
    def walk(self, start: Anchor) -> Walk:
        """Asked for only below the strategy's `walk_below`."""


class WarmStarts(ABC):
    l2: Array  # for every parameter

    @abstractmethod
    def shares_units(self, other: Objective) -> bool:
        """With a fit that differs only in its penalty."""

    @abstractmethod
    def inherit(
        self, other: Objective, anchor: Anchor, preconditioner: Preconditioner | None
    ) -> Preconditioner | None:
        """Take over from such a fit if it does, and adapt its preconditioner."""

    @abstractmethod
    def repenalised(self, anchor: Anchor) -> Anchor | None:
        """Such a fit's anchor under this penalty, if that needs no pass."""

    @abstractmethod
    def stand_in(self, anchor: Anchor, size: int, seed: int) -> Objective | None:
        """On a sample of the rows, if they are at hand. The first fit to ask draws it for all."""

    @abstractmethod
    def best_of_inherited(self) -> Array | None:
        """About the best combination of the last solutions, if that can be found cheaply."""


class ProvesGap(ABC):
    @abstractmethod
    def gap_bound(self, anchor: Anchor, *, tight: bool = False) -> float | None:
        """A proven bound on f - f*, if this point has one. It may cost a pass if `tight`."""

    @abstractmethod
    def gap_bound_hint(
        self, x: Array, gradient: Array, value: float, preconditioner: Preconditioner
    ) -> float:
        """About what the tight bound would be at such an anchor, for free."""


class DetectsNoMinimum(ABC):
    @abstractmethod
    def no_minimum(self, anchor: Anchor) -> str | None:
        """Why the objective has no minimum, if this point proves that."""


class DetectsOutliers(ABC):
    """Its passes honour `PassRequest.beyond`."""

    @abstractmethod
    def outliers_may_hide_gap(
        self, anchor: Anchor, preconditioner: Preconditioner, h0: Operator, step: Array
    ) -> bool:
        """Whether a few rows could hold up the curvature, yet lose all of it along this step."""

    @abstractmethod
    def usual_moves(self, x: Array) -> Array:
        """How far an L1 penalty might pull each parameter, where the loss does not hold it."""

    @abstractmethod
    def floor_of_penalty(self, x: Array, rough: Preconditioner, limit: float) -> float:
        """The floor of that H0, or less where a faint l2 alone could curve a gain above `limit`."""

    @abstractmethod
    def same_rows(self, one: Anchor, other: Anchor) -> bool:
        """Whether two passes at one point left out no different rows that matter."""

    @abstractmethod
    def outlier_reach(self, anchor: Anchor, preconditioner: Preconditioner) -> float:
        """How many Newton steps ahead to look for them."""


class ChecksSolution(ABC):
    @abstractmethod
    def failed_check(self, anchor: Anchor, limit: float, rng: np.random.Generator) -> str | None:
        """Why a point whose gap seems within the limit still must not be called converged."""


class HasManyOptima(ABC):
    @abstractmethod
    def least_norm(self, x: Array, hessian: Factorised) -> Array | None:
        """x, moved along the Hessian's null space to where the user's parameters are least."""


class EscapesSaddles(ABC):
    @abstractmethod
    def escape(self, anchor: Anchor, limit: float, rng: np.random.Generator) -> Array | None:
        """A step that gains more than the limit where the stopping rule sees none, as at a
        saddle.
        """


# Beyond this leverage, plain dual sweeps slow down, and need a proximal penalty.
HEAVY_LEVERAGE = 2


@record
class DualForm:
    """A linear model with sparse rows and one l2, as dual ascent reads it."""

    X: Matrix
    target: Array
    weight: Array | float
    offset: Array | None
    loss: str
    l2: float
    column_squares: Array  # weighted means
    null_curvature: float  # of the loss at the best constant margin
    outputs: int = 1

    @property
    def n_rows(self) -> int:
        return self.X.shape[0]

    @cached_property
    def n_entries(self) -> int:
        return self.X.nnz

    @property
    def leverage(self) -> float:
        """A row's curvature over the penalty's, on average, at the start."""
        return float(self.null_curvature * self.column_squares.sum() / (self.l2 * self.n_rows))


class HasDual(ABC):
    @abstractmethod
    def dual_form(self) -> DualForm:
        """Asked for only if the strategy names dual ascent."""

    @abstractmethod
    def dual_slopes(self, anchor: Anchor) -> Array:
        """The rows' weighted slopes there; for a softmax, their weighted probabilities."""

    @abstractmethod
    def gap_to_dual(self, anchor: Anchor, slopes: Array) -> float:
        """A proven bound on f - f*, from any weighted slopes of the rows. It costs a pass."""


class HasWorkingSet(ABC):
    @abstractmethod
    def fit_working_set(
        self, start: Anchor, gap: float, guess: Callable[[], Array] | None = None
    ) -> Anchor | None:
        """Within `gap` of the best on the parameters that the start's gradient picks; or None, if
        that is not the way. It may be `screened`. The start may be under another penalty."""


class HasSparseFactor(ABC):
    """Under L1 or bounds, where a barrier's curvature can be added to its diagonal."""

    @abstractmethod
    def barrier_is_due(self, anchor: Anchor, *, brisk: bool) -> bool:
        """Whether the run has spent enough in other ways to afford a series of such factors. That
        takes longer while its epochs are `brisk`."""

    @abstractmethod
    def sparse_hessian(self, anchor: Anchor, old: Factorised | None) -> Factorised:
        """The exact one: `old` if it is constant."""

    @abstractmethod
    def usual_scales(self) -> tuple[Array, Array]:
        """Of each parameter: what moves a margin by its usual size, and its usual curvature."""


@record
class KinkedForm:
    """The rows of a loss with a kink, for an interior point method. Its functions spend passes."""

    low: Array  # of each row's multiplier
    high: Array
    weight: Array
    l2: Array
    sizes: Array  # the root mean square of each parameter's column
    usual_residual: float
    residuals: Product  # at a point
    product: Product  # their change over a step
    column_sums: Product  # its transpose
    inverse: Callable[[Array, Array], Operator]  # from the rows' curvatures, and more than l2


class HasKink(ABC):
    """Each row's loss is the largest of a range of lines, and its multiplier picks one of them."""

    @property
    @abstractmethod
    def slope_range(self) -> tuple[Array | float, Array | float]:
        """Of each row's lines."""

    @abstractmethod
    def first_width(self) -> float:
        """Of the parabola in `smoothed`."""

    @abstractmethod
    def first_multipliers(self) -> Array: ...

    @abstractmethod
    def at_point(self, x: Array) -> Anchor:
        """An anchor with the true value, but no gradient yet."""

    @abstractmethod
    def with_slopes(self, anchor: Anchor, multipliers: Array) -> Anchor:
        """With the gradient that has these as the rows' slopes."""

    @abstractmethod
    def next_multipliers(self, anchor: Anchor, old: Array, width: float) -> Array:
        """The rows' slopes in `smoothed`."""

    @abstractmethod
    def mean_square(self, values: Array) -> float:
        """Of one value a row, by the rows' weights."""

    @abstractmethod
    def near_rows(self, anchor: Anchor, multipliers: Array, width: float) -> Array | None:
        """Which rows are likely to leave their lines; None if that is many of them."""

    @abstractmethod
    def smoothed(
        self, multipliers: Array, width: float, near: Array | None, far: Array
    ) -> Objective:
        """The augmented Lagrangian: each kink becomes a parabola whose slope there is the row's
        multiplier. Rows that are not `near` keep the slopes in `far`."""

    @abstractmethod
    def slack(self, anchor: Anchor, multipliers: Array) -> float:
        """How far the lines that they pick lie below the loss: a part of the duality gap."""

    @abstractmethod
    def gap_at(self, anchor: Anchor, multipliers: Array, limit: float | None) -> float:
        """A proven bound on f - f* at such an anchor, or infinity. The multipliers are levelled
        first if that is cheap or may reach the `limit`. Without one they are taken as they are."""

    @abstractmethod
    def central_path_is_due(self, sweeps: float | None = None) -> bool:
        """Whether an interior point method is likely to cost less than smooth fits, or than so
        many dual sweeps."""

    @abstractmethod
    def kinked_form(self) -> KinkedForm: ...

    @abstractmethod
    def sweep_form(self) -> DualForm | None:
        """If dual coordinate sweeps suit these rows."""


def proven_gap(objective: Objective, anchor: Anchor, *, tight: bool = False) -> float | None:
    return objective.gap_bound(anchor, tight=tight) if isinstance(objective, ProvesGap) else None


def no_minimum(objective: Objective, anchor: Anchor) -> Ending | None:
    reason = objective.no_minimum(anchor) if isinstance(objective, DetectsNoMinimum) else None
    return None if reason is None else Ending(Status.DIVERGED, reason)
