"""`slbfgs fit`: from a file to a report and a model."""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import slbfgs
from slbfgs._cli import arguments
from slbfgs._cli.cross_validation import choose_penalty
from slbfgs._cli.model_file import IndexRange, Model
from slbfgs._cli.report import Report, progress_line
from slbfgs._data.files.layout import Choice
from slbfgs._data.files.libsvm import SparseRows
from slbfgs._data.files.reading import read_rows
from slbfgs._data.frames.schema import Schema
from slbfgs._data.losses import as_loss
from slbfgs._run.summary import refuse_unsuited
from slbfgs._support.saving import replacing
from slbfgs._support.types import Array

PURPOSE = "Fit a linear model to a file."
EXAMPLES = """\
examples:
  slbfgs fit flights.csv --target late --loss logistic --l2 1e-4 --output model.json
  slbfgs fit rcv1.svm.bz2 --loss hinge --cv 5 --json
  slbfgs fit claims.parquet --target n --loss poisson --offset log_years --summary
  slbfgs fit prices.tsv --target price --loss quantile:0.9 --columns area,city
  zcat part*.gz | slbfgs fit - --loss logistic --l1 auto --cv

exit status: 0 if the fit converged, 1 if it did not, 2 for bad input"""
_MANY_LEVELS = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    listed: dict[str, Any] = {"type": arguments.names, "action": "extend", "metavar": "A,B"}
    add = parser.add_argument_group("a table's columns").add_argument
    add("--target", metavar="COLUMN", help="y; a LIBSVM file needs none")
    add("--weight", metavar="COLUMN", help="the rows' weights")
    add("--offset", metavar="COLUMN", help="added to each margin, here and in `predict`")
    add("--columns", **listed, default=[], help="the features; by default all other columns")
    add("--ignore", **listed, default=[], help="columns to leave out")
    add("--categorical", **listed, default=[], help="categories that are written as numbers")
    add("--drop-missing", action="store_true", help="leave out rows that lack a number or y")
    add = parser.add_argument_group("the model").add_argument
    add(
        "--loss",
        help=f"{arguments.LOSSES}; by default squared, or logistic or multinomial if y is text",
    )
    for name in ("--l2", "--l1"):
        add(
            name,
            type=arguments.penalties,
            metavar="X",
            help="a number; with --cv also X,Y,Z or auto",
        )
    add(
        "--cv",
        type=arguments.at_least(2),
        nargs="?",
        const=5,
        metavar="FOLDS",
        help="choose the penalty by cross-validation; by default l2, with 5 folds",
    )
    add("--no-intercept", action="store_true")
    add("--drop-first", action="store_true", help="measure a category's levels from its first")
    add = parser.add_argument_group("the run").add_argument
    add("--method", choices=("auto", "slbfgs"), default="auto")
    add("--tol", type=arguments.size, default=1e-8, help="the relative gap; by default 1e-8")
    add("--max-passes", type=arguments.size, default=1000, metavar="N")
    add("--max-time", type=arguments.size, metavar="SECONDS")
    add("--threads", type=arguments.at_least(1), metavar="N")
    add("--seed", type=arguments.at_least(0), default=0)
    add("--checkpoint", metavar="FILE", help="save the run there, and resume it if it exists")
    add = parser.add_argument_group("output").add_argument
    add("--output", "-o", metavar="FILE", help="save the model, as JSON")
    add("--summary", action="store_true", help="standard errors, p-values and intervals")
    add("--robust", action="store_true", help="the summary, with sandwich errors")
    add("--plot", metavar="FILE", help="draw the convergence, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print the report as JSON")
    arguments.add_file_arguments(parser)


@dataclass(frozen=True)
class _Rows:
    X: Any
    y: Any
    per_row: dict[str, Any]  # weights and offsets
    indices: IndexRange | None = None
    places: Array | None = None  # of the columns of X in that range


def run(options: argparse.Namespace) -> int:
    paths = arguments.output_paths(
        [options.file], output=options.output, plot=options.plot, checkpoint=options.checkpoint
    )
    figure = _new_figure(paths["plot"]) if "plot" in paths else None
    l2, l1 = _candidates(options)
    rows = _read(options)
    loss = options.loss or _default_loss(rows.y)
    wants_errors = options.summary or options.robust
    # Without a penalty, all the levels of a category are collinear with the intercept.
    collinear = wants_errors and l2 == [0.0] and not options.no_intercept
    settings: dict[str, Any] = {
        "loss": arguments.loss_named(loss),
        "fit_intercept": not options.no_intercept,
    }
    problem = slbfgs.LinearModel(
        rows.X, rows.y, **rows.per_row, **settings, drop_first=options.drop_first or collinear
    )
    if rows.indices is not None and rows.places is not None:
        names = list(map(str, (rows.places + rows.indices.base).tolist()))
        problem._data.schema = Schema(names, [None] * len(names))
    _warn_of_identifiers(problem)
    if wants_errors:
        refuse_unsuited(problem._with_penalty(None, max(l1, default=1)), robust=options.robust)
    limits = {"tol": options.tol, "max_passes": options.max_passes, "max_time": options.max_time}
    limits |= {"n_threads": options.threads, "rng": options.seed}
    with progress_line() as show:
        scores = None
        if options.cv:
            scores = choose_penalty(problem, options.cv, l2, l1, limits, show)
        penalty = scores.best if scores else {"l2": l2[0], "l1": l1[0]}
        problem = problem._with_penalty(penalty["l2"], penalty["l1"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", slbfgs.ConvergenceWarning)  # said once, below
            result = slbfgs.minimize(
                problem,
                method=options.method,
                checkpoint=paths.get("checkpoint"),
                callback=lambda r: show(f"epoch {r.nit}, {r.passes:.1f} passes, f = {r.fun:.10g}"),
                **limits,
            )
    if not result.success:
        warnings.warn(result.message, slbfgs.ConvergenceWarning, stacklevel=1)
    facts = {
        "success": result.success,
        "fun": result.fun,
        "n_samples": problem.n_samples,
        **penalty,
    }
    model = _model(problem, result, rows, loss, options.offset, facts)
    if "output" in paths:
        model.save(paths["output"])
    if figure is not None:
        slbfgs.plot_convergence(result, ax=figure.subplots())
        with replacing(paths["plot"], "--plot") as stream:
            figure.savefig(stream, format=paths["plot"].suffix[1:].lower())
    covariance = "robust" if options.robust else "model"
    errors = slbfgs.summary(problem, result, covariance=covariance) if wants_errors else None
    report = Report(model, result, problem.feature_names, problem.unpack(result.x), errors, scores)
    print(report.as_json() if options.json else report.as_text())
    return 0 if result.success else 1


def _candidates(options: argparse.Namespace) -> tuple[list[float], list[float]]:
    """For l2 and l1. An empty list asks for a grid."""
    l2, l1 = options.l2, [0.0] if options.l1 is None else options.l1
    if l2 is None:
        l2 = [] if options.cv and len(l1) == 1 else [0.0]
    if len(l2) != 1 and len(l1) != 1:
        raise ValueError("--cv chooses one penalty: give --l2 or --l1 a single number")
    if (len(l2) != 1 or len(l1) != 1) and not options.cv:
        raise ValueError(f"a choice of values for --l{1 + (len(l2) != 1)} needs --cv")
    return l2, l1


def _read(options: argparse.Namespace) -> _Rows:
    roles = {role: getattr(options, role) for role in ("target", "weight", "offset")}
    choice = Choice(
        {role: name for role, name in roles.items() if name is not None},
        options.loss is not None and not as_loss(arguments.loss_named(options.loss))._classifies,
        options.columns,
        options.ignore,
        needs_target=True,
    )
    rows = read_rows(options.file, arguments.layout_of(options), choice, options.threads)
    if not isinstance(rows, SparseRows):
        if rows.n_dropped:
            warnings.warn(f"rows left out for a missing value: {rows.n_dropped:,}", stacklevel=1)
        return _Rows(rows.X, rows.y, {"sample_weight": rows.weight, "offset": rows.offset})
    X, indices = rows.X, IndexRange(rows.base, rows.X.shape[1])
    places = np.arange(min(indices.width, X.nnz + 2**16))
    if len(places) < indices.width:  # one large index must not cost memory for all below it
        places, columns = np.unique(X.indices, return_inverse=True)
        parts = X.data, columns.astype(X.indices.dtype), X.indptr
        X = scipy.sparse.csr_array(parts, (X.shape[0], len(places)))
    return _Rows(X, rows.y, {}, indices, places)


def _default_loss(y: Any) -> str:
    labels = np.asarray(y)
    if labels.dtype.kind == "f":
        return "squared"
    return "multinomial" if len(np.unique(labels)) > 2 else "logistic"


def _warn_of_identifiers(problem: slbfgs.LinearModel) -> None:
    schema = problem._data.schema
    for name, levels in zip(schema.names, schema.levels, strict=True) if schema else ():
        if len(levels or ()) > max(_MANY_LEVELS, problem.n_samples / 2):
            warnings.warn(
                f"column {name!r} is text with {len(levels or ()):,} different values, which each "
                "get a coefficient; --ignore leaves it out",
                stacklevel=1,
            )


def _model(
    problem: slbfgs.LinearModel,
    result: Any,
    rows: _Rows,
    loss: str,
    offset: str | None,
    facts: dict[str, Any],
) -> Model:
    coef, intercept = problem.unpack(result.x)
    coef = np.atleast_2d(coef).T
    used = np.flatnonzero(coef.any(axis=1))
    whole = all(isinstance(label, float) and label.is_integer() for label in problem._labels)
    classes = [int(label) if whole else label for label in problem._labels] or None
    inputs = rows.indices or problem._data.schema
    assert inputs is not None
    features = used if rows.places is None else rows.places[used]
    return Model(
        loss, classes, inputs, offset, features, coef[used], np.atleast_1d(intercept), facts
    )


def _new_figure(path: Path) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("--plot needs matplotlib: pip install 'slbfgs[plot]'") from error
    figure = Figure(layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot must end in .png, .svg, .pdf or the like, not {path.name!r}")
    return figure
