"""One suite of inputs, which every kind of storage must accept, refuse and fit alike."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import CLASSIFIERS, LOSSES, random_data

from slbfgs import LinearModel, minimize
from slbfgs import sklearn as estimators
from slbfgs._data import mapped as mapping

X, Y = random_data("logistic", 600, 3)
ROW = np.arange(600)


def lazy_array(values, rows):
    return da.from_array(np.asanyarray(values), chunks=(rows, *np.shape(values)[1:]), asarray=False)


def lazy_frame(values, parts):
    table = pd.DataFrame(values) if np.ndim(values) == 2 else pd.Series(values)
    return dd.from_pandas(table, npartitions=parts)


@pytest.fixture(params=["memory", "csr", "mapped", "mapped csr", "dask array", "dask frame"])
def stored(request, mapped, monkeypatch):
    """Stores X and what goes with it. Dask cuts those otherwise than X, unless they are no
    arrays.
    """
    monkeypatch.setattr(mapping, "BLOCK_ENTRIES", 2**9)
    kind = request.param

    def other(values):
        if kind == "dask frame" and (isinstance(values, pd.Series) or type(values) is np.ndarray):
            return lazy_frame(values, 4)
        return (
            lazy_array(values, 170)
            if kind == "dask array" and isinstance(values, np.ndarray)
            else values
        )

    def store(X, *others):
        X = scipy.sparse.csr_array(X) if "csr" in kind else X
        X = mapped(X) if "mapped" in kind else X
        X = (
            lazy_array(X, 200)
            if kind == "dask array"
            else lazy_frame(X, 3)
            if "dask" in kind
            else X
        )
        return X, *map(other, others)

    return store


def fit(problem, **options):
    result = minimize(problem, rng=0, tol=1e-13, **options)
    assert result.success
    return result


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_rows_without_weight_have_no_effect(stored, loss):
    X, y = random_data(loss, 600, 3)
    weight = 1.0 * ((ROW % 7 > 0) & (ROW >= 200))  # whole blocks have none
    kept, offset = weight > 0, X[:, : 3 if loss == "multinomial" else 1] / 4
    expected = fit(LinearModel(X[kept], y[kept], loss=loss, l2=0.01, offset=offset[kept]))
    X[~kept], offset[~kept] = 1e200, -1e300
    X, y, weight, offset = stored(
        X, np.where(kept, y, -7 if loss in CLASSIFIERS else -1e200), weight, offset
    )
    problem = LinearModel(X, y, loss=loss, l2=0.01, sample_weight=weight, offset=offset)
    assert problem.n_samples == 600
    assert_allclose(fit(problem).x, expected.x, atol=1e-6)


LEVELS = ["low", "unused", "middle", "high"]
ORDERED = {
    "pandas": lambda text: pd.Series(pd.Categorical(text, LEVELS, ordered=True)),
    "categorical": lambda text: pd.Categorical(text, LEVELS, ordered=True),
    "polars": lambda text: pl.Series(text, dtype=pl.Enum(LEVELS)),
    "arrow": lambda text: pa.array(pd.Categorical(text, LEVELS, ordered=True)),
}


@pytest.mark.parametrize("kind", ORDERED)
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_ordered_labels_keep_their_order(stored, kind, loss):
    X, y = random_data(loss, 600, 3)
    text = np.array(["low", "middle", "high"] if loss == "multinomial" else ["low", "high"])
    problem = LinearModel(*stored(X, ORDERED[kind](text[y.astype(int)])), loss=loss, l2=0.01)
    expected = fit(LinearModel(X, y, loss=loss, l2=0.01)).x
    for same in (problem, pickle.loads(pickle.dumps(problem))):
        assert_allclose(fit(same).x, expected, atol=1e-6)


def spoilt(values, value):
    return np.where((ROW == 407).reshape(-1, *[1] * (values.ndim - 1)), value, values)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((spoilt(X, np.nan), Y, None), "NaN"),
        ((spoilt(X, np.inf), Y, 1.0 * (ROW != 407)), "infinity"),
        ((X, spoilt(Y, np.nan), None), "NaN"),
        ((X, np.ma.masked_array(Y, ROW == 407), None), "y has a masked value"),
        ((X, np.c_[Y, 1 - Y], None), r"y (must have one value a row|should be a 1d array)"),
        ((X, Y[1:], None), "599"),
        ((X, 0 * Y, None), "only one class"),
        ((X, Y, spoilt(Y, -1)), "sample_weight must not be negative"),
        ((X, Y, 0 * Y), "sample_weight.* (zero|positive)"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_bad_input_is_refused(stored, arguments, words):
    X, y, weight = stored(*arguments)
    with pytest.raises(ValueError, match=words):
        LinearModel(X, y, loss="logistic", sample_weight=weight)
    with pytest.raises(ValueError, match=words):
        estimators.LogisticRegression().fit(X, y, weight)


def test_predictions_refuse_nan(stored):
    model = estimators.LogisticRegression().fit(X, Y)
    with pytest.raises(ValueError, match="NaN"):
        np.asarray(model.predict(*stored(spoilt(X, np.nan))))


@pytest.mark.parametrize(
    "model",
    [
        estimators.LogisticRegression(tol=1e-13, class_weight="balanced"),
        estimators.LogisticRegressionCV(Cs=2, cv=2, scoring="neg_log_loss", tol=1e-13),
        estimators.LinearSVC(tol=1e-13),
        estimators.Ridge(tol=1e-13),
        estimators.PoissonRegressor(tol=1e-13),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize(
    ("y", "weight"), [(pd.Series(Y, dtype="Int64"), 2.0), (Y, 1.0 * (ROW % 3))]
)
def test_estimators_fit_and_score_alike(stored, model, y, weight):
    expected = model.fit(X, Y, weight).coef_, model.score(X, Y, ROW % 2)
    assert_allclose(model.fit(*stored(X, y, weight)).coef_, expected[0], atol=1e-6)
    assert model.score(*stored(X, y, ROW % 2)) == pytest.approx(expected[1], abs=1e-6)
