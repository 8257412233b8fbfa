"""Thousands of random problems against independent solvers."""

import multiprocessing
import os
import sys
from collections import Counter

os.environ["OMP_NUM_THREADS"] = "1"  # a process for each core instead

from common import ROOT, parser, show

sys.path.insert(0, str(ROOT / "tests"))

from random_problems import lasso_verdict, verdict


def main():
    options = parser(__doc__)
    options.add_argument("--count", type=int, default=2000)
    options.add_argument("--first-seed", type=int, default=0)
    options.add_argument("--lasso", action="store_true", help="L1 penalties on categories instead")
    args = options.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.count)
    with multiprocessing.Pool() as pool:
        verdicts = pool.map(lasso_verdict if args.lasso else verdict, seeds, chunksize=10)
    for seed, outcome in zip(seeds, verdicts, strict=True):
        if outcome != "converged":
            print(f"seed {seed}: {outcome}")
    counts = Counter({"false success": 0, "false bound": 0})
    counts.update(verdicts)
    listed = "; ".join(
        f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.most_common()
    )
    show(
        "lasso sweep" if args.lasso else "sweep",
        f"Seeds {seeds[0]:,} to {seeds[-1]:,}. {listed.capitalize()}.",
        args.publish,
    )
    sys.exit(
        counts["false success"] or counts["false bound"] or counts["converged"] < 0.999 * args.count
    )


if __name__ == "__main__":
    main()
