"""Paths of 100 L1 penalties, without an intercept, until the worst true relative gap is 1e-6.

Each peer gets its loosest tolerance that reaches that, and the layout of X that it likes best.
adelie is tried on one thread and on two.
"""

import math
import statistics
import warnings
from functools import partial

import adelie
import celer
import glum
import numpy as np
import scipy.sparse
import skglm
from cases import Problem, standardised, tfidf
from common import load_results, markdown, parser, save_results, show
from datasets import load
from race import forked
from sklearn.linear_model import lasso_path
from sklearn.preprocessing import OneHotEncoder

import slbfgs

GAP, COUNT, MANY, CLOSE = 1e-6, 100, 100_000, 3


def tall(folder):
    """54,000 x 300: the central pixels of an image, against one label."""
    X, y = load("fashion", folder)
    return standardised(X[:54_000, 242:542]), 1.0 * (y[:54_000] == 6), 1e-3


def wide(folder):
    """784 x 8,000: one image, as a sum of others."""
    X = load("fashion", folder)[0]
    return np.ascontiguousarray(standardised(X[:8000].T)), X[9000], 1e-3


def text(folder):
    """16,667 x 58,980: tf-idf."""
    X, y = load("imdb", folder)
    return tfidf(X[::3]), y[::3], 1e-2


def pixels(folder):
    """6,000 x 500: scattered pixels, some of them rare."""
    X, y = load("fashion", folder)
    columns = np.sort(np.random.default_rng(0).permutation(784)[:500])
    return np.ascontiguousarray(standardised(X[:6000, columns])), 1.0 * (y[:6000] == 6), 1e-2


def ids(folder):
    """One-hot students and lecturers of 7,343 ratings."""
    students, lecturers, ratings = (part[::10] for part in load("insteval", folder))
    return OneHotEncoder().fit_transform(np.c_[students, lecturers]), 1.0 * ratings, 1e-2


LARGE, SMALLER = (tall, wide, text), (pixels, ids)


def our_path(p, penalties, tol):
    problem = slbfgs.LinearModel(p.X, p.y, loss=p.loss, fit_intercept=False)
    return [fit.x for fit in slbfgs.path(problem, l1=penalties, tol=tol, n_threads=2, rng=0)]


def by_adelie(p, penalties, tol, threads):
    glm = adelie.glm.gaussian(p.y) if p.loss == "squared" else adelie.glm.binomial(p.y)
    options = {"lmda_path": penalties, "tol": tol, "early_exit": False, "progress_bar": False}
    options["n_threads"] = threads
    if p.loss == "squared" and p.n_rows > p.X.shape[1] and not p.sparse:
        gram = adelie.matrix.dense(np.asfortranarray(p.X.T @ p.X / p.n_rows), method="cov")
        return adelie.gaussian_cov(gram, p.X.T @ p.y / p.n_rows, **options).betas.toarray()
    X = (adelie.matrix.sparse if p.sparse else adelie.matrix.dense)(p.X, n_threads=threads)
    return adelie.grpnet(X, glm, intercept=False, irls_tol=100 * tol, **options).betas.toarray()


def by_celer(p, penalties, tol):
    if p.loss == "squared":
        return celer.celer_path(p.X, p.y, "lasso", alphas=penalties, tol=tol, prune=True)[1].T
    alphas = penalties * p.n_rows
    return celer.celer_path(p.X, 2 * p.y - 1, "logreg", alphas=alphas, tol=tol, prune=True)[1].T


def by_skglm(p, penalties, tol):
    model = skglm.Lasso if p.loss == "squared" else skglm.SparseLogisticRegression
    model = model(fit_intercept=False, tol=tol, warm_start=True, max_iter=1000)
    return [model.set_params(alpha=l1).fit(p.X, p.y).coef_.copy() for l1 in penalties]


def by_glum(p, penalties, tol):
    family = "normal" if p.loss == "squared" else "binomial"
    options = {"alpha": list(penalties), "alpha_search": True, "gradient_tol": tol}
    model = glum.GeneralizedLinearRegressor(
        family=family, l1_ratio=1, fit_intercept=False, **options
    )
    return model.fit(p.X, p.y).coef_path_


def by_scikit_learn(p, penalties, tol):
    return lasso_path(p.X, p.y, alphas=penalties, tol=tol, max_iter=MANY)[1].T


def peers_for(p):
    peers = {
        "adelie": (partial(by_adelie, threads=2), 7),
        "adelie, one thread": (partial(by_adelie, threads=1), 7),
        "scikit-learn": (by_scikit_learn, 2),
    }
    peers |= {"celer": (by_celer, 3), "skglm": (by_skglm, 3), "glum": (by_glum, 3)}
    if p.loss != "squared":
        del peers["scikit-learn"]  # it has no such path but by SAGA or cold LIBLINEAR fits
    if p.X.shape[1] > 12_000:
        del peers["glum"]  # it holds a dense Hessian
    return peers


def race(p, ratio, with_peers):
    slope = p.y if p.loss == "squared" else p.y - 0.5
    penalties = abs(p.X.T @ slope).max() / p.n_rows * np.geomspace(1, ratio, COUNT)

    def values(coefs):
        return np.array(
            [
                Problem(p.X, p.y, p.loss, 0.0, False, l1).value(coef, 0.0)
                for l1, coef in zip(penalties, coefs, strict=True)
            ]
        )

    optima = values(our_path(p, penalties, 1e-10))

    def attempt(fit, data, tol, cap):
        small = Problem(data.X[:200, :50].copy(), p.y[:200], p.loss, 0.0, False)
        if not p.sparse:
            small.X = np.asfortranarray(small.X)
        return forked(
            partial(fit, data, penalties, tol),
            partial(fit, small, penalties[:2], 0.1),
            lambda coefs: float((values(coefs) / optima - 1).max()),
            2,
            cap,
        )

    seconds, gap = min(attempt(our_path, p, GAP, 100) for _ in range(2))
    found = {"seconds": seconds, "gap": gap, "peer": "none", "peer_seconds": 10 * seconds + 2}
    by_columns = scipy.sparse.csc_matrix(p.X) if p.sparse else np.asfortranarray(p.X)
    theirs = Problem(by_columns, p.y, p.loss, 0.0, False)
    best = None
    for name, (fit, first) in peers_for(p).items() if with_peers else []:
        for digits in range(first, 16):
            seconds, gap = attempt(fit, theirs, 10.0**-digits, found["peer_seconds"])
            print(f"  {name} 1e-{digits}: {seconds:.3g} s, gap {gap:.1e}", flush=True)
            if gap <= GAP and seconds < found["peer_seconds"]:
                found |= {"peer": name, "peer_seconds": seconds}
                best = partial(attempt, fit, theirs, 10.0**-digits, 100)
            if gap <= GAP or not seconds < found["peer_seconds"]:
                break
    if best and found["peer_seconds"] < CLOSE * found["seconds"]:  # the machine's speed drifts
        turns = [(attempt(our_path, p, GAP, 100)[0], best()[0]) for _ in range(5)]
        found["seconds"], found["peer_seconds"] = map(statistics.median, zip(*turns, strict=True))
    return found


def report(results):
    rows, gains = [], []
    for name, found in results.items():
        gains.append(found["peer_seconds"] / found["seconds"])
        over = "> " * (found["peer"] == "none")
        times = f"{found['seconds']:.2f} s", f"{over}{found['peer_seconds']:.2f} s"
        rows.append([name, times[0], found["peer"], times[1], f"{over}{gains[-1]:.1f}x"])
    table = markdown(["case", "`slbfgs.path`", "fastest peer", "its time", "speed-up"], rows)
    mean = statistics.geometric_mean(gains) if all(map(math.isfinite, gains)) else math.nan
    return f"{table}\n\nGeometric mean: {mean:.1f}x."


def main():
    options = parser(__doc__)
    options.add_argument("cases", nargs="*", help="such as wide-logistic; by default all")
    options.add_argument("--alone", action="store_true", help="without the peers")
    args = options.parse_args()
    warnings.simplefilter("ignore")
    results = load_results("lasso_paths")
    for build in (*LARGE, *SMALLER):
        for loss in ("squared", "logistic"):
            name = f"{build.__name__}-{loss}"
            if args.cases and name not in args.cases:
                continue
            X, y, ratio = build(args.data)
            y = y - y.mean() if loss == "squared" else 1.0 * (y > y.mean())
            results[name] = race(Problem(X, y, loss, 0.0, False), ratio, not args.alone)
            print(name, results[name], flush=True)
            if not args.alone:
                save_results("lasso_paths", results)
    for title, builds in (("lasso paths", LARGE), ("smaller lasso paths", SMALLER)):
        kinds = [build.__name__ for build in builds]
        group = {name: found for name, found in results.items() if name.split("-")[0] in kinds}
        if group:
            show(title, report(group), args.publish)


if __name__ == "__main__":
    main()
