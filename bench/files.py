"""From a LIBSVM file of 100 MB to a model: the reader, and the whole command."""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from cases import Problem, tfidf
from common import markdown, median_seconds, parser, show, timed
from datasets import load
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import slbfgs

SIZE, GAP, CAP = 100_000_000, 1e-8, 60


def text(folder):
    X, y = load("imdb", folder)
    return tfidf(X), y


def forest(folder):
    """Scaled to [0, 1], as LIBSVM's own copy is."""
    X, y = load("covtype", folder)
    return scipy.sparse.csr_matrix((X - X.min(axis=0)) / np.ptp(X, axis=0)), y


def write(path, X, y):
    """With six digits, as is usual, and as many rows as fill the size."""
    order = np.random.default_rng(0).permutation(len(y))
    X = X[order].sorted_indices()
    X.data = np.array([float(f"{x:.6g}") for x in X.data.tolist()])
    with path.open("wb") as stream:
        for start in range(0, len(y), 1000):
            if stream.tell() < SIZE:
                rows = slice(start, start + 1000)
                dump_svmlight_file(X[rows], 2 * y[order[rows]] - 1, stream, zero_based=False)


def run(command, cap=None):
    return timed(lambda: subprocess.run(command, check=True, capture_output=True, timeout=cap))[0]


def race(path, model):
    X, y = slbfgs.read(path)
    problem = Problem(X, 1.0 * (y > 0), "logistic", 1 / len(y), intercept=False)
    optimum = slbfgs.minimize(problem.model(), tol=1e-12).fun
    ours = [sys.executable, "-m", "slbfgs", "fit", path, "--loss", "logistic", "--no-intercept"]
    ours += ["--l2", repr(problem.l2), "--output", model]
    run(ours)
    saved, coef = json.loads(model.read_text()), np.zeros(X.shape[1])
    coef[saved["features"]] = saved["coef"][0]
    assert problem.value(coef, 0) / optimum - 1 <= 10 * GAP

    def their_gap():
        head, weights = model.read_text().split("\nw\n")
        sign = 1 if "label 1 -1" in head else -1
        return problem.value(sign * np.array(weights.split(), float), 0) / optimum - 1

    best = CAP, None
    for solver, first in (("0", 3), ("7", 0)):  # primal and dual
        for digits in range(first, 10):
            theirs = ["liblinear-train", "-q", "-s", solver, "-e", f"1e-{digits}", path, model]
            try:
                seconds = run(theirs, best[0])
            except subprocess.TimeoutExpired:
                break
            if their_gap() <= GAP:
                best = seconds, theirs
                break
    times = [(run(ours), run(best[1])) for _ in range(3)]
    return [*map(statistics.median, zip(*times, strict=True)), " ".join(best[1][2:6])]


def main():
    args, rows = parser(__doc__).parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        path, model = Path(scratch) / "rows", Path(scratch) / "model"
        for name, build in (("imdb, tf-idf", text), ("covtype", forest)):
            write(path, *build(args.data))
            read = median_seconds(lambda: slbfgs.read(path))
            loader = median_seconds(lambda: load_svmlight_file(path), 1)
            ours, theirs, flags = race(path, model)
            rows.append(
                [
                    f"{name}, {path.stat().st_size / 1e6:.0f} MB",
                    f"{read:.2f} s",
                    f"{loader / read:.0f}x",
                    f"{ours:.2f} s",
                    f"{theirs:.2f} s, `{flags}`",
                    f"{theirs / ours:.1f}x",
                ]
            )
    header = [
        "file",
        "`read`",
        "over scikit-learn",
        "`slbfgs fit`",
        "`liblinear-train`",
        "speed-up",
    ]
    show("files", markdown(header, rows), args.publish)


if __name__ == "__main__":
    main()
