"""Frames with categories, against pandas' own one-hot coding."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import Linear, assert_solves, targets
from scipy.special import expit, softmax

from slbfgs import LinearModel, losses, minimize
from slbfgs import sklearn as estimators
from slbfgs._data.matrix import as_matrix

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "size": pd.Categorical(rng.choice(["S", "M", "L"], 400), ["S", "M", "XL", "L"], True),
        "distance": 1e4 + rng.normal(size=400),
        "carrier": pd.array(rng.choice(["UA", "AA", None], 400), "str"),
        "late": rng.random(400) < 0.3,
    }
)
NAMES = ["size[S]", "size[M]", "size[L]", "distance"]
NAMES += ["carrier[AA]", "carrier[UA]", "carrier[<missing>]", "late"]
ONE_HOT = np.column_stack(
    [
        pd.get_dummies(FRAME["size"])[["S", "M", "L"]],
        FRAME["distance"],
        pd.get_dummies(FRAME["carrier"], dummy_na=True),
        FRAME["late"],
    ]
).astype(float)
Z = (ONE_HOT - ONE_HOT.mean(axis=0)) @ rng.normal(size=8)
KINDS = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype({"carrier": object}),
    "polars": lambda frame: pl.from_pandas(frame).cast({"size": pl.Enum(["S", "M", "XL", "L"])}),
    "arrow": lambda frame: pa.concat_tables(
        pa.Table.from_pandas(part, preserve_index=False) for part in (frame[:9], frame[9:])
    ),
}
LAZY = {"dask": lambda frame: dd.from_pandas(frame, npartitions=3)}


@pytest.mark.parametrize("kind", KINDS | LAZY)
def test_names_fit_and_pickle(kind):
    y = targets("logistic", Z, rng)
    problem = LinearModel((KINDS | LAZY)[kind](FRAME), y, loss="logistic", l2=1e-3)
    result = assert_solves(Linear(ONE_HOT, y, "logistic", 1e-3), problem=problem)
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        assert each.feature_names == NAMES
        for form in KINDS.values():
            predicted = each.predict(result.x, form(FRAME.assign(other=1).iloc[:, ::-1]))
            assert_allclose(predicted, expit(ONE_HOT @ result.x[:-1] + result.x[-1]), rtol=1e-9)


@pytest.mark.parametrize(
    "loss", ["squared", "multinomial", "poisson", losses.Quantile(0.5)], ids=str
)
@pytest.mark.parametrize("columns", [list(FRAME), ["size", "carrier"]])
@pytest.mark.parametrize("method", ["auto", "slbfgs"])
def test_every_kernel(loss, columns, method, either_h0):
    y, weight = targets(loss, Z, np.random.default_rng(1)), 1 + np.arange(400) % 3
    X = ONE_HOT[:, [name.split("[")[0] in columns for name in NAMES]]
    problem = LinearModel(FRAME[columns], y, loss=loss, l2=0.01, sample_weight=weight)
    assert_solves(Linear(X, y, loss, 0.01, sample_weight=weight), problem=problem, method=method)


def test_many_levels():
    """Beyond 16 bits, with a block for the frequent columns, and with working sets."""
    ids = np.r_[np.arange(70_000), np.arange(30_000) % 7]
    frame = pd.DataFrame({"id": pd.Categorical(ids), "t": np.sin(np.arange(len(ids)))})
    y = np.cos(ids) + frame["t"]
    for rows, penalty in ((slice(None), {"l2": 1e-5}), (slice(69_800, 70_300), {"l1": 1e-3})):
        problem = LinearModel(frame[rows], y[rows], **penalty)
        one_hot = LinearModel(problem._data.table.X.to_scipy(), y[rows], **penalty)
        result = minimize(problem, rng=0)
        assert result.success and result.fun == pytest.approx(minimize(one_hot).fun, rel=1e-7)
        codes = pd.factorize(ids[rows], sort=True)[0]
        margins = result.x[codes] + result.x[-2] * frame["t"][rows] + result.x[-1]
        assert_allclose(problem.predict(result.x, frame[rows]), margins, atol=1e-12)


def test_drop_first_and_rows_without_weight():
    weight = 1.0 * (FRAME["size"] != "S")
    problem = LinearModel(FRAME, Z, drop_first=True, sample_weight=weight)
    assert problem.feature_names == [
        "size[L]",
        "distance",
        "carrier[UA]",
        "carrier[<missing>]",
        "late",
    ]
    kept = weight > 0
    assert_allclose(problem.predict(minimize(problem).x, FRAME[kept]), Z[kept], atol=1e-6)


def test_unseen_levels_add_zero_and_warn():
    problem, x = LinearModel(FRAME, Z), np.arange(9.0)
    new = pd.DataFrame({"size": ["XL", None], "distance": 0, "carrier": "UA", "late": False})
    with pytest.warns(UserWarning, match="column 'size'.* add zero: 'XL', None"):
        assert problem.predict(x, new, offset=[0, 1]).tolist() == [13, 14]


def test_levels_are_matched_by_value():
    problem = LinearModel(pd.DataFrame({"hour": pd.Categorical([7, 3, 7])}), [1, 2, 3])
    assert problem.feature_names == ["hour[3]", "hour[7]"]
    for new in (pl.DataFrame({"hour": [7, 3]}), pd.DataFrame({"hour": [7.0, 3.0]}), [[7], [3]]):
        assert problem.predict([10, 20, 0], new).tolist() == [20, 10]


def test_predict_without_categories():
    X, x = np.arange(6.0).reshape(3, 2), np.arange(9.0) / 9
    problem = LinearModel(pd.DataFrame(X, columns=["a", "b"]), [0, 1, 2], loss="multinomial")
    expected = softmax(X @ x[:6].reshape(2, 3) + x[6:], axis=1)
    for new in (X, X.tolist(), pl.DataFrame({"b": X[:, 1], "a": X[:, 0]})):
        assert_allclose(problem.predict(x, new), expected)
    assert LinearModel(X, [1, 2, 3]).feature_names == ["x0", "x1"]
    assert_allclose(LinearModel(X, [1, 2, 3], loss="gamma").predict([0, 1, 0], X), np.exp(X[:, 1]))
    with pytest.raises(ValueError, match="X has 1 columns, but the model has 2"):
        problem.predict(x, X[:, :1])


def test_sparse_columns_stay_sparse():
    frame = FRAME.astype({"late": pd.SparseDtype(float, 0)})
    problem = LinearModel(frame, Z, l2=0.1)
    assert "sparse" in repr(problem) and problem.feature_names == NAMES
    assert_solves(Linear(ONE_HOT, Z, l2=0.1), problem=problem)


@pytest.mark.parametrize("kind", KINDS)
def test_errors_name_the_column_and_row(kind):
    holed = KINDS[kind](FRAME.assign(distance=FRAME["distance"].where(FRAME.index != 17)))
    problem = LinearModel(FRAME, Z)
    for call in (lambda: LinearModel(holed, Z), lambda: problem.predict(np.zeros(9), holed)):
        with pytest.raises(ValueError, match="missing value at row 17, column 'distance'"):
            call()
    with pytest.raises(ValueError, match="X has no column 'late'"):
        problem.predict(np.zeros(9), KINDS[kind](FRAME.drop(columns="late")))


def test_text_among_numbers_is_no_category():
    column = pd.Series(["a"] * 1500 + [2.5], dtype=object)
    with pytest.raises(TypeError, match=r"mixes text with 2.5 at row 1500, column 'c'"):
        LinearModel(pd.DataFrame({"c": column}), np.zeros(1501))


@pytest.mark.parametrize("name", estimators.__all__)
@pytest.mark.parametrize("kind", ["polars", "dask"])
def test_estimators(name, kind):
    if kind == "dask" and name not in ("LogisticRegression", "Ridge"):
        kind = "pandas"
    options = {"Cs": 2} if name == "LogisticRegressionCV" else {}
    options |= {"alphas": [0.01, 0.1]} if name in ("LassoCV", "ElasticNetCV") else {}
    options |= {"alpha": 0.01} if name in ("Lasso", "ElasticNet", "QuantileRegressor") else {}
    model, peer = (getattr(estimators, name)(tol=1e-10, **options) for _ in range(2))
    y = (
        np.where(Z + np.sin(Z * 99) > 0, "a", "b")
        if hasattr(model, "decision_function")
        else np.exp(np.sin(Z))
    )
    frame = (KINDS | LAZY)[kind](FRAME)
    model, peer = pickle.loads(pickle.dumps(model.fit(frame, y))), peer.fit(ONE_HOT, y)
    assert model.feature_names_.tolist() == NAMES and model.n_features_in_ == 4
    assert model.score(frame, y) == pytest.approx(peer.score(ONE_HOT, y), abs=1e-5)
    assert np.array_equal(np.asarray(model.predict(frame)), model.predict(FRAME.iloc[:, ::-1]))


@given(st.lists(st.sampled_from(["?", "u1", "i1", "i8", "f4", "f8", "boolean"]), min_size=1))
def test_dummies_keep_their_places_among_other_columns(kinds):
    values = np.random.default_rng(0).integers(2, size=(9, len(kinds)))
    values[:, np.isin(kinds, ["?", "boolean"], invert=True)] *= 100
    values[:, np.isin(kinds, "i1")] *= -1
    frame = pd.DataFrame(values).astype(dict(enumerate(kinds)))
    frame.columns = ["same"] * len(kinds)
    assert_array_equal(as_matrix(frame), values)
    assert_array_equal(as_matrix(frame.copy()[::2]), values[::2])
