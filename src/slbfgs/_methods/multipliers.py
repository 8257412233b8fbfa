"""The augmented Lagrangian method, for a loss with a kink.

An epoch rounds off the kink around each row's multiplier, has `Auto` fit that smooth problem, and
takes its slopes as the next multipliers. Dual sweeps and an interior point method may each take
the place of one epoch. Only a proven duality gap ends the run.
"""

import math
from contextlib import suppress

import numpy as np

from slbfgs._interface.abilities import ChecksSolution, ChoosesStart, DualForm, HasKink
from slbfgs._interface.budget import OutOfBudget, Work
from slbfgs._interface.ending import Ending, Status
from slbfgs._interface.objective import Anchor, Objective, PassRequest, rounding_level
from slbfgs._methods.auto import Auto
from slbfgs._methods.method import Method, OtherObjective, check_start, check_value
from slbfgs._methods.options import Options
from slbfgs._methods.solvers.central_path import central_path
from slbfgs._methods.solvers.kink_sweeps import kink_sweeps
from slbfgs._support.types import Array, State

# A smooth fit ends once this share of the multipliers' gain is left. On a few rows it costs little
# to go on, and the last multipliers must be exact.
_ROUGH_SHARE, _EXACT_SHARE, _FEW_ROWS = 1e-3, 1e-6, 1 / 20
_MOST_EPOCHS = 30  # of one such fit
# Multipliers converge faster under a narrower parabola, but its fit gets harder. Of 2 to 10, this
# factor took the fewest passes on covtype and flights.
_NARROWING, _LEAST_WIDTH = 5, 1e-9
_DAMPING = 1e-3  # at the start of a later fit, when too few rows may curve for a regular Hessian
_ROUNDS = 6  # of taking in rows that have left their lines, before all rows are used
# Of the natural size: the root of the usual share, since these losses do not square a residual.
_LEAST_OPTIMUM = 1e-6
_PATIENCE = 8  # epochs without progress


class AugmentedLagrangian(Method):
    def __init__(
        self, objective: Objective, options: Options, tol: float, rng: np.random.Generator
    ):
        assert isinstance(objective, HasKink)
        self.objective, self.options, self.tol, self.rng = objective, options, tol, rng
        self._kink: HasKink = objective
        self._multipliers, self._width = objective.first_multipliers(), objective.first_width()
        self._lower = 0.0  # a proven bound on f*
        self._epochs = self._idle = 0
        self._barrier_tried = False
        self.step_size = 1.0
        self._last: Anchor | None = None
        self._has_norms = False  # of the rows, which cost a pass when they are first needed

    def begin(self, x0: Array | None) -> None:
        objective, limits = self.objective, self.objective.constraints
        assert isinstance(objective, ChoosesStart)
        anchors = []
        for given in [None] if x0 is None else [objective.units.from_user(x0), None]:
            x = objective.start(given, self.rng)
            x = x if limits is None else x.clip(limits.lower, limits.upper)
            anchors.append(objective.full_pass(x, PassRequest()))
        self.anchor = check_start(min(anchors, key=lambda a: a.value if a.finite else math.inf))
        self._x = self.anchor.x

    def ending(self) -> Ending | None:
        objective, gap = self.objective, self._gap
        limit, relative = self.tol * self._size, max(gap, 0.0) / max(self._size, 1e-300)
        if gap <= limit:
            assert isinstance(objective, ChecksSolution)
            if fault := objective.failed_check(self.anchor, limit, self.rng):
                return Ending(Status.STALLED, fault)
            message = f"the relative gap is at most {relative:.1e}, with tol = {self.tol:g}."
            return Ending(Status.CONVERGED, message)
        if self._idle < _PATIENCE:
            return None
        return Ending(
            Status.STALLED,
            f"the proven relative gap no longer falls from {relative:.1e} towards tol = "
            f"{self.tol:g}. {objective.traits.stall_advice}",
        )

    def epoch(self) -> None:
        self.objective.budget.require(self.objective.n_rows)
        gap, value, self._epochs = self._gap, self.anchor.value, self._epochs + 1
        automatic = self.options == Options()
        if automatic and self._epochs == 1 and (form := self._kink.sweep_form()) is not None:
            self._sweep(form)
        elif automatic and not self._barrier_tried and self._kink.central_path_is_due():
            self._follow_central_path()
        else:
            self._smooth_fit()
        lower = value - self.anchor.value > rounding_level(self.objective, value)
        self._idle = 0 if lower or self._gap < 0.999 * gap else self._idle + 1

    def _follow_central_path(self) -> None:
        self._barrier_tried, form = True, self._kink.kinked_form()
        with self.objective.budget.doing(Work.INTERIOR_POINT):
            for x, multipliers in central_path(form, self.objective, self.anchor, self._reachable):
                self._judge(self._kink.at_point(x), multipliers, levelled=True)
                if self.ending() is not None:
                    break

    def _reachable(self, value: float) -> float:
        size = max(value, _LEAST_OPTIMUM * self.objective.reference)
        return max(self.tol, 1e-14) * size / 2

    def _sweep(self, form: DualForm) -> None:
        with self.objective.budget.doing(Work.DUAL_ASCENT):
            for x, multipliers in kink_sweeps(form, self.objective, self.tol, self.rng):
                self._judge(self._kink.at_point(x), multipliers)
                if self.ending() is not None:
                    break

    def _smooth_fit(self) -> None:
        """Most rows stay on one line of their loss, so only those near the kink are fitted."""
        kink, old, width = self._kink, self._multipliers, self._width
        start = self._last or kink.at_point(self._x)
        near, far = kink.near_rows(start, old, width), kink.next_multipliers(start, old, width)
        if near is not None and not self._has_norms:
            self.objective.budget.spend(self.objective.n_rows)
            self._has_norms = True
        gain = width * kink.mean_square(far - old) / 2
        for rounds in range(_ROUNDS + 1):
            near = None if rounds == _ROUNDS else near
            x, epochs = self._minimise(kink.smoothed(old, width, near, far), gain)
            anchor = kink.at_point(x)
            new = kink.next_multipliers(anchor, old, width)
            if near is None or not (strays := (new != far) & ~near).any():
                break
            near = near | strays if np.count_nonzero(strays) < np.count_nonzero(near) / 4 else None
        self._judge(anchor, new)
        if kink.slack(anchor, new) <= self.tol * self._size / 10:
            # Only the multipliers are still wrong, and a wider parabola gives them more digits.
            self._width = min(width * _NARROWING, kink.first_width())
        elif epochs < _MOST_EPOCHS:
            narrowing = _NARROWING if epochs <= _MOST_EPOCHS // 2 else 2
            self._width = max(width / narrowing, _LEAST_WIDTH * kink.first_width())

    def _minimise(self, smooth: Objective, gain: float) -> tuple[Array, int]:
        """Until little is left beside what the multipliers will gain. Also gives the epochs."""
        fit = Auto(smooth, self.options, 0.0, self.rng)
        fit.control.damping = 1.0 if self._epochs == 1 else _DAMPING
        few = smooth.n_rows <= _FEW_ROWS * self.objective.n_rows
        wanted = (_EXACT_SHARE if few else _ROUGH_SHARE) * min(gain, self._gap)

        def enough(gap: float, epochs: int) -> bool:
            return fit.control.idle >= 3 or (epochs > 0 and gap <= wanted)

        epochs = fit.descend(self._x, _MOST_EPOCHS, enough)
        return fit.anchor.x, epochs

    @property
    def _size(self) -> float:
        return max(self.anchor.value / (1 + self.tol), _LEAST_OPTIMUM * self.objective.reference)

    @property
    def _gap(self) -> float:
        return self.anchor.value - self._lower

    def _judge(self, anchor: Anchor, multipliers: Array, *, levelled: bool = False) -> None:
        """Go on from this point, and keep it and its bound if they are the best so far."""
        anchor = self._kink.with_slopes(anchor, multipliers)
        self._last, self._x, self._multipliers = anchor, anchor.x, multipliers
        if anchor.value <= self.anchor.value:
            self.anchor = anchor
        with self.objective.budget.doing(Work.STOPPING_RULE), suppress(OutOfBudget):
            limit = None if levelled else self.tol * self._size
            gap = self._kink.gap_at(anchor, multipliers, limit)
            self._lower = max(self._lower, anchor.value - gap)

    def gap_bound(self) -> float | None:
        return self.objective.units.user_value(max(self._gap, 0.0))

    def state(self) -> State:
        best = {"x": self.anchor.x, "value": self.anchor.value, "gradient": self.anchor.gradient}
        last = {"last": self._x, "multipliers": self._multipliers, "width": self._width}
        counts = {"epochs": self._epochs, "idle": self._idle, "has_norms": self._has_norms}
        return best | last | counts | {"lower": self._lower, "barrier_tried": self._barrier_tried}

    def restore(self, state: State) -> None:
        if (size := np.size(state["x"])) != self.objective.n_params:
            raise OtherObjective(f"its point has {size} parameters, not {self.objective.n_params}")
        check_value(
            self.objective, self.objective.full_pass(state["x"], PassRequest()), state["value"]
        )
        self.anchor = Anchor(state["x"], state["value"], state["gradient"], PassRequest())
        self._x, self._multipliers = state["last"], state["multipliers"]
        self._width, self._lower, self._has_norms = (
            state["width"],
            state["lower"],
            state["has_norms"],
        )
        self._epochs, self._idle = state["epochs"], state["idle"]
        self._barrier_tried = state.get("barrier_tried", False)
        self._last = self._kink.at_point(self._x) if self._epochs else None
