"""Columns of several types, turned into rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from slbfgs._data import in_memory_dataset
from slbfgs._data.matrix import as_matrix
from slbfgs._kernels.rows.layout import fill_rows
from slbfgs.sklearn import LogisticRegressionCV, Ridge

TYPES = [np.float64, np.float32, np.float16, ">f8", np.int64, np.int32, np.uint64, np.uint8, bool]


def table(seed, shape, dtype):
    return (np.random.default_rng(seed).integers(0, 500, shape) / 4).astype(dtype)


@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 9), st.sampled_from(TYPES))
def test_an_array_in_fortran_order(seed, n_rows, width, dtype):
    X = table(seed, (width, n_rows), dtype).T
    X.flags.writeable = False
    found = as_matrix(X)
    assert_array_equal(found, X)
    assert found.flags.c_contiguous and found.dtype == as_matrix(X.copy("C")).dtype


@given(st.integers(0, 10**6), st.integers(1, 40), st.lists(st.sampled_from(TYPES), min_size=1))
def test_a_frame_of_mixed_types(seed, n_rows, dtypes):
    columns = [table(seed + j, 2 * n_rows, dtype)[::2] for j, dtype in enumerate(dtypes)]
    found = as_matrix(pd.DataFrame(dict(enumerate(columns)), copy=False))
    assert_array_equal(found, np.column_stack(columns))
    assert found.flags.c_contiguous


def test_an_estimator_fits_a_frame_of_mixed_types_as_it_does_their_values():
    frame = pd.DataFrame({f"x{j}": table(j, 50, TYPES[j]) for j in (0, 1, 4, 5)})
    frame, y = frame.assign(flag=frame.x0 > 60), table(9, 50, float)
    found, expected = Ridge().fit(frame, y), Ridge().fit(frame.to_numpy(float).copy("C"), y)
    assert_array_equal(found.coef_, expected.coef_)
    assert list(found.feature_names_in_) == list(frame.columns)
    with pytest.raises(ValueError, match="NaN"):
        Ridge().fit(frame.assign(x0=np.nan), y)


@pytest.mark.parametrize("shapes", [[(2, 5)], [(2, 5), (2, 5)], [(2, 5), (1, 4)]])
def test_columns_must_fill_the_table(shapes):
    with pytest.raises(ValueError, match=r"shape \(5, 3\)"):
        fill_rows([np.zeros(shape) for shape in shapes], np.empty((5, 3)))


@pytest.mark.parametrize("form", [np.asfortranarray, scipy.sparse.csc_matrix])
def test_folds_share_one_converted_matrix(form, monkeypatch):
    made = []
    monkeypatch.setattr(
        in_memory_dataset, "as_matrix", lambda X: made.append(as_matrix(X)) or made[-1]
    )
    X = table(0, (90, 4), np.int64)
    LogisticRegressionCV(Cs=2, cv=3).fit(form(X), X[:, 0] > 60)
    values = [each if isinstance(each, np.ndarray) else each.data for each in made]
    assert len(values) == 4 and all(np.shares_memory(each, values[0]) for each in values)
