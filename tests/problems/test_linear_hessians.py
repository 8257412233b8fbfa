"""Hessians in float32, or on a lasso's face."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import LOSSES, Linear, assert_solves, pointwise, random_data, targets
from scipy.optimize import Bounds

import slbfgs
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.losses import as_loss
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._interface.preconditioner import DenseHessian
from slbfgs.losses import Tweedie


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("weight", [None, np.arange(900) % 3])
def test_a_rounded_gram_matrix_is_near_the_true_one_in_any_units(dtype, weight):
    X, y = random_data("logistic", 900, 203)
    X = ((X + 50) * np.geomspace(1e-30, 1e30, 203)).astype(dtype)
    problem = slbfgs.LinearModel(X, y, loss="logistic", sample_weight=weight)
    objective = problem._open(2, Budget(900))
    at = objective.full_pass(np.zeros(204), PassRequest()).detail
    (true,), rounded = objective.term.grams(at, None, 0), objective.term.rounded_gram(at, None, 0)
    size = np.sqrt(true.diagonal())
    assert 1e-12 < abs((rounded - true) / size / size[:, None]).max() < 1e-5


@pytest.mark.parametrize("flaw", ["none", "collinear", "outlier"])
def test_least_squares_keeps_its_digits_after_a_rounded_gram_matrix(flaw, monkeypatch):
    tried, rounded = [], InMemoryTerm.rounded_gram
    monkeypatch.setattr(InMemoryTerm, "rounded_gram", lambda *a: tried.append(1) or rounded(*a))
    X, y = random_data("squared", 2000, 200)
    if flaw == "collinear":  # the direction that explains y is one that float32 cannot see
        X[:, 1] = X[:, 0] + 1e-5 * (y + X[:, 1])
    X[0, 5] *= 1e25 if flaw == "outlier" else 1
    result = slbfgs.minimize(slbfgs.LinearModel(X, y), rng=0)
    A = np.column_stack([X / np.linalg.norm(X, axis=0), np.ones(2000)])
    assert tried and result.success
    assert result.fun == pytest.approx(np.linalg.lstsq(A, y, rcond=None)[1][0] / 4000, rel=1e-8)


def test_a_lasso_keeps_a_rounded_gram_matrix_that_its_face_can_bear():
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(1500, 3))
    X = np.cos(hidden @ rng.normal(size=(3, 200)) / 2 + rng.uniform(0, 6, 200))
    reference = Linear(X, np.sin(hidden).sum(axis=1) + rng.normal(size=1500), "squared", 0.0, 0.01)
    assert np.linalg.cond(X) > 1e5
    result = slbfgs.minimize(reference.problem(), rng=0)
    assert result.success and result.work["preconditioner"] == 1
    assert result.fun == pytest.approx(reference.bounded_newton(result.x), rel=1e-8)


@pytest.mark.parametrize("distance", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("limits", [{"l1": 1e-9}, {"bounds": Bounds(-1e6, 1e6)}], ids=str)
def test_a_face_that_float32_cannot_see_gets_an_exact_gram_matrix(distance, limits):
    X, y = random_data("squared", 1500, 200)
    X[:, 1] = X[:, 0] + distance * (y + X[:, 1])
    reference = Linear(X, y, "squared", 0.0, **limits)
    result = slbfgs.minimize(reference.problem(), rng=0)
    assert result.success
    assert result.fun == pytest.approx(reference.bounded_newton(result.x), rel=1e-7)


@pytest.mark.parametrize("loss", [*LOSSES, Tweedie(1.2)], ids=str)
def test_the_curvature_changes_no_faster_than_its_loss_says(loss):
    if (rate := as_loss(loss)._curvature_rate) == np.inf:
        pytest.skip("it makes no claim")
    rng = np.random.default_rng(0)
    z, y = rng.normal(0, 4, 500), targets(loss, rng.normal(size=500), rng)
    ratio = pointwise(loss, z + 0.01, y)[2] / pointwise(loss, z, y)[2]
    assert abs(np.log(ratio)).max() <= 0.01 * rate + 1e-9


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("size", [0.1, 30.0], ids=["most curve", "few curve"])
def test_hessian_products_count_the_rows_before_the_hinge(form, size):
    X, y = random_data("squared_hinge", 700, 9, density=0.6)
    rng = np.random.default_rng(0)
    reference = Linear(form(X), y, "squared_hinge", 0.1, sample_weight=rng.random(700))
    objective = reference.problem()._open(1, Budget(700), published=True)
    x, v = rng.normal(size=(2, 10)) * size
    anchor = objective.full_pass(x, PassRequest())
    np.testing.assert_allclose(objective.hessp(anchor, v), reference.hessp(x, v), rtol=1e-10)
    assert (anchor.detail.rows.curved[0] is None) == (size < 1)


def test_a_ridge_reads_x_once_in_its_fit(monkeypatch):
    X, y = random_data("squared", 20_000, 30)
    monkeypatch.setattr(InMemoryTerm, "full_pass", None)
    result = slbfgs.minimize(slbfgs.LinearModel(X, y, l2=0.1))
    np.testing.assert_allclose(Linear(X, y, l2=0.1).gradient(result.x), 0, atol=1e-10)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_lasso_on_whole_categories_is_judged_on_its_regular_face(loss):
    rng = np.random.default_rng(0)
    # At the optimum, the median of an odd number of levels is zero.
    X = np.hstack([np.eye(size)[rng.integers(size, size=2000)] for size in (7, 9, 13)])
    reference = Linear(X, targets(loss, X @ rng.normal(size=29), rng), loss, l1=4e-3)
    result = assert_solves(reference)
    hessian = DenseHessian(hessian=reference.hessian(result.x), exact=True)
    assert not hessian.trusted and hessian.on_face(result.x != 0).trusted
    assert not hessian.on_face(np.ones(30, bool)).trusted
    factor = hessian.on_face(free := result.x != 0).inverse(free, SimpleNamespace(n_threads=1))
    expected = np.linalg.solve(hessian.hessian[np.ix_(free, free)], np.ones(free.sum()))
    assert_allclose(factor(np.ones(30))[free], expected, rtol=1e-7)
