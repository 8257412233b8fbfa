"""L1 and bounds on the levels of ids, by Newton's method under a barrier."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_same_run, stop_at
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import barrier_verdict, under_a_barrier
from reference import LOSSES, Linear, assert_solves, targets
from scipy.optimize import Bounds, lsq_linear

import slbfgs
from slbfgs._interface.constraints import Constraints
from slbfgs._methods.conjugate_gradients import ConjugateGradients
from slbfgs._methods.solvers.barrier import Barrier

ONE_MARGIN = [loss for loss in LOSSES if loss != "multinomial"]
CORNERS = {
    "lasso": {"l1": 1e-3},
    "elastic": {"l1": 1e-3, "l2": 1e-3},
    "positive": {"l2": 1e-3, "bounds": Bounds(0, np.inf)},
    "box": {"l2": 1e-5, "bounds": Bounds(-0.2, 0.3)},
    "positive lasso": {"l1": 1e-3, "bounds": Bounds(0, 0.5)},
}


def one_hot(ids, levels):
    return scipy.sparse.identity(levels, format="csr")[ids]


def nested(loss, levels=60, n=500, **options):
    """Ids, their groups, a number in raw units that they explain, and one that they do not."""
    rng = np.random.default_rng(0)
    ids = rng.integers(levels, size=n)
    parts = [one_hot(each, levels) for each in (ids, ids // 20)]
    numbers = np.column_stack([2000 + ids // 20, rng.normal(size=n)])
    X = scipy.sparse.csr_array(scipy.sparse.hstack([*parts, scipy.sparse.csr_array(numbers)]))
    effects = rng.normal(size=levels)[ids] / 2 + rng.normal(size=levels)[ids // 20]
    return Linear(X, targets(loss, effects + numbers[:, 1] / 2, rng), loss, **{"l2": 0.0} | options)


def violation(reference, x):
    """Of the conditions for an optimum, in units of the objective."""
    lower, upper = reference.box()
    curvature = np.maximum(reference.share @ reference.A**2, 1e-300)
    free = x - reference.gradient(x) / curvature
    best = (np.sign(free) * np.maximum(abs(free) - reference.lasso / curvature, 0)).clip(
        lower, upper
    )
    return curvature @ (best - x) ** 2 / reference.value(x)


@given(st.integers(0, 2**32), st.floats(1e-3, 1))
def test_the_barrier_agrees_with_its_derivatives(seed, mu):
    rng = np.random.default_rng(seed)
    lower, upper = rng.choice([-np.inf, -1, 0], 12), rng.choice([np.inf, 1], 12)
    limits = Constraints(rng.choice([0, 0.5, 3], 12), lower, upper)
    barrier = Barrier(limits, np.zeros(12), rng.uniform(1, 2, 12), np.ones(12))
    start = rng.normal(size=12).clip(lower, upper)
    x = barrier.begin(start, rng.normal(size=12), np.ones(12), mu)
    assert ((lower < x) & (x < upper)).all()
    gradient, curvature = barrier.model(x, mu)
    h = 1e-7 * rng.normal(size=12)
    change = barrier.change(x - h, x + h, mu) + limits.penalty(x + h) - limits.penalty(x - h)
    assert change == pytest.approx(2 * gradient @ h, rel=1e-4, abs=1e-11)
    # Where it begins, the slopes are those of the barrier itself, and so is the curvature.
    slopes = barrier.model(x + 1e-7, mu)[0] - barrier.model(x - 1e-7, mu)[0]
    assert_allclose(curvature, slopes / 2e-7, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("corners", CORNERS)
@pytest.mark.parametrize("loss", ONE_MARGIN, ids=str)
def test_every_loss_is_solved_and_proven(loss, corners):
    reference = nested(loss, **CORNERS[corners])
    best = slbfgs.minimize(reference.problem(), tol=1e-12, rng=0)
    assert "interior point" not in best.work
    with under_a_barrier():
        result = assert_solves(reference, reference.bounded_newton(best.x))
    assert set(result.work) == {"start", "interior point"} and result.passes < 100
    assert result.gap_bound <= 1e-8 * result.fun


@pytest.mark.parametrize("corners", ["elastic", "positive", "box"])
def test_corners_are_met_exactly(corners):
    reference = nested("logistic", **CORNERS[corners])
    best = slbfgs.minimize(reference.problem(), tol=1e-12, rng=0).x
    with under_a_barrier():
        found = slbfgs.minimize(reference.problem(), rng=0).x
    cornered = np.isin(best, [0, -0.2, 0.3])
    assert 40 < cornered.sum() < len(best) - 10
    assert_array_equal(found[cornered], best[cornered])
    assert_allclose(found, best, rtol=1e-3, atol=1e-3)


def test_least_squares_without_a_proof_agrees_with_scipy():
    reference = nested("squared", bounds=Bounds(0, np.inf))
    theirs = lsq_linear(reference.A, reference.y, reference.box(), method="bvls", tol=1e-14).x
    with under_a_barrier():
        result = assert_solves(reference, reference.value(theirs))
    assert result.gap_bound is None and result.passes < 60
    assert abs(result.x[:-1]).max() < 10  # adding a constant to all levels changes nothing


@pytest.mark.parametrize("l1", [0.0, 1e-3])
def test_empty_columns_end_nearest_to_zero_and_fixed_ones_stay(l1):
    reference = nested("squared", l1=l1)
    lower, upper = np.full(122, -1e6), np.full(122, 1e6)
    lower[[0, 100, 101, 102]], upper[[0, 103]] = [0.25, 0, 2, -np.inf], [0.25, -3]
    reference = replace(reference, bounds=Bounds(lower, upper))
    with under_a_barrier():
        result = slbfgs.minimize(reference.problem(), np.ones(123), rng=0)
    assert result.success and "interior point" in result.work
    assert_array_equal(result.x[[0, 100, 101, 102, 103, 104]], [0.25, 0, 2, 0, -3, 0])
    assert violation(reference, result.x) < 1e-7


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("options", [{"l1": 1e-6}, {"l1": 1e-7}, {"bounds": Bounds(0, np.inf)}])
def test_a_calendar_of_nested_levels_takes_few_passes(loss, options):
    """Without a barrier, five of these six run out of their thousand passes."""
    rng, day = np.random.default_rng(0), np.arange(7000) // 2
    levels = [one_hot(ids, ids.max() + 1) for ids in (day, day // 30, day // 365, day % 7)]
    numbers = scipy.sparse.csr_array(np.c_[day, 2000 + day // 365, day % 30])
    X = scipy.sparse.csr_array(scipy.sparse.hstack([*levels, numbers]))
    y = targets(loss, np.sin(day / 58) + day / 3000 + rng.normal(size=3500)[day], rng)
    reference = Linear(X, y, loss, 0.0, **options)
    result = slbfgs.minimize(reference.problem(), rng=0)
    assert result.success and result.passes < 400
    assert violation(reference, result.x) < 1e-6


def test_a_small_support_is_left_to_working_sets():
    result = slbfgs.minimize(nested("squared", levels=3200, n=6000, l1=3e-3).problem(), rng=0)
    assert result.success and set(result.work) == {"start", "working sets"}


def test_a_path_agrees_with_single_fits():
    reference, penalties = nested("logistic"), [1e-2, 1e-3, 1e-4, 1e-5]
    with under_a_barrier(after=1):
        results = slbfgs.path(reference.problem(), l1=penalties, rng=0)
    for l1, result in zip(penalties, results, strict=True):
        alone = slbfgs.minimize(replace(reference, l1=l1).problem(), tol=1e-11, rng=0)
        assert result.success and result.fun == pytest.approx(alone.fun, rel=1e-7)
    assert "interior point" in results[-1].work


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
@pytest.mark.parametrize("corners", ["lasso", "box"])
def test_a_budget_cuts_it_short_and_keeps_its_progress(corners):
    reference, values = nested("logistic", **CORNERS[corners]), []
    for most in range(2, 24):
        with under_a_barrier():
            result = slbfgs.minimize(reference.problem(), max_passes=most, rng=0)
        assert result.passes <= most and result.fun == pytest.approx(reference.value(result.x))
        values.append(result.fun)
    best = slbfgs.minimize(reference.problem(), rng=0).fun
    assert max(values) == values[0] and values[-1] - best < 1e-3 * (values[0] - best)


def test_tol_zero_ends_at_rounding_level():
    reference = nested("squared", **CORNERS["elastic"])
    with under_a_barrier(), pytest.warns(slbfgs.ConvergenceWarning):
        result = slbfgs.minimize(reference.problem(), tol=0, rng=0)
    assert result.work["interior point"] < 60 and violation(reference, result.x) < 1e-13


@pytest.mark.parametrize("corners", ["lasso", "box"])
def test_it_resumes_before_and_after_its_turn(tmp_path, corners):
    problem = nested("logistic", **CORNERS[corners]).problem()
    options = {"checkpoint": tmp_path / "run.npz", "rng": 0}
    with under_a_barrier(after=5):
        unbroken = slbfgs.minimize(problem, rng=0)
        assert unbroken.nit > 1 and "interior point" in unbroken.work
        for nit in range(1, unbroken.nit + 1):
            slbfgs.minimize(problem, callback=stop_at(nit), **options)
        assert_same_run(slbfgs.minimize(problem, **options), unbroken)


def test_conjugate_gradients_end_once_nothing_is_left_that_h0_sees():
    class Identity:
        def hessp(self, anchor, v):
            return v

    solver = ConjugateGradients(Identity(), None, np.ones(2), lambda v: v * [1, 0], 1e-6)
    assert solver.advance() and solver.norm == 0
    solver.direction = np.array([1e-20, 0])  # as rounding may leave it
    assert not solver.advance()


@pytest.mark.parametrize("seed", range(40))
def test_random_categories(seed):
    assert barrier_verdict(seed) == "converged"


def test_it_leaves_a_proven_point_alone():
    problem = nested("squared", **CORNERS["elastic"]).problem()
    best = slbfgs.minimize(problem, tol=1e-12, rng=0)
    with under_a_barrier():
        result = slbfgs.minimize(problem, best.x, rng=0)
    assert result.success and result.nit == 0
