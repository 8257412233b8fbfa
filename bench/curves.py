"""Gap against time, for slbfgs and for each case's fastest peer. Run race.py first."""

import warnings

import numpy as np
from cases import CASES
from common import load_results, parser, save_figure, timed
from matplotlib.figure import Figure
from race import Race

import slbfgs

SHOWN = ["covtype-logistic", "flights-onehot", "imdb-svm", "wordnet-logistic"]


def main():
    args = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    results, settings = load_results("race"), load_results("peer_settings")
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    for name, ax in zip(SHOWN, figure.subplots(1, len(SHOWN), sharey=True), strict=True):
        race = Race(CASES[name].build(args.data), 2, 25.0)
        setup, problem = timed(race.problem.model)
        for method in ("auto", "slbfgs"):
            history = slbfgs.minimize(problem, method=method, tol=1e-10, rng=0, n_threads=2).history
            gaps = history.fun / race.optimum - 1
            ax.semilogy(setup + history.seconds, gaps, ".-", label=f'method="{method}"')
        peer = results[name]["1e-08"]["peer"]
        tuned = settings[name][peer]["1e-08"]
        tolerances = np.unique(np.minimum(tuned["tol"] * 10.0 ** np.arange(4), 0.1)).tolist()
        points = np.array([race.peer(peer, tol, tuned["threads"], 25.0) for tol in tolerances])
        if not np.isfinite(points).all():
            raise SystemExit(f"{peer} failed on {name}")
        ax.semilogy(points[:, 0], np.maximum(points[:, 1], 1e-11), "s", label=peer)
        ax.axhline(1e-8, color="grey", linewidth=0.8)
        ax.set(title=name, xlabel="seconds", xlim=0, ylim=(5e-12, 3))
        ax.legend(loc="best")
    figure.axes[0].set_ylabel("true relative gap")
    save_figure(figure, "gap_against_time", args.publish)


if __name__ == "__main__":
    main()
