"""Any start ends where a cold one does, with all the digits that a factorisation gives."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import LOSSES, Linear, assert_solves, random_data

from slbfgs import ConvergenceWarning, LinearModel, minimize


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("size", [3, 1e3, 1e12, 1e300])
@pytest.mark.parametrize("shared", [False, True], ids=["random", "shared by the classes"])
def test_any_finite_start(either_h0, loss, size, shared):
    X, y = random_data(loss, 150, 4)
    reference, rng = Linear(1e3 * X, y, loss, 1e-6), np.random.default_rng(0)
    cold = minimize(reference.problem(), rng=0).x
    away = rng.normal(size=(5, 1 if shared else reference.outputs)) * np.ones(reference.outputs)
    result = assert_solves(reference, x0=cold + size * away.ravel(), tol=1e-12)
    assert_allclose(result.x, cold, atol=1e-3)


def test_a_start_that_cancels_along_copied_columns(either_h0):
    X, y = random_data("logistic", 300, 3)
    optimum = Linear(X, y, "logistic").optimum()
    assert_solves(Linear(X[:, [0, 0, 1, 2]], y, "logistic"), optimum, x0=[1e14, -1e14, 0, 0, 0])


def test_a_published_softmax_is_not_converged_while_its_classes_share_a_shift():
    problem = Linear(*random_data("multinomial", 300, 3), "multinomial", 1e-8).problem()
    x0 = minimize(problem, tol=1e-14).x + 30
    with pytest.warns(ConvergenceWarning):
        assert not minimize(problem, x0, method="svrg", step_size=0.1, max_passes=30).success


@pytest.mark.parametrize("noise", [1e3, 1e5, 1e7])
def test_a_polynomial_has_the_digits_of_lstsq(noise):
    """As in NIST's Wampler sets: degree five on 0 to 20, with large residuals and a known
    answer.
    """
    X = np.arange(21.0)[:, None] ** np.arange(1, 6)
    sixth_difference = [(-1) ** k * math.comb(6, k) for k in range(7)]
    y = 1 + X.sum(axis=1) + noise * np.convolve(np.arange(15) % 4 - 1.0, sixth_difference)
    peer = np.linalg.lstsq(np.c_[X, np.ones(21)], y, rcond=None)[0]
    assert abs(minimize(LinearModel(X, y)).x - 1).max() < 10 * abs(peer - 1).max()


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("n_rows", [10, 5000])
def test_of_many_optima_that_of_least_norm(intercept, n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 20)) @ rng.normal(size=(20, 30)) * np.geomspace(0.1, 10, 30)
    X[:, 3], y = 0, rng.uniform(1, 3, n_rows)
    expected = np.linalg.lstsq(
        X - intercept * X.mean(axis=0), y - intercept * y.mean(), rcond=1e-12
    )[0]
    assert_allclose(
        minimize(LinearModel(X, y, fit_intercept=intercept)).x[:30], expected, atol=1e-9
    )
    coef = minimize(LinearModel(X, y, loss="poisson", fit_intercept=intercept), rng=0).x[:30]
    rows = X - intercept * X.mean(axis=0)
    assert_allclose(np.linalg.pinv(rows, 1e-12) @ (rows @ coef), coef, atol=1e-9)
