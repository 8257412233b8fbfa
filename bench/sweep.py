"""Thousands of random problems against independent solvers."""

import multiprocessing
import os
import sys
from collections import Counter
from functools import partial

os.environ["OMP_NUM_THREADS"] = "1"  # a process for each core instead

from common import ROOT, parser, show

sys.path.insert(0, str(ROOT / "tests"))

from random_problems import (
    barrier_verdict,
    exact_fit_verdict,
    ids_verdict,
    kinks_verdict,
    lasso_verdict,
    random_softmax_lasso,
    samples_verdict,
    texts_verdict,
    verdict,
)

# Each with the share that must converge. A quarter of the exact fits are denied a factorisation.
SWEEPS = {
    "sweep": (verdict, 0.999),
    "lasso sweep": (lasso_verdict, 0.999),
    "softmax sweep": (partial(lasso_verdict, draw=random_softmax_lasso), 0.9),
    "exact sweep": (exact_fit_verdict, 0.85),
    "ids sweep": (ids_verdict, 0.9),
    "barrier sweep": (barrier_verdict, 0.95),
    "kinks sweep": (kinks_verdict, 0.95),
    "samples sweep": (samples_verdict, 0.85),
    "texts sweep": (texts_verdict, 0.6),
}


def main():
    options = parser(__doc__)
    options.add_argument("--count", type=int, default=2000)
    options.add_argument("--first-seed", type=int, default=0)
    options.add_argument("--lasso", action="store_true", help="L1 penalties on categories instead")
    options.add_argument("--exact", action="store_true", help="models that fit every row instead")
    options.add_argument("--softmax", action="store_true", help="L1 with outliers instead")
    options.add_argument("--ids", action="store_true", help="sparse factors of categories instead")
    options.add_argument("--barrier", action="store_true", help="L1 and bounds on those instead")
    options.add_argument("--kinks", action="store_true", help="hinges and quantiles on those")
    options.add_argument("--samples", action="store_true", help="samples of rows as H0 instead")
    options.add_argument("--texts", action="store_true", help="words under a weak l2 instead")
    args = options.parse_args()
    title = next((name for name in SWEEPS if getattr(args, name.split()[0], False)), "sweep")
    judge, least = SWEEPS[title]
    seeds = range(args.first_seed, args.first_seed + args.count)
    with multiprocessing.Pool() as pool:
        verdicts = pool.map(judge, seeds, chunksize=10)
    for seed, outcome in zip(seeds, verdicts, strict=True):
        if outcome != "converged":
            print(f"seed {seed}: {outcome}")
    counts = Counter({"false success": 0, "false bound": 0})
    counts.update(verdicts)
    listed = "; ".join(
        f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.most_common()
    )
    show(
        title,
        f"Seeds {seeds[0]:,} to {seeds[-1]:,}. {listed.capitalize()}.",
        args.publish,
    )
    sys.exit(
        counts["false success"] or counts["false bound"] or counts["converged"] < least * args.count
    )


if __name__ == "__main__":
    main()
