"""What `slbfgs fit` prints."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

import slbfgs
from slbfgs._cli.cross_validation import Scores
from slbfgs._cli.model_file import Model
from slbfgs._support.text import aligned

_SHOWN = 30  # coefficients


@contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """Shows a text in place of the last one, on a terminal only."""

    def show(text: str) -> None:
        if sys.stderr.isatty():
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        show("")


@dataclass(frozen=True)
class Report:
    model: Model
    result: slbfgs.Result
    names: list[str]
    parameters: slbfgs.LinearParameters
    errors: slbfgs.Summary | None
    scores: Scores | None

    def as_json(self) -> str:
        result, (coef, intercept) = self.result, self.parameters
        parts = self.model.fit | {
            "status": result.status.name,
            "message": result.message,
            "gap_bound": _finite(result.gap_bound),
            "passes": result.passes,
            "work": result.work,
            "loss": self.model.loss,
            "classes": self.model.classes,
            "n_features": len(self.names),
            "intercept": np.asarray(intercept).tolist(),
            "coef": dict(zip(self.names, coef.T.tolist(), strict=True)),
        }
        if (errors := self.errors) is not None:
            columns = errors.coef, errors.std_error, errors.p_value, *errors.conf_int().T
            keys = "coef", "std_error", "p_value", "lower", "upper"
            parts["summary"] = [
                {"name": name} | dict(zip(keys, map(_finite, row), strict=True))
                for name, *row in zip(errors.names, *columns, strict=True)
            ]
        if self.scores is not None:
            parts["cv"] = [each | {"loss": _finite(loss)} for each, loss in self.scores.table]
        return json.dumps(parts, allow_nan=False)

    def as_text(self) -> str:
        model, result, fit = self.model, self.result, self.model.fit
        head = [
            f"{fit['n_samples']:,} rows, {len(self.names):,} features; {model.loss} loss, "
            f"l2 = {fit['l2']:g}, l1 = {fit['l1']:g}",
            result.message,
            f"f = {result.fun:.12g}, after {result.passes:.1f} passes",
        ]
        if model.classes is not None and len(model.intercept) == 1:
            head.append(f"A positive margin means {model.classes[1]}, not {model.classes[0]}.")
        parts = ["\n".join(head), str(self.errors) if self.errors else self._coefficients()]
        if self.scores is not None:
            rows = [
                [
                    f"{each['l2']:.3g}",
                    f"{each['l1']:.3g}",
                    f"{loss:.8g}",
                    "chosen" * (each == self.scores.best),
                ]
                for each, loss in self.scores.table
            ]
            parts.insert(0, aligned([["l2", "l1", "held-out loss", ""], *rows], 0))
        return "\n\n".join(parts)

    def _coefficients(self) -> str:
        table, model = np.atleast_2d(self.parameters.coef).T, self.model
        shown = np.sort(np.argsort(-abs(table).max(axis=1), kind="stable")[:_SHOWN])
        titles = map(str, model.classes or []) if table.shape[1] > 1 else ["coef"]
        rows = [(self.names[j], table[j]) for j in shown] + [("intercept", model.intercept)]
        text = aligned([["", *titles], *([name, *(f"{x:.6g}" for x in row)] for name, row in rows)])
        if len(shown) < len(table):
            text += f"\n\nThese are the {_SHOWN} largest. {len(model.features):,} are not zero; "
            text += "--json gives all."
        return text


def _finite(number: Any) -> float | None:
    return float(number) if number is not None and np.isfinite(number) else None
