"""Convergence plots. matplotlib is imported only when one is drawn."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from slbfgs._run.result import Result
from slbfgs._support import checks


def plot_convergence(
    results: Result | Iterable[Result] | Mapping[str, Result],
    *,
    x: str = "passes",
    f_star: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw the relative gap of one or more results against "passes" or "seconds".

    A mapping gives the labels; otherwise they are the methods' names. Without `f_star`, the gap is
    measured from the lowest value in any result, and points at that value are left out.
    Returns the matplotlib axes.
    """
    checks.choice("x", x, ("passes", "seconds"))
    if isinstance(results, Result) or not isinstance(results, Iterable):
        results = [results]
    named = results.items() if isinstance(results, Mapping) else ((None, each) for each in results)
    lines = list(named)
    if not lines or not all(isinstance(result, Result) for _, result in lines):
        raise TypeError("results must be one or more results of slbfgs.minimize")
    if f_star is None:
        f_star = min(result.fun for _, result in lines)
    f_star = checks.number("f_star", f_star, signed=True)
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "plot_convergence needs matplotlib, from the extra slbfgs[plot]"
            ) from error
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_yscale("log")
    for label, result in lines:
        gaps = (result.history["fun"] - f_star) / (abs(f_star) or 1.0)
        gaps = np.where(np.isfinite(gaps) & (gaps > 0), gaps, np.nan)
        ax.plot(
            result.history[x], gaps, marker=".", label=result.method if label is None else label
        )
    ax.set_xlabel("passes over the data" if x == "passes" else "seconds")
    ax.set_ylabel("(f - f*) / |f*|" if f_star else "f")
    ax.grid(True, alpha=0.3)
    ax.legend()
    return ax
