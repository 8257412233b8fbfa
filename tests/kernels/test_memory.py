"""The two-loop recursion, and the initial matrices under it."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import bfgs_matrix

from slbfgs._interface.preconditioner import DenseHessian
from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._kernels.lbfgs.memory import Memory
from slbfgs._kernels.lbfgs.operators import BlockOperator
from slbfgs._kernels.objectives.completion import inverse_factors
from slbfgs._problems.linear.diagonal import CentredDiagonal

ONE_THREAD = SimpleNamespace(n_threads=1)


def definite(rng, size, low=0.5, high=4.0):
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return (basis * rng.uniform(low, high, size)) @ basis.T


def filled(rng, size, capacity, count):
    memory, pairs = Memory(size, capacity), []
    for _ in range(count):
        s = rng.normal(size=size)
        pairs.append((s, definite(rng, size) @ s))
        assert memory.push(*pairs[-1])
    return memory, pairs[-capacity:]


def matrix_of(operator, size):
    return np.array([operator(column) for column in np.eye(size)])


@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 6), st.integers(0, 14))
def test_two_loop_is_the_bfgs_matrix(seed, size, capacity, count):
    memory, pairs = filled(np.random.default_rng(seed), size, capacity, count)
    scale = pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ pairs[-1][1]) if pairs else 1
    assert_allclose(matrix_of(memory, size), bfgs_matrix(pairs, scale * np.eye(size)), atol=1e-11)


def test_two_loop_over_a_metric():
    rng = np.random.default_rng(0)
    memory, pairs = filled(rng, 7, 3, 5)
    hessian = definite(rng, 7)
    memory.set_h0(DenseHessian(hessian=hessian).inverse(None, ONE_THREAD), False)
    assert_allclose(matrix_of(memory, 7), bfgs_matrix(pairs, np.linalg.inv(hessian)), atol=1e-10)


def test_threads_share_a_long_two_loop():
    rng = np.random.default_rng(0)
    alone, shared = Memory(30_011, 4, 1), Memory(30_011, 4, 3)
    for s in rng.normal(size=(6, 30_011)):
        y = s * rng.uniform(1, 3, len(s))
        assert alone.push(s, y) and shared.push(s, y)
    assert_allclose(shared(y), s, atol=1e-10)  # the secant equation
    assert_allclose(shared(s), alone(s), atol=1e-10)


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 5))
def test_the_bounds_of_the_papers_lemmas(seed, d, M):
    low, high = 0.5, 4.0
    H = matrix_of(filled(np.random.default_rng(seed), d, M, M + 2)[0], d)
    B, eigenvalues = np.linalg.inv(H), np.linalg.eigvalsh(H)
    assert np.trace(B) <= (d + M) * high
    assert np.linalg.det(B) >= low ** (d + M) / ((d + M) * high) ** M
    assert eigenvalues[0] >= 1 / ((d + M) * high)
    assert eigenvalues[-1] <= ((d + M) * high) ** (d + M - 1) / low ** (d + M)


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_unsafe_pairs_are_refused_at_any_scale(scale):
    memory, s = Memory(2, 3), np.array([scale, 1.0])
    for y in ([-1, -1], [1, -1 + 1e-13], [0, 0], [np.nan, 1], [np.inf, 1]):
        assert not memory.push(s, y / s)
    assert memory.count == 0
    assert memory.push(s, [1, -0.99] / s)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("head", [[], [1, 2, 4]])
def test_diagonal_metric_inverts_its_model(intercept, head):
    rng = np.random.default_rng(0)
    variance, ridge, centre = rng.random((3, 6))
    block, head = definite(rng, len(head)), np.array(head, dtype=np.int64)
    model = CentredDiagonal(
        variance=variance,
        ridge=ridge,
        centre=centre,
        total=np.array([0.3]),
        intercept=intercept,
        balance=False,
        head=head,
        head_hessian=block,
        head_factor=inverse_factor(block)[0],
    )
    size = 6 + intercept
    hessian = np.diag(np.r_[variance + ridge, 0][:size])
    hessian[np.ix_(head, head)] = block
    hessian += 0.3 * np.outer(*[np.r_[centre, 1][:size]] * 2)
    assert_allclose(
        matrix_of(model.inverse(None, ONE_THREAD), size) @ hessian, np.eye(size), atol=1e-9
    )
    step = rng.normal(size=size)
    assert_allclose(model.norm(step), step @ hessian @ step)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("blocks", [1, 2, 5])
@pytest.mark.parametrize("width", [1, 7, 8, 9, 37, 411])
def test_factors_are_applied_from_their_lower_triangles(width, blocks, threads):
    rng = np.random.default_rng(0)
    factors, v = rng.normal(size=(blocks, width, width)), rng.normal(size=(blocks, width, 1))
    expected = np.tril(factors).swapaxes(1, 2) @ (np.tril(factors) @ v)
    assert_allclose(BlockOperator(factors, threads)(v.ravel()), expected.ravel(), atol=1e-10)


def test_small_blocks_are_inverted():
    rng = np.random.default_rng(0)
    blocks, ridge = np.array([definite(rng, 4) for _ in range(3)]), rng.random(3)
    packed = np.ascontiguousarray(blocks[:, *np.tril_indices(4)])
    metric = BlockOperator(inverse_factors(packed, ridge, 4, 1), 1)
    v = rng.normal(size=(3, 4, 1))
    expected = np.linalg.solve(blocks + ridge[:, None, None] * np.eye(4), v)
    assert_allclose(metric(v.ravel()), expected.ravel())
