"""What the transformers of a pipeline make of real data: many columns that have much in common."""

from dataclasses import replace

import numpy as np
from cases import CASES, Problem, case, some_rows, standardised
from datasets import load, table
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.kernel_approximation import RBFSampler
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

feature_case = case("features", cap=8.0)
weak_case = case("weak-words", cap=4.0)


def hotels():
    """The numbers, the categories, and the standardised price."""
    frame = table("modeldata", "hotel_rates").drop(columns=["rownames", "arrival_date"])
    price, numbers = frame.pop("avg_price_per_room"), frame.select_dtypes("number")
    return (
        numbers.loc[:, numbers.nunique() > 4].to_numpy(float),
        frame.select_dtypes(exclude="number").astype(str),
        standardised(price.to_numpy(float)),
    )


@feature_case
def forest_leaves(folder):
    X, y = some_rows(50_000, *load("covtype", folder))
    forest = RandomForestRegressor(
        50, max_leaf_nodes=128, max_samples=5000, max_features=3, random_state=0
    )
    leaves = forest.fit(X[:, :10], y).apply(X[:, :10])
    return Problem(OneHotEncoder().fit_transform(leaves), y, "squared_hinge", 1 / len(y))


@feature_case
def boosted_leaves(folder):
    X, _, price = hotels()
    y = 1.0 * (price > np.median(price))
    leaves = GradientBoostingRegressor(max_depth=4, random_state=0).fit(X[::4], y[::4]).apply(X)
    return Problem(OneHotEncoder().fit_transform(leaves), y, "logistic", 1 / len(y))


@feature_case
def crossed_levels(folder):
    _, levels, price = hotels()
    pairs = PolynomialFeatures(interaction_only=True, include_bias=False)
    X = pairs.fit_transform(OneHotEncoder().fit_transform(levels))
    return Problem(X[:, X.getnnz(axis=0) > 0], price, "squared", 1 / len(price))


@feature_case
def character_counts(folder):
    frame = table("dslabs", "trump_tweets").dropna(subset="text")
    counts = CountVectorizer(analyzer="char", ngram_range=(1, 3), min_df=5, dtype=float)
    y = 1.0 * frame["source"].str.contains("Android").to_numpy()
    return Problem(counts.fit_transform(frame["text"]), y, "logistic", 1 / len(y))


@feature_case
def character_counts_l1(folder):
    problem = character_counts(folder)
    return replace(problem, l2=0.0, l1=problem.l2)


@feature_case
def random_layer(folder):
    X, y = some_rows(10_000, *load("fashion", folder))
    weights = np.random.default_rng(0).normal(size=(784, 2048)) / 28 / 255
    return Problem(np.maximum((X - X.mean(axis=0)) @ weights, 0), y, "squared", 1 / len(y))


@feature_case
def fourier_lasso(folder):
    X, _, price = hotels()
    waves = RBFSampler(gamma=0.1, n_components=1000, random_state=0).fit_transform(standardised(X))
    return Problem(waves, price, "squared", 0.0, l1=3 / len(price))


@weak_case
def word_counts_weak(folder):
    frame = table("dslabs", "trump_tweets").dropna(subset="text")
    y = np.log1p(frame["retweet_count"].to_numpy(float))
    X = CountVectorizer(dtype=float).fit_transform(frame["text"])
    return Problem(X, y, "squared", 0.01 / len(y))


@weak_case
def title_letters_weak(folder):
    films = table("dslabs", "movielens").dropna(subset=["title", "year"]).drop_duplicates("movieId")
    counts = CountVectorizer(analyzer="char", ngram_range=(1, 4), min_df=2, dtype=float)
    y = 1.0 * (films["year"] > films["year"].median()).to_numpy()
    return Problem(counts.fit_transform(films["title"]), y, "logistic", 0.01 / len(y))


@weak_case
def wordnet_weak(folder):
    whole = CASES["wordnet-logistic"].build(folder)
    X, y = whole.X[::2], whole.y[::2]
    return Problem(X, y, "logistic", 1e-4 / len(y))
