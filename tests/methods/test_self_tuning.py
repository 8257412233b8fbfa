"""`method="slbfgs"` without a step size, and the record of what ran."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from helpers import check_resumes, few_rows
from numpy.testing import assert_allclose
from reference import LOSSES, Linear, as_finite_sum, assert_solves, bfgs_matrix, random_data
from scipy.optimize import Bounds

from slbfgs import LinearModel, MatrixCompletion, minimize
from slbfgs._core import Batches, InnerLoop
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels.lbfgs.memory import Memory
from slbfgs._methods.inner_steps import InnerSteps


def raw(loss, **options):
    X, y = random_data(loss, 6000, 10, density=0.6)
    X[:, -1] = np.arange(6000) % 500 == 0  # a rare indicator
    return Linear(X * np.logspace(3, 0, 10), y, loss, 1e-4, **options)


def assert_stochastic(reference, **options):
    result = assert_solves(reference, method="slbfgs", **options)
    assert sum(result.work.values()) == pytest.approx(result.passes)
    assert max(result.work, key=result.work.get) == "stochastic L-BFGS"
    assert (np.diff(result.history.fun) <= 0).all()


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_raw_columns(either_h0, loss):
    assert_stochastic(raw(loss))


@pytest.mark.parametrize("constraint", [{"l1": 0.01}, {"bounds": Bounds(0, 0.2)}], ids=list)
def test_l1_and_bounds(either_h0, constraint):
    assert_stochastic(Linear(*random_data("logistic", 6000, 10), "logistic", 1e-4, **constraint))


def test_dask_and_a_finite_sum(either_h0):
    reference = raw("logistic")
    lazy = da.from_array(reference.X, chunks=(2000, 10))
    assert_stochastic(reference, problem=LinearModel(lazy, reference.y, loss="logistic", l2=1e-4))
    assert_stochastic(reference, problem=as_finite_sum(reference, False))


@pytest.mark.parametrize("n_rows", [2, 5, 30, 300])
def test_few_rows(either_h0, n_rows):
    reference = Linear(*random_data("squared", n_rows, 4), l2=0.1)
    for problem in (reference.problem(), as_finite_sum(reference)):
        assert_solves(reference, problem=problem, method="slbfgs")


def test_completion_leaves_the_saddle():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40)) + rng.normal(size=(60, 40)) / 3
    problem = MatrixCompletion(scipy.sparse.coo_array(matrix), rank=2, l2=2 / 2400, center=False)
    values = np.linalg.svd(matrix, compute_uv=False)
    result = minimize(problem, 1e-5 * rng.normal(size=200), method="slbfgs", rng=0)
    optimum = ((values[2:] ** 2).sum() / 2 + (2 * values[:2] - 2).sum()) / 2400
    assert result.fun == pytest.approx(optimum, rel=1e-7) and "stochastic L-BFGS" in result.work


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["linear", "finite sum", "completion"])
def test_resumes_to_the_same_bits(either_h0, tmp_path, kind):
    reference = raw("logistic")
    problem = {
        "linear": reference.problem,
        "finite sum": lambda: as_finite_sum(reference, False),
        "completion": lambda: MatrixCompletion(scipy.sparse.coo_array(reference.X[:300]), rank=2),
    }[kind]()
    check_resumes(problem, tmp_path / "run.npz", method="slbfgs", tol=1e-12, max_passes=80)


def test_secant_steps_match_numpy():
    reference, rng = (
        Linear(*random_data("logistic", 200, 4), "logistic", 0.01),
        np.random.default_rng(0),
    )
    objective, start = reference.problem()._open(1, Budget(200), published=True), np.zeros(5)
    anchor, rows = objective.full_pass(start, PassRequest()), rng.integers(200, size=(11, 6))
    x, earlier, assumed, pairs, damped = start, start, 0, [], 0
    for t in range(12):
        estimate = anchor.gradient
        if t:
            here = reference.gradient(x, rows[t - 1])
            estimate = estimate + here - reference.gradient(start, rows[t - 1])
        if t % 2:
            s, y = x - earlier, here - reference.gradient(earlier, rows[t - 1])
            if pairs and s @ y < 0.3 * s @ assumed:
                share, damped = 0.7 * s @ assumed / (s @ (assumed - y)), damped + 1
                y = share * y + (1 - share) * assumed
            pairs, earlier, assumed = [*pairs, (s, y)], x, 0
        scale = pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ pairs[-1][1]) if pairs else 1
        assumed = assumed - 0.3 * estimate
        x = x - 0.3 * bfgs_matrix(pairs, scale * np.eye(5)) @ estimate

    loop, found = InnerLoop(Memory(5, 10), 0), start.copy()
    loop.take_secants(start, 2)
    batches, kernel = Batches(rows, None, 200), objective.batch_kernel(anchor)
    loop.run(kernel, found, np.full(12, 0.3), batches, None, anchor.gradient, at_anchor=True)
    assert damped and (loop.paired_batches, loop.secant_batches) == (11, 5)
    assert_allclose(found, x, atol=1e-11)


@pytest.mark.parametrize(("times", "stops"), [(5, True), (1e30, False)])
def test_steps_end_where_their_decrement_leaps(times, stops):
    X, y = random_data("squared", 200, 4)
    reference, start = Linear(X * [1, 1, 1, 3], y), np.zeros(5)
    objective = reference.problem()._open(1, Budget(200), published=True)
    anchor = objective.full_pass(start, PassRequest())
    most, x, taken = times * anchor.gradient @ anchor.gradient / 2, start, 0
    while taken < 12 and (gradient := reference.gradient(x)) @ gradient / 2 <= most:
        x, taken = x - 0.5 * gradient, taken + 1

    loop, all_rows = InnerLoop(Memory(5, 0), 0), np.tile(np.arange(200), (12, 1))
    loop.stop_beyond(most)
    steps = InnerSteps(
        count=12,
        batch_size=200,
        hessian_batch_size=200,
        sizes=lambda count, _: np.full(count, 0.5),
        draw=lambda count, _: Batches(all_rows[:count], None, 200),
        keep="last",
        at_anchor=True,
    )
    found = steps.run(loop, objective.batch_kernel(anchor), start.copy(), None, anchor.gradient)
    assert loop.met_wall == stops == (0 < taken < 12) and loop.steps_taken == taken
    assert_allclose(found, x, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, "Newton steps"),
        ({"method": "slbfgs", "step_size": 0.01}, "stochastic L-BFGS"),
        (
            {"method": "slbfgs", "step_size": 0.01, "update_interval": 10**6},
            "variance-reduced steps",
        ),
        ({"method": "svrg", "step_size": 0.01}, "variance-reduced steps"),
        ({"method": "sqn", "step_size": 0.01}, "stochastic steps"),
    ],
)
def test_work_names_what_ran(options, kind):
    problem = Linear(*random_data("logistic", 1000, 4), "logistic", 0.01).problem()
    work = (result := minimize(problem, max_passes=20, rng=0, **options)).work
    assert kind in work and ("stochastic L-BFGS" in work) == (kind == "stochastic L-BFGS")
    assert sum(work.values()) == pytest.approx(result.passes)


def test_dual_ascent_is_named(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    work = minimize(few_rows("logistic").problem(), rng=0).work
    assert max(work, key=work.get) == "dual ascent" and "stochastic L-BFGS" not in work
