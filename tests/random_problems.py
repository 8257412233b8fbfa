"""Seeded random problems, judged by the reference Newton solver. bench/sweep.py runs thousands."""

import tempfile
import warnings
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from unittest import mock

import dask.array
import numpy as np
import scipy.optimize
import scipy.sparse
from reference import CLASSIFIERS, CUSTOM, KINKED, LOSSES, Linear, targets

import slbfgs
from slbfgs._data import mapped
from slbfgs._problems.linear import costs, curvature, objective, row_sample, sparsity, strategy

SWEPT = [*LOSSES, *KINKED, CUSTOM]


def random_problem(seed):
    """A problem and its tol."""
    rng = np.random.default_rng(seed)
    loss = SWEPT[rng.integers(len(SWEPT))]
    n, d = int(10 ** rng.uniform(1.2, 3.9)), int(10 ** rng.uniform(0, 1.7))
    density = rng.choice([1.0, 0.3, 0.05])
    X = rng.normal(size=(n, d)) + rng.choice([0, 0.5, 5]) * rng.normal(size=(n, 1))
    X += rng.choice([0, 3, 100]) * rng.normal(size=d)
    X = np.where(rng.random(d) < 0.2, 1.0, X) * (rng.random((n, d)) < density)
    spread = X.std(axis=0) + (X.std(axis=0) == 0)
    z = (X - X.mean(axis=0)) / spread @ rng.normal(size=d) / np.sqrt(d)
    y = targets(loss, rng.choice([0.3, 1, 3]) * z, rng)
    scales = 10 ** (rng.choice([0, 2, 6]) * rng.uniform(-1, 1, d))
    X = (X * scales).astype(rng.choice(["f8", "f4"], p=[0.8, 0.2]))
    weights = [None, rng.exponential(size=n) ** 2, rng.integers(0, 4, n)][rng.integers(3)]
    if weights is not None:  # every class, and some positive target, keeps a weight
        weights[np.unique(y, return_index=True)[1][-3:]] += 1
    l2 = 10 ** rng.uniform(-8, 1)
    # Without a penalty, small classification problems are separable and have no minimum.
    if rng.random() < 0.25 and (loss not in [*CLASSIFIERS, "hinge"] or n * density > 50 * d):
        l2 = 0.0
    elif rng.random() < 0.5:
        l2 = l2 * scales**2
    form = scipy.sparse.csr_array if rng.random() < 0.5 else np.asarray
    problem = Linear(form(X), y, loss, l2, 0.0, bool(rng.random() < 0.8), weights)
    tol = 10 ** -rng.uniform(3, 11)
    many = loss == "multinomial" and rng.random() < 0.3
    return with_many_classes(problem, rng) if many else problem, tol


def with_many_classes(reference, rng):
    """Up to twelve, on few enough columns for the reference to stay quick."""
    X, classes = reference.X[:, :6], int(rng.integers(4, 13))
    l2 = np.broadcast_to(reference.l2, reference.X.shape[1])[:6]
    y = np.where(
        rng.random(len(reference.y)) < 0.5,
        rng.integers(classes, size=len(reference.y)),
        reference.y,
    )
    weights = None if reference.sample_weight is None else reference.sample_weight + 0.1
    return replace(reference, X=X, y=y, l2=l2 if l2.all() else 1e-4, sample_weight=weights)


def with_junk_rows(reference, rng):
    """Rows of weight zero, with values that nothing could be fitted to."""
    sparse, n = scipy.sparse.issparse(reference.X), len(reference.y)
    X = reference.X.toarray() if sparse else reference.X
    places = rng.integers(n + 1, size=3)
    X = np.insert(X, places, 1e30 if X.dtype == np.float32 else 1e200, axis=0)
    weight = np.ones(n) if reference.sample_weight is None else reference.sample_weight
    return {
        "X": scipy.sparse.csr_array(X) if sparse else X,
        "y": np.insert(reference.y, places, -99),
        "sample_weight": np.insert(weight, places, 0),
    }


def in_blocks(X, kind, folder):
    if kind == "dask":
        return dask.array.from_array(X, chunks=(1 + X.shape[0] // 2, -1), asarray=False, name=False)
    if scipy.sparse.issparse(X):
        X = X.copy()
        X.data = in_blocks(X.data, kind, folder)
        return X
    np.save(Path(folder) / "X.npy", X)
    return np.load(Path(folder) / "X.npy", mmap_mode="r")


def random_fit(reference, tol, seed):
    """Fits it as some user might: from any storage and start, or as the end of a path."""
    rng = np.random.default_rng([seed, 1])
    names = ("X", "y", "loss", "l2", "l1", "fit_intercept", "sample_weight", "bounds")
    arguments = {name: getattr(reference, name) for name in names}
    arguments |= with_junk_rows(reference, rng) if rng.random() < 0.2 else {}
    storage = rng.choice(["memory", "mapped", "dask"], p=[0.87, 0.1, 0.03])
    way = rng.choice(["cold", "poor start", "path", "slbfgs"], p=[0.5, 0.25, 0.1, 0.15])
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.multiple(mapped, IN_MEMORY_BYTES=0, BLOCK_ENTRIES=2**14),
        dask.config.set(scheduler="synchronous"),
    ):
        if storage != "memory" and reference.loss not in KINKED:
            arguments["X"] = in_blocks(arguments["X"], storage, folder)
        problem = slbfgs.LinearModel(**arguments)
        if way == "path":
            penalties = [np.add(reference.l2, 1e-6 * (k > 0)) * 10.0**k for k in (2, 1, 0)]
            return slbfgs.path(problem, l2=penalties, tol=tol, rng=seed)[-1]
        x0 = None
        if way == "poor start":
            x0 = rng.normal(size=problem.n_params) * 10 ** rng.uniform(-9, 9)
        method = "slbfgs" if way == "slbfgs" else "auto"
        return slbfgs.minimize(problem, x0, method=method, tol=tol, rng=seed)


def verdict(seed):
    """One of "converged", "false success", "false bound", or else the status."""
    reference, tol = random_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return judged(reference, tol, random_fit(reference, tol, seed))


def judged(reference, tol, result, optimum=np.inf):
    value = reference.value(result.x)
    # From zero it is independent; from our point it can only be stricter.
    if reference.loss in KINKED:
        optimum = min(optimum, reference.interior_point(), value)
    elif optimum == np.inf:
        optimum = min(reference.newton(), reference.newton(result.x, 30))
    natural = replace(reference, l2=0.0).value(np.zeros(reference.size))
    optimum = max(optimum, 0.0)  # no loss is negative, but the reference's rounding can be
    gap = value - optimum - 1e-13 * np.sqrt(abs(value) * natural) - 1e-15 * natural
    if result.gap_bound is not None and result.gap_bound < gap:
        return "false bound"
    if not result.success:
        return result.status.name.lower()
    least = (1e-6 if reference.loss in KINKED else 1e-12) * natural
    return "converged" if gap <= 10 * tol * max(optimum, least) else "false success"


def random_exact_fit(seed):
    """Raw units under a weak l2, where the model can fit every row, and f* is tiny."""
    rng = np.random.default_rng([seed, 4])
    loss = [*["squared_hinge"] * 4, *LOSSES][rng.integers(4 + len(LOSSES))]
    d = int(10 ** rng.uniform(1, 1.7 if loss == "multinomial" else 2.45))
    n = max(int(d * 10 ** rng.uniform(-0.8, 1 if loss in CLASSIFIERS else 0)), 8)
    X = rng.normal(size=(n, d)) + rng.choice([0, 3]) * rng.normal(size=d)
    X = (X + rng.choice([0, 2]) * rng.normal(size=(n, 1))) * (
        rng.random((n, d)) < rng.choice([0.3, 1])
    )
    z = (X - X.mean(axis=0)) @ rng.normal(size=d)
    y = targets(loss, z * (1e9 if loss in CLASSIFIERS else d**-0.5), rng)
    X *= 10 ** (rng.uniform(0, 3) + rng.choice([0, 1]) * rng.uniform(-1, 1, d))
    form = scipy.sparse.csr_array if rng.random() < 0.3 else np.asarray
    weights = rng.exponential(size=n) if rng.random() < 0.2 else None
    l2 = 10 ** rng.uniform(-4, 0) / n
    return Linear(form(X), y, loss, l2, 0.0, bool(rng.random() < 0.8), weights), 10 ** -rng.uniform(
        4, 9
    )


def least_squared_hinge(reference):
    """By Lawson and Hanson's least-distance programming, where Newton's method jams.

    The intercept gets a column so large that its penalty vanishes.
    """
    signs = np.where(reference.y > 0, 1.0, -1.0)
    A = reference.A * signs[:, None] / reference.l2**0.5
    size = np.linalg.norm(A[:, : reference.X.shape[1]], axis=1).mean()
    units = np.where(reference.ridge > 0, 1.0, 1e3 * size * reference.l2**0.5)
    rows = np.hstack([A * units, np.diag(reference.share**-0.5)]) / size
    system, aim = np.vstack([rows.T, np.ones(len(rows))]), np.eye(rows.shape[1] + 1)[-1]
    active = scipy.optimize.nnls(system, aim, maxiter=100 * len(rows))[0] > 0
    solution = np.linalg.lstsq(rows[active], np.ones(active.sum()), rcond=None)[0]
    return reference.value(solution[: reference.size] * units / size / reference.l2**0.5)


def exact_fit_verdict(seed):
    """As `verdict`. A quarter of the fits go as if they were too large to factorise."""
    reference, tol = random_exact_fit(seed)
    largest = np.random.default_rng([seed, 5]).choice([0, 3000], p=[0.25, 0.75])
    with warnings.catch_warnings(), mock.patch.object(strategy, "_LARGEST_FACTOR", largest):
        warnings.simplefilter("ignore")
        result = slbfgs.minimize(reference.problem(), tol=tol, rng=seed)
        if reference.loss == "squared_hinge":
            optimum = least_squared_hinge(reference)
        else:  # a deviance's terms are near one, and Newton's method finds their rounding
            optimum = reference.newton(result.x, 30) + 1e-14
        return judged(reference, tol, result, optimum)


def short_texts(rng, n_rows, n_words, length):
    """Counts of words, most of them rare. A tenth of the texts repeat another, but for one word."""
    words = (n_words ** rng.random((n_rows, length))).astype(int) - 1
    words[: n_rows // 10, 1:] = words[rng.integers(n_rows, size=n_rows // 10), 1:]
    rows = np.repeat(np.arange(n_rows), length)
    return scipy.sparse.csr_array((np.ones(words.size), (rows, words.ravel())), (n_rows, n_words))


def random_texts(seed):
    """Under a weak l2. Some words have units of their own, and some no penalty."""
    rng = np.random.default_rng([seed, 10])
    loss = [*["logistic", "squared_hinge"] * 3, *LOSSES][rng.integers(6 + len(LOSSES))]
    d = int(10 ** rng.uniform(1.5, 1.9 if loss == "multinomial" else 2.4))
    n = max(int(d * 10 ** rng.uniform(-0.8, 0.2)), 12)
    X = short_texts(rng, n, d, int(rng.integers(3, 30))).toarray()
    z = (X - X.mean(axis=0)) @ rng.normal(size=d)
    y = targets(loss, rng.choice([1, 5]) * z / z.std(), rng)
    X *= 10 ** (rng.choice([0, 0, 1, 4]) * rng.uniform(-1, 1, d))
    l2 = 10 ** rng.uniform(-7, -1) / n
    if loss not in CLASSIFIERS and rng.random() < 0.3:
        l2 = l2 * (np.arange(d) > 2)
    weights = rng.exponential(size=n) ** 2 if rng.random() < 0.3 else None
    reference = Linear(scipy.sparse.csr_array(X), y, loss, l2, 0.0, rng.random() < 0.8, weights)
    return reference, 10 ** -rng.uniform(3, 10)


def texts_verdict(seed):
    """As `verdict`, as if they were too large to factorise."""
    reference, tol = random_texts(seed)
    with warnings.catch_warnings(), mock.patch.object(strategy, "_LARGEST_FACTOR", 0):
        warnings.simplefilter("ignore")
        result = random_fit(reference, tol, seed)
        if not result.success and result.gap_bound is None:
            return result.status.name.lower()
        return judged(reference, tol, result, reference.newton(result.x, 40) + 1e-14)


def random_ids(seed):
    """Crossed and nested categories, with rare levels, beside numbers that some of them explain."""
    rng = np.random.default_rng([seed, 6])
    losses = [loss for loss in LOSSES + KINKED if loss != "multinomial"]
    loss, n = losses[rng.integers(len(losses))], int(10 ** rng.uniform(2, 3.3))
    parts = [rng.normal(size=(n, rng.integers(3))) + rng.choice([0, 2000])]
    for levels in rng.integers(2, 90, rng.integers(1, 4)):
        ids = (levels * rng.random(n) ** rng.choice([1, 3])).astype(int)
        parts.append(np.eye(levels)[ids] * (1 if rng.random() < 0.8 else rng.normal(size=(n, 1))))
        if rng.random() < 0.3:
            parts += [np.eye(levels // 5 + 1)[ids // 5], rng.normal(size=(levels, 1))[ids]]
    X = np.hstack(parts)
    z = (X - X.mean(axis=0)) @ rng.normal(size=X.shape[1]) / 2
    y = targets(loss, z.clip(-5, 5), rng)
    if rng.random() < 0.2:
        X[rng.integers(n), rng.integers(X.shape[1])] = 10 ** rng.uniform(2, 6)
    X *= 10 ** (rng.choice([0, 3]) * rng.uniform(-1, 1, X.shape[1]))
    weights = rng.exponential(size=n) ** 2 if rng.random() < 0.3 else None
    l2 = 10 ** rng.uniform(-5, 1) / n * (rng.random() < 0.75)
    X = scipy.sparse.csr_array(X.astype(rng.choice(["f8", "f4"], p=[0.8, 0.2])))
    reference = Linear(X, y, loss, l2, 0.0, bool(rng.random() < 0.8), weights)
    if loss not in KINKED and (draw := rng.random()) < 0.25:
        reference.bounds = scipy.optimize.Bounds(rng.choice([0, -0.3]), rng.choice([np.inf, 0.5]))
    elif loss not in KINKED and draw < 0.5:
        penalised = rng.random(X.shape[1]) < rng.choice([1, 0.5])
        l1 = 10 ** rng.uniform(-6, 0) / n * penalised
        reference = replace(reference, l1=l1, l2=l2 * (rng.random() < 0.3))
    return reference, 10 ** -rng.uniform(4, 10)


@contextmanager
def eliminating():
    """Small problems go as if a sparse factor were free."""
    free = costs.LikelyElimination(core=0, looking=0.0, factor=1e-9)
    with (
        mock.patch.multiple(strategy, EPOCH=0, LARGEST_SHARPENED=0, _wait=lambda passes: 0),
        mock.patch.object(costs.Costs, "likely_elimination", free),
        mock.patch.object(sparsity, "_SMALL_CORE", 3),
    ):
        yield


def ids_verdict(seed):
    """As `verdict`, under a sparse factor. L1 and bounds get none: half of those fits go as if they
    were too large for a dense one too."""
    reference, tol = random_ids(seed)
    smooth = reference.bounds is None and not reference.lasso.any()
    largest = mock.patch.object(strategy, "_LARGEST_FACTOR", 3000 if smooth or seed % 2 else 0)
    with warnings.catch_warnings(), eliminating(), largest:
        warnings.simplefilter("ignore")
        result = random_fit(reference, tol, seed)
        optimum = np.inf if smooth else reference.bounded_newton(result.x)
        return judged(reference, tol, result, optimum)


@contextmanager
def sampling_rows(size):
    """Small problems go as if they were too large for a factor, and their rows were alike."""
    with (
        mock.patch.object(row_sample, "suits_row_sample", lambda *_: True),
        mock.patch.object(row_sample, "row_sample_size", lambda *_: size),
        mock.patch.object(strategy, "_LARGEST_FACTOR", 0),
    ):
        yield


def samples_verdict(seed):
    """As `verdict`, for smooth problems of two kinds under a sample of from 1 to 300 rows."""
    rng, draw = np.random.default_rng([seed, 9]), (random_problem, random_ids)[seed % 2]
    reference, tol = draw(seed)
    while reference.bounds is not None or reference.lasso.any() or reference.loss in KINKED:
        reference, tol = draw(int(rng.integers(2**32)))
    if not np.all(reference.l2):
        reference = replace(reference, l2=10 ** rng.uniform(-12, -3))
    with warnings.catch_warnings(), sampling_rows(int(300 ** rng.random())):
        warnings.simplefilter("ignore")
        return judged(reference, tol, random_fit(reference, tol, seed))


@contextmanager
def under_a_barrier(after=0):
    """L1 and bounds go as if only a sparse factor were affordable, after so many passes."""
    with (
        mock.patch.object(strategy, "_affordable_after", lambda *_: np.inf),
        mock.patch.object(curvature, "barrier_after", lambda *_: after),
        mock.patch.object(curvature, "barrier_look_after", lambda *_: after),
        mock.patch.object(objective, "USUAL_PASSES", 0),
        mock.patch.object(sparsity, "_SMALL_CORE", 3),
    ):
        yield


def random_cornered_ids(seed, kinked=False):
    """Those of `random_ids`, with L1 or bounds or both. Some bounds are tight, far or equal."""
    rng = np.random.default_rng([seed, 7])
    reference, tol = random_ids(seed)
    while (reference.loss in KINKED) != kinked:
        reference, tol = random_ids(int(rng.integers(2**32)))
    (n, d), l1, bounds = reference.X.shape, 0.0, None
    if rng.random() < 0.6:
        l1 = 10 ** rng.uniform(-5, 0.5) / n * (rng.random(d) < rng.choice([1, 1, 0.5]))
    if not np.any(l1) or rng.random() < 0.3:
        size = d if rng.random() < 0.5 else None
        lower = rng.choice([0, 0, -0.3, 0.1, -1e6, -np.inf], size)
        upper = rng.choice([0.1, 0.5, 1e6, np.inf], size)
        units = np.where(lower > 0, abs(reference.A[:, :d]).max(axis=0, initial=1), 1)
        bounds = scipy.optimize.Bounds(lower / units, upper / units)
    l2 = 10 ** rng.uniform(-5, 1) / n * (rng.random() < (0.3 if np.any(l1) else 0.75))
    return replace(reference, l1=l1, l2=l2, bounds=bounds), tol


def barrier_verdict(seed):
    """As `verdict`, by the interior point method: at once, or after some other steps."""
    reference, tol = random_cornered_ids(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with under_a_barrier(after=10 * (seed % 2)):
            result = random_fit(reference, tol, seed)
        # The reference keeps to one orthant a step. A fit under a dense factor may get further.
        other = slbfgs.minimize(reference.problem(), tol=tol / 10, max_passes=200, rng=seed)
        optimum = min(reference.bounded_newton(result.x), reference.value(other.x))
        return judged(reference, tol, result, optimum)


def kinks_verdict(seed):
    """As `verdict`, for a loss with a kink on those categories, by a sparse or a dense factor."""
    reference, tol = random_cornered_ids(seed, kinked=True)
    if seed % 3 == 0:
        reference = replace(reference, l1=0.0, bounds=None)
    with warnings.catch_warnings(), eliminating() if seed % 2 else nullcontext():
        warnings.simplefilter("ignore")
        return judged(reference, tol, random_fit(reference, tol, seed))


def random_lasso(seed):
    """With whole categories, whose levels are collinear and often rare, beside a few numbers."""
    rng = np.random.default_rng([seed, 2])
    loss = LOSSES[rng.integers(len(LOSSES))]
    n = int(10 ** rng.uniform(1.7, 3.5))
    parts = [rng.normal(size=(n, rng.integers(1, 6))) + rng.normal(size=(n, 1))]
    for levels in rng.integers(2, 40, rng.integers(4)):
        parts.append(np.eye(levels)[(levels * rng.random(n) ** 3).astype(int)])
    X = np.hstack(parts)
    y = targets(loss, X @ rng.normal(size=X.shape[1]) / 2, rng)
    scales = 10 ** (rng.choice([0, 4]) * rng.uniform(-1, 1, X.shape[1]))
    form = scipy.sparse.csr_array if rng.random() < 0.7 else np.asarray
    l1 = scales * 10 ** rng.uniform(-0.5, 1.5) / n
    return Linear(form(X * scales), y, loss, 0.0, l1, bool(rng.random() < 0.8)), scales


def random_softmax_lasso(seed):
    """Often wide or with copied columns. Three in ten have entries of up to 1e8 among ones."""
    rng = np.random.default_rng([seed, 9])
    n, classes = int(10 ** rng.uniform(1.3, 2.6)), int(rng.integers(3, 7))
    d = int(10 ** rng.uniform(0.7, 1.9))
    X = rng.normal(size=(n, d)) + rng.choice([0, 1, 5]) * rng.normal(size=(n, 1))
    X = (X + rng.choice([0, 3])) * (rng.random((n, d)) < rng.choice([1, 0.3, 0.05]))
    if rng.random() < 0.3:
        X = np.c_[X, X[:, :3], np.eye(9)[rng.integers(9, size=n)]]
    z = X @ rng.normal(size=(X.shape[1], classes)) * rng.choice([0.1, 1])
    y = (z + rng.gumbel(size=z.shape) + np.arange(classes) * rng.choice([0, 1])).argmax(axis=1)
    y[:classes] = np.arange(classes)
    for _ in range(3 if rng.random() < 0.3 else 0):
        X[rng.integers(n), rng.integers(d)] = 10 ** rng.uniform(2, 8)
    scales = 10 ** (rng.choice([0, 4]) * rng.uniform(-1, 1, X.shape[1]))
    form = scipy.sparse.csr_array if rng.random() < 0.6 else np.asarray
    weights = rng.exponential(size=n) ** 2 if rng.random() < 0.3 else None
    l1, intercept = scales * 10 ** rng.uniform(-1.5, 1) / n, bool(rng.random() < 0.8)
    return Linear(form(X * scales), y, "multinomial", 0.0, l1, intercept, weights), scales


def descend_lasso(reference, start):
    """The value that SciPy reaches from here, on x = plus - minus."""

    def objective(parts):
        x = np.subtract(*np.split(parts, 2))
        value = reference.value(x) + reference.lasso @ (sum(np.split(parts, 2)) - abs(x))
        return value, np.tile(reference.lasso, 2) + np.outer([1, -1], reference.gradient(x)).ravel()

    parts, bounds = np.r_[start, -start].clip(0), scipy.optimize.Bounds(0, np.inf)
    options = {"ftol": 0, "gtol": 0, "maxiter": 300}
    return scipy.optimize.minimize(objective, parts, jac=True, bounds=bounds, options=options).fun


def lasso_verdict(seed, draw=random_lasso):
    """As `verdict`. Half of the fits go as if they were too large to factorise."""
    reference, scales = draw(seed)
    rng, problem = np.random.default_rng([seed, 3]), reference.problem()
    units, tol = reference.spread(scales, 1), 10 ** -rng.uniform(4, 10)
    largest, way = rng.choice([0, 3000]), rng.choice(["cold", "poor start", "path"])
    limits = {"_LARGEST_FACTOR": largest, "_LARGE_PASS": np.inf if seed % 2 else 0}
    with warnings.catch_warnings(), mock.patch.multiple(strategy, **limits):
        warnings.simplefilter("ignore")
        if way == "path":
            penalties = np.outer([9, 3, 1], reference.l1)
            result = slbfgs.path(problem, l1=penalties, tol=tol, rng=seed)[-1]
        else:
            x0 = rng.normal(0, 3, reference.size) / units if way == "poor start" else None
            result = slbfgs.minimize(problem, x0, tol=tol, rng=seed)
        X = reference.A[:, : len(scales)] / scales
        optimum = descend_lasso(replace(reference, X=X, l1=reference.l1 / scales), result.x * units)
    gap = reference.value(result.x) - optimum * (1 + 1e-13)
    if result.gap_bound is not None and result.gap_bound < gap:
        return "false bound"
    if not result.success:
        return result.status.name.lower()
    return "converged" if gap <= 10 * tol * optimum else "false success"
