"""One-off runs at the limits: Ctrl-C, shared cores, more than 2^31 entries, and an 8 GB file."""

import multiprocessing
import os
import resource
import signal
import tempfile
import threading
import time
from pathlib import Path

import generated
import numpy as np
import scipy.sparse
from cases import CASES
from common import parser, show, timed

import slbfgs


def interrupt(args):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    worst = 0.0
    for name in ("fashion-logistic", "imdb-counts"):
        problem = CASES[name].build(args.data).model()
        for method in ("auto", "slbfgs", "svrg", "sqn", "sgd"):
            for delay in (0.1, 0.25, 0.4):
                options = {} if method == "auto" else {"step_size": 1e-5}
                due = time.perf_counter() + delay
                threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
                try:
                    slbfgs.minimize(problem, method=method, tol=0, **options)
                except KeyboardInterrupt:
                    worst = max(worst, time.perf_counter() - due)
    return (
        "The slowest of 30 responses to Ctrl-C, over all methods on dense and sparse data, "
        f"took {worst:.2f} s."
    )


def fit_in_step(name, folder, barrier, times):
    problem = CASES[name].build(folder).model()
    slbfgs.minimize(problem, rng=0)
    barrier.wait()
    times.put(timed(lambda: [slbfgs.minimize(problem, rng=0) for _ in range(8)])[0])


def sharing(args):
    """Each process takes the default number of threads."""
    context = multiprocessing.get_context("spawn")

    def slowest(name, count):
        barrier, times = context.Barrier(count), context.Queue()
        for _ in range(count):
            context.Process(target=fit_in_step, args=(name, args.data, barrier, times)).start()
        return max(times.get() for _ in range(count))

    names = ("covtype-logistic", "imdb-svm", "wordnet-logistic")
    ratios = ", ".join(f"{slowest(name, 2) / slowest(name, 1):.1f}x on {name}" for name in names)
    return f"Two processes that fit at once on two cores take, against one alone: {ratios}."


def entries(args):
    """The targets of the last rows alone decide one coefficient, so a wrapped index would show."""
    n_rows, d, rng = 2**25 + 2**16, 64, np.random.default_rng(0)
    truth, X = rng.normal(size=d), np.empty((n_rows, d), np.float32)
    tile = rng.standard_normal((2**16, d), np.float32)
    X[-(2**16) :], y = tile, np.empty(n_rows)
    y[-(2**16) :], tile[:, 0] = tile @ truth, 0
    X[: 2**25].reshape(-1, 2**16, d)[:], y[: 2**25].reshape(-1, 2**16)[:] = tile, tile @ truth

    def fit(name, X):
        result = slbfgs.minimize(slbfgs.LinearModel(X, y), tol=1e-3, rng=0)
        if not (result.success and abs(result.x[:d] - truth).max() < 1e-5):
            raise SystemExit(f"{name}: wrong coefficients")
        return f"{result.passes:.0f} passes as {name}"

    dense = fit("a dense array", X)
    matrix = scipy.sparse.csr_array((n_rows, d), dtype=np.float32)  # SciPy would widen the indices
    matrix.data, matrix.indptr = X.reshape(-1), d * np.arange(n_rows + 1)
    matrix.indices = np.tile(np.arange(d, dtype=np.int32), n_rows)
    return (
        f"With {X.size:,} float32 entries, a fit recovers planted coefficients in {dense}, "
        f"and in {fit('CSR', matrix)}."
    )


def private_bytes():
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("RssAnon:")[1].split()[0])


def out_of_core(args):
    n_rows, d, block, rng = 10_800_000, 100, 200_000, np.random.default_rng(0)
    scales, weights = 10 ** rng.uniform(0, 3, d), rng.normal(size=d) / 10
    base = generated.dense(block, d, rng)[0]
    base *= scales / base.std(axis=0)
    with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
        with open(f"{folder}/X", "wb") as rows, open(f"{folder}/y", "wb") as labels:
            for _ in range(n_rows // block):
                part = base * rng.uniform(0.5, 1.5, (block, 1)) + scales * rng.normal(size=d) / 5
                part.tofile(rows)
                (part @ (weights / scales) + rng.logistic(size=block) > 0).tofile(labels)
        del base, part
        # Private memory beyond this now fails to allocate; a read-only mapping is not counted.
        resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
        X, y = (
            np.memmap(f"{folder}/X", float, "r", shape=(n_rows, d)),
            np.memmap(f"{folder}/y", bool, "r"),
        )
        peak, done = [private_bytes()], threading.Event()

        def watch():
            while not done.wait(0.01):
                peak.append(private_bytes())

        threading.Thread(target=watch, daemon=True).start()
        result = slbfgs.minimize(slbfgs.LinearModel(X, y, loss="logistic", l2=1e-7), rng=0)
        done.set()
    if not result.success:
        raise SystemExit(result.message)
    return (
        f"A logistic fit of a mapped file of {X.nbytes / 1e9:.1f} GB ({n_rows:,} x {d}) "
        f"converges in {result.passes:.1f} passes,\n"
        f"with at most {max(peak) / 1e6:.0f} MB of private memory."
    )


def main():
    runs = {
        "interrupt": interrupt,
        "entries": entries,
        "out-of-core": out_of_core,
        "sharing": sharing,
    }
    options = parser(__doc__)
    options.add_argument("run", choices=runs, help="'entries' needs 21 GB of memory")
    options.add_argument("--scratch", help="a folder with 9 GB free")
    args = options.parse_args()
    show(args.run, runs[args.run](args), args.publish)


if __name__ == "__main__":
    main()
