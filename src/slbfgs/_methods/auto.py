"""Algorithm 1 with a real H0, steps that set themselves, and no uphill epoch.

This is `auto`, whose objective may plan other kinds of epoch where they are faster. It is also
"slbfgs" without a step size, which asks the objective for stochastic L-BFGS throughout.
"""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from slbfgs._interface.abilities import (
    GathersMoments,
    HasSparseFactor,
    PlansEpochs,
    ProvesGap,
    Stiffens,
    Subsamples,
    WarmStarts,
    no_minimum,
)
from slbfgs._interface.budget import OutOfBudget, Work
from slbfgs._interface.ending import Ending, Status
from slbfgs._interface.objective import (
    PROMISE,
    Anchor,
    Objective,
    PassRequest,
    new_seed,
    remaining,
    rounding_level,
    threshold,
)
from slbfgs._interface.preconditioner import Measurable, Preconditioner, PreconditionerNeed
from slbfgs._interface.strategy import FEWEST_BATCHES, SolverName, Strategy, secant_pairs
from slbfgs._methods.conjugate_gradients import truncated_newton
from slbfgs._methods.line_search import line_search, projected_search
from slbfgs._methods.method import (
    Method,
    Move,
    OtherObjective,
    check_value,
    new_memory,
)
from slbfgs._methods.newton_step import NewtonStep
from slbfgs._methods.options import Options
from slbfgs._methods.path_start import PathStart
from slbfgs._methods.planner import Planner
from slbfgs._methods.polish import polish
from slbfgs._methods.solvers.continuation import by_continuation
from slbfgs._methods.solvers.dual_ascent import DualAscent
from slbfgs._methods.solvers.interior_point import InteriorPoint
from slbfgs._methods.solvers.solver import Solver
from slbfgs._methods.solvers.working_sets import WorkingSets
from slbfgs._methods.start import first_anchor
from slbfgs._methods.step_control import LEAST_DAMPING, Outcome, StepControl
from slbfgs._methods.step_size import StepSize
from slbfgs._methods.stopping import StoppingRule
from slbfgs._methods.trail import Solution
from slbfgs._support import checks
from slbfgs._support.stored import from_state, to_state
from slbfgs._support.types import Array, State

_SOLVERS: dict[SolverName, type[Solver]] = {"dual ascent": DualAscent, "working sets": WorkingSets}

# Multiples of the threshold, against which the decrement is held.
# Under a factorised H0, the stopping rule's floor: anything higher would fail there.
_PROMISING = 0.35
# One epoch seldom gains more than this, so from further off an old H0 cannot say "done".
_WITHIN_AN_EPOCH = 1e6
# From this near an epoch is often the last, so its pass needs no damping, which the stopping rule
# would have to lift. That gains 1.1x on softmaxes, and 1.3x on a multinomial lasso of Birthdays.
_WITHIN_A_USUAL_EPOCH = 1e4
# The H0 of the fit before serves for one epoch if it starts this near.
_WITHIN_AN_INHERITED_EPOCH = 100
# Under a rough H0, epochs close the gap faster than conjugate gradients until it is this small.
_ROUGH_MARGIN = 1e-3
# They also cost less while the proven bound is this near.
_NEAR_MISS = 10 * PROMISE

# A fit to a subsample takes up to a pass, and a few of its epochs reach the sample's accuracy.
_LEAST_BUDGET_FOR_SUBSAMPLE, _SUBSAMPLE_EPOCHS = 5, 8
# The stopping rule's step replaces an epoch if it found this many times the decrement.
_SURPRISE = 4
_RULE_SHARE = 1 / 2  # of all passes
_STALE_BAND = 100  # times as wide as it should be, a band still holds few rows


class Auto(Method):
    """`ending` finds the Newton step at the anchor and judges by it. `epoch` goes on from it."""

    def __init__(
        self, objective: Objective, options: Options, tol: float, rng: np.random.Generator
    ):
        self.objective, self.options, self.tol, self.rng = objective, options, tol, rng
        objective.always_samples = options.method == "slbfgs"
        self.strategy = objective.strategy if isinstance(objective, PlansEpochs) else Strategy()
        self.stopping_rule = StoppingRule(objective, tol, rng)
        self.planner = Planner(objective, options, rng)
        self.control = StepControl(damping=objective.traits.damping)
        self.memory = new_memory(objective, options.memory or self._default_pairs())
        self.preconditioner: Preconditioner | None = None
        self._step: NewtonStep | None = None
        self._suggestion: Array | None = None  # a step that the stopping rule found
        self._path: PathStart | None = None

    def _default_pairs(self) -> int:
        objective = self.objective
        return (
            secant_pairs(objective.n_params) if objective.always_samples else objective.traits.pairs
        )

    # The epoch

    def epoch(self) -> None:
        start = self.anchor
        self.objective.budget.require(self.objective.n_rows)
        move = (
            self._solver_move()
            or self._continued_move()
            or self._suggested_move()
            or self._planned_move()
        )
        self.anchor, share, furthest = self._search_towards(move)
        self.objective.budget.assign(move.work)
        self._learn_curvature(move, start, furthest, share)
        self._adapt_steps(move, start, share)

    def _solver_move(self) -> Move | None:
        if (solver := self._solver()) is None:
            return None
        self._step = None
        if isinstance(solver, InteriorPoint):
            self.control.barrier_tried = True
        else:
            self.control.solver_tried = True
        if (move := solver.solve(self.anchor)) is None:
            self.objective.budget.assign(solver.work)
        else:  # what was known before it is out of date
            self.preconditioner = self._suggestion = None
        return move

    def _continued_move(self) -> Move | None:
        objective = self.objective
        if not (self.control.jammed and self.options.automatic and isinstance(objective, Stiffens)):
            return None
        if (x := by_continuation(objective, self.anchor, self._rough_fit)) is None:
            return None
        self.control.jams, self._suggestion = -1, None
        return Move(x, Work.NEWTON)

    def _rough_fit(self, objective: Objective, x: Array | None, tol: float, epochs: int) -> Array:
        """Of a related objective, until its decrement alone says that it is within `tol`."""
        fit = Auto(objective, Options(), tol, self.rng)
        fit.control.jams = -1
        fit.descend(x, epochs, lambda gap, _: not gap > threshold(objective, fit.anchor.value, tol))
        return fit.anchor.x

    def descend(self, x: Array | None, epochs: int, enough: Callable[[float, int], bool]) -> int:
        """For a caller that judges the fit itself, by the decrement and the epochs so far.

        Returns the epochs that it took.
        """
        if x is None:
            self.begin(None)
        else:
            self.anchor = self.objective.full_pass(x, self._request(None))
        for done in range(epochs):
            step = self._step_under(self._next_preconditioner())
            if not step.preconditioner.rough:
                self.control.watch_rate(step.estimate)
            if enough(step.estimate, done):
                return done
            self.epoch()
        return epochs

    def _suggested_move(self) -> Move | None:
        if self._suggestion is None:
            return None
        step, x, self._suggestion = self._newton_step(), self.anchor.x + self._suggestion, None
        within = step.active_set if self.objective.constraints else None
        return Move(x, Work.NEWTON, step=step, within=within)

    def _planned_move(self) -> Move:
        step = self._newton_step()
        with self.objective.budget.doing(Work.PRECONDITIONER):
            plan = self.planner.plan(step, self.control)
        if plan.steps > 1:
            return self.planner.run(step, plan)
        # After a solve that led nowhere, an ordinary step gets a turn.
        solves = self.planner.solves_newton(step.preconditioner) and self.control.idle % 2 == 0
        if solves and (move := truncated_newton(step, self.strategy, self.tol)):
            return move
        work = Work.FULL_BATCH_LBFGS if step.preconditioner.rough else Work.NEWTON
        return Move(step.end(plan.step_size), work, plan, step, within=step.box)

    def _search_towards(self, move: Move) -> tuple[Anchor, float, Anchor | None]:
        """The next anchor, the share of the move that it took, and a point to learn from."""
        if move.anchor is not None:
            return move.anchor.at_most(self.anchor.value), 1.0, None
        if self._may_be_last(move):
            self.control.damping = min(self.control.damping, LEAST_DAMPING)
        request = self._request(self.anchor)
        if move.work is Work.DUAL_ASCENT:  # it fell short, so ordinary epochs will need an H0
            request = replace(request, moments=True)
        if not checks.all_finite(move.x):
            return self.anchor, 0.0, None
        objective, start, extend = self.objective, self.anchor, move.plan.steps == 1
        trial, first = objective.full_pass(move.end, request), 1.0
        with objective.budget.doing(Work.LINE_SEARCH):
            if move.within is not None:
                trial, first = projected_search(objective, start, trial, move.x, move.within)
            end, share = line_search(objective, start, trial, extend=extend)
        return end, first * share, end if share else trial

    def _may_be_last(self, move: Move) -> bool:
        if move.step is None or move.step.preconditioner.rough or not self.control.streak:
            return False
        limit = threshold(self.objective, self.anchor.value, self.tol)
        return move.step.estimate < _WITHIN_A_USUAL_EPOCH * limit

    def _learn_curvature(self, move: Move, start: Anchor, end: Anchor | None, share: float) -> None:
        """Two anchors give a pair that is free of noise."""
        if move.step is None or end is None:
            return
        pair = end.x - start.x, end.gradient - start.gradient
        if not move.plan.momentum:
            self.memory.push(*pair)
        elif self.planner.step_size is not None and share == 1:
            self.planner.step_size.measure_bottom(cast(Measurable, self.preconditioner), *pair)

    def _adapt_steps(self, move: Move, start: Anchor, share: float) -> None:
        step, sampled = move.step, move.plan.steps > 1
        decrease = start.value - self.anchor.value
        outcome = Outcome(
            share=min(share, 0.5) if move.ran_away else share,
            decrease=decrease,
            rounding=rounding_level(self.objective, self.anchor.value),
            estimate=decrease if step is None else step.estimate,
            sampled=sampled,
            largest_batches=move.plan.secant_interval > 0
            and (FEWEST_BATCHES + 1) * move.plan.batch_size > self.objective.n_rows,
            rough=step is None or step.preconditioner.rough,
        )
        self.control.learn(outcome, batches_grow=self.options.batch_size is None)
        self.step_size = move.plan.step_size
        if self.planner.step_size is not None and share != 1:
            self.planner.step_size.velocity[:] = 0
        # An epoch's secants are damped, and the pair from its end corrects the worst of them.
        if share == 0 and ((sampled and not move.plan.secant_interval) or self.control.idle > 1):
            self.memory.clear()

    def _solver(self) -> Solver | None:
        """That of the strategy, until there is an H0 or once batches lag. It takes no options."""
        name, control = self.strategy.solver, self.control
        if self._barrier_is_due(self.anchor):
            return InteriorPoint(self.stopping_rule)
        if name is None or control.solver_tried or not self.options.automatic:
            return None
        fresh = control.first_epoch and self.preconditioner is None
        lag = control.batches_lag and self.objective.budget.passes >= self.strategy.solver_after
        if not (lag if self.strategy.solver_waits else fresh):
            return None
        return _SOLVERS[name](self.stopping_rule, self._barrier_is_due)

    def _barrier_is_due(self, anchor: Anchor) -> bool:
        if not self.strategy.barrier or self.control.barrier_tried or not self.options.automatic:
            return False
        if self.preconditioner is not None and not self.preconditioner.rough:
            return False
        brisk = self.preconditioner is not None and not self.control.batches_lag
        return cast(HasSparseFactor, self.objective).barrier_is_due(anchor, brisk=brisk)

    def _request(self, anchor: Anchor | None) -> PassRequest:
        objective = self.objective
        moments = isinstance(objective, GathersMoments) and objective.wants_moments(
            anchor, self.preconditioner
        )
        return PassRequest(
            self.control.damping,
            moments,
            new_seed(self.rng),
            remaining=remaining(objective, anchor),
        )

    # The Newton step

    def _newton_step(self) -> NewtonStep:
        """That which `ending` found, unless it left the epoch to a solver."""
        return self._step or self._step_under(self._next_preconditioner())

    def _next_preconditioner(self, *, fresh: bool = False) -> Preconditioner:
        old, solves = self.preconditioner, False
        if old is not None and old.rough and self.planner.solves_newton(old):
            solves = self.planner.shape(old, self.control).steps == 1
        face = self._step.active_set.free if fresh and self._step else None
        need = PreconditionerNeed(
            self.control.sample_level, new_seed(self.rng), fresh, face, solves
        )
        with self.objective.budget.doing(Work.PRECONDITIONER):
            return self.objective.preconditioner(self.anchor, self.preconditioner, need)

    def _step_under(self, preconditioner: Preconditioner) -> NewtonStep:
        new = preconditioner is not self.preconditioner
        # Older pairs know less than a new factorisation, and would upset a measured step size.
        if self.planner.measures(preconditioner, self.control) or (
            new and not preconditioner.rough
        ):
            self.memory.clear()
        self.control.unmeasured |= new
        self.preconditioner = preconditioner
        noisy = preconditioner.rough and bool(
            self.planner.shape(preconditioner, self.control).secant_interval
        )
        self._step = NewtonStep(
            self.objective, self.anchor, preconditioner, self.memory, noisy, self._step
        )
        return self._step

    def _updated_step(self, limit: float) -> NewtonStep:
        """A costly H0 is not rebuilt if the old one says that the work is as good as done."""
        old, inherited = self.preconditioner, self.control.first_epoch
        near = inherited or self.control.estimate < _WITHIN_AN_EPOCH * limit
        if old is not None and not old.rough and near:
            step = self._step_under(old)
            if step.estimate <= (_WITHIN_AN_INHERITED_EPOCH if inherited else _PROMISING) * limit:
                return step
        return self._step_under(self._next_preconditioner())

    # The ending

    def ending(self) -> Ending | None:
        ending = self._judge()
        if ending is not None and ending.status is Status.CONVERGED:
            with self.objective.budget.doing(Work.POLISH), suppress(OutOfBudget):
                for anchor in polish(
                    self.objective, self.anchor, self.preconditioner, self.strategy, self.tol
                ):
                    self.anchor = anchor
        return ending

    def _judge(self) -> Ending | None:
        objective, anchor, old = self.objective, self.anchor, self.preconditioner
        if ending := no_minimum(objective, anchor):
            return ending
        limit = threshold(objective, anchor.value, self.tol)
        if objective.traits.nonnegative and anchor.value <= limit:
            return self.stopping_rule.converged(anchor, anchor.value, "at most").ending
        if (solver := self._solver()) is not None:
            if not solver.has_solved(anchor):
                return None
            bound = self.stopping_rule.bound(anchor)
            return self.stopping_rule.converged(anchor, bound, "at most").ending
        # A solver that asked for no moments holds its point to be within tol.
        if old is None and not self.control.first_epoch and not anchor.request.moments:
            for tight in (False, objective.constraints is None):
                if (bound := self.stopping_rule.bound(anchor, tight=tight)) <= PROMISE * limit:
                    return self.stopping_rule.converged(anchor, bound, "at most").ending
        step = self._updated_step(limit)
        if not step.preconditioner.rough:
            self.control.watch_rate(step.estimate)
        if self._promising(step, limit):
            with objective.budget.doing(Work.STOPPING_RULE):
                if ending := self._examine(step, limit, old):
                    return ending
        return (
            self.stopping_rule.stalled(self.anchor, step.estimate) if self.control.stalled else None
        )

    def _promising(self, step: NewtonStep, limit: float) -> bool:
        if not step.preconditioner.rough:
            return step.estimate <= _PROMISING * limit
        if step.preconditioner.needs_pairs and not self.control.pairs_can_judge(
            step.estimate, limit
        ):
            return False
        # The decrement under a rough H0 is often too low, so it needs a second opinion.
        return step.estimate <= limit and not self.control.remaining(step.estimate) > limit

    def _examine(self, step: NewtonStep, limit: float, old: Preconditioner | None) -> Ending | None:
        """Try for a proof. Failing that, ask the stopping rule, unless more epochs cost less."""
        objective, rule, preconditioner = self.objective, self.stopping_rule, step.preconditioner
        anchor = self.anchor
        epochs_are_cheaper = epochs_gain = preconditioner.rough and not self.control.idle
        if not preconditioner.rough or (
            isinstance(objective, ProvesGap)
            and objective.gap_bound_hint(anchor.x, anchor.gradient, anchor.value, preconditioner)
            <= PROMISE * limit
        ):
            bound = rule.bound(self.anchor)
            if preconditioner.rough and PROMISE * limit < bound < math.inf:
                bound = rule.bound(self.anchor, tight=True)
            if bound <= PROMISE * limit:
                gap, how = (bound, "at most") if bound <= limit else (step.estimate, "about")
                return rule.converged(self.anchor, gap, how).ending
            epochs_are_cheaper &= bound <= _NEAR_MISS * limit
        else:
            epochs_are_cheaper &= step.estimate > max(_ROUGH_MARGIN, preconditioner.floor) * limit
        if epochs_are_cheaper or (epochs_gain and self._rule_has_had_its_share()):
            return None
        if self._lift_damping() or preconditioner is old or not step.on_face.trusted:
            step = self._step_under(self._next_preconditioner(fresh=True))
        if step.target is not None and step.estimate > limit:
            return None
        verdict = rule.examine(self.anchor, step.on_face, step.judging_h0)
        # The two kinds of step take turns while they lead nowhere. A suggestion goes first, unless
        # it crosses a side of the active set that the ordinary step would heed: 4x on a lasso of
        # loans' collinear categories.
        its_turn = (
            self.control.idle % 2 == step.heeds_more_than(verdict.step) or verdict.gap == math.inf
        )
        if verdict.gap > _SURPRISE * step.estimate and its_turn:
            self._suggestion = verdict.step
        return verdict.ending

    def _rule_has_had_its_share(self) -> bool:
        """With constraints it finds gains beyond the active set's sides, until epochs have settled
        that set. Waiting gains 2x to 3x on flights' ids under L1 at tol = 1e-3."""
        budget = self.objective.budget
        costly = budget.work[Work.STOPPING_RULE] > budget.rows * _RULE_SHARE
        return costly and self.objective.constraints is not None

    def _lift_damping(self) -> bool:
        """Repeat the anchor's pass if damping, or too wide a band, could hide a gap."""
        anchor, request = self.anchor, self.anchor.request
        share = remaining(self.objective, anchor)
        if request.damping <= LEAST_DAMPING and request.remaining <= _STALE_BAND * share:
            return False
        self.control.damping = min(self.control.damping, LEAST_DAMPING)
        request = replace(request, damping=min(request.damping, LEAST_DAMPING), remaining=share)
        again = self.objective.full_pass(anchor.x, request)
        self.anchor = replace(again, value=anchor.value)
        return True

    def gap_bound(self) -> float | None:
        bound = self.stopping_rule.bound(self.anchor)
        return None if bound == math.inf else self.objective.units.user_value(bound)

    # The start, and the state

    def begin(self, x0: Array | None) -> None:
        objective = self.objective
        if self._path is not None:
            self._begin_on_path(self._path)
            del self._path.last  # it holds arrays as long as the rows
        elif x0 is not None:
            self._begin_at(objective.units.from_user(x0))
        else:
            with objective.budget.doing(Work.START):
                guess = self._fit_to_subsample()
            self._begin_at(guess)

    def _begin_at(self, guess: Array | None, last: Anchor | None = None) -> None:
        request = partial(self._request, None)
        self.anchor = first_anchor(self.objective, guess, request, self.rng, last)

    def _begin_on_path(self, path: PathStart) -> None:
        objective, h0 = self.objective, self.preconditioner
        assert isinstance(objective, WarmStarts)
        if self.strategy.first_solver == "working sets":
            ahead = partial(path.guess, objective, h0)
            self.anchor = WorkingSets(self.stopping_rule).follow(path.last, ahead)
            self.began_with_epoch = objective.budget.work[Work.WORKING_SETS] > 0
            return
        if (guess := objective.best_of_inherited()) is None:
            guess = path.corrected_guess(objective, h0, self._subsample_rows, self.tol, self.rng)
        self._begin_at(guess, objective.repenalised(path.last))

    @property
    def _subsample_rows(self) -> int | None:
        has_room = self.objective.budget.max_passes > _LEAST_BUDGET_FOR_SUBSAMPLE
        return self.strategy.subsample_rows if has_room else None

    def _fit_to_subsample(self) -> Array | None:
        """To the accuracy that the sample has. As a start it gains 3.3x on flights-rare."""
        objective, n_rows, seed = self.objective, self._subsample_rows, new_seed(self.rng)
        if n_rows is None or not isinstance(objective, Subsamples):
            return None
        sample = objective.subproblem(n_rows, seed)
        return self._rough_fit(sample, None, objective.n_params / n_rows, _SUBSAMPLE_EPOCHS)

    def follow(self, other: "Auto", stride: float) -> None:
        """Take over the solutions, the curvature and the step size of a fit that differs only in
        its penalty."""
        objective, anchor = self.objective, other.anchor
        if isinstance(objective, WarmStarts) and objective.shares_units(other.objective):
            self.preconditioner = objective.inherit(other.objective, anchor, other.preconditioner)
            gradient = None
            if self.preconditioner is not None and not self.preconditioner.rough:
                gradient = anchor.gradient - cast(WarmStarts, other.objective).l2 * anchor.x
                # What proved too small a sample will again: 1.9x on a path of covtype's squares.
                self.control.sample_level = other.control.sample_level
            solution, missed = Solution(anchor.x, gradient, stride), not other.control.first_epoch
            self._path = PathStart(anchor, solution, other._path, needed_epoch=missed)
        self.control.batches_lag = other.control.batches_lag  # a weaker penalty is no easier
        self.control.damping = min(self.control.damping, other.control.damping)
        if self.preconditioner is not None and other.planner.step_size is not None:
            velocity = np.zeros(self.objective.n_params)
            self.planner.step_size = replace(other.planner.step_size, velocity=velocity)
            self.control.unmeasured = False

    def state(self) -> State:
        request = to_state(self.anchor.request).items()
        state = {
            "x": self.anchor.x,
            "value": self.anchor.value,
            "request": {k: v for k, v in request if k not in ("beyond", "screened")},
            "control": to_state(self.control),
            "memory": self.memory.state(),
            "lower": self.stopping_rule.lower,
        }
        if self.planner.step_size is not None:
            state["pace"] = copy.deepcopy(to_state(self.planner.step_size))
        if self.preconditioner is not None:
            state["model"] = self.preconditioner.state()
        return state

    def restore(self, state: State) -> None:
        if (size := np.size(state["x"])) != self.objective.n_params:
            raise OtherObjective(f"its point has {size} parameters, not {self.objective.n_params}")
        anchor = self.objective.full_pass(state["x"], from_state(PassRequest, state["request"]))
        check_value(self.objective, anchor, state["value"])
        self.anchor = replace(anchor, value=state["value"])
        self.control = from_state(StepControl, state["control"])
        self.memory.restore(state["memory"])
        self.stopping_rule.lower = state.get("lower", -math.inf)
        if "pace" in state:
            self.planner.step_size = from_state(StepSize, state["pace"])
        if "model" in state:
            self.preconditioner = Preconditioner.restore(state["model"], self.objective)
