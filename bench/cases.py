"""The problems that are raced."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from datasets import load
from scipy.special import logsumexp, xlogy
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import OneHotEncoder

import slbfgs


@dataclass
class Problem:
    X: object
    y: np.ndarray
    loss: str
    l2: float
    intercept: bool = True
    l1: float = 0.0

    @property
    def n_rows(self):
        return self.X.shape[0]

    @property
    def sparse(self):
        return scipy.sparse.issparse(self.X)

    def value(self, coef, intercept):
        """The objective in plain NumPy, so that no solver judges itself."""
        coef = np.asarray(coef, dtype=float)
        if self.loss != "multinomial":
            coef = coef.reshape(-1)
        z, y = self.X @ coef.T + np.asarray(intercept, dtype=float).reshape(-1), self.y
        if self.loss == "squared":
            losses = (z - y) ** 2 / 2
        elif self.loss == "logistic":
            losses = np.logaddexp(0, (1 - 2 * y) * z)
        elif self.loss == "squared_hinge":
            losses = np.maximum(0, 1 + (1 - 2 * y) * z) ** 2 / 2
        elif self.loss == "poisson":
            losses = np.exp(z) - y - y * z + xlogy(y, y)
        else:
            losses = logsumexp(z, axis=1) - z[np.arange(len(y)), y.astype(int)]
        return losses.mean() + self.l2 / 2 * (coef**2).sum() + self.l1 * abs(coef).sum()

    def model(self):
        return slbfgs.LinearModel(
            self.X, self.y, loss=self.loss, l2=self.l2, l1=self.l1, fit_intercept=self.intercept
        )


@dataclass
class Case:
    group: str
    build: Callable[[str | None], Problem]
    cap: float  # seconds for a peer's fit


CASES = {}
CAPS = {"varied": 5.0, "held-out": 5.0, "mid-size": 5.0, "forms": 4.0}


def case(group, cap=None):
    def register(build):
        CASES[build.__name__.replace("_", "-")] = Case(group, build, cap or CAPS.get(group, 25.0))
        return build

    return register


def tfidf(counts):
    return TfidfTransformer(sublinear_tf=True).fit_transform(counts)


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


@case("nine")
def flights_ridge(folder):
    return Problem(*load("flights_dense", folder), "squared", 1e-3)


@case("nine")
def covtype_logistic(folder):
    X, y = load("covtype", folder)
    return Problem(X, y, "logistic", 1 / len(y))


@case("nine", cap=50.0)
def covtype_svm(folder):
    X, y = load("covtype", folder)
    return Problem(standardised(X), y, "squared_hinge", 1 / len(y), intercept=False)


@case("nine")
def fashion_logistic(folder):
    X, y = load("fashion", folder)
    return Problem(X / 255, 1.0 * (y == 6), "logistic", 1 / len(y))


@case("nine")
def flights_onehot(folder):
    X, y = load("flights_onehot", folder)
    return Problem(X, 1.0 * (y > 15), "logistic", 1 / len(y))


@case("nine")
def imdb_svm(folder):
    X, y = load("imdb", folder)
    return Problem(tfidf(X), y, "squared_hinge", 1 / len(y), intercept=False)


@case("nine")
def imdb_logistic(folder):
    X, y = load("imdb", folder)
    return Problem(tfidf(X), y, "logistic", 0.1 / len(y))


@case("nine")
def imdb_counts(folder):
    X, y = load("imdb", folder)
    return Problem(X, y, "logistic", 1 / len(y))


@case("nine")
def wordnet_logistic(folder):
    X, y = load("wordnet", folder)
    return Problem(tfidf(X), 1.0 * ((y >= 3) & (y <= 28)), "logistic", 0.1 / len(y))


@case("varied")
def jester_narrow(folder):
    """1.8 million rows, five columns: will this user like this joke?"""
    users, jokes, ratings = load("jester1", folder)
    columns = [np.bincount(users)[users]]
    for ids in (users, jokes):
        mean, square = (np.bincount(ids, ratings**k) / np.bincount(ids) for k in (1, 2))
        columns += [mean[ids], np.sqrt(np.maximum(square - mean**2, 0))[ids]]
    return Problem(np.column_stack(columns), 1.0 * (ratings > 0), "logistic", 1 / len(ratings))


@case("varied")
def imdb_wide(folder):
    """2,000 rows, 58,980 columns."""
    X, y = load("imdb", folder)
    return Problem(tfidf(X)[::25], y[::25], "logistic", 0.1 / 2000)


@case("varied")
def flights_rare(folder):
    """The longest 1% of the delays, in float32."""
    X, y = load("flights_dense", folder)
    return Problem(X.astype(np.float32), 1.0 * (y > np.quantile(y, 0.99)), "logistic", 1 / len(y))


@case("varied")
def fashion_ridge(folder):
    """784 correlated columns."""
    X, y = load("fashion", folder)
    return Problem(X / 255, 1.0 * (y == 0), "squared", 1e-4)


@case("varied")
def imdb_strong(folder):
    """A strong penalty."""
    X, y = load("imdb", folder)
    return Problem(tfidf(X), y, "logistic", 1e-2)


@case("varied")
def insteval_weak(folder):
    """One-hot students and lecturers, with almost no penalty."""
    students, lecturers, ratings = load("insteval", folder)
    return Problem(
        OneHotEncoder().fit_transform(np.c_[students, lecturers]), ratings, "squared", 1e-9
    )


@case("varied")
def wordnet_wide(folder):
    """An SVM on 7,844 short rows of 33,496 columns."""
    X, y = load("wordnet", folder)
    X, y = tfidf(X)[::15], y[::15]
    return Problem(X, 1.0 * (y < 10), "squared_hinge", 1 / len(y), intercept=False)


@case("varied")
def jester_onehot(folder):
    """1.8 million rows of one-hot users and jokes."""
    users, jokes, ratings = load("jester1", folder)
    return Problem(OneHotEncoder().fit_transform(np.c_[users, jokes]), ratings, "squared", 1e-6)


@case("varied")
def imdb_presence(folder):
    """Ridge on 5,000 rows that say which of 58,980 words occur."""
    X, y = load("imdb", folder)
    return Problem((X[::10] > 0).astype(float), y[::10], "squared", 1e-2)


@case("varied")
def fashion_few(folder):
    """200 dense rows of 784 raw pixels."""
    X, y = load("fashion", folder)
    return Problem(X[:200].copy(), 1.0 * (y[:200] == 2), "logistic", 1e-2)


@case("varied")
def imdb_frequent(folder):
    """Raw counts of the 10,000 most frequent words."""
    X, y = load("imdb", folder)
    X = X[:, np.argsort(-X.getnnz(axis=0))[:10_000]].sorted_indices()
    return Problem(X, y, "logistic", 1 / len(y))


@case("varied")
def wordnet_hashed(folder):
    """23,532 short rows, their words hashed into 2^20 columns."""
    X, y = load("wordnet", folder)
    X, places = tfidf(X)[::5].tocoo(), np.random.default_rng(0).integers(2**20, size=X.shape[1])
    X = scipy.sparse.csr_matrix((X.data, (X.row, places[X.col])), shape=(X.shape[0], 2**20))
    return Problem(X, 1.0 * (y[::5] < 10), "logistic", 1e-5)


@case("held-out")
def fashion_wide(folder):
    """500 dense rows of 784 columns."""
    X, y = load("fashion", folder)
    return Problem(X[:500] / 255, 1.0 * (y[:500] == 2), "logistic", 1e-3)


@case("held-out")
def flights_weak(folder):
    """An SVM with almost no penalty, in float32."""
    X, y = load("flights_dense", folder)
    X = standardised(X[::3]).astype(np.float32)
    return Problem(X, 1.0 * (y[::3] > 0), "squared_hinge", 1e-10, intercept=False)


@case("held-out")
def wordnet_rare(folder):
    """The class that is nearest to 1% of the rows."""
    X, y = load("wordnet", folder)
    rare = np.argmin(abs(np.bincount(y.astype(int)) / len(y) - 0.01))
    return Problem(tfidf(X), 1.0 * (y == rare), "logistic", 1 / len(y))


@case("held-out")
def insteval_wide(folder):
    """A row for each of 1,128 lecturers, of the ratings by 2,972 students: is their mean high?"""
    students, lecturers, ratings = load("insteval", folder)
    X = scipy.sparse.csr_matrix((ratings - 3.0, (lecturers, students)))
    means = np.bincount(lecturers, ratings) / np.bincount(lecturers)
    return Problem(X, 1.0 * (means > np.median(means)), "logistic", 1 / len(means))


@case("held-out")
def insteval_logistic(folder):
    """One-hot students and lecturers: is the rating good?"""
    students, lecturers, ratings = load("insteval", folder)
    X = OneHotEncoder().fit_transform(np.c_[students, lecturers])
    return Problem(X, 1.0 * (ratings > 3), "logistic", 1 / len(ratings))


@case("held-out")
def fashion_strong(folder):
    """A strong penalty on 784 correlated columns, in float32."""
    X, y = load("fashion", folder)
    return Problem((X / 255).astype(np.float32), 1.0 * (y < 5), "logistic", 0.1)


def some_rows(count, *arrays):
    rows = np.sort(np.random.default_rng(0).permutation(len(arrays[-1]))[:count])
    return [array[rows] for array in arrays]


def beside_a_number(X, y):
    """A generated one, in raw units and weakly related to y."""
    number = np.round(np.random.default_rng(0).normal(50, 10, len(y)) + 3 * y / y.std())
    return scipy.sparse.hstack([number[:, None], X[:, X.getnnz(axis=0) > 0]], "csr")


@case("mid-size")
def flights_crossed(folder):
    """Six ids a row, two of them crossed with the destination: 81,000 columns."""
    X, y = load("flights_onehot", folder)
    ids = X.indices.reshape(len(y), -1)
    crossed = ids[:, [3, 6]] * X.shape[1] + ids[:, [2]]
    X = OneHotEncoder().fit_transform(np.c_[ids[:, [0, 2, 4, 6]], crossed])
    return Problem(X, 1.0 * (y > 0), "logistic", 1 / len(y))


@case("mid-size")
def flights_few_ids(folder):
    X, y = some_rows(10_000, *load("flights_onehot", folder))
    return Problem(beside_a_number(X, y), y, "squared", 1 / len(y))


@case("mid-size")
def jester_few(folder):
    """Two ids a row, and under two rows a user."""
    users, jokes, ratings = some_rows(30_000, *load("jester1", folder))
    X = beside_a_number(OneHotEncoder().fit_transform(np.c_[users, jokes]), ratings)
    return Problem(X, 1.0 * (ratings > 0), "logistic", 1 / len(ratings))


@case("mid-size")
def wordnet_third(folder):
    X, y = some_rows(40_000, *load("wordnet", folder))
    return Problem(tfidf(X), 1.0 * (y > 10), "squared_hinge", 1 / len(y), intercept=False)


@case("mid-size")
def wordnet_few_l1(folder):
    """10,000 rows of the 4,000 most frequent words."""
    X, y = some_rows(10_000, *load("wordnet", folder))
    X = X[:, np.sort(np.argsort(-X.getnnz(axis=0), kind="stable")[:4000])]
    return Problem(tfidf(X), 1.0 * (y > 10), "logistic", 0.0, False, 1 / len(y))


@case("mid-size")
def fashion_l1(folder):
    X, y = some_rows(5000, *load("fashion", folder))
    return Problem(X / 255, 1.0 * np.isin(y, [2, 4]), "logistic", 0.0, False, 1e-3)


def small(loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 20))
    y = X @ rng.normal(size=20) / 3 + rng.logistic(size=1000)
    return Problem(X, y if loss == "squared" else 1.0 * (y > 0), loss, 1e-3)


@case("small")
def small_logistic(folder):
    return small("logistic")


@case("small")
def small_ridge(folder):
    return small("squared")


@case("models", cap=40.0)
def fashion_multinomial(folder):
    X, y = load("fashion", folder)
    return Problem(X / 255, y, "multinomial", 1e-3)


@case("models")
def wordnet_multinomial(folder):
    X, y = load("wordnet", folder)
    return Problem(tfidf(X), y, "multinomial", 1 / len(y))


@case("models", cap=10.0)
def fashion_raw(folder):
    """Nearly separable, so that few rows hold the curvature."""
    X, y = load("fashion", folder)
    return Problem(X[:, 242:542].copy(), 1.0 * (y == 1), "logistic", 1 / len(y))


@case("models", cap=10.0)
def flights_classes(folder):
    """The delay in twenty equal classes, from raw columns."""
    X, y = load("flights_dense", folder)
    X, y = X[::4].copy(), y[::4]
    classes = np.digitize(y, np.quantile(y, np.arange(1, 20) / 20))
    return Problem(X, classes.astype(float), "multinomial", 1 / len(y))


@case("models")
def flights_poisson(folder):
    """Minutes late, a count, from the one-hot columns."""
    X, y = load("flights_onehot", folder)
    return Problem(X, np.maximum(y, 0), "poisson", 1e-3)


@case("models")
def imdb_l1(folder):
    X, y = load("imdb", folder)
    return Problem(tfidf(X), y, "logistic", 0.0, l1=1 / len(y))


@case("models", cap=5.0)
def imdb_presence_l1(folder):
    """Over a thousand words in use, for 5,000 rows."""
    X, y = load("imdb", folder)
    return Problem((X[::10] > 0).astype(float), y[::10], "logistic", 0.0, False, 10 / len(y))


@case("models", cap=5.0)
def insteval_lasso(folder):
    students, lecturers, ratings = load("insteval", folder)
    X, y = OneHotEncoder().fit_transform(np.c_[students, lecturers]), ratings - ratings.mean()
    return Problem(X, y, "squared", 0.0, False, abs(X.T @ y).max() / len(y) / 100)


@case("models", cap=20.0)
def wordnet_classes_l1(folder):
    """19,610 rows in 45 classes, with 3,300 of 1.5 million coefficients in use."""
    X, y = load("wordnet", folder)
    X, y = tfidf(X)[::6], np.unique(y[::6], return_inverse=True)[1]
    return Problem(X, y.astype(float), "multinomial", 0.0, l1=1 / len(y))


@case("models")
def flights_elastic(folder):
    X, y = load("flights_dense", folder)
    return Problem(standardised(X), y, "squared", 0.05, l1=0.05)
