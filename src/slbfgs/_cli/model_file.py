"""A fitted model as JSON. docs/command-line.md gives the format."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from slbfgs._cli.arguments import loss_named
from slbfgs._data.frames.schema import Schema
from slbfgs._data.losses import as_loss
from slbfgs._support.saving import replacing
from slbfgs._support.types import Array

FORMAT, VERSION = "slbfgs model", 1


@dataclass(frozen=True)
class IndexRange:
    """The features of a LIBSVM file."""

    base: int
    width: int


@dataclass(frozen=True)
class Model:
    loss: str
    classes: list[Any] | None
    inputs: Schema | IndexRange
    offset: str | None  # the column's name
    features: Array  # the places, in order, of those that have a coefficient other than zero
    coef: Array  # a row for each of them, and a column for each margin
    intercept: Array
    fit: dict[str, Any]  # for the reader; only "success" is used

    def save(self, path: Path) -> None:
        inputs = self.inputs
        parts = {
            "format": FORMAT,
            "version": VERSION,
            "fit": self.fit,
            "loss": self.loss,
            "classes": self.classes,
            "offset": self.offset,
            **(
                {"table": inputs.fields()}
                if isinstance(inputs, Schema)
                else {"libsvm": vars(inputs)}
            ),
            "intercept": self.intercept.tolist(),
            "features": self.features.tolist(),
            "coef": self.coef.T.tolist(),
        }
        lines = (f' "{name}": {json.dumps(part, allow_nan=False)}' for name, part in parts.items())
        with replacing(path, "--output") as stream:
            stream.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def load_model(path: str) -> Model:
    with open(path, "rb") as stream:
        content = stream.read(2**10)
        if b"{" in content:  # or it may be a data file, of any size
            content += stream.read()
    try:
        parts = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is no model file, or is truncated ({error})") from None
    if not isinstance(parts, dict) or parts.get("format") != FORMAT:
        raise ValueError(f"{path} was not written by `slbfgs fit --output`")
    if isinstance(parts.get("version"), int) and parts["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {parts['version']}, but this release reads up to "
            f"{VERSION}: a newer slbfgs is needed"
        )
    try:
        return _checked(parts)
    except KeyError as missing:
        raise ValueError(f"{path} is damaged: it lacks {missing}") from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _checked(parts: dict[str, Any]) -> Model:
    loss, classes = as_loss(loss_named(parts["loss"])), parts["classes"]
    inputs = Schema(**parts["table"]) if "table" in parts else IndexRange(**parts["libsvm"])
    width = len(inputs.feature_names) if isinstance(inputs, Schema) else inputs.width
    features = np.array(parts["features"] or np.empty(0, int))
    coef, intercept = (np.array(parts[name], float) for name in ("coef", "intercept"))
    outputs = len(classes) if loss._per_class else 1
    tests = {
        "version": parts["version"] == VERSION,
        "classes": isinstance(classes, list) and len(classes) == max(outputs, 2)
        if loss._classifies
        else classes is None,
        "offset": isinstance(parts["offset"], str | None),
        "table": not isinstance(inputs, Schema) or _is_text(inputs),
        "libsvm": not isinstance(inputs, IndexRange) or inputs.base in (0, 1),
        "features": features.ndim == 1
        and features.dtype.kind == "i"
        and (np.diff([-1, *features, width]) > 0).all(),
        "coef": coef.shape == (outputs, len(features)) and np.isfinite(coef).all(),
        "intercept": intercept.shape == (outputs,) and np.isfinite(intercept).all(),
        "fit": isinstance(parts["fit"]["success"], bool),
    }
    for name in (name for name, passed in tests.items() if not passed):
        raise ValueError(f"{name!r} does not fit the rest")
    return Model(
        parts["loss"], classes, inputs, parts["offset"], features, coef.T, intercept, parts["fit"]
    )


def _is_text(schema: Schema) -> bool:
    levels = [level for each in schema.levels for level in each or [] if level is not None]
    return isinstance(schema.drop_first, bool) and all(
        isinstance(word, str) for word in [*schema.names, *levels]
    )
