"""Rows, entries and bytes a second for each kernel, beside the read bandwidth of the same run."""

import statistics
import warnings
from concurrent.futures import ThreadPoolExecutor

import generated
import numpy as np
from cases import CASES
from common import markdown, parser, show, timed
from threadpoolctl import threadpool_limits

import slbfgs
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels import sampling
from slbfgs._kernels.lbfgs.memory import Memory

THREADS = (1, 2)


def interleaved(jobs, repeats=15):
    """Median seconds for each job. They take turns, so that all meet the same background."""

    def second_call(job):
        job()  # a thread that has just woken shares a core with its waker for a while
        return timed(job)[0]

    times = [[second_call(job) for job in jobs.values()] for _ in range(repeats)]
    return {
        name: statistics.median(column)
        for name, column in zip(jobs, zip(*times, strict=True), strict=True)
    }


def reading(array, threads, pool):
    """BLAS ddot over the array's bytes: nearly a pure read. Unlike `@`, `dot` frees the GIL."""
    return lambda: list(pool.map(lambda part: np.dot(part, part), np.array_split(array, threads)))


def kernel_jobs(X, y, threads):
    n_rows = len(y)
    objective = slbfgs.LinearModel(X, y, loss="logistic", l2=1e-6)._open(threads, Budget(n_rows))
    x = np.random.default_rng(0).normal(size=objective.n_params) * 1e-4
    anchor = objective.full_pass(
        -x, PassRequest()
    )  # at x, a batch's terms would be zero, and skipped
    batches = sampling.strata(n_rows, 20, n_rows // 20, 0)  # one pass in all

    def kernel():  # this keeps the anchor alive, or later passes would reuse its arrays
        return objective.batch_kernel(anchor, frozen=True)

    return {
        ("full pass", threads): lambda: objective.full_pass(x, PassRequest()),
        ("batch gradient", threads): lambda: [
            kernel().batch_gradient(x, n_rows, rows) for rows in batches
        ],
        ("Hessian product", threads): lambda: [
            kernel().batch_hessp(x, x, n_rows, rows) for rows in batches
        ],
    }


def measure_kernels(name, X, y, probe, pool):
    sparse = hasattr(X, "nnz")
    entries, size = (X.nnz, X.data.nbytes + X.indices.nbytes) if sparse else (X.size, X.nbytes)
    jobs = {("read", threads): reading(probe, threads, pool) for threads in THREADS}
    for threads in THREADS:
        jobs |= kernel_jobs(X, y, threads)
    if sparse:
        w, r = np.ones(X.shape[1], X.dtype), np.ones(len(y), X.dtype)
        jobs["scipy"] = lambda: (X @ w, X.T @ r)
        if X.dtype == np.float32:  # SciPy's fastest way to sums in float64 is from a copy
            X64, w64, r64 = (part.astype(float) for part in (X, w, r))
            jobs["scipy, float64"] = lambda: (X64 @ w64, X64.T @ r64)
    seconds = interleaved(jobs)
    for kernel in ("full pass", "batch gradient", "Hessian product"):
        one, two = (seconds[kernel, threads] for threads in THREADS)
        shares = [size / seconds[kernel, t] / (probe.nbytes / seconds["read", t]) for t in THREADS]
        rivals = [rival for rival in ("scipy", "scipy, float64") if rival in seconds]
        versus = "; ".join(f"{seconds[rival] / two:.1f}x" for rival in rivals)
        yield [
            f"{name}, {X.dtype}",
            kernel,
            pair(len(y) / 1e6 / one, len(y) / 1e6 / two),
            pair(entries / 1e6 / one, entries / 1e6 / two, ".0f"),
            pair(size / 1e9 / one, size / 1e9 / two),
            pair(*shares, ".0%"),
            f"{one / two:.1f}x",
            versus if kernel == "full pass" else "",
        ]


def pair(one, two, style=".3g"):
    return f"{one:{style}} / {two:{style}}"


def measure_two_loop(size):
    rng, jobs = np.random.default_rng(0), {}
    for threads in THREADS:
        memory = Memory(size, 10, threads)
        for step in rng.normal(size=(10, size)):
            memory.push(step, step * rng.uniform(1, 2, size))
        jobs[threads] = lambda memory=memory, step=step: [memory(step) for _ in range(10)]
    one, two = (seconds / 10 for seconds in interleaved(jobs).values())
    entries = 40 * size  # each of the 2 M vectors is read twice
    rates = (
        pair(entries / 1e6 / one, entries / 1e6 / two, ".0f"),
        pair(8e-9 * entries / one, 8e-9 * entries / two),
    )
    return [f"{size:,}", pair(1e3 * one, 1e3 * two), *rates, f"{one / two:.1f}x"]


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
    seconds = interleaved(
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
    parts = interleaved(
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
    rng, probe, rows = np.random.default_rng(0), np.ones(40_000_000), []
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(2) as pool:
        read = interleaved({threads: reading(probe, threads, pool) for threads in THREADS})
        for columns in (50, 500):
            X, y = generated.dense(40_000_000 // columns, columns, rng)
            for dtype in (np.float64, np.float32):
                rows += measure_kernels(
                    f"dense, {columns} columns", X.astype(dtype), y > 0, probe, pool
                )
        case = CASES["imdb-logistic"].build(args.data)
        for dtype in (np.float64, np.float32):
            rows += measure_kernels("CSR, imdb", case.X.astype(dtype), case.y, probe, pool)
        loops = [measure_two_loop(size) for size in (100, 60_000, 1_000_000)]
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
    bandwidth = pair(*(probe.nbytes / 1e9 / seconds for seconds in read.values()))
    loop_header = ["two-loop, M = 10: d", "ms", "M entries/s", "GB/s", "2 threads"]
    tables = [
        f"Read bandwidth: {bandwidth} GB/s.",
        markdown(header, rows),
        markdown(loop_header, loops),
    ]
    show("throughput", "\n\n".join(tables), args.publish)
    show("published speed", paper, args.publish)


if __name__ == "__main__":
    main()
