"""The rough H0 that adds a sample of rows to a small diagonal."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_same_run, stop_at
from numpy.testing import assert_allclose
from random_problems import samples_verdict, sampling_rows
from reference import Linear, assert_solves, random_data, targets

from slbfgs import minimize, path
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._interface.preconditioner import PreconditionerNeed
from slbfgs._problems.linear import strategy
from slbfgs._problems.linear.row_sample import RowSample, mean_eigenvalue


@pytest.fixture(autouse=True)
def no_factorisation(monkeypatch):
    monkeypatch.setattr(strategy, "_wait", lambda _: np.inf)


@pytest.fixture
def sizes(monkeypatch):
    """Of the samples that were factorised."""
    found, inverse = [], RowSample.inverse

    def noting(self, *arguments):
        found.append(self.size)
        return inverse(self, *arguments)

    monkeypatch.setattr(RowSample, "inverse", noting)
    return found


def one_hot(codes, levels):
    columns = codes + levels * np.arange(codes.shape[1])
    starts = np.arange(0, codes.size + 1, codes.shape[1])
    return scipy.sparse.csr_array((np.ones(codes.size), columns.ravel(), starts))


def leaves(loss, n=8000, trees=50, depth=4, **options):
    """Each tree cuts three hidden numbers by a few planes."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(n, 3))
    sides = hidden @ rng.normal(size=(3, trees * depth)) > rng.normal(size=trees * depth) / 2
    X = one_hot(sides.reshape(n, trees, depth) @ 2 ** np.arange(depth), 2**depth)
    return Linear(X, targets(loss, np.sin(2 * hidden).sum(axis=1), rng), loss, 1 / n, **options)


def sampled_h0(reference, size):
    with sampling_rows(size):
        objective = reference.problem()._open(1, Budget(len(reference.y)))
        x = np.random.default_rng(0).normal(size=objective.n_params) / 9
        anchor, h0 = objective.full_pass(x, PassRequest()), None
        for solves in (False, True):
            h0 = objective.preconditioner(anchor, h0, PreconditionerNeed(0, 0, solves=solves))
    return objective, anchor, h0


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("loss", ["squared", "logistic", "squared_hinge", "multinomial"])
def test_h0_inverts_the_diagonal_plus_the_sampled_rows(loss, intercept, form):
    X, y = random_data(loss, 200, 30, density=0.2)
    X[:, :3] = np.random.default_rng(1).normal(size=(200, 3)) + 5
    weight = np.arange(200.0) % 3
    reference = Linear(form(X), y, loss, 1e-2, 0.0, intercept, weight)
    objective, _, h0 = sampled_h0(reference, 20)
    shift, outputs, size = objective.scaling.shift, objective.outputs, objective.n_params
    rows = X[weight > 0] - (0 if shift is None else shift)
    rows = np.c_[rows, np.ones(len(rows))] if intercept else rows
    hessian = np.diag(np.r_[h0._under, [0] * outputs * intercept])
    for k in range(outputs):
        drawn = rows[h0.rows[k]]
        hessian[k::outputs, k::outputs] += drawn.T * h0.curvature[k] @ drawn
    balance = np.kron(np.eye(size // outputs), np.eye(outputs) - (outputs > 1) / outputs)
    found = np.array([*map(h0.inverse(None, objective), np.eye(size))])
    assert_allclose(found, balance @ np.linalg.inv(hessian) @ balance, atol=1e-8)


def test_a_large_sample_has_about_the_curvature_of_all_rows():
    reference = Linear(*random_data("logistic", 4000, 3), "logistic", 1e-9, 0.0, False)
    objective, anchor, h0 = sampled_h0(reference, 1000)
    product = np.array([*map(h0.inverse(None, objective), reference.hessian(anchor.x))])
    assert_allclose(product, np.eye(3), atol=0.15)


@pytest.mark.parametrize("copies", [1, 5])
def test_the_mean_eigenvalue_counts_the_copies_of_columns(copies):
    rng = np.random.default_rng(0)
    X = np.tile(rng.normal(size=(2000, 40)), copies) * np.geomspace(1e-2, 1e4, 40 * copies) + 7
    problem = Linear(X, rng.normal(size=2000), "squared", 1e-12).problem()
    objective = problem._open(1, Budget(2000))
    assert mean_eigenvalue(objective.term, objective.stats, 256) == pytest.approx(copies, rel=0.1)


@pytest.mark.parametrize("loss", ["squared", "logistic", "squared_hinge", "poisson"])
def test_it_saves_passes_on_the_leaves_of_trees(loss, monkeypatch):
    monkeypatch.setattr(strategy, "_LARGEST_FACTOR", 700)
    reference = replace(leaves(loss), l2=2e-5)
    result = assert_solves(reference, reference.newton(iterations=15))
    monkeypatch.setattr(strategy, "_ALIKE", np.inf)
    with pytest.warns(UserWarning, match="max_passes"):
        minimize(reference.problem(), rng=0, max_passes=1.5 * result.passes)


def test_a_long_run_gets_a_larger_sample(sizes):
    assert minimize(replace(leaves("squared", depth=7), l2=1e-5).problem(), rng=0).success
    assert len(sizes) > 1 and sizes[-1] >= 2 * sizes[0]


def test_unrelated_ids_keep_their_diagonal(sizes):
    rng = np.random.default_rng(0)
    X = one_hot((400 * rng.random((8000, 20)) ** 3).astype(int), 400)
    result = minimize(Linear(X, rng.normal(size=8000), "squared", 1e-5).problem(), rng=0)
    assert result.success and result.passes > 60 and not sizes


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"batch_size": 500}, {"method": "slbfgs"}])
def test_batches_get_no_sample(sizes, options):
    assert minimize(leaves("logistic", depth=6).problem(), max_passes=60, **options).passes > 50
    assert not sizes


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
def test_a_path_keeps_its_sample_while_it_has_l2(sizes):
    reference = leaves("squared", depth=6)
    fits = path(reference.problem(), l2=[2e-3, 1.5e-3, 0.0], max_passes=300, rng=0)
    assert len(sizes) == 2 and "preconditioner" not in fits[1].work
    assert fits[1].fun == pytest.approx(minimize(replace(reference, l2=1.5e-3).problem()).fun)


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_a_run_with_a_sample_resumes_to_the_same_bits(loss, tmp_path):
    problem = leaves(loss, depth=6).problem()
    whole, options = minimize(problem, rng=0), {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    for nit in range(max(whole.nit - 5, 1), whole.nit + 1):
        minimize(problem, callback=stop_at(nit), **options)
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["run/method/model/kind"] == "RowSample"
    assert_same_run(minimize(problem, **options), whole)


def test_rows_without_curvature_leave_the_diagonal():
    reference = Linear(*random_data("squared_hinge", 200, 5), "squared_hinge", 1e-2, 0.0, False)
    objective, _, h0 = sampled_h0(reference, 20)
    flat = replace(h0, curvature=0 * h0.curvature)
    assert_allclose(flat.inverse(None, objective)(h0._under), 1)


def test_random_problems_get_no_false_success():
    verdicts = [samples_verdict(seed) for seed in range(30)]
    assert not {"false success", "false bound"} & set(verdicts)
    assert verdicts.count("converged") >= 27
