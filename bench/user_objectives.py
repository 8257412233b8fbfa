"""Objectives as a user would write them, in NumPy, on real data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from cases import standardised, tfidf
from datasets import load
from scipy.special import digamma, expit, gammaln, log_softmax


@dataclass
class UserObjective:
    function: Callable  # of x and rows, which may be a slice
    n_rows: int
    x0: np.ndarray
    convex: bool = True  # or near enough that every method finds the same minimum


OBJECTIVES = {}


def objective(group):
    def register(build):
        OBJECTIVES[build.__name__.replace("_", "-")] = group, build
        return build

    return register


def ridged(function, l2):
    def penalised(x, rows):
        value, gradient = function(x, rows)
        return value + l2 / 2 * x @ x, gradient + l2 * x

    return penalised


def picked(X, rows):
    """SciPy's solver asks for all rows, and must not pay for a copy of them."""
    return X if isinstance(rows, slice) else X[rows]


def with_ones(X):
    return np.column_stack([X, np.ones(len(X))])


def logistic(X, y, l2):
    signs = 2 * y - 1

    def function(x, rows):
        A, sign = picked(X, rows), signs[rows]
        margin = sign * (A @ x[:-1] + x[-1])
        slope = -sign * expit(-margin) / len(sign)
        return np.logaddexp(0, -margin).mean(), np.append(slope @ A, slope.sum())

    return UserObjective(ridged(function, l2), len(y), np.zeros(X.shape[1] + 1))


@objective("tuning")
def logistic_dense(folder):
    X, y = load("covtype", folder)
    return logistic(standardised(X)[::3].copy(), y[::3], 1e-5)


@objective("tuning")
def logistic_text(folder):
    X, y = load("wordnet", folder)
    return logistic(tfidf(X), 1.0 * ((y >= 3) & (y <= 28)), 1 / len(y))


@objective("tuning")
def logistic_ids(folder):
    X, y = load("flights_onehot", folder)
    return logistic(X[::2], 1.0 * (y[::2] > 15), 1e-5)


@objective("tuning")
def softmax(folder):
    X, y = load("fashion", folder)
    X = with_ones(X[:30_000].reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4)).reshape(-1, 196) / 255)
    truth = np.eye(10)[y[:30_000].astype(int)]

    def function(x, rows):
        A, wanted = picked(X, rows), truth[rows]
        logs = log_softmax(A @ x.reshape(-1, 10), axis=1)
        return -np.vdot(logs, wanted) / len(A), (A.T @ (np.exp(logs) - wanted)).ravel() / len(A)

    return UserObjective(ridged(function, 1e-4), len(X), np.zeros(1970))


@objective("tuning")
def negative_binomial(folder):
    """Minutes late, with the logarithm of the inverse dispersion as the last parameter."""
    X, y = load("flights_dense", folder)
    X, y = with_ones(standardised(X[::3, 1:])), np.maximum(y[::3], 0)

    def function(x, rows):
        A, count, size = picked(X, rows), y[rows], np.exp(x[-1])
        margin = A @ x[:-1]
        log_total = np.logaddexp(margin, x[-1])
        rest = np.exp(x[-1] - log_total)
        value = gammaln(size) - gammaln(count + size) + gammaln(count + 1)
        value += (count + size) * log_total - size * x[-1] - count * margin
        by_size = digamma(size) - digamma(count + size) + log_total - x[-1] - 1
        by_size = size * by_size + (count + size) * rest
        return value.mean(), np.append((size - (count + size) * rest) @ A / len(A), by_size.mean())

    return UserObjective(ridged(function, 1e-6), len(y), np.zeros(X.shape[1] + 1))


@objective("tuning")
def mean_and_scale(folder):
    """A normal delay whose mean and logarithmic spread are both linear in the columns."""
    X, y = load("flights_dense", folder)
    X, y = with_ones(standardised(X[::3, :20])), y[::3] / y.std()

    def function(x, rows):
        A = picked(X, rows)
        mean, log_scale = x.reshape(2, -1) @ A.T
        score = (y[rows] - mean) * np.exp(-log_scale)
        slopes = np.array([-score * np.exp(-log_scale), 1 - score**2])
        return 1 + np.mean(log_scale + score**2 / 2), (slopes @ A).ravel() / len(A)

    return UserObjective(function, len(y), np.zeros(42))


@objective("tuning")
def logistic_raw(folder):
    """Columns from indicators to thousands, as they come."""
    X, y = load("flights_dense", folder)
    return logistic(X[::3].copy(), 1.0 * (y[::3] > 15), 1e-5)
