"""Fits that come in numbers: cross-validation, and many classes under L1."""

import warnings

import numpy as np
from cases import Problem, standardised, tfidf
from common import markdown, median_seconds, parser, peak_bytes, show, timed
from datasets import load
from sklearn import linear_model
from sklearn.model_selection import StratifiedKFold

import slbfgs
from slbfgs.sklearn import LogisticRegressionCV

GAP = 1e-6


def cross_validation(X, y, solver):
    """At scikit-learn's loosest tolerance for which the worst of its 50 fits is within the gap."""
    options = {"Cs": np.logspace(-3, 1.5, 10), "cv": list(StratifiedKFold(5).split(X, y))}
    options |= {"scoring": "neg_log_loss", "use_legacy_attributes": False, "l1_ratios": (0,)}

    def values(model):
        return np.array(
            [
                Problem(X[train], y[train], "logistic", 1 / (C * len(train))).value(x[:-1], x[-1])
                for (train, _), path in zip(options["cv"], model.coefs_paths_, strict=True)
                for C, (x,) in zip(options["Cs"], path[0], strict=True)
            ]
        )

    optima = values(LogisticRegressionCV(**options, tol=1e-10).fit(X, y))
    ours = LogisticRegressionCV(**options, tol=GAP)
    seconds, peak = median_seconds(lambda: ours.fit(X, y), 3), peak_bytes(lambda: ours.fit(X, y))
    for digits in range(5, 12):
        peer = linear_model.LogisticRegressionCV(**options, solver=solver, tol=10.0**-digits)
        theirs = timed(lambda peer=peer: peer.fit(X, y))[0]
        if (values(peer) / optima - 1).max() <= GAP:
            break
    our_best, their_best = (
        min(
            alone,
            *(timed(lambda model=model: model.set_params(n_jobs=2).fit(X, y))[0] for _ in range(2)),
        )
        for model, alone in ((ours, seconds), (peer, theirs))
    )
    size = X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes
    return (
        f"{seconds:.2f} s",
        f"{peak / size:.0%}",
        solver,
        f"{theirs:.1f} s",
        f"{theirs / seconds:.1f}x",
        f"{their_best / our_best:.1f}x",
    )


def many_classes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 20))
    y = (X[:, :3] + rng.gumbel(size=(100, 3))).argmax(axis=1)
    l1, l2 = (
        median_seconds(
            lambda own=own: slbfgs.minimize(slbfgs.LinearModel(X, y, loss="multinomial", **own)), 25
        )
        for own in ({"l1": 0.01}, {"l2": 0.01})
    )
    return f"A multinomial fit of 100 x 20 takes {l1 / l2:.1f} times as long with L1 as with L2."


def main():
    args = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    (X, y), (counts, liked) = load("covtype", args.data), load("imdb", args.data)
    rows = [
        [
            "covtype, a third",
            *cross_validation(standardised(X)[::3].copy(), y[::3], "newton-cholesky"),
        ],
        ["imdb, half", *cross_validation(tfidf(counts[::2]), liked[::2], "newton-cg")],
    ]
    header = [
        "data",
        "slbfgs",
        "peak memory, of X",
        "scikit-learn's solver",
        "its time",
        "speed-up",
        "with `n_jobs=2` where that is faster",
    ]
    show("workflows", f"{markdown(header, rows)}\n\n{many_classes()}", args.publish)


if __name__ == "__main__":
    main()
