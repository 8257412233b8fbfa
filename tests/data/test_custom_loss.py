"""A loss written in NumPy fits as the built-in one does, and its mistakes are named."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import CUSTOM, Linear, assert_solves, pointwise, random_data
from scipy.special import expit

from slbfgs import LinearModel, minimize
from slbfgs.losses import Custom, Huber, NegativeBinomial


def logistic(z, y):
    p = expit(z)
    return np.logaddexp(0, z) - y * z, p - y, p * (1 - p)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, "mapped"])
@pytest.mark.parametrize("options", [{}, {"method": "slbfgs"}])
def test_same_as_the_built_in(form, options, mapped):
    X, y = random_data("logistic", 20_000, 6)
    rows = {"sample_weight": 1 + np.arange(20_000) % 3, "offset": X[:, 0] ** 2 / 9}
    reference = Linear(X, y, "logistic", 1e-4, **rows)
    stored = mapped(X) if form == "mapped" else form(X)
    problem = LinearModel(stored, y, loss=Custom(logistic), l2=1e-4, **rows)
    result = assert_solves(reference, problem=problem, **options)
    v = np.arange(7.0)
    assert_allclose(problem.hessp(result.x, v), reference.hessp(result.x, v), rtol=1e-10)


def test_l1_published_steps_and_pickles():
    X, y = random_data("squared")
    assert_solves(Linear(X, y, CUSTOM, l1=0.05))
    reference = Linear(X, y, CUSTOM, 0.1)
    assert_solves(reference, method="svrg", step_size=0.2, batch_size=10)
    assert_solves(reference, problem=pickle.loads(pickle.dumps(reference.problem())))


def test_values_may_be_negative():
    X, y = random_data("poisson")
    loss = Custom(lambda z, y: (np.exp(z) - y * z - 5, np.exp(z) - y, np.exp(z)))
    fits = [minimize(LinearModel(X, y, loss=each), tol=1e-14) for each in (loss, "poisson")]
    assert fits[0].success and fits[0].fun < 0 and fits[0].gap_bound is None
    assert_allclose(fits[0].x, fits[1].x, atol=1e-6)


def test_targets_far_from_zero():
    X, y = random_data("squared")
    loss = Custom(lambda z, y: ((z - y) ** 2 / 2, z - y, 1))
    result = minimize(LinearModel(X, y + 1e7, loss=loss))
    assert result.success and result.fun == pytest.approx(Linear(X, y).optimum(), rel=1e-7)


@pytest.mark.parametrize("loss", ["squared", "poisson", "gamma", Huber(0.21), NegativeBinomial(2)])
def test_right_derivatives_pass(loss):
    y = np.geomspace(1e-3, 1e9, 300)
    problem = LinearModel(np.ones((300, 1)), y, loss=Custom(lambda z, y: pointwise(loss, z, y)))
    assert problem.value([1, 0]) == pytest.approx(pointwise(loss, np.ones(300), y)[0].mean())


@pytest.mark.parametrize(
    ("fn", "words"),
    [
        (lambda z, y: ((z - y) ** 2, z - y, 1), "slope is not the derivative of its value"),
        (lambda z, y: ((z - y) ** 2 / 2, y - z, -1), "slope is not"),
        (
            lambda z, y: (*logistic(z, y)[:2], expit(z)),
            "curvature is not the derivative of its slope",
        ),
        (lambda z, y: ((z - y) ** 2 / 2, z - 1, 1), r"slope is not.* y = 0 it is"),
        (lambda z, y: ((z - y) ** 2 / 2, z - y), "must return three arrays"),
        (lambda z, y: (np.mean((z - y) ** 2) / 2, z - y, 1), "value must have one entry a row"),
        (3, "fn must be callable"),
    ],
)
def test_mistakes(fn, words):
    with pytest.raises((ValueError, TypeError), match=words):
        LinearModel(*random_data("logistic"), loss=Custom(fn))


def test_it_may_change_its_arguments_or_raise():
    armed = []

    def careless(z, y):
        if armed:
            raise KeyError("mine")
        z -= y
        y[:] = 0
        return z * z / 2, z, 1

    X, y = random_data("squared")
    problem = LinearModel(X, y, loss=Custom(careless))
    assert_solves(Linear(X, y), problem=problem)
    armed.append(True)
    with pytest.raises(KeyError, match="mine"):
        minimize(problem)
