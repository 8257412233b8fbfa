"""What `auto` does under a diagonal H0 beside its usual epochs: long first epochs and deflation."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_same_run, check_resumes, few_rows
from numpy.testing import assert_allclose
from random_problems import verdict
from reference import Linear, assert_solves, random_data, targets
from scipy.optimize import Bounds

from slbfgs import ConvergenceWarning, LinearModel, Status, minimize, path
from slbfgs._interface.budget import Budget
from slbfgs._kernels import sampling
from slbfgs._kernels.lbfgs.operators import DeflatedOperator, Operator
from slbfgs._methods import step_size
from slbfgs._methods.step_control import FULL_BATCH_LEVEL
from slbfgs._problems.linear.diagonal import CentredDiagonal


@pytest.fixture(autouse=True)
def no_factorisation(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGE_PASS", 0)


def indicators():
    rng = np.random.default_rng(0)
    first = rng.integers(60, size=1000)
    X = np.column_stack([np.eye(60)[first], np.eye(40)[first // 2 + rng.integers(11, size=1000)]])
    y = targets("squared", X @ rng.normal(size=100), rng)
    return Linear(scipy.sparse.csr_array(X), y, "squared", 1e-9)


def counts():
    """Long rows have more of every word, which makes one eigenvalue stand out."""
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.exponential(size=(4000, 1)) * rng.uniform(0.05, 0.5, 200))
    y = targets("logistic", (X - X.mean(axis=0)) @ rng.normal(size=200) / 10, rng)
    return Linear(X.astype(float), y, "logistic", 1e-2)


def test_a_quadratic_takes_one_epoch_and_no_pass_to_confirm():
    result = assert_solves(indicators())
    assert result.nit == 1
    assert result.passes <= result.history.passes[0] + 1


@pytest.mark.parametrize("reference", [few_rows("logistic"), indicators()], ids=["dual", "CG"])
def test_a_long_epoch_keeps_to_the_budget_and_resumes_whole(tmp_path, reference):
    problem, options = reference.problem(), {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(ConvergenceWarning):
        short = minimize(problem, max_passes=8, **options)
    assert short.status == Status.OUT_OF_BUDGET
    assert short.passes <= 8
    assert short.fun == pytest.approx(reference.optimum(), rel=0.02)
    assert_same_run(minimize(problem, **options), minimize(problem, rng=0))


@pytest.mark.parametrize("checkpoint", [False, True])
def test_time_cuts_a_long_epoch_short_unless_it_must_be_saved(monkeypatch, tmp_path, checkpoint):
    monkeypatch.setattr(Budget, "seconds", property(lambda budget: budget.passes))
    file = tmp_path / "run.npz" if checkpoint else None
    with warnings.catch_warnings(action="ignore"):
        result = minimize(indicators().problem(), max_time=8, checkpoint=file)
    assert result.success == checkpoint
    assert (result.passes <= 10) != checkpoint


def test_deflation_saves_passes(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.costs._MOST_SPLIT", 1)  # as on wider data
    reference = counts()
    optimum = reference.newton(iterations=10)
    deflated = assert_solves(reference, optimum)
    monkeypatch.setattr(step_size, "_OUTLYING", np.inf)
    assert deflated.passes < 0.85 * assert_solves(reference, optimum).passes


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
def test_a_deflated_run_resumes_to_the_same_bits(tmp_path):
    check_resumes(counts().problem(), tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["run/method/pace/stiffness"] > 0


@pytest.mark.parametrize("size", [5, 50_001])
def test_deflated_metric(size):
    direction, vector = np.random.default_rng(0).normal(size=(2, size))
    expected = vector - direction * (direction @ vector)
    assert_allclose(DeflatedOperator(Operator(size, 2), direction)(vector), expected, atol=1e-9)


def test_every_order_is_as_likely():
    orders = np.tile(np.arange(3), (6000, 1))
    for seed, order in enumerate(orders):
        sampling.shuffle(order, seed)
    assert_allclose(np.unique(orders, axis=0, return_counts=True)[1], [1000] * 6, rtol=0.12)


def nested_categories(loss):
    """Each category's levels add up to the intercept, and to the levels of the one above."""
    rng = np.random.default_rng(0)
    fine, other = rng.integers(60, size=4000), rng.integers(9, size=4000)
    X = np.hstack([np.eye(4)[fine % 4], np.eye(60)[fine], np.eye(9)[other]])
    return scipy.sparse.csr_array(X), targets(loss, X @ rng.normal(size=73), rng)


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize("l1", [3e-3, 3e-4])
def test_an_l1_penalty_along_directions_without_curvature(loss, l1, monkeypatch):
    # On some seeds the batches lag, and working sets would finish the fit for them.
    monkeypatch.setattr("slbfgs._methods.step_control._LAGGING_SHARE", np.inf)
    result = assert_solves(Linear(*nested_categories(loss), loss, l1=l1))
    assert "working sets" not in result.work and result.passes < 300


@pytest.mark.parametrize("largest", [0, 3000])
def test_an_l1_penalty_moves_a_coefficient_whose_rows_have_no_curvature(largest, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", largest)
    X, y = random_data("squared_hinge", 4000, 10)
    X = scipy.sparse.csr_array(np.column_stack([X, np.arange(4000) == np.argmax(y)]))
    reference = Linear(X, y, "squared_hinge", l1=1e-4)
    start = assert_solves(reference).x
    start[10] = 50  # its only row is then far beyond the hinge
    assert "working sets" not in assert_solves(reference, x0=start).work


@pytest.mark.filterwarnings("ignore:Stalled")  # rounding may hide that it has arrived
@pytest.mark.parametrize("method", ["auto", "slbfgs"])
@pytest.mark.parametrize("l1", [1e-7, 1e-8])
def test_a_faint_l1_penalty_still_prefers_the_larger_of_two_copies(l1, method):
    X, y = random_data("squared", 2000, 10)
    y = y + 1000 * X[:, 0]
    plain = Linear(X, y, "squared")
    fit = np.linalg.lstsq(plain.A, y, rcond=None)[0]
    reference = Linear(np.c_[X[:, 0] * 2, X], y, "squared", l1=l1 * (np.arange(11) < 10))
    start, best = np.r_[0, fit], reference.value(np.r_[fit[0] / 2, 0, fit[1:]])
    assert reference.value(start) > best * (1 + 1e-6)
    result = minimize(reference.problem(), start, method=method, rng=0)
    assert result.fun == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("apart, l2, rows", [(1.6e-3, 0.0, 2000), (0.0, 1e-9, 8)])
def test_bounds_hide_no_gap_along_a_nearly_flat_direction(apart, l2, rows):
    """Between near copies of a column, or among more columns than rows."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(rows, 12)), rng.normal(size=rows)
    X[:, 1] = X[:, 0] + apart * rng.normal(size=rows)
    reference = Linear(X, y, "squared", l2, bounds=Bounds(-1e3, np.inf))
    hessian = reference.hessian(np.zeros(13))
    best = np.linalg.solve(hessian, -reference.gradient(np.zeros(13)))
    least, (values, vectors) = reference.value(best), np.linalg.eigh(hessian)
    start = best + vectors[:, 0] * (2 * 3e-5 * least / values[0]) ** 0.5
    result = minimize(reference.problem(), start, tol=1e-6, rng=0)
    assert result.success and result.fun == pytest.approx(least, rel=1e-5, abs=0)


def correlated(l2):
    rng = np.random.default_rng(0)
    X = (
        rng.normal(size=(6000, 20)) @ rng.normal(size=(20, 400)) / 4
        + rng.normal(size=(6000, 400)) / 9
    )
    return Linear(X, targets("logistic", X[:, 0], rng), "logistic", l2)


@pytest.mark.parametrize(("l2", "factorised"), [(0.1, False), (1e-5, True)])
def test_a_strong_penalty_makes_a_costly_factor_needless(l2, factorised, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 3000)
    reference = correlated(l2)
    result = assert_solves(reference, reference.newton(iterations=12))
    assert ("variance-reduced steps" not in result.work) == factorised
    assert result.passes < 40


def test_split_batches_save_passes(monkeypatch):
    monkeypatch.setattr("slbfgs._methods.step_control._LAGGING_SHARE", np.inf)
    problem = correlated(1e-3).problem()
    split = minimize(problem, rng=0)
    monkeypatch.setattr("slbfgs._problems.linear.costs._MOST_SPLIT", 1)
    whole = minimize(problem, rng=0)
    assert split.fun == pytest.approx(whole.fun, rel=1e-7) and split.passes < 0.8 * whole.passes


def nested_ids(loss):
    """Thousands of rare ids, each within one level of a few frequent, collinear categories."""
    rng = np.random.default_rng(0)
    ids = np.minimum(rng.zipf(1.2, size=(2, 8000)), rng.integers(1, 900, size=(2, 8000)))
    day = rng.integers(28, size=8000)
    levels = [
        ids[0],
        ids[1],
        ids[0] % 12,
        ids[1] % 5,
        day,
        day % 7,
        *rng.integers(6, size=(4, 8000)),
    ]
    X = scipy.sparse.hstack(
        [scipy.sparse.csr_array((np.ones(8000), (np.arange(8000), each))) for each in levels], "csr"
    )
    return Linear(X, targets(loss, X @ rng.normal(size=X.shape[1]) / 3, rng), loss, 1e-5)


@pytest.mark.parametrize("loss", ["poisson", "squared_hinge"])
def test_conjugate_gradients_take_over_from_batches_that_lag(loss, monkeypatch):
    problem = nested_ids(loss).problem()
    result = minimize(problem, rng=0)
    assert result.success and result.gap_bound < 1e-7 * result.fun
    assert 10 < result.work["variance-reduced steps"] < result.work["conjugate gradients"]
    passes = sum(minimize(problem, rng=seed).passes for seed in range(6))  # one seed can be lucky
    monkeypatch.setattr("slbfgs._methods.step_control._LAGGING_SHARE", np.inf)
    assert sum(minimize(problem, rng=seed).passes for seed in range(6)) > 1.2 * passes


def test_conjugate_gradients_end_once_a_proof_is_in_reach(monkeypatch):
    reference = nested_ids("squared")
    result = minimize(reference.problem(), rng=0)
    assert result.success and result.nit == 1 and result.gap_bound < 1e-7 * result.fun
    best = np.linalg.solve(reference.hessian(result.x), -reference.gradient(0 * result.x))
    assert result.fun == pytest.approx(reference.value(best), rel=1e-8)
    monkeypatch.setattr("slbfgs._methods.conjugate_gradients.PROMISE", 0)
    assert minimize(reference.problem(), rng=0).passes > 1.1 * result.passes


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
def test_a_run_resumes_to_the_same_bits_after_that_change(tmp_path):
    problem, options = (
        nested_ids("squared_hinge").problem(),
        {"rng": 0, "checkpoint": tmp_path / "a.npz"},
    )
    whole = minimize(problem, rng=0)
    minimize(problem, max_passes=whole.history.passes[-3] + 1, **options)
    with np.load(tmp_path / "a.npz") as saved:
        assert saved["run/method/control/batches_lag"]
    assert_same_run(minimize(problem, **options), whole)


@pytest.mark.parametrize("collinear", [True, False])
def test_the_frequent_columns_keep_their_block_only_if_they_are_collinear(collinear, tmp_path):
    reference = nested_ids("squared")
    X = reference.X if collinear else scipy.sparse.random(8000, 900, 0.008, "csr", random_state=0)
    problem = Linear(X, reference.y, "squared", 1e-4).problem()
    assert minimize(problem, checkpoint=tmp_path / "run.npz").success
    with np.load(tmp_path / "run.npz") as saved:
        assert len(saved["run/method/model/head_sketch"])
        assert (len(saved["run/method/model/head"]) > 0) == collinear


@pytest.mark.parametrize("seed", [168, 406, 504, 551, 702, 710, 1209, 1366])
def test_hard_problems_of_few_rows_converge_without_a_factor(seed):
    assert verdict(seed) == "converged"


@pytest.mark.parametrize("n_rows", [20, 599, 600, 5000])
@pytest.mark.parametrize("level", range(FULL_BATCH_LEVEL + 1))
def test_batches_stay_well_below_all_rows_and_end_in_full_ones(n_rows, level):
    problem = LinearModel(*random_data("logistic", n_rows, 40), loss="logistic")
    plan = problem._open(1, Budget(n_rows)).costs.plan(CentredDiagonal, False, level)
    assert 3 * plan.batch_size <= n_rows
    assert plan.steps == 1 or level < FULL_BATCH_LEVEL


def test_a_path_keeps_the_block_that_its_first_penalty_would_not_need():
    reference = nested_ids("squared")
    last = path(reference.problem(), l2=[10.0, 1e-5])[-1]
    assert last.success and last.passes < 1.3 * minimize(reference.problem()).passes


@pytest.mark.parametrize("method", ["auto", "slbfgs"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("l2", [1e-12, 1e-10, 1e-8])
def test_a_faint_l2_hides_no_gap_among_collinear_levels(l2, intercept, method):
    rng = np.random.default_rng(0)
    levels = [np.eye(k)[(k * rng.random(600) ** 2).astype(int)] for k in (5, 20)]
    X = np.hstack([*levels, 1e3 * rng.normal(size=(600, 1))])
    y = X @ np.r_[rng.normal(size=25), 1e-3] + rng.normal(size=600) / 1000
    reference = Linear(scipy.sparse.csr_array(X), y, "squared", l2, 0.0, intercept)
    rows = np.vstack([reference.A / 600**0.5, np.diag(reference.ridge**0.5)])
    best = np.linalg.lstsq(rows, np.r_[y / 600**0.5, 0 * reference.ridge], rcond=None)[0]
    assert_solves(reference, reference.value(best), method=method)
