"""`summary`: a fit's estimates with their errors, as arrays and as a table."""

import html
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from slbfgs._interface.budget import Budget
from slbfgs._kernels.threads import default_threads
from slbfgs._problems.linear.problem import LinearModel
from slbfgs._run.covariance import estimate_covariance
from slbfgs._run.result import ConvergenceWarning
from slbfgs._support import checks
from slbfgs._support.stored import public
from slbfgs._support.text import aligned
from slbfgs._support.types import Array

_HEADER = ("", "coef", "std error", "z", "p-value", "[0.025", "0.975]")
_FAR = 0.1  # standard errors between the point and the optimum
_SHOWN_NAMES = 12


@public("slbfgs")
@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Estimates, with the intercept last. Those named in `collinear` have NaN for their errors."""

    names: list[str]
    coef: Array
    std_error: Array
    covariance: Array
    dispersion: float
    _title: str
    _notes: list[str]

    @property
    def collinear(self) -> list[str]:
        return [self.names[j] for j in np.flatnonzero(np.isnan(self.std_error))]

    @property
    def p_value(self) -> Array:
        """Two-sided, from the normal distribution."""
        return 2 * ndtr(-abs(self._z))

    @property
    def _z(self) -> Array:
        with np.errstate(all="ignore"):
            return self.coef / self.std_error

    def conf_int(self, level: float = 0.95) -> Array:
        """The lower and upper end for each estimate, as two columns."""
        if not 0 < checks.number("level", level, signed=True) < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not {level}")
        return self.coef[:, None] + ndtri((1 - level) / 2) * np.outer(self.std_error, [1, -1])

    def _cells(self) -> list[tuple[str, ...]]:
        numbers = np.column_stack(
            [self.coef, self.std_error, self._z, self.p_value, self.conf_int()]
        )
        forms = (".6g", ".4g", ".2f", ".2g", ".5g", ".5g")
        return [
            (name, format(row[0], forms[0]), "collinear", "", "", "", "")
            if math.isnan(row[1])
            else (name, *map(format, row, forms))
            for name, row in zip(self.names, numbers, strict=True)
        ]

    def __repr__(self) -> str:
        table = aligned([_HEADER, *self._cells()])
        return "\n".join([self._title, "", table, "", *self._notes]).rstrip()

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Any) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        body = "".join(
            f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in self._cells()
        )
        head = f"{tagged('caption', [self._title])}<thead><tr>{tagged('th', _HEADER)}</tr></thead>"
        return f"<table>{head}<tbody>{body}</tbody></table>{tagged('p', self._notes)}"


def summary(problem: LinearModel, result: Any, *, covariance: str = "model") -> Summary:
    """Standard errors, p-values and intervals of a fit, from one more pass over its rows.

    With `covariance="model"` the loss is taken as the likelihood, and its dispersion is estimated
    if it has one. `"robust"` gives the sandwich estimate HC0, which holds whatever the variance of
    y is. Weights are read as frequencies. A multinomial fit is shown as each class's difference
    from the first.
    """
    if not isinstance(problem, LinearModel):
        raise TypeError(f"problem must be a LinearModel, not {type(problem).__name__}")
    if not (isinstance(result, dict) and "x" in result):
        raise TypeError(f"result must come from minimize or path, not be {type(result).__name__}")
    robust = checks.choice("covariance", covariance, ("model", "robust")) == "robust"
    problem = problem._with_penalty(result.get("l2"), result.get("l1"))  # those of a path
    x, data = checks.parameters("result.x", result["x"], problem.n_params), problem._data
    refuse_unsuited(problem, robust=robust, x=x)
    with problem._blas_limit(default_threads()), np.errstate(all="ignore"):
        objective = problem._open(default_threads(), Budget(data.n_rows))
        found = estimate_covariance(objective, objective.units.from_user(x), robust=robust)
    names, coef = problem.feature_names + ["intercept"] * data.intercept, x.copy()
    notes = []
    if data.outputs > 1:
        labels, table = problem._labels, x.reshape(-1, data.outputs)
        names = [f"{label}: {name}" for name in names for label in labels[1:]]
        coef = (table[:, 1:] - table[:, :1]).ravel()
        notes.append(f"Each class is measured against {labels[0]}.")
    if problem._penalty.l2.any():
        notes.append(
            "The fit is penalised. The errors show how its shrunken estimates vary between "
            "samples, but not their bias, so intervals and p-values are not for the true effects."
        )
    warned: list[tuple[str, type[Warning]]] = []
    if collinear := [names[j] for j in np.flatnonzero(np.isnan(found.std_error))]:
        warned.append((_collinear_note(collinear, problem), UserWarning))
    if found.distance > _FAR:
        message = (
            f"result.x is about {found.distance:.2g} standard errors from this problem's optimum. "
            "Fit it again, with a lower tol."
        )
        warned.append((message, ConvergenceWarning))
    for message, kind in warned:
        warnings.warn(message, kind, stacklevel=2)
        notes.append(message)
    title = f"{problem._choices['loss']} loss, {data.total_weight:,.10g} observations, "
    title += "robust errors (HC0)" if robust else "model-based errors"
    if not robust and math.isnan(data.loss._dispersion or 0):
        title += f", dispersion {found.dispersion:.6g}"
    return Summary(names, coef, found.std_error, found.matrix, found.dispersion, title, notes)


def refuse_unsuited(problem: LinearModel, *, robust: bool, x: Array | None = None) -> None:
    loss, penalty, name = problem._data.loss, problem._penalty, problem._choices["loss"]
    if penalty.l1 is not None:
        raise ValueError(
            "problem has an L1 penalty (l1), which chooses columns by the data, so standard errors "
            "would mislead. Fit the chosen columns without it, on other rows."
        )
    if loss._kinked:
        raise ValueError(f"problem's loss, {name!r}, has no curvature to take errors from")
    if loss._dispersion is None and not robust:
        raise ValueError(f'the loss {name!r} is no likelihood, so it needs covariance="robust"')
    if penalty.bounds is not None and x is not None:
        (lower, upper), coef = penalty.bounds, x[: len(penalty.l2)]
        for j in np.flatnonzero((coef <= lower) | (coef >= upper))[:1]:
            raise ValueError(
                f"the coefficient of {problem.feature_names[j // problem._data.outputs]!r} is at "
                "one of its bounds, where standard errors do not hold"
            )


def _collinear_note(names: list[str], problem: LinearModel) -> str:
    shown = ", ".join(names[:_SHOWN_NAMES])
    if len(names) > _SHOWN_NAMES:
        shown += f" and {len(names) - _SHOWN_NAMES:,} more"
    schema = problem._data.schema
    whole = schema is not None and schema.has_categories and not schema.drop_first
    advice = "Use drop_first=True." if whole else "Leave out a column of each such set."
    return f"These are collinear, so the data do not fix their coefficients: {shown}. {advice}"
