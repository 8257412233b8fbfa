"""The flags that commands share, and the forms of their values."""

import argparse
import csv
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from slbfgs import losses
from slbfgs._data.files.layout import FORMATS, Layout
from slbfgs._interface.loss import Loss
from slbfgs._support.saving import writable_path

_PLAIN_LOSSES = ("squared", "logistic", "multinomial", "hinge", "squared_hinge", "poisson", "gamma")
_LOSS_CLASSES: dict[str, tuple[Callable[[float], Loss], str]] = {
    "huber": (losses.Huber, "1.35"),
    "quantile": (losses.Quantile, "0.5"),
    "tweedie": (losses.Tweedie, "1.5"),
    "negative_binomial": (losses.NegativeBinomial, "0.1"),
}
LOSSES = ", ".join([*_PLAIN_LOSSES, *(f"{name}:{x}" for name, (_, x) in _LOSS_CLASSES.items())])


def loss_named(text: str) -> str | Loss:
    name, _, parameter = text.lower().partition(":")
    name = name.replace("-", "_")
    if name in _PLAIN_LOSSES and not parameter:
        return name
    if name not in _LOSS_CLASSES:
        raise ValueError(f"--loss must be one of {LOSSES}; not {text!r}")
    kind, example = _LOSS_CLASSES[name]
    try:
        number = float(parameter)
    except ValueError:
        raise ValueError(f"--loss {name} needs its parameter, as in {name}:{example}") from None
    return kind(number)


def at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least}, not {text!r}")
        return int(text)

    return count


def size(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number that is at least 0, not {text!r}")


def penalties(text: str) -> list[float]:
    """Empty for "auto"."""
    return [] if text == "auto" else [size(part) for part in text.split(",")]


def names(text: str) -> list[str]:
    """As a line of CSV, so that a name with a comma can be quoted."""
    return [name for name in next(csv.reader([text]), []) if name.strip()]


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", help="LIBSVM, CSV, TSV or Parquet, perhaps compressed; - is standard input"
    )
    add = parser.add_argument_group(
        "the file's form, which is otherwise found from it"
    ).add_argument
    add("--format", choices=FORMATS)
    add("--encoding", metavar="NAME", help="such as cp1251 or utf-16")
    add("--delimiter", metavar="CHAR", type=lambda text: "\t" if text in ("tab", r"\t") else text)
    add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark: . or ,")
    add("--header-line", type=at_least(0), metavar="N", help="0 if the file has no header")
    add("--index-base", type=int, choices=(0, 1), help="of a LIBSVM file")


def layout_of(options: argparse.Namespace) -> Layout:
    given = {field.name for field in fields(Layout)} & vars(options).keys()
    return Layout(**{name: getattr(options, name) for name in given}, flags=True)


def output_paths(inputs: list[str], **outputs: str | None) -> dict[str, Path]:
    """Checked before the work, so that none of it is lost, and no input is written over."""
    taken = {Path(path).resolve(): "an input" for path in inputs if path != "-"}
    paths = {}
    for name, given in outputs.items():
        if given is not None:
            paths[name] = path = writable_path(f"--{name}", given)
            if path in taken:
                raise ValueError(f"--{name} {given} is also {taken[path]}")
            taken[path] = f"--{name}"
    return paths
