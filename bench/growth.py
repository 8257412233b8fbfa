"""Time and memory at ten times the rows, and the cost of a path beside cold fits."""

from dataclasses import replace

import generated
import numpy as np
from cases import CASES, Problem
from common import markdown, median_seconds, parser, peak_bytes, show, timed

import slbfgs


def fit(problem):
    result = slbfgs.minimize(problem.model(), rng=0)
    if not result.success:
        raise SystemExit(result.message)
    return result


def growth(name, problem):
    tenth = replace(problem, X=problem.X[::10].copy(), y=problem.y[::10].copy())
    if problem.loss != "squared":
        tenth.l2 = 10 * problem.l2  # l2 = 1 / N at both sizes
    small, large = (median_seconds(lambda p=p: fit(p), 3) for p in (tenth, problem))
    X = problem.X
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if problem.sparse else X.nbytes
    peak = peak_bytes(lambda: fit(problem))
    shape = f"{X.shape[0]:,} x {X.shape[1]:,}" + (
        f", {X.nnz / X.shape[0]:.0f} a row" if problem.sparse else ""
    )
    return [
        name,
        shape,
        f"{small:.3f} s",
        f"{large:.3f} s",
        f"{large / small:.1f}x",
        f"{peak / 1e6:.0f} MB",
        f"{peak / size:.0%}",
    ]


def path_cost(name, problem, kind, penalties):
    """The two sides take turns, since whichever comes first pays for the first touch of memory."""
    turns = []
    for _ in range(5):
        warm, results = timed(lambda: slbfgs.path(problem.model(), **{kind: penalties}, rng=0))
        cold, others = timed(lambda: [fit(replace(problem, **{kind: each})) for each in penalties])
        turns.append((warm, cold))
    warm, cold = np.median(turns, axis=0)
    for result, other in zip(results, others, strict=True):
        if not result.success or abs(result.fun / other.fun - 1) > 1e-7:
            raise SystemExit(f"{name}: the path and a cold fit disagree")
    span = f"{kind}, {penalties[0]:.0e} to {penalties[-1]:.0e}"
    return [name, span, f"{warm:.2f} s", f"{cold:.2f} s", f"{warm / cold:.2f}"]


def main():
    options = parser(__doc__)
    options.add_argument("part", nargs="?", choices=["growth", "paths"])
    args = options.parse_args()
    rng = np.random.default_rng(0)
    if args.part != "paths":
        rows = [
            growth("covtype-logistic", CASES["covtype-logistic"].build(args.data)),
            growth("generated ridge", Problem(*generated.dense(463_715, 90, rng), "squared", 1e-3)),
            growth(
                "generated SVM",
                Problem(*generated.text(780_000, 47_236, 75, rng), "squared_hinge", 1 / 780_000),
            ),
        ]
        header = [
            "problem",
            "shape",
            "a tenth of the rows",
            "all rows",
            "growth",
            "peak memory",
            "of X",
        ]
        show("growth", markdown(header, rows), args.publish)
    if args.part != "growth":
        rows = []
        for name, kind, span in [
            ("covtype-logistic", "l2", 1e4),
            ("flights-elastic", "l1", 1e2),
            ("wordnet-logistic", "l2", 1e3),
        ]:
            problem = CASES[name].build(args.data)
            rows.append(
                path_cost(name, problem, kind, getattr(problem, kind) * np.geomspace(span, 1, 20))
            )
        show(
            "paths",
            markdown(["case", "20 penalties", "path", "cold fits", "ratio"], rows),
            args.publish,
        )


if __name__ == "__main__":
    main()
