"""`FiniteSum` against SciPy's L-BFGS-B: passes counted inside the user's function, and seconds."""

import statistics
import time
import warnings

import numpy as np
import scipy.optimize
from common import markdown, parser, show
from threadpoolctl import threadpool_limits
from user_objectives import OBJECTIVES

import slbfgs

GAPS = (1e-4, 1e-8)
SEEDS = 3
MOST_PASSES = {True: 1000, False: 300}  # by whether the objective is convex


def scipy_trace(objective):
    """Passes, seconds and the value, after each evaluation."""
    trace, start = [], time.perf_counter()

    def whole(x):
        value, gradient = objective.function(x, slice(None))
        trace.append((len(trace) + 1, time.perf_counter() - start, value))
        return value, gradient

    most = MOST_PASSES[objective.convex]
    options = {"ftol": 0, "gtol": 0, "maxfun": most, "maxiter": most}
    scipy.optimize.minimize(whole, objective.x0, jac=True, method="L-BFGS-B", options=options)
    return np.array(trace)


def our_trace(objective, seed, **options):
    """Likewise after each epoch, and once more when the run has ended by itself."""
    trace, rows_seen, start = [], [0], time.perf_counter()

    def counted(x, rows):
        rows_seen[0] += len(rows)
        return objective.function(x, rows)

    def record(so_far):
        trace.append((rows_seen[0] / objective.n_rows, time.perf_counter() - start, so_far.fun))

    problem = slbfgs.FiniteSum(counted, n_samples=objective.n_rows, n_params=len(objective.x0))
    options |= {"rng": seed, "callback": record, "max_passes": MOST_PASSES[objective.convex]}
    record(slbfgs.minimize(problem, objective.x0, **options))
    return np.array(trace)


def reaching(trace, value):
    """Passes and seconds; those of the whole trace if it never gets there."""
    reached = trace[:, 2] <= value
    return trace[np.argmax(reached) if reached.any() else -1, :2]


def race(name, objective):
    """A row of the table; the gains in passes at both gaps; and the stopping rule's factor."""
    theirs, ours = scipy_trace(objective), [our_trace(objective, seed) for seed in range(SEEDS)]
    best = np.nanmin(theirs[:, 2])
    if objective.convex:
        best = min(best, our_trace(objective, SEEDS, tol=1e-11)[-1, 2])
        targets = [best + gap * abs(best) for gap in GAPS]
    else:  # what SciPy has reached after a third of its passes, and after all
        targets = [np.nanmin(theirs[: len(theirs) // 3, 2]), best]
    peer = [reaching(theirs, target) for target in targets]
    own = [np.median([reaching(trace, target) for trace in ours], axis=0) for target in targets]
    whole = np.median([trace[-1] for trace in ours], axis=0)
    over = ["> " * (not np.nanmin(theirs[:, 2]) <= target) for target in targets]
    worst = max(trace[-1, 2] for trace in ours) / best - 1
    row = [
        name,
        f"{len(objective.x0):,}",
        " / ".join(f"{sign}{passes:.0f}" for sign, (passes, _) in zip(over, peer, strict=True)),
        f"{own[0][0]:.0f} / {own[1][0]:.0f}",
        f"{whole[0]:.0f}",
        f"{worst:.0e}",
        f"{1e3 * theirs[-1, 1] / len(theirs):.0f} ms",
        f"{over[1]}{peer[1][1]:.2f} s",
        f"{(whole if objective.convex else own[1])[1]:.2f} s",
    ]
    stopping = whole[0] / own[1][0] if objective.convex else None
    return row, peer[0][0] / own[0][0], peer[1][0] / own[1][0], stopping


def main():
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help="objectives or groups; by default all")
    args = options.parse_args()
    warnings.simplefilter("ignore")
    header = ["objective", "parameters", "SciPy's passes", "ours", "with stopping", "worst gap"]
    header += ["a pass", "SciPy's time", "ours"]
    for group in ("tuning", "held-out"):
        results = []
        for name, (own_group, build) in OBJECTIVES.items():
            if own_group == group and (not args.names or {name, group} & set(args.names)):
                with threadpool_limits(1):
                    results.append(race(name, build(args.data)))
                print(*results[-1][0], sep=" | ", flush=True)
        if results:
            rows, *ratios = zip(*results, strict=True)
            rough, fine, stopping = (
                statistics.geometric_mean([*filter(None, each)] or [1]) for each in ratios
            )
            summary = (
                f"Geometric means: {rough:.1f}x and {fine:.1f}x fewer passes. "
                f"Stopping adds {stopping - 1:.0%}."
            )
            show(f"finite sum {group}", f"{markdown(header, rows)}\n\n{summary}", args.publish)


if __name__ == "__main__":
    main()
