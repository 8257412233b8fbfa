"""The interior point method for the hinge and the quantile loss."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_same_run, stop_at
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_problems import kinks_verdict
from reference import KINKED, Linear, assert_solves, kink, random_data, targets
from scipy.optimize import Bounds, linprog

from slbfgs import ConvergenceWarning, Status, losses, minimize
from slbfgs._kernels.dual.primal_dual import PrimalDual
from slbfgs._methods.solvers import central_path
from slbfgs._problems.linear import row_factors


def with_ids(loss, n=1200, **options):
    rng = np.random.default_rng(0)
    ids = [np.eye(levels)[(levels * rng.random(n) ** 2).astype(int)] for levels in (400, 9)]
    X = np.column_stack([*ids, rng.normal(2000, 10, n)])
    y = targets(loss, X[:, :-1] @ rng.normal(size=409), rng)
    return Linear(scipy.sparse.csr_array(X), y, loss, **options)


def linear_program(reference):
    """In the two parts of each residual, and then of each parameter."""
    (corner, low, high), (lower, upper) = kink(reference.loss, reference.y), reference.box()
    rows, A = scipy.sparse.identity(len(corner)), scipy.sparse.csr_array(reference.A)
    cost = np.r_[high * reference.share, -low * reference.share, reference.lasso, reference.lasso]
    most = np.r_[np.full(2 * len(corner), np.inf), upper, -lower]
    system = scipy.sparse.hstack([-rows, rows, A, -A])
    return linprog(cost, A_eq=system, b_eq=corner, bounds=np.c_[np.zeros(len(most)), most]).fun


@given(st.integers(0, 2**32))
def test_a_step_solves_the_newton_equations(seed):
    rng, count = np.random.default_rng(seed), 7
    low, high, weight = -rng.random(count), 0.1 + rng.random(count), rng.random(count)
    residuals, moves = rng.normal(size=(2, count))
    terms = PrimalDual(low, high, weight, np.zeros(count), residuals, 0.3)
    multipliers = terms.multipliers()[0]
    rooms = np.array([high - multipliers, multipliers - low])
    parts = 0.3 / rooms
    assert_allclose(parts[0] - parts[1], residuals, atol=1e-10)
    assert terms.gap == pytest.approx(0.6 * weight.sum())

    # The unknowns are the changes of the two parts, and of the multiplier.
    systems = [
        [[1, -1, 0], [a, 0, -p], [0, b, q]] for a, b, p, q in zip(*rooms, *parts, strict=True)
    ]
    wanted = np.c_[moves, np.full((count, 2), -0.3)]
    *part_changes, change = np.linalg.solve(systems, wanted[..., None])[..., 0].T
    part_changes, room_changes = np.array(part_changes), np.array([-change, change])
    assert_allclose(terms.slopes + terms.curvatures * moves, weight * (multipliers + change))
    falls = [(-part_changes / parts).max(), (-room_changes / rooms).max()]
    assert_allclose(terms.follow(moves), 1 / np.maximum(falls, 1e-9))
    gap = ((parts + 0.02 * part_changes) * (rooms + 0.05 * room_changes) @ weight).sum()
    assert terms.gap_after(0.02, 0.05) == pytest.approx(gap)
    terms.move(moves, 0.02, 0.05)
    assert terms.gap == pytest.approx(gap)
    assert_allclose(terms.multipliers()[0], multipliers + 0.05 * change)


@pytest.mark.parametrize("loss", KINKED, ids=str)
@pytest.mark.parametrize(
    "options",
    [{"l1": 2e-4}, {"bounds": Bounds(-0.5, 1)}, {"l1": 1e-5, "bounds": Bounds(0, np.inf)}],
)
def test_ids_against_a_linear_program(loss, options):
    reference = with_ids(loss, **options)
    result = assert_solves(reference, linear_program(reference))
    assert set(result.work) <= {"start", "interior point", "stopping rule"}
    assert result.passes < 150


def test_zeros_and_bounds_are_exact():
    X = np.random.default_rng(0).normal(size=(401, 8))
    y = X[:, 0] + 3 * X[:, 1] + np.random.default_rng(1).laplace(size=401) / 10
    result = assert_solves(Linear(X, y, losses.Quantile(0.5), l1=0.1, bounds=Bounds(-2, 2)))
    assert "interior point" in result.work
    assert 0 < result.x[0] < 2 == result.x[1] and not result.x[2:8].any()


@pytest.mark.parametrize(("rows", "used"), [(3000, True), (30_000, False)])
def test_tall_dense_data_is_left_to_smooth_fits(rows, used):
    result = minimize(Linear(*random_data("squared", rows, 100), KINKED[1]).problem(), rng=0)
    assert result.success and ("interior point" in result.work) == used


@pytest.mark.parametrize("passes", [3, 15, 30])
def test_a_short_budget_gives_a_true_bound(passes):
    reference = with_ids(KINKED[1], l1=2e-4)
    with pytest.warns(ConvergenceWarning):
        result = minimize(reference.problem(), max_passes=passes, rng=0)
    assert result.status is Status.OUT_OF_BUDGET and result.passes <= passes
    assert 0 < reference.value(result.x) - linear_program(reference) <= result.gap_bound


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
def test_smooth_fits_finish_what_it_leaves_also_after_a_resume(monkeypatch, tmp_path):
    monkeypatch.setattr(central_path, "_MOST_STEPS", 4)
    reference, path = Linear(*random_data("hinge", 900, 5), "hinge", 1e-3), tmp_path / "run.npz"
    unbroken = assert_solves(reference)
    assert unbroken.nit > 1 and "interior point" in unbroken.work
    minimize(reference.problem(), rng=0, checkpoint=path, callback=stop_at(1))
    assert_same_run(minimize(reference.problem(), rng=0, checkpoint=path), unbroken)


@pytest.mark.parametrize("loss", KINKED, ids=str)
def test_sweeps_that_gain_nothing_soon_give_way(loss):
    """A column in raw units is nearly parallel to the intercept."""
    result = assert_solves(with_ids(loss, l2=1e-4))
    assert 0 < result.work["dual ascent"] < 30 and "interior point" in result.work


def test_it_takes_over_from_slow_smooth_fits(monkeypatch):
    monkeypatch.setattr(row_factors, "central_path_after", lambda *_, **__: 10)
    result = assert_solves(with_ids(KINKED[1], l2=1e-4, l1=1e-9))
    assert result.nit > 1 and {"preconditioner", "interior point"} <= set(result.work)


# The last has parameters far from zero whose pull is only rounding.
@pytest.mark.parametrize("seed", [*range(30), 315])
def test_random_categories(seed):
    assert kinks_verdict(seed) == "converged"
