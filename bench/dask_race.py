"""Race dask-glm on a cluster of two processes on loopback, and check the cost model."""

import pickle
import warnings

import dask.array as da
import numpy as np
from cases import Problem, standardised
from common import markdown, parser, show, timed
from dask_glm import algorithms, families
from datasets import load
from distributed import Client, LocalCluster, wait

import slbfgs
from slbfgs._data.dask_blocks import DaskDataset

GAP = 1e-8


class Enough(Exception):
    pass


class Meter(Client):
    """Counts the graphs that it waits for. Each is a round of communication."""

    rounds = 0

    def get(self, *arguments, **options):
        self.rounds += 1
        return super().get(*arguments, **options)


def ours(X, y, l2):
    problem = slbfgs.LinearModel(X, y, loss="logistic", l2=l2, fit_intercept=False)
    return slbfgs.minimize(problem, rng=0)


def lbfgs(X, y, case, optimum, meter, cap):
    """Stopped from outside at the first point within the gap, which no tolerance could beat."""
    trail, solver = [], algorithms.fmin_l_bfgs_b

    def watched(function, x0, **options):
        def evaluate(x, *arguments):
            seconds, (value, gradient) = timed(lambda: function(x, *arguments))
            trail.append((seconds, value / case.n_rows / optimum - 1))
            if trail[-1][1] <= GAP or sum(seconds for seconds, _ in trail) > cap:
                raise Enough
            return value, gradient

        options.pop("iprint")  # SciPy is dropping it
        return solver(evaluate, x0, factr=0, **options)

    algorithms.fmin_l_bfgs_b, meter.rounds = watched, 0
    try:
        algorithms.lbfgs(
            X,
            y,
            regularizer="l2",
            lamduh=case.l2 * case.n_rows,
            max_iter=10_000,
            tol=0,
            family=families.Logistic,
            normalize=False,
        )
    except Enough:
        pass
    finally:
        algorithms.fmin_l_bfgs_b = solver
    return sum(seconds for seconds, _ in trail), meter.rounds, min(gap for _, gap in trail)


def admm(X, y, case, optimum, meter, cap):
    iterations = 1
    options = {"regularizer": "l2", "lamduh": case.l2 * case.n_rows, "abstol": 0, "reltol": 0}
    while True:
        meter.rounds = 0
        seconds, coef = timed(
            lambda n=iterations: algorithms.admm(
                X, y, max_iter=n, family=families.Logistic, normalize=False, **options
            )
        )
        gap = case.value(coef, 0.0) / optimum - 1
        if gap <= GAP or seconds > cap / 3:
            return seconds, meter.rounds, gap
        iterations = max(2 * iterations, int(iterations * cap / 2 / seconds))


def traffic(X, y, l2):
    """The seconds and the bytes out and back of each round of a fit."""
    rounds, reduce = [], DaskDataset.reduce

    def measured(data, function, *rest):
        seconds, result = timed(lambda: reduce(data, function, *rest))
        rounds.append((seconds, len(pickle.dumps(function)), len(pickle.dumps(result))))
        return result

    DaskDataset.reduce = measured
    try:
        ours(X, y, l2)
    finally:
        DaskDataset.reduce = reduce
    return max(rounds, key=lambda found: found[2]), np.median(
        [s for s, _, back in rounds if back > 0.5 * max(r[2] for r in rounds)]
    )


def cost_model(X, y, case, sample_bytes, round_seconds):
    """Fit a round's time to tasks and entries on two layouts, and predict a third."""

    def pass_seconds(rows, blocks):
        parts = [array[:rows].rechunk({0: -(-rows // blocks)}).persist() for array in (X, y)]
        wait(parts)
        problem = slbfgs.LinearModel(*parts, loss="logistic", l2=case.l2, fit_intercept=False)
        return min(timed(lambda: problem.value(np.zeros(54)))[0] for _ in range(7))

    layouts = np.array(
        [(case.n_rows // 20, 4), (case.n_rows // 20, 64), (case.n_rows, 4), (case.n_rows, 32)]
    )
    seconds = np.array([pass_seconds(int(rows), int(blocks)) for rows, blocks in layouts])
    terms = np.column_stack([np.ones(4), layouts[:, 1], layouts[:, 0] * 54 / 2])
    fixed, block, entry = np.linalg.solve(terms[:3], seconds[:3])
    sample = round_seconds - seconds[2]
    forecast = []
    for blocks in (4000, 400, 100):
        driver, worker = fixed + block * blocks + sample, entry * 54e9 / 100
        parts = (f"{part:.1f} s" for part in (driver, worker, driver + worker))
        forecast.append([f"{blocks:,} of {432 / blocks:.2g} GB", *parts])
    return (
        f"Fitted to three layouts, a pass costs {1e3 * fixed:.0f} ms, "
        f"plus {1e3 * block:.1f} ms a block, plus {1e9 * entry:.1f} ns "
        f"an entry on each worker.\nFor a fourth (all rows in 32 blocks) that predicts "
        f"{1e3 * terms[3] @ (fixed, block, entry):.0f} ms; it took {1e3 * seconds[3]:.0f} ms.\n"
        f"Drawing and fetching the sample adds {1e9 * sample / sample_bytes:.0f} ms a MB.\n\n"
        "For a billion rows of 54 columns on 100 one-thread workers, that predicts:\n\n"
        + markdown(["blocks", "driver", "each worker", "a round"], forecast)
        + f"\n\nThe driver is the limit once blocks hold under {100 * block / entry * 8e-9:.1f} GB."
    )


def main():
    options = parser(__doc__)
    options.add_argument("--cap", type=float, default=120.0, help="seconds for a peer's fit")
    args = options.parse_args()
    warnings.simplefilter("ignore")
    features, labels = load("covtype", args.data)
    case = Problem(standardised(features), labels, "logistic", 1 / len(labels), intercept=False)
    optimum = slbfgs.minimize(case.model(), tol=1e-13, rng=0).fun
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster,
        Meter(cluster) as meter,
    ):
        X, y = (
            da.from_array(array, chunks=(-(-case.n_rows // 4), *array.shape[1:])).persist()
            for array in (case.X, labels)
        )
        wait([X, y])
        ours(X[:5000], y[:5000], 1.0)  # the workers import the package
        meter.rounds = 0
        seconds, result = timed(lambda: ours(X, y, case.l2))
        found = {"slbfgs": (seconds, meter.rounds, case.value(result.x, 0.0) / optimum - 1)}
        found["dask-glm L-BFGS"] = lbfgs(X, y, case, optimum, meter, args.cap)
        found["dask-glm ADMM"] = admm(X, y, case, optimum, meter, args.cap)
        (_, out, back), round_seconds = traffic(X, y, case.l2)
        model = cost_model(X, y, case, back, round_seconds)
    rows = [
        [
            name,
            f"{gap:.0e}",
            f"{took:.1f} s" + " (cut off)" * bool(gap > GAP),
            rounds,
            f"{took / seconds:.1f}x",
            f"{rounds / found['slbfgs'][1]:.1f}x",
        ]
        for name, (took, rounds, gap) in found.items()
    ]
    table = markdown(
        ["solver", "gap reached", "time", "rounds", "time over ours", "rounds over ours"], rows
    )
    sent = (
        f"An epoch's round sends {out / 1e3:.1f} kB to each worker, brings back "
        f"{back / 1e6:.1f} MB, and takes {round_seconds:.2f} s."
    )
    show("dask", f"{table}\n\n{sent}", args.publish)
    show("dask costs", model, args.publish)


if __name__ == "__main__":
    main()
