"""Newton steps by conjugate gradients under a Hessian from a few rows, and what those rows are."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import assert_same_run, check_resumes, stop_at
from hypothesis import given
from hypothesis import strategies as st
from reference import Linear, assert_solves, random_data, targets

from slbfgs import minimize
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._interface.strategy import EpochPlan
from slbfgs._methods.conjugate_gradients import ConjugateGradients
from slbfgs._problems.linear.costs import Costs


@cache
def ordered_classes():
    """Only neighbours are confused, so the classes' own blocks say little of the Hessian."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 15)) * np.geomspace(1, 100, 15)
    score = X @ np.geomspace(1, 0.01, 15) + 0.1 * rng.logistic(size=5000)
    y = np.digitize(score, np.quantile(score, np.arange(1, 14) / 14))
    return Linear(X, y, "multinomial", 1 / 5000)


@pytest.fixture
def hessian_sizes(monkeypatch):
    """The rows of each whole Hessian of a softmax; None for all."""
    sizes, grams = [], InMemoryTerm.grams

    def recorded(term, at, size, seed):
        sizes.extend([size] * (term.spec.outputs > 1))
        return grams(term, at, size, seed)

    monkeypatch.setattr(InMemoryTerm, "grams", recorded)
    return sizes


@pytest.mark.parametrize("batches", [True, False])
def test_ordered_classes_get_a_few_sampled_hessians(hessian_sizes, batches, monkeypatch):
    if not batches:
        monkeypatch.setattr(Costs, "plan", lambda *_: EpochPlan())
    reference = ordered_classes()
    start = minimize(reference.problem(), rng=1, tol=1e-5).x
    hessian_sizes.clear()
    result = assert_solves(reference, reference.newton(start, iterations=6))
    assert result.passes < 100 and (batches or result.work["conjugate gradients"] > 20)
    assert None not in hessian_sizes and 0 < len(hessian_sizes) < result.nit


def test_a_run_that_keeps_its_hessian_resumes_to_the_same_bits(tmp_path):
    problem, options = ordered_classes().problem(), {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    whole, ages = minimize(problem, rng=0), []
    for nit in range(1, whole.nit):
        passes = minimize(problem, callback=stop_at(nit), **options).passes
        with np.load(tmp_path / "run.npz") as saved:
            ages.append(passes - saved.get("run/method/model/made_at", np.inf))
    assert max(ages) > 5
    assert_same_run(minimize(problem, **options), whole)


def few_rows_a_column(loss):
    """So nearly separable that their curvature moves with every step."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 350)) @ (np.eye(350) + rng.normal(size=(350, 350)) / 10)
    return Linear(X, targets(loss, X @ rng.normal(size=350) / 25, rng), loss, 1e-4)


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_a_costly_hessian_from_all_rows_lasts_too(loss, monkeypatch):
    reference = few_rows_a_column(loss)
    lasting = minimize(reference.problem(), rng=0)
    assert lasting.success and lasting.work["conjugate gradients"] > 0
    assert lasting.fun == pytest.approx(reference.newton(lasting.x, iterations=4), rel=1e-7)
    monkeypatch.setattr("slbfgs._problems.linear.curvature.hessian_must_last", lambda *_: False)
    renewed = minimize(reference.problem(), rng=0)
    assert lasting.work["preconditioner"] < 0.7 * renewed.work["preconditioner"]


def test_a_run_that_keeps_such_a_hessian_resumes(tmp_path):
    check_resumes(few_rows_a_column("logistic").problem(), tmp_path / "run.npz", max_passes=1000)


def test_a_long_run_can_afford_all_rows():
    costs = ordered_classes().problem()._open(1, Budget(5000)).costs
    early, late = (costs.hessian_rows(costs.affordable_level(6, passes)) for passes in (10, 900))
    assert early is not None and late is None


@pytest.mark.parametrize("gap", [5.0, 60.0])
def test_a_small_sample_holds_the_curvature_of_a_class_of_one_row(gap):
    X, y = random_data("multinomial", 20_000, 2)
    y[7] = 3
    reference = Linear(X, y, "multinomial", offset=np.zeros((20_000, 4)))
    reference.offset[:, 3] = np.where(y == 3, gap, -gap - 30)
    objective = reference.problem()._open(1, Budget(20_000))
    at = objective.full_pass(np.zeros(reference.size), PassRequest()).detail
    exact, sampled = (objective.term.grams(at, size, 0)[:, -1, -1] for size in (None, 200))
    assert sampled == pytest.approx(exact, rel=0.2, abs=0)


@given(st.integers(0, 10_000), st.sampled_from([1.0, 1e-3]), st.booleans())
def test_damping_leaves_a_softmaxs_bound_as_it_is(seed, damping, tight):
    X, y = random_data("multinomial", 60, 3, seed)
    problem = Linear(X, y, "multinomial", 0.1).problem()
    objective = problem._open(1, Budget(60))
    x = objective.units.from_user(minimize(problem, rng=0).x)
    x += 0.02 * np.random.default_rng(seed).normal(size=len(x))
    plain, damped = (
        objective.gap_bound(objective.full_pass(x, PassRequest(each)), tight=tight)
        for each in (0.0, damping)
    )
    assert damped == pytest.approx(plain, rel=1e-9)


def test_conjugate_gradients_stop_after_a_residual_that_leaps():
    hessian = np.array([[1.0, 0.5], [0.5, 1.0]])
    objective = SimpleNamespace(hessp=lambda _, v: hessian @ v)
    solver = ConjugateGradients(objective, None, np.array([1.0, 0]), lambda v: v * [1, 1e160], 1e-8)
    with np.errstate(all="ignore"):
        assert solver.advance() and not solver.advance()
    assert solver.found == 0.5
