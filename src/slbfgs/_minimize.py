"""`minimize`: checks its arguments, and runs the epochs."""

import inspect
import json
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from . import _checks
from ._auto import Auto
from ._budget import Budget, OutOfBudget
from ._checkpoint import Checkpoint, digest
from ._machine import default_threads
from ._method import Method, OtherObjective
from ._objective import Problem
from ._published import Published
from ._result import HISTORY, ConvergenceWarning, Ending, Result, Status
from ._settings import Settings, check_limits
from ._typing import Array, State

_MOST_THREADS = 1024


def minimize(
    problem: Problem,
    x0: Any = None,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    max_passes: float = 1000,
    max_time: float | None = None,
    n_threads: int | None = None,
    rng: Any = None,
    callback: Callable[[OptimizeResult], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    step_size: float | None = None,
    batch_size: int | None = None,
    hessian_batch_size: int | None = None,
    memory: int | None = None,
    update_interval: int | None = None,
    epoch_length: int | None = None,
    schedule: str | None = None,
    anchor: str | None = None,
) -> Result:
    """Minimise a finite sum.

    Parameters
    ----------
    problem : LinearModel, MatrixCompletion or FiniteSum
    x0 : (n_params,) array, optional
    method : "auto", "slbfgs", "svrg", "sqn" or "sgd"
        "auto" needs no option. The others are the published methods, and need `step_size`.
    tol : float
        The wanted relative gap (f - f*) / |f*|. With 0, run to the budget or to rounding level.
    max_passes, max_time : float
        Limits on passes over the data, and on seconds. Time is checked between epochs.
    n_threads : int, optional
        By default, as many as this process may use.
    rng : seed or numpy.random.Generator, optional
        One seed, thread count and machine give the same bits.
    callback : callable, optional
        Called after each epoch with `x`, `fun`, `nit` and `passes`. It may raise StopIteration.
    progress : bool
        Show a bar; needs tqdm.
    checkpoint : path, optional
        Save the run to this file, and resume from it if it exists.
    step_size, batch_size, hessian_batch_size, memory, update_interval, epoch_length
        The paper's eta, b, b_H, M, L and m.
    schedule : "constant", "1/sqrt(t)" or "1/t", for "sqn" and "sgd"
    anchor : "last", "random" or "average": the iterate that starts the next epoch

    Returns
    -------
    Result
        The best finite point seen. After Ctrl-C it is the KeyboardInterrupt's `result`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            "problem must be a LinearModel, MatrixCompletion or FiniteSum, "
            f"not {type(problem).__name__}"
        )
    settings = Settings.check(
        method,
        problem.n_samples,
        step_size=step_size,
        batch_size=batch_size,
        hessian_batch_size=hessian_batch_size,
        memory=memory,
        update_interval=update_interval,
        epoch_length=epoch_length,
        schedule=schedule,
        anchor=anchor,
    )
    run = Run(problem, settings, tol, max_passes, max_time, n_threads, rng, callback, progress)
    return warn_unless_done(run.solve(x0, checkpoint))


def warn_unless_done(result: Result, context: str = "") -> Result:
    if result.status in (Status.OUT_OF_BUDGET, Status.STALLED, Status.DIVERGED):
        warnings.warn(context + result.message, ConvergenceWarning, stacklevel=3)
    return result


class Run:
    """One call of `minimize`."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        tol: Any = 1e-8,
        max_passes: Any = 1000,
        max_time: Any = None,
        n_threads: Any = None,
        rng: Any = None,
        callback: Any = None,
        progress: Any = False,
        max_epochs: float = np.inf,
    ):
        problem._check_method(settings.method)
        self.problem, self.settings, self.max_epochs = problem, settings, max_epochs
        self.tol, max_passes, max_time = check_limits(tol, max_passes, max_time)
        self.budget = Budget(problem.n_samples, max_passes, max_time)
        self.n_threads = (
            default_threads() if n_threads is None else _checks.integer("n_threads", n_threads)
        )
        if self.n_threads > _MOST_THREADS:
            raise ValueError(f"n_threads must be at most {_MOST_THREADS}, not {n_threads}")
        self.rng = _checks.generator(rng)
        if type(self.rng.bit_generator) is not np.random.PCG64:  # the kind that a checkpoint holds
            self.rng = np.random.default_rng(int(self.rng.integers(2**63)))
        self._seed = str(rng) if isinstance(rng, int | np.integer) else None
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}")
        self.callback = callback
        self.progress = _checks.flag("progress", progress)
        self.history: list[tuple[float, ...]] = []

    def solve(self, x0: Any, checkpoint: Any = None, follows: Auto | None = None) -> Result:
        """`follows` is a finished fit that differs only in its penalty."""
        problem = self.problem
        if x0 is not None:
            x0 = _checks.parameters("x0", x0, problem.n_params)
        self.checkpoint = None if checkpoint is None else self._open_checkpoint(checkpoint, x0)
        self.budget.checkpointed = checkpoint is not None
        self._user_errors = np.geterr()
        with (
            problem._blas_limit(self.n_threads),
            np.errstate(all="ignore"),
            self._progress_bar() as self._bar,
        ):
            try:
                saved = None if self.checkpoint is None else self.checkpoint.load()
                self.method = self._new_method(follows, lean=saved is None or saved["lean"])
                if saved is None:
                    self.method.begin(x0)
                    self._save()
                else:
                    self._resume(saved)
                ending = self._run_epochs()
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
        return Checkpoint(path, identity | self.settings.given() | problem._fingerprint(), optional)

    def _save(self) -> None:
        # With a larger budget, a resumed run must make the whole of that epoch, as any other would.
        if self.checkpoint is None or self.budget.cut_short:
            return
        generator = self.rng.bit_generator.state
        self.checkpoint.offer(
            {
                "rows": self.budget.rows,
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
            self.method.restore(saved["method"])
            self.budget.rows, self.budget.earlier_seconds = saved["rows"], saved["seconds"]
            self.history = [tuple(record) for record in saved["history"]]
            self.rng.bit_generator.state = json.loads(saved["generator"])
        except OtherObjective as difference:
            raise self.checkpoint.refusal(f"is from other data or settings: {difference}") from None
        except KeyError as missing:
            raise self.checkpoint.refusal(f"is damaged: it lacks {missing}") from None

    def _new_method(self, follows: Auto | None, *, lean: bool) -> Method:
        if self.settings.method != "auto":
            return Published(
                self.problem, self.settings, self.tol, self.n_threads, self.budget, self.rng
            )
        objective = self.problem._open_lean(self.n_threads, self.budget) if lean else None
        objective = objective or self.problem._open(self.n_threads, self.budget)
        method = Auto(objective, self.settings, self.tol, self.rng)
        if follows is None:
            self.budget.spend(self.problem._setup_passes * self.problem.n_samples)
        else:
            method.follow(follows)
        return method

    def _run_epochs(self) -> Ending:
        self.budget.enforced = True
        try:
            while (ending := self.method.ending()) is None:
                if len(self.history) >= self.max_epochs:
                    raise OutOfBudget(f"max_iter = {self.max_epochs}")
                self.method.epoch()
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

    def _record(self) -> None:
        objective, anchor = self.method.objective, self.method.anchor
        fun = objective.user_value(anchor.value) if anchor.finite else np.inf
        size = objective.gradient_norm(anchor) if anchor.finite else np.inf
        self.history.append(
            (self.budget.passes, self.budget.seconds, fun, size, self.method.step_size)
        )
        if self._bar is not None:
            self._bar.set_postfix_str(
                f"passes={self.budget.passes:.1f}, fun={fun:.10g}", refresh=False
            )
            self._bar.update()

    def _callback_stops(self) -> bool:
        if self.callback is None or not self.method.anchor.finite:
            return False
        so_far = OptimizeResult(
            x=self.method.objective.to_user(self.method.anchor.x),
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
        return Result(
            x=objective.to_user(best.x),
            fun=objective.user_value(best.value),
            jac=objective.user_gradient(best),
            success=ending.status is Status.CONVERGED,
            status=ending.status,
            message=ending.message,
            nit=len(self.history),
            passes=self.budget.passes,
            gap_bound=gap_bound,
            history=np.array(self.history, dtype=HISTORY).view(np.recarray),
            method=self.settings.method,
        )

    @contextmanager
    def _progress_bar(self) -> Iterator[Any]:
        if not self.progress:
            yield None
            return
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError(
                "progress=True needs tqdm, from the extra slbfgs[progress]"
            ) from error
        with tqdm(desc=f"slbfgs {self.settings.method}", unit=" epochs") as bar:
            yield bar


def _wants_keyword(callback: Callable[..., Any]) -> bool:
    """SciPy passes `intermediate_result` by name, so callbacks may have made it keyword-only."""
    try:
        parameter = inspect.signature(callback).parameters.get("intermediate_result")
    except ValueError:  # a built-in, such as list.append
        return False
    return parameter is not None and parameter.kind is parameter.KEYWORD_ONLY
