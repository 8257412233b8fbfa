"""Every form of the same data gives the same fit; bad data gets an error that locates it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import Linear, random_data
from scipy.optimize import Bounds

from slbfgs import LinearModel, losses, minimize
from slbfgs.sklearn import LogisticRegression

X, Y = random_data("logistic", 60, 4, density=0.7)
X = np.round(4 * X)


def fit(X=X, y=Y, **options):
    return minimize(
        LinearModel(X, y, **{"loss": "logistic", "l2": 0.01} | options), rng=0, tol=1e-14
    ).x


def messy_csr(split):
    """Unsorted, with stored zeros, and perhaps with every entry stored as two."""
    columns = np.tile([3, 1, 0, 2] * (1 + split), (60, 1))
    values = np.take_along_axis(X, columns, axis=1) / (1 + split)
    return sp.csr_matrix(
        (values.ravel(), columns.ravel(), columns.shape[1] * np.arange(61)), (60, 4)
    )


FORMS = {
    "list": X.tolist,
    "int": lambda: X.astype(np.int8),
    "float16": lambda: X.astype(np.float16),
    "object": lambda: X.astype(object),
    "fortran": lambda: np.asfortranarray(X),
    "strided": lambda: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": lambda: X[::-1].copy()[::-1],
    "byte-swapped": lambda: X.astype(">f8"),
    "unaligned": lambda: np.frombuffer(b"." + X.tobytes(), offset=1).reshape(X.shape),
    "unmasked": lambda: np.ma.array(X),
    "pandas": lambda: pd.DataFrame(X),
    "nullable": lambda: pd.DataFrame(X).astype({0: "Int64", 1: "Float32", 2: "int16[pyarrow]"}),
    "polars": lambda: pl.DataFrame(X).cast({"column_0": pl.Int32}),
    "arrow": lambda: pa.table(pd.DataFrame(X).astype({0: "int8"})),
    "arrow batch": lambda: pa.table(pd.DataFrame(X)).to_batches()[0],
    "sparse columns": lambda: pd.DataFrame(X).astype(
        {0: pd.SparseDtype(float, 0), 1: "Sparse[int]"}
    ),
    "sparse around NaN": lambda: pd.DataFrame(X).astype("Sparse[float]"),
    "integer csr": lambda: sp.csr_array(X.astype(int)),
    "unsorted": lambda: messy_csr(False),
    "duplicates": lambda: messy_csr(True),
} | {
    name: lambda name=name: sp.coo_array(X).asformat(name)
    for name in ("csc", "coo", "lil", "dok", "bsr")
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_x(name):
    assert_allclose(fit(FORMS[name]()), fit(), atol=1e-7)


def test_memory_mapped(tmp_path):
    np.save(tmp_path / "X.npy", X)
    assert_array_equal(fit(np.load(tmp_path / "X.npy", mmap_mode="r")), fit())


@pytest.mark.parametrize(
    "y",
    [
        Y > 0,
        2 * Y - 1,
        (Y + 1).astype(np.uint8),
        np.where(Y, "yes", "no"),
        Y[:, None],
        Y.tolist(),
        pd.Series(np.where(Y, "yes", "no")),
        pd.Series(Y, dtype="category"),
        pd.Series(Y > 0, dtype="boolean"),
        pd.DataFrame(Y),
        pl.Series(np.where(Y, "yes", "no")),
    ],
)
def test_forms_of_y(y):
    assert_array_equal(fit(y=y), fit())


def test_the_callers_arrays_are_not_changed():
    matrix, y, weight, x0 = messy_csr(True), Y.copy(), np.arange(60.0), np.ones(5)
    arrays = matrix.data, matrix.indices, matrix.indptr, y, weight, x0
    before = [array.copy() for array in arrays]
    for options in ({}, {"method": "svrg", "step_size": 0.02, "batch_size": 5}):
        minimize(
            LinearModel(matrix, y, sample_weight=weight, offset=weight), x0, tol=1e-3, **options
        )
    for array, copy in zip(arrays, before, strict=True):
        assert_array_equal(array, copy)


def test_a_matrix_with_no_entries():
    x = fit(sp.csr_array((60, 4)))
    assert_allclose(x, [0, 0, 0, 0, np.log(Y.mean() / (1 - Y.mean()))], atol=1e-9)
    assert Linear(0 * X, Y, "logistic").value(x) < np.log(2)


def changed(array, index, value, dtype=None):
    array = array.astype(dtype or array.dtype)
    array[index] = value
    return array


def corrupt(part, index, value, form="csr"):
    matrix = sp.coo_matrix(X + 0.5).asformat(form)
    setattr(
        matrix,
        part,
        getattr(matrix, part)[:index]
        if value is None
        else changed(getattr(matrix, part), index, value),
    )
    return matrix


FRAME = pd.DataFrame(X, columns=list("abcd"))
BAD = [
    ({"X": changed(X, (7, 2), np.nan)}, "X has NaN .* at row 7, column 2"),
    ({"X": sp.kron(changed(X, (7, 2), np.nan), np.eye(1, 9, 4), "csr")}, "row 7, column 22"),
    ({"X": changed(X, (7, 2), np.nan), "sample_weight": np.arange(60) != 7}, "row 7, column 2"),
    ({"X": changed(X, (59, 3), -np.inf, "f4")}, r"X has infinity \(-inf\) at row 59, column 3"),
    ({"X": changed(X, (slice(None), 1), np.inf)}, "X has infinity .* row 0, column 1"),
    ({"X": sp.csr_array(changed(X, (7, 2), np.inf))}, "X has infinity .* row 7, column 2"),
    ({"X": changed(X, (3, 1), 1j, complex)}, "X must hold real numbers.* row 3, column 1"),
    ({"X": sp.csr_array(changed(X, (3, 1), 1j, complex))}, "real numbers.* row 3, column 1"),
    ({"X": changed(X, (3, 1), "n/a", object).tolist()}, "'n/a' .text. at row 3, column 1"),
    ({"X": changed(X, (3, 1), None, object)}, "X has a missing value at row 3, column 1"),
    ({"X": np.ma.masked_invalid(changed(X, (3, 1), np.nan))}, "masked value at row 3, column 1"),
    ({"X": FRAME.assign(c=[1.5, "n/a"] * 30)}, "column 'c' of X must hold real.* row 1"),
    ({"X": FRAME.assign(c=pd.Timestamp(0))}, "column 'c' of X must hold real numbers"),
    ({"X": FRAME.assign(c=pd.array([1, None] * 30, "Int64"))}, "row 1, column 'c'|'c'.* row 1"),
    (
        {"X": FRAME.assign(c=pd.array([True, None] * 30, "boolean"))},
        "'c' of X has a missing .* row 1",
    ),
    ({"X": pl.from_pandas(FRAME).with_columns(c=pl.Series([1, None] * 30))}, "row 1, column 'c'"),
    ({"X": pa.table({"c": [1, None] * 30})}, "row 1, column 'c'"),
    ({"X": pa.table({"c": [b"text"] * 60})}, "column 'c' of X must hold real numbers, but"),
    ({"X": FRAME.assign(c=np.nan).astype(pd.SparseDtype(float, 0))}, "row 0, column 'c'"),
    ({"X": [[1, 2], [3]]}, "X is not a rectangular array"),
    ({"X": X[:, 0]}, "X must have two dimensions"),
    ({"X": X[:0], "y": Y[:0]}, "X is empty"),
    ({"X": X[:, :0]}, "X is empty"),
    ({"X": corrupt("indices", 9, 4)}, "X.indices has column 4 in row 2"),
    ({"X": corrupt("indices", 9, -1)}, "X.indices has column -1 in row 2"),
    ({"X": corrupt("indptr", 5, 2)}, "X.indptr decreases at row 4"),
    ({"X": corrupt("indptr", 0, -4)}, "X.indptr must start at 0"),
    ({"X": corrupt("indptr", 60, 999)}, "X.indptr ends at 999"),
    ({"X": corrupt("indptr", 60, None)}, "X.indptr has 60 entries, not 61"),
    ({"X": corrupt("data", 100, None)}, "100 values"),
    ({"X": corrupt("indices", 9, 10**6, "csc")}, "X.indices has row 1000000 in column 0"),
    ({"X": corrupt("col", 9, 10**6, "coo")}, "X has column index 1000000 at entry 9"),
    ({"y": Y[1:]}, "y has 59 rows, but X has 60"),
    ({"y": X}, "y must have one value a row"),
    ({"y": None}, "y must be"),
    ({"y": changed(Y, 5, np.nan)}, "y has NaN .* at row 5"),
    ({"y": changed(Y, 5, None, object)}, "y has a missing value at row 5"),
    ({"y": ["a", "b", np.nan] * 20, "loss": "multinomial"}, "y has a missing value at row 2"),
    ({"y": changed(Y, 5, "a", object)}, "y mixes labels"),
    ({"y": np.ones(60)}, "y has only one class"),
    ({"y": np.arange(60) % 3}, "y has 3 classes"),
    ({"y": changed(Y, 5, -2), "loss": "poisson"}, "y must be non-negative .* -2.0 at row 5"),
    ({"y": changed(Y + 1, 5, 0), "loss": "gamma"}, "y must be positive .* 0.0 at row 5"),
    ({"y": 0 * Y, "loss": losses.Tweedie(1.5)}, "y has no positive value"),
    ({"y": 1e200 * Y, "loss": "squared"}, "y has values of size 1e.200"),
    ({"sample_weight": changed(Y, 5, -1)}, "sample_weight must not be negative.* -1.0 at row 5"),
    ({"sample_weight": 0 * Y}, "sample_weight must have a positive"),
    ({"sample_weight": Y}, "y has only one class, 1.0, in rows that have weight"),
    ({"sample_weight": Y[1:]}, "sample_weight has 59 rows"),
    ({"offset": changed(Y, 5, np.inf)}, "offset has infinity .* row 5"),
    ({"offset": Y, "loss": "multinomial"}, "offset must have a column for each of y"),
    ({"loss": "hing"}, "loss must be one of"),
    ({"l2": -1}, "l2 must be at least 0, not -1"),
    ({"l1": [1, 2]}, "l1 must be a number or one value for each of X's 4 columns"),
    ({"l2": [1, 1, -1, 1]}, "l2 must not be negative, but has -1.0 at feature 2"),
    ({"fit_intercept": "yes"}, "fit_intercept must be True or False"),
    ({"bounds": (0, 1)}, "bounds must be a scipy.optimize.Bounds"),
    ({"bounds": Bounds(np.zeros(5), 1)}, "bounds must be scalars or one value for each"),
    ({"bounds": Bounds([0, 2, 0, 0], 1)}, "bounds leave no value for feature 1"),
]


@pytest.mark.parametrize(("arguments", "words"), BAD, ids=[words for _, words in BAD])
def test_bad_data(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        LinearModel(**{"X": X, "y": Y, "loss": "logistic"} | arguments)


def test_bad_loss_parameters():
    with pytest.raises(ValueError, match="delta must be positive"):
        losses.Huber(0)
    with pytest.raises(ValueError, match="power must not lie between 0 and 1"):
        losses.Tweedie(0.5)


def test_sparse_columns_stay_sparse():
    assert "sparse" in repr(LinearModel(pd.get_dummies(pd.Series(X[:, 0]), sparse=True), Y))


@pytest.mark.parametrize("through_estimator", [False, True])
def test_text_labels_are_not_all_sorted(through_estimator):
    compared = []

    class Text(str):
        __hash__ = str.__hash__

        def __lt__(self, other):
            compared.append(1)
            return str(self) < str(other)

    rng = np.random.default_rng(0)
    X, chosen = rng.normal(size=(4000, 3)), rng.integers(2, size=4000)
    labels = np.array([Text("no"), Text("yes")], object)[chosen]
    if through_estimator:
        found, expected = (LogisticRegression().fit(X, y).coef_ for y in (labels, chosen))
    else:
        problems = (LinearModel(X, y, loss="logistic") for y in (labels, chosen))
        found, expected = (minimize(problem, rng=0).x for problem in problems)
    assert_array_equal(found, expected)
    assert len(compared) < (3 * len(labels) if through_estimator else 10)
