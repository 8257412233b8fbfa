"""A warm-started sequence of penalties."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from slbfgs._kernels.pages import ReusedPages
from slbfgs._methods.auto import Auto
from slbfgs._methods.options import Options
from slbfgs._problems.linear.penalty import OnPath
from slbfgs._problems.linear.problem import LinearModel
from slbfgs._run.limits import Limits
from slbfgs._run.minimize import warn_unless_done
from slbfgs._run.result import Result
from slbfgs._run.run import Run
from slbfgs._support import checks


def path(
    problem: LinearModel,
    *,
    l2: Any = None,
    l1: Any = None,
    tol: float = 1e-8,
    max_passes: float = 1000,
    max_time: float | None = None,
    n_threads: int | None = None,
    rng: Any = None,
) -> list[Result]:
    """Fit a linear model at each of a sequence of penalties, with `method="auto"`.

    `l2` and `l1` each hold one penalty a fit: a number, or one value a feature. One of them may
    be a single number for all fits, or be left out to keep the problem's own. Fits run from the
    strongest penalty to the weakest, each starting from those before it. The other options are
    those of `minimize`, and hold for each fit.

    Returns the results in the order given, each with its `l2` and `l1` as given.
    `problem.unpack` reads every `x`.
    """
    if not isinstance(problem, LinearModel):
        raise TypeError(f"problem must be a LinearModel, not {type(problem).__name__}")
    limits = Limits.check(tol=tol, max_passes=max_passes, max_time=max_time, n_threads=n_threads)
    results = solve_path(problem, _pairs(l2, l1), rng, limits)
    for index, result in enumerate(results):
        warn_unless_done(result, f"Fit {index} of the path. ")
    return results


def solve_path(
    problem: LinearModel, penalties: list[tuple[Any, Any]], rng: Any, limits: Limits
) -> list[Result]:
    order = np.argsort([-_size(pair) for pair in penalties], kind="stable").tolist()
    fits = follow_path(problem, [penalties[index] for index in order], rng, limits)
    with problem._blas_limit(1), ReusedPages():  # once, not for each fit
        results = dict(zip(order, fits, strict=True))
    return [results[index] for index in range(len(penalties))]


def follow_path(
    problem: LinearModel, penalties: list[tuple[Any, Any]], rng: Any, limits: Limits
) -> Iterator[Result]:
    """For pairs of l2 and l1 that come strongest first."""
    generator, options = checks.generator(rng), Options()
    last: Auto | None = None
    last_l2: Any = None
    start, last_place, known = None, 0.0, OnPath(len(penalties))
    for l2, l1 in penalties:
        if l2 is not last_l2 and not np.array_equal(l2, last_l2):
            known = replace(known, only_l1_moved=False)
        run = Run(problem._with_penalty(l2, l1, known), options, limits, rng=generator)
        place = math.log(size) if (size := _size((l2, l1))) > 0 else -math.inf
        result = run.solve(start, follows=last, stride=last_place - place)
        result.update(l2=l2, l1=l1)
        last = run.method if result.success and isinstance(run.method, Auto) else None
        start, last_l2, last_place = last and result.x, l2, place
        known = known.after(result.passes)
        yield result


def _size(penalties: tuple[Any, Any]) -> float:
    return sum(
        float(part if isinstance(part, float) else np.mean(part))
        for part in penalties
        if part is not None
    )


def _pairs(l2: Any, l1: Any) -> list[tuple[Any, Any]]:
    given = {
        name: checks.not_negative(
            name, checks.finite(name, checks.real_array(name, value), "fit"), "fit"
        )
        for name, value in (("l2", l2), ("l1", l1))
        if value is not None
    }
    lengths = {name: len(values) for name, values in given.items() if values.ndim}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise ValueError(
            f"l2 or l1 must be a sequence of penalties, and if both, of one length; got {lengths}"
        )

    def entry(name: str, index: int) -> Any:
        if name not in given:
            return None
        return given[name][index] if name in lengths else float(given[name])

    return [(entry("l2", index), entry("l1", index)) for index in range(max(lengths.values()))]
