"""The inverse factor, against NumPy's inverse."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from slbfgs._kernels.lbfgs.cholesky import inverse_factor


@given(st.integers(0, 10**6), st.integers(0, 70), st.booleans(), st.sampled_from("CF"))
def test_it_inverts_the_block_that_is_free_and_curved(seed, size, constrained, order):
    rng = np.random.default_rng(seed)
    curved, units = rng.random(size) < 0.9, 10 ** rng.uniform(-8, 8, size)
    X = rng.normal(size=(3 * size + 5, size)) * curved
    free = rng.random(size) < 0.7 if constrained else None
    used = curved if free is None else curved & free
    expected = np.zeros((size, size))
    expected[np.ix_(used, used)] = np.linalg.inv(X[:, used].T @ X[:, used])
    hessian = np.array(X.T @ X * units * units[:, None], order=order)
    hessian.flags.writeable = False
    factor, shifted, _ = inverse_factor(hessian, free)
    assert_array_equal(factor, np.tril(factor))
    assert_array_equal(factor.any(axis=0), used)
    assert_allclose(factor.T @ factor * units * units[:, None], expected, atol=1e-10)
    assert shifted < 1e-8


@pytest.mark.parametrize("copies", [1, 2, 5])
def test_it_counts_the_flat_directions(copies):
    X = np.random.default_rng(0).normal(size=(50, 6))
    X = np.column_stack([X, X[:, :copies]])
    assert inverse_factor(X.T @ X)[1] == pytest.approx(copies, rel=0.01)


def test_the_shift_grows_until_the_matrix_is_definite():
    indefinite = np.array([[1.0, 3.0], [3.0, 1.0]])
    factor, _, shift = inverse_factor(indefinite)
    assert_allclose(factor.T @ factor, np.linalg.inv(indefinite + 100 * np.eye(2)))
    assert shift == pytest.approx(100)
    factor, shifted, _ = inverse_factor(np.array([[4.0, 0, 1e20], [0, 0, 0], [1e20, 0, 16.0]]))
    assert_array_equal(factor, np.diag([0.5, 0, 0.25]))
    assert shifted == np.inf
