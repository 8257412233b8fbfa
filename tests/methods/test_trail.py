"""The starts along a path."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import Linear, random_data, targets
from scipy.optimize import Bounds, minimize

import slbfgs
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._interface.preconditioner import DenseHessian
from slbfgs._methods.stand_in import StandIn
from slbfgs._methods.trail import Solution, extended, next_start
from slbfgs._problems.linear.span import Span


@given(st.integers(0, 10**6), st.integers(0, 5))
def test_a_polynomial_in_the_log_of_the_penalty_is_followed_exactly(seed, degree):
    rng = np.random.default_rng(seed)
    terms, strides = rng.normal(size=(degree + 1, 4)), rng.uniform(0.2, 0.5, 9)
    *xs, last = np.vander(np.append(0, strides.cumsum()), degree + 1) @ terms
    trail = []
    for x, stride in zip(xs, strides, strict=True):
        trail = extended(trail, Solution(x, None, stride))
    start = next_start(trail, SimpleNamespace(constraints=None), np.zeros(4), None)
    assert_allclose(start, last, atol=1e-7)


@pytest.mark.parametrize("penalty", ["l1", "l2"])
@pytest.mark.parametrize("bounds", [None, Bounds(-0.1, np.inf)])
def test_a_least_squares_path_starts_each_fit_at_its_optimum(penalty, bounds):
    reference = Linear(*random_data("squared", 500, 12), bounds=bounds)
    fits = slbfgs.path(reference.problem(), **{penalty: [3, 1, 0.9, 0.1, 0.02, 0.01]}, rng=0)
    assert not any(fit.nit for fit in fits[2:])
    for fit in fits:
        optimum = replace(reference, **{penalty: fit[penalty]}).optimum()
        assert fit.fun == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson", "squared_hinge"])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
@pytest.mark.parametrize(
    "values",
    [np.geomspace(0.3, 1e-3, 12), [1e4, 0.1, 0.1, 0.09, 1e-9, 0, 0]],
    ids=["even", "uneven"],
)
def test_any_spacing_of_penalties_gives_what_cold_fits_do(loss, penalty, values):
    reference = Linear(*random_data(loss, 400, 8), loss)
    for fit in slbfgs.path(reference.problem(), **{penalty: values}, rng=0):
        cold = slbfgs.minimize(replace(reference, **{penalty: fit[penalty]}).problem(), rng=0)
        assert fit.success and fit.fun == pytest.approx(cold.fun, rel=1e-7)


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "squared_hinge"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("count", [1, 3, 10])
def test_the_least_in_a_span_matches_numpy(loss, intercept, count, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.span._NEAR", 1e-9)
    monkeypatch.setattr("slbfgs._problems.linear.span._MOST_STEPS", 40)
    rng = np.random.default_rng(count)
    options = {"sample_weight": rng.integers(1, 4, 300), "offset": rng.normal(size=300) / 3}
    reference = Linear(*random_data(loss, 300, 20), loss, 0.03, fit_intercept=intercept, **options)
    objective = reference.problem()._open(1, Budget(300), published=True)
    points, span = rng.normal(size=(count, reference.size)) / 9, Span(300, reference.size)
    for x in points:
        span.add(objective.full_pass(x, PassRequest()).detail, options["offset"])
    basis = np.vstack([points[-7:], np.eye(reference.size)[-1:] * intercept])
    best = minimize(
        lambda shares: reference.value(shares @ basis),
        np.zeros(len(basis)),
        jac=lambda shares: basis @ reference.gradient(shares @ basis),
        tol=1e-10,
    )
    assert reference.value(span.least(objective.term)) == pytest.approx(best.fun, rel=1e-8)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("size", [1e-50, 1, 1e50])
def test_starts_from_the_span_save_passes(loss, size, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    X, y = random_data(loss, 1000, 100)
    reference = Linear(X + X[:, ::-1] / 2, y * size if loss == "squared" else y, loss)

    def passes():
        fits = slbfgs.path(reference.problem(), l2=np.geomspace(10, 1e-3, 10), rng=0)
        assert all(fit.success for fit in fits)
        return sum(fit.passes for fit in fits)

    with_span = passes()
    monkeypatch.setattr("slbfgs._problems.linear.costs._SPAN_WORTHY", np.inf)
    assert with_span < 0.9 * passes()


def test_a_path_buys_a_factor_only_once_its_fits_are_slow_without():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 20)) @ rng.normal(size=(20, 500)) + rng.normal(size=(3000, 500))
    reference = Linear(X, X[:, 0] + rng.normal(size=3000))
    fits = slbfgs.path(reference.problem(), l2=np.geomspace(1e6, 1e-2, 9), rng=0)
    assert "conjugate gradients" in fits[0].work and fits[-1].passes < 3
    assert fits[-1].fun == pytest.approx(replace(reference, l2=1e-2).optimum(), rel=1e-8)


def rare_levels(loss, **options):
    """Levels that nearly separate a few rows, whose effects keep growing as a penalty fades."""
    rng = np.random.default_rng(0)
    shares = np.geomspace(1, 2e-3, 12)
    levels = np.eye(12)[rng.choice(12, 40_000, p=shares / shares.sum())]
    X = np.hstack([rng.normal(size=(40_000, 4)), levels])
    return Linear(
        X, targets(loss, X @ np.r_[1, -1, 1, 0, np.linspace(0, -5, 12)], rng), loss, **options
    )


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
@pytest.mark.parametrize("penalty", ["l2", "l1"])
@pytest.mark.parametrize("weighted", [False, True])
def test_starts_corrected_on_a_sample_are_nearer(loss, penalty, weighted, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._subsample_rows", lambda costs: 4000)
    weight = np.arange(40_000) % 3 if weighted else None
    reference, least, pairs = rare_levels(loss, sample_weight=weight), StandIn.least, []

    def watched(self, x, *arguments):
        pairs.append((x, better := least(self, x, *arguments)))
        return better

    monkeypatch.setattr(StandIn, "least", watched)
    values, problem = np.geomspace(1e-2, 1e-4, 12), reference.problem()
    fits = slbfgs.path(problem, **{penalty: values}, rng=0)
    units, gaps = problem._open(1, Budget(1)).units, []
    assert len(pairs) >= 8 and all(fit.success for fit in fits)
    for fit, pair in zip(fits[-len(pairs) :], pairs, strict=True):
        at_penalty = replace(reference, **{penalty: fit[penalty]})
        assert fit.fun == pytest.approx(at_penalty.value(fit.x), rel=1e-12)
        gaps.append([at_penalty.value(units.to_user(x)) / fit.fun - 1 + 1e-8 for x in pair])
    before, after = np.exp(np.log(gaps).mean(axis=0))
    assert after < before / 3
    assert fits[-1].fun == pytest.approx(slbfgs.minimize(at_penalty.problem()).fun, rel=2e-8)


def test_a_stand_in_does_not_follow_a_step_uphill():
    reference = Linear(*random_data("logistic", 300, 4), "logistic", 0.01)
    sample, x = reference.problem()._open(1, Budget(300), published=True), np.ones(5)
    trail = [Solution(x, reference.gradient(x) - sample.l2 * x, 0.5)]
    stand_in = StandIn(sample, sample.l2, trail, [])
    assert_allclose(stand_in.lacks, 0, atol=1e-14)
    assert stand_in.least(x, DenseHessian(hessian=1e-6 * np.eye(5)), 0.0) is x


@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_a_guess_that_is_worse_than_the_last_solution_gives_way(penalty, monkeypatch):
    monkeypatch.setattr("slbfgs._methods.path_start.next_start", lambda trail, *_: trail[0].x * 0.7)
    reference = Linear(*random_data("logistic", 400, 8), "logistic")
    first, again = slbfgs.path(reference.problem(), **{penalty: [0.01, 0.01]}, rng=0)
    assert again.success and again.nit == 0 and again.fun == pytest.approx(first.fun, rel=1e-9)
    assert not np.shares_memory(first.x, again.x)


def test_a_small_budget_is_not_spent_on_a_sample(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._subsample_rows", lambda costs: 8000)
    monkeypatch.setattr("slbfgs._methods.auto._LEAST_BUDGET_FOR_SUBSAMPLE", 50)
    monkeypatch.setattr(StandIn, "least", None)
    problem, values = rare_levels("logistic").problem(), np.geomspace(1e-2, 1e-4, 6)
    fits = slbfgs.path(problem, l2=values, max_passes=50, rng=0)
    assert all(fit.success and fit.nit for fit in fits)
