"""Rows, entries and bytes a second for each kernel, beside the read bandwidth of the same run."""

import statistics
import warnings

import generated
import numpy as np
from cases import CASES
from common import markdown, parser, show

import slbfgs
from slbfgs._cli.throughput import Meter, interleaved
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels import sampling
from slbfgs._kernels.lbfgs.memory import Memory


def medians(jobs, repeats):
    return {name: statistics.median(times) for name, times in interleaved(jobs, repeats).items()}


def pair(records, figure, unit=1, style=".3g"):
    return " / ".join(f"{record[figure]['median'] / unit:{style}}" for record in records)


def ratio(slow, fast):
    return f"{slow['median'] / fast['median']:.1f}x"


def scipy_passes(X):
    """SciPy's fastest way to sums in float64 is from a copy."""
    jobs = {}
    for dtype in dict.fromkeys([X.dtype.name, "float64"]):
        own, w, r = X.astype(dtype), np.ones(X.shape[1], dtype), np.ones(X.shape[0], dtype)
        jobs[dtype] = lambda own=own, w=w, r=r: (own @ w, own.T @ r)
    return jobs


def kernel_rows(name, X, y, meter):
    records = meter.kernels(X, y, scipy_passes(X) if hasattr(X, "nnz") else None)
    for both in zip(records[::2], records[1::2], strict=True):
        one, two = (record["seconds"] for record in both)
        yield [
            f"{name}, {X.dtype}",
            both[0]["kernel"],
            pair(both, "rows_per_s", 1e6),
            pair(both, "entries_per_s", 1e6, ".0f"),
            pair(both, "gb_per_s"),
            pair(both, "of_bandwidth", style=".0%"),
            ratio(one, two),
            "; ".join(ratio(rival, two) for rival in both[1].get("rivals", {}).values()),
        ]


def two_loop_row(size, meter):
    both = meter.two_loop(size)
    rates = pair(both, "entries_per_s", 1e6, ".0f"), pair(both, "gb_per_s")
    return [f"{size:,}", *rates, ratio(*(record["seconds"] for record in both))]


def numpy_slbfgs(X, y, l2, step_size, epochs, rng, b=100, L=10, M=10):
    """Algorithm 1 for the logistic loss, vectorised, and keeping the anchor's slopes as we do."""
    x, block, previous, pairs, t = np.zeros(X.shape[1]), 0.0, None, [], 0
    signs = 2 * y - 1
    for _ in range(epochs):
        slopes = -signs / (1 + np.exp(signs * (X @ x)))
        full = slopes @ X / len(y)
        for rows in rng.integers(len(y), size=(len(y) // b, b)):
            batch, own = X.take(rows, axis=0), signs[rows]
            q = (-own / (1 + np.exp(own * (batch @ x))) - slopes[rows]) @ batch / b + full + l2 * x
            alphas = []
            for s, change, rho in reversed(pairs):
                alphas.append(rho * (s @ q))
                q -= alphas[-1] * change
            if pairs:
                q /= pairs[-1][2] * (pairs[-1][1] @ pairs[-1][1])
            for (s, change, rho), alpha in zip(pairs, reversed(alphas), strict=True):
                q += (alpha - rho * (change @ q)) * s
            block, x, t = block + x / L, x - step_size * q, t + 1
            if t % L == 0:
                if previous is not None:
                    s, batch = block - previous, X.take(rng.integers(len(y), size=10 * b), axis=0)
                    p = 1 / (1 + np.exp(-(batch @ block)))
                    change = (p * (1 - p) * (batch @ s)) @ batch / (10 * b) + l2 * s
                    pairs = [*pairs[1 - M :], (s, change, 1 / (s @ change))]
                previous, block = block, 0.0
    return x


def published_method(folder):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 50))
    y = 1.0 * (X[:, 0] + rng.logistic(size=len(X)) > 0)
    options = {"method": "slbfgs", "step_size": 0.01, "tol": 0, "rng": 0}
    problem = slbfgs.LinearModel(X, y, loss="logistic", l2=1e-3, fit_intercept=False)
    seconds = medians(
        {
            "ours": lambda: slbfgs.minimize(problem, max_passes=9, **options),
            "numpy": lambda: numpy_slbfgs(X, y, 1e-3, 0.01, 3, rng),
        },
        5,
    )
    case = CASES["imdb-logistic"].build(folder)
    problem, n_rows = case.model(), case.n_rows
    objective = problem._open(2, Budget(n_rows), published=True)
    x, memory = np.zeros(problem.n_params), Memory(problem.n_params, 10, 2)
    for step in rng.normal(size=(10, len(x))):
        memory.push(step, step)
    kernel = objective.batch_kernel(objective.full_pass(x + 1e-3, PassRequest()))
    parts = medians(
        {
            "epoch": lambda: slbfgs.minimize(
                problem, max_passes=3, **options | {"step_size": 1e-3}
            ),
            "two-loop": lambda: [memory(step) for _ in range(500)],
            "batch gradients": lambda: [
                kernel.batch_gradient(x, n_rows, rows)
                for rows in sampling.subsets(n_rows, 500, 100, 0)
            ],
            "Hessian products": lambda: [
                kernel.batch_hessp(x, x, n_rows, rows)
                for rows in sampling.subsets(n_rows, 50, 1000, 0)
            ],
        },
        3,
    )
    epoch = parts.pop("epoch")
    shares = ", ".join(f"{name} {part:.2f} s" for name, part in parts.items())
    return (
        f"Three epochs on 100,000 x 50 dense rows take {seconds['ours']:.3f} s, against "
        f"{seconds['numpy']:.2f} s in vectorised NumPy: "
        f"{seconds['numpy'] / seconds['ours']:.1f}x.\n"
        f"One epoch on imdb-logistic takes {epoch:.2f} s. Its parts, each timed alone: {shares}."
    )


def main():
    args = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(0), []
    with Meter.open(320_000_000, threads=(1, 2), repeats=15) as meter:
        bandwidth = pair(meter.bandwidth(), "gb_per_s")
        for columns in (50, 500):
            X, y = generated.dense(40_000_000 // columns, columns, rng)
            for dtype in (np.float64, np.float32):
                rows += kernel_rows(f"dense, {columns} columns", X.astype(dtype), y > 0, meter)
        case = CASES["imdb-logistic"].build(args.data)
        for dtype in (np.float64, np.float32):
            rows += kernel_rows("CSR, imdb", case.X.astype(dtype), case.y, meter)
        loops = [two_loop_row(size, meter) for size in (100, 60_000, 1_000_000)]
        paper = published_method(args.data)
    header = [
        "data",
        "kernel",
        "M rows/s",
        "M entries/s",
        "GB/s",
        "of bandwidth",
        "2 threads",
        "over SciPy",
    ]
    loop_header = ["two-loop, M = 10: d", "M entries/s", "GB/s", "2 threads"]
    tables = [
        f"Read bandwidth: {bandwidth} GB/s.",
        markdown(header, rows),
        markdown(loop_header, loops),
    ]
    show("throughput", "\n\n".join(tables), args.publish)
    show("published speed", paper, args.publish)


if __name__ == "__main__":
    main()
