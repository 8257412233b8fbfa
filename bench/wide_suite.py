"""Real tables, prepared by one rule. A hash of each name decides whether it may be tuned on."""

import hashlib
from dataclasses import replace

import numpy as np
import scipy.sparse
from cases import CASES, Case, Problem, case, some_rows, standardised, tfidf
from datasets import load, table
from pandas.api.types import is_numeric_dtype
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.preprocessing import OneHotEncoder

# Package, table, target, loss; then columns that give the target away, and ids written as numbers
TABLES = [
    ("AER", "CPS1988", "wage", "squared"),
    ("AER", "CPSSW8", "gender", "logistic"),
    ("AER", "DoctorVisits", "visits", "poisson"),
    ("AER", "Fertility", "morekids", "logistic"),
    ("carData", "GSSvocab", "vocab", "squared"),
    ("carData", "MplsStops", "problem", "logistic", "idNum date"),
    ("causaldata", "mortgages", "home_ownership", "logistic"),
    ("causaldata", "restaurant_inspections", "inspection_score", "squared"),
    ("COUNT", "rwm5yr", "docvis", "poisson", "id"),
    ("DAAG", "nassCDS", "dead", "logistic", "caseid injSeverity"),
    ("dslabs", "movielens", "rating", "squared", "title timestamp", "movieId userId"),
    ("Ecdat", "HI", "whi", "squared_hinge"),
    ("Ecdat", "VietNamI", "pharvis", "poisson", "", "commune"),
    ("ggplot2", "diamonds", "price", "squared"),
    ("ggplot2movies", "movies", "Drama", "logistic", "title"),
    ("ISLR", "Caravan", "Purchase", "logistic"),
    ("mlmRev", "Chem97", "score", "squared", "student", "lea school"),
    ("modeldata", "Chicago", "ridership", "squared", "date"),
    ("modeldata", "hotel_rates", "avg_price_per_room", "squared", "arrival_date"),
    ("modeldata", "lending_club", "Class", "logistic"),
    ("modeldata", "stackoverflow", "Remote", "squared_hinge"),
    ("mosaicData", "Birthdays", "births", "poisson", "date", "year month day"),
    (
        "openintro",
        "birds",
        "phase_of_flt",
        "multinomial",
        "date remarks operator opid atype species",
    ),
    ("openintro", "military", "gender", "logistic"),
    ("plyr", "baseball", "hr", "poisson", "rbi"),
    ("sampleSelection", "RandHIE", "mdvis", "poisson", "zper"),
    ("stevedata", "gss_wages", "realrinc", "squared", "", "occ10"),
    ("stevedata", "TV16", "votetrump", "logistic", "uid"),
    ("stevedata", "wvs_justifbribe", "f117", "squared"),
    ("wooldridge", "census2000", "lweekinc", "squared", "", "puma"),
    ("wooldridge", "labsup", "worked", "squared_hinge", "hours weeks labinc"),
]
# Ordered or rare classes, which are hard for a softmax. These are not part of either half.
CLASS_TABLES = [
    ("causaldata", "abortion", "year"),
    ("dplyr", "storms", "month"),
    ("ggplot2", "txhousing", "year"),
    ("medicaldata", "covid_testing", "demo_group"),
    ("modeldata", "check_times", "depends", "package"),
    ("openintro", "yrbss", "age"),
    ("sampleSelection", "nlswork", "birth_yr"),
]
# Of the further tables that were raced, peers led most on these. They too are in neither half.
SLOW_TABLES = [
    ("gt", "countrypops", "population", "squared"),
    ("modeldata", "tate_text", "id", "squared", "title"),
]
# Ids under a weak L1 penalty, which frees most of their levels. These are in neither half either.
LASSO_TABLES = [
    ("causaldata", "scorecard", "earnings_med", "squared"),
    ("mosaicData", "Birthdays", "births", "squared"),
    ("nycflights13", "weather", "temp", "squared"),
    ("openintro", "loans_full_schema", "homeownership", "logistic"),
    ("plyr", "baseball", "hr", "squared", "rbi"),
]
WIDEST_DENSE = 500


def from_table(package, name, target, loss, leave_out="", ids=""):
    """Raw units and one-hot categories, without columns that lack a fifth of their values."""
    frame = table(package, name).drop(columns=["rownames", *leave_out.split()], errors="ignore")
    frame = frame.dropna(subset=target)
    frame = frame.loc[:, frame.isna().mean() < 0.2].dropna()
    y = frame.pop(target)
    is_number = is_numeric_dtype(y) and loss != "multinomial"  # classes count from 0
    y = y.to_numpy(float) if is_number else 1.0 * y.factorize(sort=True)[0]
    numbers = [c for c in frame if is_numeric_dtype(frame[c]) and c not in ids.split()]
    parts, levels = [frame[numbers].to_numpy(float)], frame.drop(columns=numbers).astype(str)
    parts += [OneHotEncoder().fit_transform(levels)] if levels.size else []
    X = scipy.sparse.hstack([*map(scipy.sparse.csr_matrix, parts)], "csr")
    return Problem(X if X.shape[1] > WIDEST_DENSE else X.toarray(), y, loss, 1 / len(y))


def weak_lasso(*row):
    """Of a standardised target, or of whether it is above its median."""
    problem = from_table(*row)
    y = (
        problem.y / problem.y.std()
        if problem.loss == "squared"
        else 1.0 * (problem.y > np.median(problem.y))
    )
    return replace(problem, y=y, l2=0.0, l1=0.1 / len(y))


def tweets(folder):
    frame = table("dslabs", "trump_tweets").dropna(subset="text")
    X = tfidf(CountVectorizer(ngram_range=(1, 2), min_df=2).fit_transform(frame["text"]))
    return Problem(
        X, 1.0 * frame["source"].str.contains("Android").to_numpy(), "logistic", 1 / X.shape[0]
    )


def fashion_svm(folder):
    X, y = load("fashion", folder)
    return Problem(
        X[:30_000] / 255, 1.0 * (y[:30_000] == 4), "squared_hinge", 1e-3, intercept=False
    )


def fashion_centre(folder):
    X, y = load("fashion", folder)
    return Problem(X[:50_000, 242:542] / 255, y[:50_000], "squared", 1e-4)


def written_out(X):
    """By a copy, or most of its pages would be the system's one page of zeros."""
    return X.toarray().copy()


@case("forms")
def dense_dummies(folder):
    """Artists and media as dense columns, as `pandas.get_dummies` would give them."""
    problem = from_table(*SLOW_TABLES[1])
    return replace(problem, X=written_out(problem.X))


@case("forms")
def dense_dummies_l1(folder):
    problem = weak_lasso(*SLOW_TABLES[0][:3], "logistic")
    return replace(problem, X=written_out(problem.X), l1=10 * problem.l1)


@case("forms")
def pixels_as_csr(folder):
    X, y = some_rows(15_000, *load("fashion", folder))
    return Problem(scipy.sparse.csr_matrix(X / 255), y, "squared", 1 / len(y))


@case("forms", cap=10.0)
def pixel_classes_as_csr(folder):
    X, y = some_rows(10_000, *load("fashion", folder))
    return Problem(scipy.sparse.csr_matrix(X / 255), y, "multinomial", 1e-3)


@case("forms")
def pixels_few_rows(folder):
    X, y = some_rows(4000, *load("fashion", folder))
    return Problem(standardised(X[:, X.std(axis=0) > 0]), 1.0 * (y == 6), "logistic", 1 / len(y))


@case("forms")
def unique_keys(folder):
    """Each tweet's text and time is a level of its own, beside its counts in raw units."""
    problem = from_table("dslabs", "trump_tweets", "favorite_count", "squared")
    return replace(problem, y=1.0 * (problem.y > np.median(problem.y)), loss="logistic")


@case("forms")
def classes_on_ids_l1(folder):
    problem = from_table("DAAG", "nassCDS", "dvcat", "multinomial")
    return replace(problem, l2=0.0, l1=problem.l2)


BUILDERS = {row[1]: lambda folder, row=row: from_table(*row) for row in TABLES}
BUILDERS |= {"tweets": tweets, "fashion-svm": fashion_svm, "fashion-centre": fashion_centre}
for name, build in BUILDERS.items():
    half = ("tuning-half", "untuned-half")[hashlib.sha256(name.encode()).digest()[0] % 2]
    CASES[name] = Case(half, build, cap=4.0)
for row in SLOW_TABLES:
    CASES[row[1]] = Case("mid-size", lambda folder, row=row: from_table(*row), cap=4.0)
for row in LASSO_TABLES:
    CASES[f"{row[1]}-l1"] = Case("weak-lassos", lambda folder, row=row: weak_lasso(*row), cap=4.0)
for package, name, target, *rest in CLASS_TABLES:
    row = package, name, target, "multinomial", *rest
    CASES[name] = Case("classes", lambda folder, row=row: from_table(*row), cap=4.0)
