"""Thousands of random problems against an independent Newton solver."""

import multiprocessing
import os
import sys
from collections import Counter

os.environ["OMP_NUM_THREADS"] = "1"  # a process for each core instead

from common import ROOT, parser, show

sys.path.insert(0, str(ROOT / "tests"))

from random_problems import verdict


def main():
    options = parser(__doc__)
    options.add_argument("--count", type=int, default=2000)
    options.add_argument("--first-seed", type=int, default=0)
    args = options.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.count)
    with multiprocessing.Pool() as pool:
        verdicts = pool.map(verdict, seeds, chunksize=10)
    for seed, outcome in zip(seeds, verdicts, strict=True):
        if outcome != "converged":
            print(f"seed {seed}: {outcome}")
    counts = Counter({"false success": 0, "false bound": 0})
    counts.update(verdicts)
    listed = "; ".join(
        f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.most_common()
    )
    show("sweep", f"Seeds {seeds[0]:,} to {seeds[-1]:,}. {listed.capitalize()}.", args.publish)
    sys.exit(
        counts["false success"] or counts["false bound"] or counts["converged"] < 0.999 * args.count
    )


if __name__ == "__main__":
    main()
