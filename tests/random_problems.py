"""Seeded random problems, judged by the reference Newton solver. bench/sweep.py runs thousands."""

import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse
from reference import CLASSIFIERS, LOSSES, Linear, targets

import slbfgs


def random_problem(seed):
    """A problem and its tol."""
    rng = np.random.default_rng(seed)
    loss = LOSSES[rng.integers(len(LOSSES))]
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
    if rng.random() < 0.25 and (loss not in CLASSIFIERS or n * density > 50 * d):
        l2 = 0.0
    elif rng.random() < 0.5:
        l2 = l2 * scales**2
    form = scipy.sparse.csr_array if rng.random() < 0.5 else np.asarray
    problem = Linear(form(X), y, loss, l2, 0.0, bool(rng.random() < 0.8), weights)
    return problem, 10 ** -rng.uniform(3, 11)


def verdict(seed):
    """One of "converged", "false success", "false bound", or else the status."""
    reference, tol = random_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = slbfgs.minimize(reference.problem(), tol=tol, rng=seed)
        value = reference.value(result.x)
        # From zero it is independent; from our point it can only be stricter.
        optimum = min(reference.newton(), reference.newton(result.x, 30))
        natural = replace(reference, l2=0.0).value(np.zeros(reference.size))
    gap = value - optimum - 1e-13 * np.sqrt(abs(value) * natural) - 1e-15 * natural
    if result.gap_bound is not None and result.gap_bound < gap:
        return "false bound"
    if not result.success:
        return result.status.name.lower()
    return "converged" if gap <= 10 * tol * max(optimum, 1e-12 * natural) else "false success"
