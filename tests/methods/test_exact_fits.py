"""Raw units under a weak l2, where the model fits every row and the penalty is nearly all of f."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_same_run
from random_problems import exact_fit_verdict, least_squared_hinge
from reference import Linear

from slbfgs import Status, minimize
from slbfgs._interface.budget import Budget


def separable(n_rows, n_columns, size, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    return Linear(size * X, 1.0 * (X @ rng.normal(size=n_columns) > 0), "squared_hinge", 1 / n_rows)


def assert_reaches(result, reference, optimum):
    assert result.success
    assert reference.value(result.x) == pytest.approx(optimum, rel=1e-7, abs=0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [300, 1000])
def test_rows_just_beyond_the_hinge_hide_no_gain(size, seed):
    reference = separable(80, 150, size, seed)
    optimum = least_squared_hinge(reference)
    cold = minimize(reference.problem(), rng=0)
    assert_reaches(cold, reference, optimum)
    # This start has every row on the hinge, and its first pass cannot know how small f is.
    on_hinge = np.linalg.lstsq(reference.A, 2 * reference.y - 1, rcond=None)[0]
    assert_reaches(minimize(reference.problem(), on_hinge, rng=0), reference, optimum)


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
def test_continuation_frees_newton_steps_that_jam(monkeypatch):
    reference = separable(600, 120, 300)
    result = minimize(reference.problem(), rng=0)
    assert_reaches(result, reference, least_squared_hinge(reference))
    monkeypatch.setattr("slbfgs._methods.step_control._JAMS", np.inf)
    assert not minimize(reference.problem(), rng=0, max_passes=2 * result.passes).success


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
@pytest.mark.parametrize("share", [0.1, 0.6, 0.99])
def test_a_jammed_run_resumes_to_the_same_bits(share, tmp_path):
    problem, options = (
        separable(300, 60, 300).problem(),
        {"rng": 0, "checkpoint": tmp_path / "a.npz"},
    )
    whole = minimize(problem, rng=0)
    assert minimize(problem, max_passes=share * whole.passes, **options).passes < whole.passes
    assert_same_run(minimize(problem, **options), whole)
    with np.load(tmp_path / "a.npz") as saved:
        assert saved["run/method/control/jams"] < 0


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["squared_hinge", "hinge"])
def test_brief_calls_get_through_an_epoch_of_several_fits(loss, tmp_path, monkeypatch):
    problem = replace(separable(300, 60, 300), loss=loss).problem()
    whole = minimize(problem, rng=0)
    monkeypatch.setattr(Budget, "seconds", property(lambda budget: budget.passes))
    for _ in range(3 * whole.nit):
        result = minimize(problem, rng=0, max_time=15, checkpoint=tmp_path / "a.npz")
        if result.status is not Status.OUT_OF_BUDGET:
            break
    assert_same_run(result, whole)


def wide_ridge(n_rows, n_columns, size):
    """And its optimum, from the singular values."""
    rng = np.random.default_rng(0)
    X, y = size * rng.lognormal(size=(n_rows, n_columns)), rng.normal(size=n_rows)
    left, sizes, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    parts = (left.T @ (y - y.mean())) ** 2
    return Linear(X, y, l2=1 / n_rows), float((parts / (1 + sizes**2)).sum()) / n_rows / 2


@pytest.mark.parametrize("size", [1e2, 1e3, 1e4])
def test_a_ridge_on_a_few_rows_of_large_numbers(size):
    reference, optimum = wide_ridge(50, 3500, size)
    assert_reaches(minimize(reference.problem(), rng=0), reference, optimum)


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-7])
def test_a_diagonal_h0_allows_for_directions_that_no_row_sees(tol, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    reference, optimum = wide_ridge(10, 30, 3e3)
    result = minimize(reference.problem(), tol=tol, rng=0)
    assert result.success and reference.value(result.x) <= optimum * (1 + 10 * tol)


def test_random_exact_fits():
    verdicts = [exact_fit_verdict(seed) for seed in range(25)]
    assert not {"false success", "false bound"} & set(verdicts)
    assert verdicts.count("converged") >= 20
