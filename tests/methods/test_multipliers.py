"""The hinge and the quantile loss, against an interior-point method and linear programs."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from helpers import check_resumes
from reference import KINKED, Linear, assert_solves, random_data
from scipy.optimize import Bounds, linprog

from slbfgs import ConvergenceWarning, LinearModel, Status, losses, minimize, path
from slbfgs._problems.linear import strategy


@pytest.fixture(params=["as chosen", "smooth fits"])
def either_way(request):
    if request.param == "smooth fits":
        request.getfixturevalue("no_central_path")


@pytest.mark.parametrize("loss", KINKED, ids=str)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "penalty", [{}, {"l2": 1e-3}, {"l1": 0.01}, {"l1": 0.003, "l2": [0, 1] * 3}]
)
def test_ends_on_a_proof(either_way, loss, form, penalty):
    X, y = random_data(loss, 1500, 6, density=0.6)
    rng = np.random.default_rng(1)
    rows = {"sample_weight": rng.integers(0, 3, 1500), "offset": rng.normal(size=1500) / 3}
    reference = Linear(form(X * [1, 1e4, 1e-2, 1, 1, 1]), y, loss, **penalty, **rows)
    result = assert_solves(reference)
    assert result.gap_bound <= 1e-8 * result.fun
    assert reference.problem().value(result.x) == pytest.approx(result.fun, rel=1e-12)
    assert sum(result.work.values()) == pytest.approx(result.passes)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("loss", KINKED, ids=str)
def test_sweeps(loss, intercept, monkeypatch):
    monkeypatch.setattr(strategy, "_LARGEST_FACTOR", 0)
    X, y = random_data(loss, 400, 150, density=0.05)
    weight = 1 + np.arange(400) % 3
    reference = Linear(scipy.sparse.csr_array(X), y, loss, 0.01, 0, intercept, weight, X[:, 0])
    result = assert_solves(reference)
    assert result.work["dual ascent"] > 0.8 * result.passes


@pytest.mark.parametrize("bounds", [Bounds(0, np.inf), Bounds(-0.1, 0.2)])
def test_bounds_against_a_linear_program(either_way, bounds):
    X, y = random_data("squared", 200, 5)
    cost = np.r_[np.zeros(6), np.full(200, 0.3 / 200), np.full(200, 0.7 / 200)]
    rows = np.column_stack([X, np.ones(200), np.eye(200), -np.eye(200)])
    box = [(bounds.lb[0], bounds.ub[0])] * 5 + [(None, None)] + [(0, None)] * 400
    best = linprog(cost, A_eq=rows, b_eq=y, bounds=box).fun
    assert_solves(Linear(X, y, losses.Quantile(0.3), bounds=bounds), best)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_units_of_y_and_ties(either_way, scale):
    X, y = random_data("poisson", 600, 3)
    X = np.column_stack([X.round(), X[:, 0].round()])
    best = Linear(X, y, losses.Quantile(0.5)).optimum()
    result = minimize(LinearModel(X, y * scale, loss=losses.Quantile(0.5)), rng=0)
    assert result.success and result.fun / scale == pytest.approx(best, rel=1e-8)


def test_exact_fits_converge(either_way):
    X = random_data("squared", 50, 3)[0]
    for y, loss in ((X @ [1, 2, 3], losses.Quantile(0.2)), (X[:, 0] > 0, "hinge")):
        result = minimize(LinearModel(X, y, loss=loss), rng=0)
        assert result.success and result.fun < 1e-12


def test_budget_resume_paths_and_methods(no_central_path, tmp_path):
    reference = Linear(*random_data("hinge", 3000, 4), "hinge", 1e-3)
    problem, best = reference.problem(), reference.optimum()
    with pytest.warns(ConvergenceWarning):
        short = minimize(problem, max_passes=12, rng=0)
    assert short.status is Status.OUT_OF_BUDGET and short.fun - best <= short.gap_bound
    check_resumes(problem, tmp_path / "run.npz", max_passes=200)
    assert path(problem, l2=[1, 1e-3])[1].fun == pytest.approx(best, rel=1e-8)
    assert_solves(reference, method="slbfgs")


def test_refusals():
    X, y = random_data("hinge")
    with pytest.raises(ValueError, match="needs a smooth loss"):
        minimize(LinearModel(X, y, loss="hinge"), method="svrg", step_size=0.1)
    with pytest.raises(ValueError, match="load X into memory"):
        LinearModel(da.from_array(X), y, loss="hinge")
    for q in (0, 1, -0.5):
        with pytest.raises(ValueError, match="q must lie strictly between"):
            losses.Quantile(q)


@pytest.mark.parametrize(("columns", "sweeps"), [(10, False), (300, True)])
def test_a_sparse_hinge_takes_sweeps_unless_its_factors_are_cheap(columns, sweeps):
    X, y = random_data("hinge", 1500, columns, density=5 / columns)
    result = assert_solves(Linear(scipy.sparse.csr_array(X), y, "hinge", 0.01))
    assert ("dual ascent" in result.work) == sweeps
