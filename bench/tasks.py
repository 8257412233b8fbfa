"""Whole tasks against the library that people use for each: frames, errors, kinks, estimators."""

import statistics
import warnings
from functools import partial

import generated
import glum
import numpy as np
import scipy.sparse
import statsmodels.api as sm
from cases import standardised, tfidf
from common import load_results, markdown, parser, peak_bytes, save_results, show
from datasets import CATEGORIES, flights_frame, load
from race import forked
from scipy.special import expit
from sklearn import linear_model, svm
from sklearn.preprocessing import OneHotEncoder
from wide_suite import CASES

import slbfgs
from slbfgs import sklearn as estimators

CAP = 40.0  # seconds for a peer's fit
TASKS = {}


def task(build):
    TASKS[build.__name__.replace("_", "-")] = build


def seconds_of(fit, repeats=3):
    return statistics.median(forked(fit, list, lambda _: 0, 2, 60)[0] for _ in range(repeats))


def to_gap(fit, gap_of, gap, digits, cap=CAP):
    """The seconds at the loosest power of ten that reaches the gap; negative if cut off there."""
    for k in digits:
        seconds, reached = forked(partial(fit, 10.0**-k), list, gap_of, 2, cap)
        print(f"  1e-{k}: {seconds:.3g} s, gap {reached:.1e}", flush=True)
        if reached <= gap:
            return seconds
        if seconds > cap:
            break
    return -cap


def against(make, tol, peer, digits):
    """`peer` maps a tolerance to a fitted estimator."""
    problem = make()
    optimum = slbfgs.minimize(problem, tol=1e-10, rng=0).fun

    def gap_of(model):
        x = np.append(model.coef_, model.intercept_)[: problem.n_params]
        return problem.value(x) / optimum - 1

    ours = seconds_of(lambda: slbfgs.minimize(make(), tol=tol, rng=0))
    return ours, to_gap(peer, gap_of, tol, digits)


@task
def frame(folder):
    flights = flights_frame()
    numbers = ["dep_delay", "distance", "air_time", "sched_dep_time", "sched_arr_time"]
    X, y = flights[numbers + CATEGORIES], 1.0 * (flights["arr_delay"] > 15)
    options = {"loss": "logistic", "l2": 1 / len(y)}

    def one_hot():
        parts = X[numbers].to_numpy(float), OneHotEncoder().fit_transform(X[CATEGORIES])
        return scipy.sparse.hstack(parts, "csr")

    def peer(solver, tol):
        settings = {"family": "binomial", "alpha": options["l2"], "l1_ratio": 0, "max_iter": 10**5}
        return glum.GeneralizedLinearRegressor(solver=solver, gradient_tol=tol, **settings).fit(
            X, y
        )

    make = partial(slbfgs.LinearModel, X, y, **options)
    ours, theirs = against(make, 1e-8, partial(peer, "irls-ls"), range(4, 9))
    other = against(make, 1e-8, partial(peer, "lbfgs"), range(5, 9))[1]
    coded = peak_bytes(lambda: slbfgs.minimize(make()))
    written = peak_bytes(lambda: slbfgs.minimize(slbfgs.LinearModel(one_hot(), y, **options)))
    note = (
        f"The frame peaks at {coded / 1e6:.0f} MB, against {written / 1e6:.0f} MB by one-hot CSR."
    )
    best = min([time for time in (theirs, other) if time > 0], default=theirs)
    yield "logistic on the flights frame: 9 categories, 5 numbers", "glum", ours, best, note


@task
def summary(folder):
    X, y = generated.dense(1_000_000, 50, np.random.default_rng(0))
    padded = sm.add_constant(X)

    def ours(y, loss):
        problem = slbfgs.LinearModel(X, y, loss=loss)
        return slbfgs.summary(problem, slbfgs.minimize(problem, rng=0))

    labels = 1.0 * (y > 0)
    fits = {
        "GLM": lambda: sm.GLM(labels, padded, sm.families.Binomial()).fit().bse,
        "Logit": lambda: sm.Logit(labels, padded).fit(disp=0).bse,
    }
    for name, fit in fits.items():
        times = seconds_of(partial(ours, labels, "logistic")), seconds_of(fit, 1)
        yield "logistic fit and summary, generated 1,000,000 x 50", f"statsmodels {name}", *times
    times = (
        seconds_of(partial(ours, y, "squared")),
        seconds_of(lambda: sm.OLS(y, padded).fit().bse, 1),
    )
    yield "the same, least squares", "statsmodels OLS", *times


@task
def hinge(folder):
    (counts, liked), (glosses, kinds) = load("imdb", folder), load("wordnet", folder)
    X, y = load("covtype", folder)
    sets = {
        "imdb": (tfidf(counts), liked),
        "wordnet": (tfidf(glosses), 1.0 * (kinds < 10)),
        "covtype": (standardised(X), y),
    }
    for name, (X, y) in sets.items():
        make = partial(slbfgs.LinearModel, X, y, loss="hinge", l2=1 / len(y), fit_intercept=False)

        def peer(tol, X=X, y=y):
            return svm.LinearSVC(loss="hinge", tol=tol, fit_intercept=False, max_iter=10**7).fit(
                X, y
            )

        yield f"hinge to 1e-6, {name}", "LIBLINEAR", *against(make, 1e-6, peer, range(1, 7))


@task
def quantile(folder):
    X, y = (part[::6][:50_000].copy() for part in load("flights_dense", folder))
    make = partial(slbfgs.LinearModel, X, y, loss=slbfgs.losses.Quantile(0.9))
    for solver in ("highs", "highs-ipm"):
        model = linear_model.QuantileRegressor(quantile=0.9, alpha=0, solver=solver)
        times = against(make, 1e-8, lambda _, model=model: model.fit(X, y), [0])
        yield "quantile 0.9, flights, 50,000 x 48", f"scikit-learn, {solver}", *times


@task
def sparse_median(folder):
    """With l2, a median is a support vector regression whose tube has no width."""
    counts, liked = load("imdb", folder)
    X, y = tfidf(counts), liked + np.log(counts.getnnz(axis=1))
    options = {"loss": slbfgs.losses.Quantile(0.5), "l2": 1 / len(y), "fit_intercept": False}

    def peer(tol):
        return svm.LinearSVR(C=0.5, tol=tol, fit_intercept=False, max_iter=10**7).fit(X, y)

    make = partial(slbfgs.LinearModel, X, y, **options)
    yield "median with l2 to 1e-6, imdb", "LIBLINEAR", *against(make, 1e-6, peer, range(1, 7))


@task
def median_on_ids(folder):
    table = CASES["baseball-l1"].build(folder)
    make = partial(
        slbfgs.LinearModel, table.X, table.y, loss=slbfgs.losses.Quantile(0.5), l1=table.l1
    )
    model = linear_model.QuantileRegressor(alpha=table.l1, solver="highs-ipm")
    times = against(make, 1e-8, lambda _: model.fit(table.X, table.y), [0])
    yield "median with L1, baseball's ids", "scikit-learn, highs-ipm", *times


@task
def custom(folder):
    def logistic(z, y):
        p = expit(z)
        return np.maximum(z, 0) + np.log1p(np.exp(-abs(z))) - y * z, p - y, p * (1 - p)

    X, y = load("covtype", folder)

    def fit(loss):
        return slbfgs.minimize(slbfgs.LinearModel(X, y, loss=loss, l2=1 / len(y)), rng=0)

    times = (
        seconds_of(partial(fit, loss)) for loss in (slbfgs.losses.Custom(logistic), "logistic")
    )
    yield "`Custom` logistic loss, covtype", "the built-in loss", *times


@task
def regressors(folder):
    """With default settings on both sides, under which scikit-learn's fits are the rougher."""
    X, y = load("flights_dense", folder)
    pixels, kinds = load("fashion", folder)
    counts, liked = load("imdb", folder)
    sets = {
        "flights, 10,000 x 48": (standardised(X[::32][:10_000]), y[::32][:10_000]),
        "fashion, 20,000 x 784": (pixels[:20_000] / 255, kinds[:20_000]),
        "imdb, 10,000 rows": (tfidf(counts[::5]), 100 * liked[::5]),
    }
    for data, (X, y) in sets.items():
        X = X[:, np.isfinite(X).all(axis=0)].copy() if isinstance(X, np.ndarray) else X
        fits = {"Lasso": {"alpha": 0.01}}
        if isinstance(X, np.ndarray):
            fits |= {"LassoCV": {}, "ElasticNetCV": {}, "RidgeCV": {}, "Ridge": {}}
        for name, options in fits.items():
            target = np.sin(np.outer(y, np.arange(1, 21))) if name == "Ridge" else y
            sides = (getattr(module, name)(**options) for module in (estimators, linear_model))
            times = (seconds_of(partial(model.fit, X, target), 1) for model in sides)
            yield f"`{name}`{', 20 targets' * (name == 'Ridge')}; {data}", "scikit-learn", *times


def main():
    options = parser(__doc__)
    options.add_argument("tasks", nargs="*", help=f"of {', '.join(TASKS)}; by default all")
    args = options.parse_args()
    warnings.simplefilter("ignore")
    results = load_results("tasks")
    if args.publish and (missing := set(TASKS) - set(results) - set(args.tasks or TASKS)):
        options.error(
            f"--publish would drop the rows of {sorted(missing)}, which have not been run"
        )
    for name in args.tasks or TASKS:
        results[name] = []
        for row in TASKS[name](args.data):
            print(row, flush=True)
            results[name].append(row)
        save_results("tasks", results)
    rows, notes = [], []
    for what, peer, ours, theirs, *note in (row for name in TASKS for row in results.get(name, [])):
        over, theirs = "> " * (theirs < 0), abs(theirs)
        rows.append(
            [what, f"{ours:.3g} s", peer, f"{over}{theirs:.3g} s", f"{over}{theirs / ours:.1f}x"]
        )
        notes += note
    table = markdown(["task", "slbfgs", "peer", "its time", "speed-up"], rows)
    show("tasks", "\n\n".join([table, *notes]), args.publish)


if __name__ == "__main__":
    main()
