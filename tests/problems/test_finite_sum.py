import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import Linear, as_finite_sum, assert_solves, random_data
from scipy.optimize import Bounds, rosen, rosen_der

from slbfgs import ConvergenceWarning, FiniteSum, Status, check_gradient, minimize


def single(function, size):
    return FiniteSum(lambda x, rows: function(x), n_samples=1, n_params=size)


@pytest.mark.parametrize("with_hessp", [True, False])
@pytest.mark.parametrize("loss", ["squared", "logistic", "squared_hinge", "poisson"])
@pytest.mark.parametrize(("n", "d", "decades"), [(300, 12, 6), (30_000, 8, 3), (500, 150, 2)])
def test_ill_conditioned_problems(with_hessp, loss, n, d, decades):
    X, y = random_data(loss, n, d)
    reference = Linear(
        (X + X[:, :1] + 1) * np.logspace(-decades / 2, decades / 2, d), y, loss, 1e-3
    )
    assert_solves(reference, problem=as_finite_sum(reference, with_hessp))


def test_more_parameters_than_a_dense_hessian_allows():
    curvature, target = np.logspace(0, 8, 3000), np.random.default_rng(0).normal(size=3000)
    problem = single(
        lambda x: (1 + curvature @ (x - target) ** 2 / 2, curvature * (x - target)), 3000
    )
    assert minimize(problem, rng=0).fun < 1 + 1e-7


def test_rosenbrock_and_a_negative_optimum():
    result = minimize(single(lambda x: (rosen(x), rosen_der(x)), 2), [-1.2, 1])
    assert_allclose(result.x, 1, atol=1e-7)
    result = minimize(single(lambda x: (x @ x / 2 - x.sum(), x - 1), 3))
    assert result.fun == pytest.approx(-1.5)


@pytest.mark.parametrize("method", ["slbfgs", "svrg"])
def test_published_methods_converge_without_hessp(method):
    reference = Linear(*random_data("logistic", 2000, 4), "logistic", 1e-2)
    assert_solves(reference, problem=as_finite_sum(reference, False), method=method, step_size=0.2)


def test_differenced_hessian_product():
    reference = Linear(*random_data("logistic"), "logistic", 1e-2)
    x, v = np.random.default_rng(0).normal(size=(2, 9))
    assert_allclose(as_finite_sum(reference, False).hessp(x, v), reference.hessp(x, v), atol=1e-8)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda g, x: -g,
        lambda g, x: 2 * g,
        lambda g, x: g + 0.01,
        lambda g, x: g - 0.1 * x,
        lambda g, x: 0 * g,
    ],
    ids=["sign", "factor", "offset", "no penalty", "zero"],
)
def test_a_wrong_gradient_stalls(spoil):
    reference = Linear(*random_data("logistic"), "logistic", 0.1)
    problem = single(lambda x: (reference.value(x), spoil(reference.gradient(x), x)), 9)
    with pytest.warns(ConvergenceWarning, match="check_gradient"):
        assert minimize(problem, rng=0).status == Status.STALLED
    assert check_gradient(problem, np.ones(9)) > 1e-2


@pytest.mark.parametrize("d", [5, 80])
def test_check_gradient_passes_a_right_one(d):
    problem = as_finite_sum(Linear(*random_data("logistic", d=d), "logistic", 0.1))
    assert check_gradient(problem, np.full(d + 1, 0.1), rng=0) < 1e-7


@pytest.mark.parametrize("options", [{}, {"method": "slbfgs", "step_size": 0.1}])
@pytest.mark.parametrize("call", [1, 3])
def test_the_users_exception_propagates(options, call):
    calls = []

    def function(x, rows):
        calls.append(rows)
        if len(calls) == call:
            raise ZeroDivisionError("mine")
        return (x - 1) @ (x - 1), 2 * (x - 1)

    with pytest.raises(ZeroDivisionError, match="mine"):
        minimize(FiniteSum(function, n_samples=500, n_params=2), **options)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        ((1.0, np.zeros(3)), r"gradient from value_and_grad must have shape \(2,\), not \(3,\)"),
        ((np.ones(4), np.zeros(2)), "must return one mean value"),
        (1.0, r"must return \(value, gradient\)"),
        ((np.nan, np.zeros(2)), "not finite at the starting point"),
    ],
)
def test_wrong_results(result, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(single(lambda x: result, 2))


def test_nan_in_a_region():
    def barrier(x):
        with np.errstate(invalid="ignore"):
            return (x - np.log(x)).sum(), 1 - 1 / x

    assert_allclose(minimize(single(barrier, 2), [30.0, 1e-3]).x, 1, atol=1e-3)
    walled = single(lambda x: ((x - 2) @ (x - 2) if x[0] < 1 else np.nan, 2 * (x - 2)), 1)
    with pytest.warns(ConvergenceWarning, match="finite"):
        result = minimize(walled)
    assert result.status == Status.STALLED and result.fun == pytest.approx(1, abs=1e-3)


def test_no_lower_bound():
    with pytest.warns(ConvergenceWarning):
        result = minimize(single(lambda x: (x.sum(), np.ones(2)), 2))
    assert np.isfinite(result.x).all() and not result.success


def test_the_function_may_overwrite_its_arguments_and_reuse_its_result():
    gradient = np.empty(2)

    def function(x, rows):
        x -= [1, 2]
        rows[:] = -1
        return 1 + x @ x, np.multiply(x, 2, out=gradient)

    assert_allclose(minimize(FiniteSum(function, n_samples=9, n_params=2)).x, [1, 2], atol=1e-4)


TALL = Linear(*random_data("logistic", 8003, 6), "logistic", 1e-3)


def watched(reference, watch, **options):
    function = as_finite_sum(reference)._value_and_grad

    def value_and_grad(x, rows):
        return watch(x, rows, function)

    return FiniteSum(value_and_grad, n_samples=len(reference.y), n_params=reference.size, **options)


def test_calls_are_sorted_counted_and_may_spoil_their_arguments():
    sizes, buffer = [], np.empty(7)

    def watch(x, rows, function):
        assert (np.diff(rows) > 0).all()
        sizes.append(len(rows))
        value, buffer[:] = function(x, rows)
        x[:], rows[:] = np.nan, 0
        return value, buffer

    result = assert_solves(TALL, problem=watched(TALL, watch))
    assert sum(sizes) / 8003 == pytest.approx(result.passes) and result.passes < 30
    assert result.work["stochastic L-BFGS"] > 0.7 * result.passes


@pytest.mark.parametrize("n_rows", [300, 8003])
@pytest.mark.parametrize("pairs", [True, False])
@pytest.mark.parametrize("l1", [0, 0.02])
def test_l1_and_bounds(n_rows, pairs, l1):
    lower, upper = np.r_[0.1, 0, -0.2, -np.inf, 0, -1e-9], np.r_[0.1, np.inf, 0.2, 0, 9, 1e-9]
    data = TALL.X[:n_rows], TALL.y[:n_rows], "logistic", 1e-3
    reference = Linear(*data, l1, bounds=Bounds(lower, upper))
    box = Bounds(np.r_[lower, -np.inf], np.r_[upper, np.inf])

    def watch(x, rows, function):
        assert (box.lb <= x).all() and (x <= box.ub).all()
        return function(x, rows)

    bounds = [*zip(lower, upper, strict=True), (None, None)] if pairs else box
    problem = watched(Linear(*data), watch, l1=reference.lasso, bounds=bounds)
    x = assert_solves(reference, problem=problem, x0=np.full(7, 3.0)).x
    assert_array_equal(x == 0, minimize(reference.problem()).x == 0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l1": [1, 2, 3]}, "l1 must be a number or one value for each of the 2 parameters"),
        ({"l1": -1}, "l1 must be at least 0"),
        ({"bounds": (0, 1)}, r"bounds must be .* pair for each parameter"),
        ({"bounds": [(0, 1)] * 3}, "one value for each of the 2 parameters"),
        ({"bounds": [(0, 1), (2, 1)]}, "bounds leave no value for parameter 1"),
    ],
)
def test_bad_constraints(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        FiniteSum(print, n_samples=1, n_params=2, **options)


@pytest.mark.parametrize("difference", [1e-3, 1e-5, 1e-7])
def test_the_pairs_do_not_overlook_nearly_equal_columns(difference):
    X = TALL.X.copy()
    X[:, 1] = X[:, 0] + difference * X[:, 1]
    with warnings.catch_warnings(action="ignore"):
        result = minimize(as_finite_sum(Linear(X, TALL.y, "logistic"), False), rng=0)
    optimum = Linear(TALL.X, TALL.y, "logistic").optimum()
    assert result.success or difference < 1e-5
    assert not result.success or result.fun == pytest.approx(optimum, rel=1e-7)


def test_a_mean_that_is_weighted_within_its_batch_is_not_chunked():
    weight = np.random.default_rng(0).exponential(size=8003)
    reference = Linear(TALL.X, TALL.X[:, 0] ** 3, sample_weight=weight)

    def function(x, rows):
        error, share = reference.A[rows] @ x - reference.y[rows], weight[rows] / weight[rows].sum()
        return share @ error**2 / 2, share * error @ reference.A[rows]

    assert_solves(reference, problem=FiniteSum(function, n_samples=8003, n_params=7))


def test_batches_keep_out_of_a_region_of_nan():
    reach = 1.05 * abs(minimize(TALL.problem()).x).max()

    def watch(x, rows, function):
        return function(x, rows) if abs(x).max() < reach else (np.nan, np.full(7, np.nan))

    assert_solves(TALL, problem=watched(TALL, watch))


@pytest.mark.parametrize(
    "spoil", [lambda g, x: 2 * g, lambda g, x: g - 1e-3 * x, lambda g, x: 0 * g]
)
def test_a_wrong_gradient_stalls_in_batches_too(spoil):
    def watch(x, rows, function):
        value, gradient = function(x, rows)
        return value, spoil(gradient, x)

    with pytest.warns(ConvergenceWarning, match="check_gradient"):
        assert minimize(watched(TALL, watch), rng=0).status == Status.STALLED


@pytest.mark.parametrize("n_rows", [300, 8003])
@pytest.mark.parametrize("cast", [np.asarray, np.float64])
def test_float32_is_named_when_it_stalls(n_rows, cast):
    A, y = TALL.A[:n_rows].astype("f4"), TALL.y[:n_rows].astype("f4")

    def function(x, rows):
        error = A[rows] @ x.astype("f4") - y[rows]
        return cast(np.float32(error @ error / (2 * len(rows)))), cast(error @ A[rows] / len(rows))

    problem = FiniteSum(function, n_samples=n_rows, n_params=7)
    assert minimize(problem, rng=0, tol=1e-6).fun == pytest.approx(
        Linear(A[:, :6], y).optimum(), 1e-5
    )
    with pytest.warns(ConvergenceWarning, match="computed in float32"):
        minimize(problem, rng=0, tol=1e-18)
