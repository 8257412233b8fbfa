"""CSR rows of awkward lengths, whose blocks the kernels pack into runs."""

import numpy as np
import pytest
import scipy.sparse
from helpers import STORAGES, stored
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import slbfgs
from slbfgs._data.matrix import as_matrix, kernel_rows
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._kernels.rows.survey import column_stats
from slbfgs._support.csr import choose_rows

WIDTH = 6000  # a full row is longer than a run usually is
LENGTHS = {
    "tiny": [0, 1, 2],
    "about a chunk": [0, 7, 8, 9, 15, 16, 17, 32, 33],
    "long": [0, 16, 150, 700],
    "a few huge": [*[3] * 150, 3000, WIDTH],
}


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-10, atol=1e-10)


def ragged(rng, lengths):
    lengths = rng.choice(lengths, rng.integers(1, 400))
    columns = np.concatenate([rng.choice(WIDTH, length, replace=False) for length in lengths])
    parts = rng.integers(-8, 9, len(columns)) / 4, columns, np.r_[0, lengths.cumsum()]
    return scipy.sparse.csr_array(parts, (len(lengths), WIDTH))


@pytest.mark.parametrize("lengths", LENGTHS)
@given(st.integers(0, 2**32), st.sampled_from(STORAGES[2:]), st.booleans())
def test_packed_rows_match_scipy(lengths, seed, storage, chosen):
    rng = np.random.default_rng(seed)
    X = ragged(rng, LENGTHS[lengths])
    matrix = as_matrix(stored(X, *storage))
    if chosen:
        kept = np.unique(rng.integers(X.shape[0], size=X.shape[0]))
        X, matrix = X[kept], choose_rows(matrix, kept)
    rows, n, squares = kernel_rows(matrix, None), X.shape[0], X.multiply(X)
    y, weight = rng.normal(size=n), rng.integers(0, 3, n) / 2
    x, metric = rng.normal(size=WIDTH), rng.random(WIDTH)
    kernel = LinearKernel(rows, "squared", 0, 1, False, y, weight, None, np.zeros(WIDTH), 2)
    per_row, norms = np.empty((3, n)), np.empty(n)

    _, sums = kernel.full_pass(x, per_row, 0, True, metric, norms)
    close(per_row[0], X @ x)
    close(sums, np.r_[weight * (X @ x - y) @ X, weight @ X, weight @ squares, weight.sum()])
    close([*norms, kernel.total_curvature], [*squares @ metric, weight.sum()])
    close(
        column_stats(rows, weight), [weight @ X, weight @ squares, abs(X).max(0).toarray().ravel()]
    )
    batch = np.r_[rng.integers(n, size=90), [np.diff(X.indptr).argmax()] * 9, n - 1]
    slopes = (weight * (X @ x - y))[batch]
    close(kernel.batch_gradient(x, len(batch), batch), slopes @ X[batch])


def test_a_packed_row_that_overflows_leaves_its_neighbours_alone():
    X = scipy.sparse.csr_array(np.diag([1.0, 1e300, 2.0, 3.0, 1e300, 4.0]))
    rows, x = kernel_rows(as_matrix(X), None), np.array([1, 1e300, 1, 1, np.nan, 1])
    kernel = LinearKernel(rows, "squared", 0, 1, False, np.zeros(6), 1.0, None, np.zeros(6), 1)
    close(kernel.all_margins(x), [1, np.inf, 2, 3, np.nan, 4])


def test_more_columns_than_a_packed_index_holds(monkeypatch):
    monkeypatch.setattr("slbfgs._data.matrix.require_memory", lambda *_: None)
    with pytest.raises(ValueError, match="X has 4,294,967,296 columns"):
        slbfgs.LinearModel(scipy.sparse.csr_array((2, 2**32)), [0, 1])
