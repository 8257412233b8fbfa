"""Inverse factors of matrices that are singular, or nearly so."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import slbfgs
from slbfgs._support.linalg import sharp_inverse_factor


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(0, 4), st.booleans())
def test_a_sharp_factor_whitens_rows_far_beyond_the_digits_of_their_gram_matrix(
    seed, rank, copies, outlier
):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, rank))
    if outlier:
        X[0] *= 10 ** rng.uniform(5, 11)
    else:
        sizes = 10 ** rng.uniform(-11, 0, rank) ** (rng.random(rank) < 0.5)
        X = X * np.append(1, np.minimum(sizes[1:], 1)) @ np.linalg.qr(X[:rank])[0]
    X = np.column_stack([X, X[:, rng.integers(rank, size=copies)], np.zeros(200)])
    X *= 2.0 ** rng.integers(-20, 20, X.shape[1])
    factor = sharp_inverse_factor(X.T @ X, lambda v: X @ v @ X)
    assert_array_equal(factor, np.tril(factor))
    whitened = np.linalg.svd(X @ factor.T, compute_uv=False)
    assert_allclose(whitened, np.arange(X.shape[1]) < rank, atol=0.05)


@pytest.mark.parametrize("apart", [0, 1e-5, 1e-8, 1e-10])
def test_least_squares_tells_a_near_copy_from_whole_categories(apart):
    rng = np.random.default_rng(0)
    levels = [np.eye(size)[rng.integers(size, size=3000)] for size in (3, 8, 20)]
    number, hidden, noise = rng.normal(size=(3, 3000))
    X, y = np.column_stack([*levels, number, number + apart * hidden]), number + hidden + noise
    basis = np.column_stack([*levels, number, hidden * (apart > 0)])
    least = np.mean((y - basis @ np.linalg.lstsq(basis, y, rcond=None)[0]) ** 2) / 2
    result = slbfgs.minimize(slbfgs.LinearModel(X, y), tol=1e-6, rng=0)
    assert result.success and result.fun == pytest.approx(least, rel=1e-5)
