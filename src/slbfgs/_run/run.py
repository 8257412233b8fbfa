"""The loop over epochs."""

import inspect
import json
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from slbfgs._interface.abilities import HasKink
from slbfgs._interface.budget import Budget, OutOfBudget, Work
from slbfgs._interface.ending import Ending, Status
from slbfgs._interface.objective import user_gradient
from slbfgs._interface.problem import Problem
from slbfgs._kernels.pages import ReusedPages
from slbfgs._methods.auto import Auto
from slbfgs._methods.method import Method, OtherObjective
from slbfgs._methods.multipliers import AugmentedLagrangian
from slbfgs._methods.options import Options
from slbfgs._methods.published import Published
from slbfgs._run.checkpoint import Checkpoint, digest
from slbfgs._run.limits import Limits
from slbfgs._run.result import HISTORY, Result
from slbfgs._support import checks
from slbfgs._support.types import Array, State


class Run:
    """One call of `minimize`."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        limits: Limits,
        *,
        rng: Any = None,
        callback: Any = None,
        progress: Any = False,
    ):
        if options.published:
            problem._check_published(options.method)
        self.problem, self.options, self.limits = problem, options, limits
        self.tol, self.n_threads = limits.tol, limits.n_threads
        self.budget = Budget(problem._n_rows, limits.max_passes, limits.max_time)
        self.rng = checks.generator(rng)
        if type(self.rng.bit_generator) is not np.random.PCG64:  # the kind that a checkpoint holds
            self.rng = np.random.default_rng(int(self.rng.integers(2**63)))
        self._seed = str(rng) if isinstance(rng, int | np.integer) else None
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}")
        self.callback = callback
        self.progress = checks.flag("progress", progress)
        self.history: list[tuple[float, ...]] = []

    def solve(
        self, x0: Any, checkpoint: Any = None, follows: Auto | None = None, stride: float = 0.0
    ) -> Result:
        """`follows` is a finished fit that differs only by a penalty exp(stride) times as large."""
        problem = self.problem
        if x0 is not None and follows is None:
            x0 = checks.parameters("x0", x0, problem.n_params)
        self.checkpoint = None if checkpoint is None else self._open_checkpoint(checkpoint, x0)
        self.budget.checkpointed = checkpoint is not None
        self._user_errors = np.geterr()
        with (
            problem._blas_limit(self.n_threads),
            np.errstate(all="ignore"),
            ReusedPages(),
            self._progress_bar() as self._bar,
        ):
            try:
                saved = None if self.checkpoint is None else self.checkpoint.load()
                self.method = self._new_method(follows, stride, saved is None or saved["lean"])
                if saved is None:
                    self.method.begin(problem._start if x0 is None else x0)
                    if self.method.began_with_epoch:
                        self._record()
                    self._save()
                else:
                    self._resume(saved)
                ending = self._run_epochs()
                if self.history and self.budget.work[Work.POLISH]:
                    last = self.history[-1]
                    self.history[-1] = (*last[:2], *self._measures(last[-1]))
                with self.budget.uncounted():
                    return self._result(ending, self.method.gap_bound())
            except (KeyboardInterrupt, OSError) as interruption:
                ending = Ending(Status.INTERRUPTED, "this is the best point so far.")
                started = hasattr(self, "method") and hasattr(self.method, "anchor")
                vars(interruption)["result"] = self._result(ending, None) if started else None
                raise

    def _open_checkpoint(self, path: Any, x0: Array | None) -> Checkpoint:
        problem = self.problem
        identity = {
            "problem": type(problem).__name__,
            "n_samples": problem.n_samples,
            "n_params": problem.n_params,
        }
        optional = {"x0": None if x0 is None else digest(x0), "rng": self._seed}
        optional = {name: value for name, value in optional.items() if value is not None}
        return Checkpoint(path, identity | self.options.given() | problem._fingerprint(), optional)

    def _save(self) -> None:
        # With a larger budget, a resumed run must make the whole of that epoch, as any other would.
        if self.checkpoint is None or self.budget.cut_short:
            return
        generator = self.rng.bit_generator.state
        self.checkpoint.offer(
            {
                "rows": self.budget.rows,
                "work": json.dumps(self.budget.work),
                "seconds": self.budget.seconds,
                "reference": self.method.objective.reference,
                "history": self.history.copy(),
                "generator": json.dumps(generator),
                "lean": self.method.objective.n_params < self.problem.n_params,
                "method": self.method.state(),
            }
        )

    def _resume(self, saved: State) -> None:
        assert self.checkpoint is not None
        try:
            self.method.objective.reference = saved["reference"]
            if "work" not in saved and self.problem._n_rows < self.problem.n_samples:
                saved["method"].pop(
                    "model", None
                )  # before version 3 it covered rows without weight
            self.method.restore(saved["method"])
            self.budget.rows, self.budget.earlier_seconds = saved["rows"], saved["seconds"]
            work = saved.get("work", json.dumps({Work.UNRECORDED: saved["rows"]}))
            self.budget.work = Counter(json.loads(work))
            self.history = [tuple(record) for record in saved["history"]]
            self.rng.bit_generator.state = json.loads(saved["generator"])
        except OtherObjective as difference:
            raise self.checkpoint.refusal(f"is from other data or settings: {difference}") from None
        except KeyError as missing:
            raise self.checkpoint.refusal(f"is damaged: it lacks {missing}") from None

    def _new_method(self, follows: Auto | None, stride: float, reduced: bool) -> Method:
        if self.options.published:
            return Published(
                self.problem, self.options, self.tol, self.n_threads, self.budget, self.rng
            )
        objective = follows and self.problem._reopen(follows.objective, self.budget)
        if objective is None and reduced:
            objective = self.problem._open_reduced(self.n_threads, self.budget)
        objective = objective or self.problem._open(self.n_threads, self.budget)
        kind = AugmentedLagrangian if isinstance(objective, HasKink) else Auto
        method = kind(objective, self.options, self.tol, self.rng)
        if follows is None:
            self.budget.spend(self.problem._setup_passes * self.budget.n_rows)
            self.budget.assign(Work.START)
        elif isinstance(method, Auto):
            method.follow(follows, stride)
        return method

    def _run_epochs(self) -> Ending:
        self.budget.enforced = True
        try:
            while (ending := self.method.ending()) is None:
                if len(self.history) >= self.limits.max_epochs:
                    raise OutOfBudget(f"max_iter = {self.limits.max_epochs}")
                self.budget.epoch_began = self.budget.rows
                self.method.epoch()
                self.budget.epoch_began = np.inf
                self._record()
                self._save()
                if self._callback_stops():
                    return Ending(Status.STOPPED, "the callback raised StopIteration.")
        except OutOfBudget as limit:
            return Ending(
                Status.OUT_OF_BUDGET,
                f"reached {limit} before a relative gap of tol = {self.tol:g}. "
                "Raise the limit or tol, or go on from this point.",
            )
        finally:
            if self.checkpoint is not None:
                self.checkpoint.flush()
        return ending

    def _measures(self, step_size: float) -> tuple[float, float, float]:
        """At the anchor: the value, the gradient's norm, and the step size that led there."""
        objective, anchor = self.method.objective, self.method.anchor
        if not anchor.finite:
            return np.inf, np.inf, step_size
        size = objective.units.gradient_norm(anchor.x, anchor.gradient, objective.constraints)
        return objective.units.user_value(anchor.value), size, step_size

    def _record(self) -> None:
        self.history.append(
            (self.budget.passes, self.budget.seconds, *self._measures(self.method.step_size))
        )
        fun = self.history[-1][2]
        if self._bar is not None:
            self._bar.set_postfix_str(
                f"passes={self.budget.passes:.1f}, fun={fun:.10g}", refresh=False
            )
            self._bar.update()

    def _callback_stops(self) -> bool:
        if self.callback is None or not self.method.anchor.finite:
            return False
        so_far = OptimizeResult(
            x=self.method.objective.units.to_user(self.method.anchor.x),
            fun=self.history[-1][2],
            nit=len(self.history),
            passes=self.budget.passes,
        )
        try:
            with np.errstate(**self._user_errors):
                if _wants_keyword(self.callback):
                    self.callback(intermediate_result=so_far)
                else:
                    self.callback(so_far)
        except StopIteration:
            return True
        return False

    def _result(self, ending: Ending, gap_bound: float | None) -> Result:
        objective, best = self.method.objective, self.method.best
        self.budget.assign(Work.START)  # the first anchor, if no epoch has ended
        return Result(
            x=objective.units.to_user(best.x),
            fun=objective.units.user_value(best.value),
            jac=user_gradient(objective, best),
            success=ending.status is Status.CONVERGED,
            status=ending.status,
            message=ending.message,
            nit=len(self.history),
            passes=self.budget.passes,
            work={kind: rows / self.budget.n_rows for kind, rows in self.budget.work.items()},
            gap_bound=gap_bound,
            history=np.array(self.history, dtype=HISTORY).view(np.recarray),
            method=self.options.method,
        )

    def _progress_bar(self) -> AbstractContextManager[Any]:
        if not self.progress:
            return nullcontext()
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError(
                "progress=True needs tqdm, from the extra slbfgs[progress]"
            ) from error
        return tqdm(desc=f"slbfgs {self.options.method}", unit=" epochs")


def _wants_keyword(callback: Callable[..., Any]) -> bool:
    """SciPy passes `intermediate_result` by name, so callbacks may have made it keyword-only."""
    try:
        parameter = inspect.signature(callback).parameters.get("intermediate_result")
    except ValueError:  # a built-in, such as list.append
        return False
    return parameter is not None and parameter.kind is parameter.KEYWORD_ONLY
