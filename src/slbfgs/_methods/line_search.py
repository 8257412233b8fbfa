"""Never go uphill: the best point between an anchor and the end of an epoch."""

import math

from slbfgs._interface.abilities import HasCheapLine, Line, Walk
from slbfgs._interface.constraints import ActiveSet
from slbfgs._interface.objective import Anchor, Objective, rounding_level
from slbfgs._support.types import Array

# Cheaper than a further pass: keep any end point that won this share of the first-order gain.
_SUFFICIENT = 0.1
# Look beyond an end point that still has this share of the slope, as when a loss decays like exp.
_STILL_STEEP = 0.33
# Once a pass has been spent on a shorter step, any real gain will do; Nocedal and Wright's value.
ARMIJO = 1e-4
# Steps that ran away need a pass for each digit to come back, and a new epoch costs less.
_EPOCH_TRIALS = 8
_LEVEL = 0.1  # of the first slope, at which a search for the least point ends
_WALK_TRIALS = 40
_LEAST_SHARE = 1e-12  # of a projected step; a straight line comes back faster from there


def projected_search(
    objective: Objective, start: Anchor, end: Anchor, target: Array, within: ActiveSet
) -> tuple[Anchor, float]:
    """An end for `line_search`, where a box has bent the way to `target`; and its share of that.

    The segment to a projected end leaves the valley that the step followed, and no share of it puts
    a parameter on its bound. So each shorter step is projected anew, down to the first bend.
    """
    share, bend, noise = 1.0, None, rounding_level(objective, start.value)
    while True:
        taken = end.x - start.x
        slope = float(within.gradient @ taken)
        end_slope = _slope(objective, end, taken, arriving=True)
        change = (slope + end_slope) / 2 if 0 < -slope < 10 * noise else end.value - start.value
        if end.finite and change <= ARMIJO * slope < 0:
            return end, share
        step = target - start.x
        bend = bend or max(within.first_bend(start.x, step), _LEAST_SHARE)
        if share <= bend:
            return end, share
        shrink = _shrink(change, slope, end_slope) if slope < 0 else 0.0
        share = max(share * max(shrink, 0.1), bend)
        end = objective.full_pass((start.x + share * step).clip(*within.box), end.request)


def _slope(objective: Objective, at: Anchor, step: Array, *, arriving: bool) -> float:
    smooth, limits = float(at.gradient @ step), objective.constraints
    return smooth + (limits.slope(at.x, step, arriving=arriving) if limits else 0)


def line_search(
    objective: Objective, start: Anchor, end: Anchor, *, extend: bool
) -> tuple[Anchor, float]:
    """An anchor no higher than `start`, and the share of the step that it took.

    `extend` is for a single step, as against the many of a sampled epoch.
    """
    step = end.x - start.x
    constraints = objective.constraints

    def slope_at(anchor: Anchor) -> float:
        return _slope(objective, anchor, step, arriving=anchor is not start)

    slope, end_slope = slope_at(start), slope_at(end)
    noise = rounding_level(objective, start.value)
    downhill = -math.inf < slope < 0
    if end.finite and end.value < start.value - noise + (slope if downhill else 0):
        return end, 1.0  # better than the slope promised, as out of a saddle
    if not downhill:
        return start, 0.0

    # Too small a gain for f to show is measured by the slopes, as on a parabola.
    blind = -slope < 10 * noise

    def acceptable(anchor: Anchor, share: float, sufficient: float) -> bool:
        change = anchor.value - start.value
        if blind and change <= noise:
            change = share * (slope + slope_at(anchor)) / 2
        return anchor.finite and change <= sufficient * share * slope

    def visit(share: float) -> Anchor:
        x = start.x + share * step
        return objective.full_pass(
            x.clip(constraints.lower, constraints.upper) if constraints else x, end.request
        )

    def settle(anchor: Anchor, share: float) -> tuple[Anchor, float]:
        return anchor.at_most(start.value), share

    if blind:
        if acceptable(end, 1.0, ARMIJO):
            return settle(end, 1.0)
        share = slope / (slope - end_slope) if end_slope > 0 else 0.0
        if share > 0 and acceptable(trial := visit(share), share, ARMIJO):
            return settle(trial, share)
        return start, 0.0

    if acceptable(end, 1.0, _SUFFICIENT):
        if extend and constraints is None and end_slope < _STILL_STEEP * slope:
            line = _cheap_line(objective, start, end)
            share = _extend(line, start.value, end.value) if line else 1.0
            if share > 1 and (trial := visit(share)).finite and trial.value < end.value:
                return trial, share
        return end, 1.0

    share, value, share_slope = 1.0, end.value, end_slope
    if line := _cheap_line(objective, start, end):
        # After a huge overshoot the first trial is so near the start that only rounding differs.
        ceiling = start.value + noise
        share = _minimise(_with_penalty(objective, line, start, end), ceiling, slope, end_slope)
        if share == 1 and end.finite and end.value < start.value:
            return end, 1.0
    else:
        share *= _shrink(value - start.value, slope, share_slope)
    trials = math.inf if extend else _EPOCH_TRIALS
    while -share * slope > noise / 100 and trials:
        trial, trials = visit(share), trials - 1
        if acceptable(trial, share, ARMIJO):
            return trial, share
        share *= _shrink(trial.value - start.value, share * slope, share * slope_at(trial))
    return start, 0.0


def _cheap_line(objective: Objective, start: Anchor, end: Anchor) -> Line | None:
    return objective.line(start, end) if isinstance(objective, HasCheapLine) else None


def _with_penalty(objective: Objective, smooth: Line, start: Anchor, end: Anchor) -> Line:
    constraints, step = objective.constraints, end.x - start.x
    if constraints is None:
        return smooth

    def line(share: float) -> tuple[float, float]:
        value, slope = smooth(share)
        x = start.x + share * step
        return value + constraints.penalty(x), slope + constraints.slope(x, step, arriving=True)

    return line


def _shrink(change: float, slope: float, end_slope: float) -> float:
    """The minimum of the cubic with this change and these slopes on [0, 1], kept within reason."""
    if not (math.isfinite(change) and math.isfinite(end_slope)):
        return 0.1
    share = -slope / (2 * (change - slope))  # of the parabola
    bend = slope + end_slope - 3 * change
    root = bend * bend - slope * end_slope
    if end_slope > 0 and math.isfinite(root):
        share = min(2 * share, -slope / (math.sqrt(root) - bend - slope + 1e-300))
    return min(max(share, 1e-3), 0.7)


def _minimise(line: Line, value: float, slope: float, end_slope: float) -> float:
    """Where on (0, 1] the slope is about zero, by secants and bisection of the logarithm."""
    if end_slope <= 0:
        return 1.0
    low, low_slope, high, high_slope = 0.0, slope, 1.0, end_slope
    for trial in range(80):
        if trial % 2 == 0 and math.isfinite(high_slope):
            share = low + (high - low) * low_slope / (low_slope - high_slope)
        else:
            share = math.sqrt(low) * math.sqrt(high) if low > 0 else high * min(high, 0.1)
        if not low < share < high:
            if trial % 2:
                break
            continue
        trial_value, trial_slope = line(share)
        if abs(trial_slope) <= -_LEVEL * slope and trial_value < value:
            return share
        if trial_slope < 0 and trial_value <= value:
            low, low_slope = share, trial_slope
        else:
            high, high_slope = share, trial_slope if trial_slope > 0 else math.inf
    return low or high


def _extend(line: Line, start_value: float, end_value: float) -> float:
    """A longer step, if it gains enough to repay a further pass."""
    share, best = 1.0, end_value
    while share < 1e6:
        value, slope = line(2 * share)
        if not value < best:
            break
        share, best = 2 * share, value
        if slope >= 0:
            break
    return share if end_value - best > 0.25 * (start_value - end_value) else 1.0


def search_walk(
    walk: Walk, ceiling: float, slope: float, curvature: float
) -> tuple[float, float, float] | None:
    """A length at which the slope is about zero, by Newton's method in a bracket; and the value
    and the slope there. None if it finds none below the `ceiling`."""
    low, high, length = 0.0, math.inf, -slope / curvature
    for _ in range(_WALK_TRIALS):
        value, end_slope, curvature = walk.look(length)
        if value <= ceiling and abs(end_slope) <= -_LEVEL * slope:
            return length, value, end_slope
        low, high = (length, high) if value <= ceiling and end_slope < 0 else (low, length)
        length -= end_slope / curvature if curvature > 0 else math.nan
        if not low < length < high:
            length = 4 * low if high == math.inf else math.sqrt(low * high) or high / 4
    return None
