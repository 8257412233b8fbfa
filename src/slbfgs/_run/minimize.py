"""`minimize`: its arguments, checked."""

import os
import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from slbfgs._interface.ending import Status
from slbfgs._interface.problem import Problem
from slbfgs._methods.options import Options
from slbfgs._run.limits import Limits
from slbfgs._run.result import ConvergenceWarning, Result
from slbfgs._run.run import Run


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
        "auto" needs no option, and nor does "slbfgs". With a `step_size`, all but "auto" are
        exactly the published methods.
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
    options = Options.check(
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
    limits = Limits.check(tol=tol, max_passes=max_passes, max_time=max_time, n_threads=n_threads)
    run = Run(problem, options, limits, rng=rng, callback=callback, progress=progress)
    return warn_unless_done(run.solve(x0, checkpoint))


def warn_unless_done(result: Result, context: str = "") -> Result:
    if result.status in (Status.OUT_OF_BUDGET, Status.STALLED, Status.DIVERGED):
        warnings.warn(context + result.message, ConvergenceWarning, stacklevel=3)
    return result
