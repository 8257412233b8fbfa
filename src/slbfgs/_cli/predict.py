"""`slbfgs predict`: a model's predictions for a file, as CSV."""

import argparse
import csv
import io
import sys
import warnings
from dataclasses import replace
from typing import Any, TextIO

import numpy as np
import scipy.sparse

from slbfgs._cli import arguments
from slbfgs._cli.model_file import IndexRange, Model, load_model
from slbfgs._data.files.layout import Choice
from slbfgs._data.files.libsvm import SparseRows
from slbfgs._data.files.reading import read_rows
from slbfgs._data.losses import as_loss
from slbfgs._problems.linear.problem import linear_margins
from slbfgs._support.saving import replacing
from slbfgs._support.types import Array

PURPOSE = "Print a model's predictions for a file, as CSV with a line for each row."
EXAMPLES = """\
examples:
  slbfgs predict model.json new.csv > predictions.csv
  zcat test.svm.gz | slbfgs predict model.json - --output predictions.csv"""
_FORMULA_STARTS = tuple("=+-@\t\r\n")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a file from `slbfgs fit --output`")
    arguments.add_file_arguments(parser)
    parser.add_argument("--output", "-o", metavar="FILE", help="instead of standard output")


def run(options: argparse.Namespace) -> int:
    paths = arguments.output_paths([options.model, options.file], output=options.output)
    model = load_model(options.model)
    if not model.fit["success"]:
        warnings.warn(f"the fit in {options.model} had not converged", stacklevel=1)
    columns = _predictions(model, _margins(model, options))
    if "output" not in paths:
        _write(columns, sys.stdout)
        return 0
    with replacing(paths["output"], "--output") as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        _write(columns, text)
        text.detach()
    return 0


def _margins(model: Model, options: argparse.Namespace) -> Array:
    """A column for each margin."""
    layout, inputs = arguments.layout_of(options), model.inputs
    if isinstance(inputs, IndexRange):
        # As the file has them: the model, not this file, knows the base.
        rows = read_rows(options.file, replace(layout, format="libsvm", index_base=0), Choice())
        assert isinstance(rows, SparseRows)
        base = inputs.base if layout.index_base is None else layout.index_base
        return _sparse_margins(model, rows.X, base, inputs.width)
    fitted = {
        name: each is not None for name, each in zip(inputs.names, inputs.levels, strict=True)
    }
    roles = {} if model.offset is None else {"offset": model.offset}
    rows = read_rows(options.file, layout, Choice(roles, fitted=fitted))
    assert not isinstance(rows, SparseRows)
    coef = np.zeros((len(inputs.feature_names), len(model.intercept)))
    coef[model.features] = model.coef
    offset = None if rows.offset is None else rows.offset[:, None]
    return linear_margins(inputs, coef.T, model.intercept, rows.X, offset)


def _sparse_margins(model: Model, X: Any, base: int, width: int) -> Array:
    places, n_used = X.indices - base, len(model.features)
    if (new := (places < 0) | (places >= width)).any():
        warnings.warn(
            f"the model was fitted on the indices {base} to {base + width - 1:,}; others, such as "
            f"{X.indices[np.argmax(new)]:,}, add zero",
            stacklevel=1,
        )
    columns = np.searchsorted(model.features, places)
    columns[np.append(model.features, -2)[columns] != places] = n_used  # a row of zeros
    used = scipy.sparse.csr_array((X.data, columns, X.indptr), (X.shape[0], n_used + 1))
    return used @ np.vstack([model.coef, 0 * model.intercept]) + model.intercept


def _predictions(model: Model, margins: Array) -> dict[str, Array]:
    loss, single = as_loss(arguments.loss_named(model.loss)), margins[:, 0]
    if model.classes is None:
        with np.errstate(over="ignore"):
            return {"prediction": loss._prediction(single)}
    best = margins.argmax(axis=1) if loss._per_class else (single > 0).astype(int)
    labels = {"prediction": np.array([*map(_as_text, model.classes)], object)[best]}
    if not loss._infimum_at_infinity:  # the hinges give no probability
        return labels | {"margin": single}
    shares = loss._prediction(margins if loss._per_class else np.column_stack([-single, single]))
    return labels | {f"p_{label}": shares[:, k] for k, label in enumerate(model.classes)}


def _as_text(label: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads it."""
    runs = isinstance(label, str) and label.lstrip(" ").startswith(_FORMULA_STARTS)
    return "'" + label if runs else label


def _write(columns: dict[str, Array], stream: TextIO) -> None:
    writer, size = csv.writer(stream, lineterminator="\n"), 2**16
    writer.writerow(columns)
    for start in range(0, len(columns["prediction"]), size):
        parts = (column[start : start + size].tolist() for column in columns.values())
        writer.writerows(zip(*parts, strict=True))
    stream.flush()
