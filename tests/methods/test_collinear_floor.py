"""What the stopping rule makes of a factor whose shift hides a few flat directions."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import Linear, assert_solves, targets

from slbfgs import LinearModel, losses, minimize
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._interface.preconditioner import DenseHessian
from slbfgs._methods.conjugate_gradients import ConjugateGradients


def most_left(known, gradient):
    h0 = known.inverse(None, SimpleNamespace(n_threads=1))
    return ConjugateGradients(None, None, gradient, h0, known.floor, known.collinearity).most_left


@given(st.integers(0, 10**6), st.floats(-19.5, -4), st.floats(-12, 0))
def test_a_gain_along_a_nearly_flat_direction_is_not_missed(seed, flatness, slope):
    rng = np.random.default_rng(seed)
    directions, units = np.linalg.qr(rng.normal(size=(8, 8)))[0], 10 ** rng.uniform(-6, 6, 8)
    curvatures = np.r_[0, 10**flatness, rng.uniform(0.1, 1, 6)]
    slopes = np.r_[0, 10**slope, rng.normal(size=6)]
    known = DenseHessian(hessian=directions * curvatures @ directions.T * units * units[:, None])
    gain = slopes[1:] @ (slopes[1:] / curvatures[1:]) / 2
    assert most_left(known, directions @ slopes * units) >= gain


@pytest.mark.parametrize("exact", [True, False])
def test_copies_of_columns_leave_the_others_judged_as_before(exact):
    rng = np.random.default_rng(0)
    X, slopes = rng.normal(size=(50, 5)), rng.normal(size=50)
    copied = np.hstack([X, X[:, :2] * 1e3])
    plain, singular = (
        most_left(DenseHessian(hessian=each.T @ each, exact=exact), each.T @ slopes)
        for each in (X, copied)
    )
    assert singular == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
def test_a_lasso_with_tied_levels_needs_no_products_to_stop(loss, monkeypatch):
    monkeypatch.setattr(InMemoryTerm, "hessp", None)
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(size)[rng.integers(size, size=2000)] for size in (2, 2, 4)])
    assert_solves(Linear(X, targets(loss, X @ rng.normal(size=8), rng), loss, l1=1e-3))


@pytest.mark.parametrize("loss", ["logistic", "poisson", losses.Huber(1.0)], ids=str)
@pytest.mark.parametrize(("rows", "apart"), [(3, 1e-4), (3, 1e-6), (20, 3e-7)])
@pytest.mark.parametrize("seed", range(3))
def test_near_copies_that_differ_in_rows_that_samples_miss(loss, rows, apart, seed):
    rng = np.random.default_rng(seed)
    X, rare = rng.normal(size=(50_000, 9)), np.arange(50_000) < rows
    y = targets(loss, X[:, 0] / 2 + 2 * rare, rng)
    y[:2] = y.min(), np.sort(y)[-500]  # so that their effect is finite
    optimum = Linear(np.column_stack([X, rare]), y, loss).optimum()
    result = minimize(
        LinearModel(np.column_stack([X, X[:, 0] + apart * rare]), y, loss=loss), rng=0
    )
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-7)
