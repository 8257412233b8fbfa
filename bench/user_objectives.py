"""Objectives as a user would write them, in NumPy, on real data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from cases import standardised, tfidf
from datasets import load
from scipy.special import digamma, expit, gammaln, log_softmax, xlogy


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


@objective("held-out")
def ordinal(folder):
    """Proportional odds for a lecture's rating, with an effect for each student and lecturer."""
    students, lecturers, ratings = load("insteval", folder)
    first, level = students.max() + 1, ratings.astype(int) - 1
    size = first + lecturers.max() + 1

    def function(x, rows):
        ids, own = (students[rows], first + lecturers[rows]), level[rows]
        gaps = np.exp(x[-3:])
        cuts = np.r_[-np.inf, x[-4] + np.r_[0, gaps.cumsum()], np.inf]
        score = x[ids[0]] + x[ids[1]]
        upper, lower = expit(cuts[own + 1] - score), expit(cuts[own] - score)
        by_upper = -upper * (1 - upper) / (upper - lower)
        by_lower = lower * (1 - lower) / (upper - lower)
        by_effect = sum(np.bincount(each, -by_upper - by_lower, size) for each in ids)
        by_cut = (np.bincount(own + 1, by_upper, 6) + np.bincount(own, by_lower, 6))[1:5]
        by_gap = by_cut[::-1].cumsum()[::-1] * np.r_[1, gaps]
        return -np.log(upper - lower).mean(), np.r_[by_effect, by_gap] / len(own)

    return UserObjective(ridged(function, 2 / len(level)), len(level), np.zeros(size + 4))


@objective("held-out")
def conditional_logit(folder):
    """Which of five flights in a row arrives latest? Twenty columns, in their raw units."""
    X, y = load("flights_dense", folder)
    sets = len(y) // 5
    X, chosen = X[: 5 * sets, np.r_[0:5, 14:29]].reshape(sets, 5, 20), y[: 5 * sets].reshape(-1, 5)
    truth = np.eye(5)[chosen.argmax(axis=1)]

    def function(x, rows):
        A, wanted = picked(X, rows).reshape(-1, 20), truth[rows]
        logs = log_softmax((A @ x).reshape(-1, 5), axis=1)
        slopes = (np.exp(logs) - wanted).ravel()
        return -np.vdot(logs, wanted) / len(wanted), slopes @ A / len(wanted)

    return UserObjective(ridged(function, 1e-5), sets, np.zeros(20))


@objective("held-out")
def factorisation_machine(folder):
    """A late arrival, from nine categories and their pairs at rank 8: 94,321 parameters."""
    X, y = load("flights_onehot", folder)
    X, signs, d = X[::3], 2.0 * (y[::3] > 15) - 1, X.shape[1]

    def function(x, rows):
        A, sign, factors = picked(X, rows), signs[rows], x[d:-1].reshape(d, 8)
        sums = A @ factors
        margin = x[-1] + A @ (x[:d] - (factors**2).sum(axis=1) / 2) + (sums**2).sum(axis=1) / 2
        slope = -sign * expit(-sign * margin) / len(sign)
        linear = slope @ A
        pairs = A.T @ (slope[:, None] * sums) - linear[:, None] * factors
        return np.logaddexp(0, -sign * margin).mean(), np.r_[linear, pairs.ravel(), slope.sum()]

    x0 = np.r_[np.zeros(d), 0.01 * np.random.default_rng(0).normal(size=8 * d), 0]
    return UserObjective(ridged(function, 2e-4), len(signs), x0, convex=False)


@objective("held-out")
def tanh_network(folder):
    """Forest cover, through one hidden layer of 16 units."""
    X, y = load("covtype", folder)
    X, signs = with_ones(standardised(X)[::6]), 2 * y[::6] - 1

    def function(x, rows):
        A, sign, outer = picked(X, rows), signs[rows], x[-17:-1]
        hidden = np.tanh(A @ x[:-17].reshape(-1, 16))
        margin = sign * (hidden @ outer + x[-1])
        slope = -sign * expit(-margin) / len(sign)
        inner = A.T @ ((1 - hidden**2) * slope[:, None]) * outer
        return np.logaddexp(0, -margin).mean(), np.r_[inner.ravel(), slope @ hidden, slope.sum()]

    x0 = 0.1 * np.random.default_rng(0).normal(size=55 * 16 + 17)
    return UserObjective(ridged(function, 1e-4), len(signs), x0, convex=False)


@objective("held-out")
def poisson_ids(folder):
    """Minutes late, from one-hot columns."""
    X, y = load("flights_onehot", folder)
    X, y = X[::2], np.maximum(y[::2], 0)

    def function(x, rows):
        A, count = picked(X, rows), y[rows]
        margin = A @ x[:-1] + x[-1]
        error = (np.exp(margin) - count) / len(count)
        return error.sum() + np.mean(xlogy(count, count) - count * margin), np.r_[
            error @ A, error.sum()
        ]

    return UserObjective(ridged(function, 1e-3), len(y), np.zeros(X.shape[1] + 1))


@objective("held-out")
def student_t(folder):
    """Robust regression of the delay, with its scale and its degrees of freedom."""
    X, y = load("flights_dense", folder)
    X, y = with_ones(standardised(X[::2])), y[::2] / 10

    def function(x, rows):
        A, freedom = picked(X, rows), np.exp(x[-1])
        score = (y[rows] - A @ x[:-2]) * np.exp(-x[-2])
        logs, weight = np.log1p(score**2 / freedom), (freedom + 1) / (freedom + score**2)
        value = gammaln(freedom / 2) - gammaln(freedom / 2 + 0.5) + x[-1] / 2 + x[-2]
        spread = np.mean(weight * score**2)
        by_freedom = freedom * (digamma(freedom / 2) - digamma(freedom / 2 + 0.5) + logs.mean())
        by_mean = -(weight * score) @ A * np.exp(-x[-2]) / len(A)
        gradient = np.r_[by_mean, 1 - spread, (by_freedom + 1 - spread) / 2]
        return value + (freedom + 1) / 2 * logs.mean(), gradient

    return UserObjective(function, len(y), np.zeros(51))
