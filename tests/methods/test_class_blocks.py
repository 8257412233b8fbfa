"""A softmax under a diagonal H0 with a dense block for each class."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_same_run, stop_at
from numpy.testing import assert_allclose
from reference import Linear, assert_solves

from slbfgs import minimize, path
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._interface.preconditioner import PreconditionerNeed
from slbfgs._methods.step_control import FULL_BATCH_LEVEL, Outcome, StepControl
from slbfgs._problems.linear.costs import Costs


@pytest.fixture(autouse=True)
def no_factorisation(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)


def collinear(n=1500, d=12, classes=4, **options):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) * np.geomspace(1, 1e-3, d) @ rng.normal(size=(d, d))
    z = np.linalg.qr(X)[0] @ rng.normal(size=(d, classes)) * (n / d) ** 0.5
    y = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    return Linear(X + 1, y, "multinomial", 1e-9, **options)


def h0_at(objective, x, old, fresh=False):
    anchor = objective.full_pass(x, PassRequest(moments=True))
    return objective.preconditioner(anchor, old, PreconditionerNeed(0, 0, fresh))


def with_blocks(problem, x):
    objective = problem._open(1, Budget(problem.n_samples))
    return objective, h0_at(objective, x, h0_at(objective, 0 * x, None), fresh=True)


@pytest.mark.parametrize("intercept", [True, False])
def test_h0_inverts_the_hessians_own_blocks_for_each_class(intercept):
    weight = np.random.default_rng(0).integers(1, 4, 300)
    reference = replace(collinear(300, 5, fit_intercept=intercept, sample_weight=weight), l2=1e-3)
    x = np.random.default_rng(1).normal(size=reference.size) / 3
    objective, model = with_blocks(reference.problem(), x)
    X = reference.X - (objective.scaling.shift if intercept else 0)
    hessian = replace(reference, X=X, l2=0.0).hessian(x)
    same_class = np.tile(np.eye(4), (len(x) // 4,) * 2)
    blocks = hessian * same_class + np.diag(np.r_[model.ridge, [0] * 4 * intercept])
    balance = np.kron(np.eye(len(x) // 4), np.eye(4) - 1 / 4)
    h0 = np.array([model.inverse(None, objective)(unit) for unit in np.eye(len(x))])
    assert_allclose(h0, balance @ np.linalg.inv(blocks) @ balance, rtol=1e-3, atol=1e-3)
    assert model.norm(x) == pytest.approx(x @ blocks @ x, rel=1e-5)


@pytest.mark.parametrize("n", [1500, 30_000], ids=["all rows", "a sample"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_blocks_save_passes_on_collinear_columns(n, form, monkeypatch):
    reference = collinear(n)
    problem = replace(reference, X=form(reference.X)).problem()
    result = assert_solves(reference, reference.newton(iterations=12), problem)
    monkeypatch.setattr(Costs, "head_size", 0)
    with pytest.warns(UserWarning, match="max_passes"):
        minimize(problem, rng=0, max_passes=1.5 * result.passes)


def test_long_sparse_rows_get_blocks_on_their_frequent_columns_in_the_end(monkeypatch):
    narrow, rng = collinear(3000, 40), np.random.default_rng(1)
    ids = scipy.sparse.identity(900, format="csr")[rng.integers(900, size=3000)]
    X = scipy.sparse.hstack([1000 * narrow.X, ids], "csr")
    problem = replace(narrow, X=X, l2=1e-3).problem()
    result = minimize(problem, rng=0)
    assert result.success
    monkeypatch.setattr(Costs, "head_size", 0)
    with pytest.warns(UserWarning, match="max_passes"):
        assert minimize(problem, rng=0, max_passes=2 * result.passes).fun > result.fun


def test_a_run_with_blocks_resumes_to_the_same_bits(tmp_path):
    problem, options = collinear().problem(), {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    whole = minimize(problem, rng=0)
    minimize(problem, callback=stop_at(whole.nit - 1), **options)
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["run/method/model/head_factor"].shape == (4, 12, 12)
    assert_same_run(minimize(problem, **options), whole)


def test_the_stopping_rule_gets_no_block_that_holds_a_faded_outlier():
    reference = collinear()
    reference.X[1] *= 1e6
    objective, model = with_blocks(reference.problem(), np.zeros(reference.size))
    x = np.zeros((13, 4))
    x[:12, reference.y[1]] = 1e-9 * reference.X[1]
    kept, renewed = (h0_at(objective, x.ravel(), model, fresh) for fresh in (False, True))
    assert kept.head_hessian is model.head_hessian
    assert renewed.head_hessian.max() < 1e-6 * model.head_hessian.max()


@pytest.mark.parametrize("dropped", [False, True])
def test_old_blocks_are_renewed_even_if_the_sketch_has_hardly_moved(dropped):
    problem = collinear().problem()
    x = np.zeros(problem.n_params)
    objective, old = with_blocks(problem, x)
    if dropped:
        old = replace(h0_at(objective, x, None), head_sketch=old.head_sketch, head_passes=5.0)
    x[0] = 1e-3
    assert h0_at(objective, x, old).head_hessian is old.head_hessian
    objective.budget.spend(50 * problem.n_samples)
    new = h0_at(objective, x, old)
    assert new.head_passes > 50 and new.head_hessian.shape == (4, 12, 12)


def test_blocks_that_outlast_their_diagonal_keep_their_own_ridge():
    problem = replace(collinear(), l2=1e-3).problem()
    _, old = with_blocks(problem, np.zeros(problem.n_params))
    later = replace(old, ridge=16 * old.ridge).with_head_of(old)
    weaker = [each.with_ridge(old.ridge / 10, 0.1).head_hessian for each in (old, later)]
    assert_allclose(*weaker)


def test_a_path_with_blocks_gives_what_newton_does():
    reference = collinear(600, 6)
    for fit in path(reference.problem(), l2=np.geomspace(1e-2, 1e-9, 5), rng=0):
        optimum = replace(reference, l2=fit.l2).newton(iterations=15)
        assert fit.success and fit.fun == pytest.approx(optimum, rel=1e-7)


def test_a_run_stalls_only_after_an_epoch_at_the_last_sample_level():
    control, levels = StepControl(), []
    while not control.stalled:
        levels.append(control.sample_level)
        sampled = control.sample_level < FULL_BATCH_LEVEL
        control.learn(Outcome(0.0, 0.0, 1e-15, 1.0, sampled, True, False), batches_grow=True)
    assert levels[-1] == FULL_BATCH_LEVEL
