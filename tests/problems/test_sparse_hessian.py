"""Exact Newton steps by the elimination of rare columns."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import check_resumes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import eliminating, ids_verdict
from reference import KINKED, Linear, assert_solves, targets
from scipy.sparse.linalg import splu
from scipy.special import expit

import slbfgs
from slbfgs._interface.budget import Budget
from slbfgs._problems.linear import sparsity
from slbfgs._problems.linear.sparse_hessian import Entries, SparseHessian


def one_hot(*categories):
    parts = [scipy.sparse.identity(ids.max() + 1, format="csr")[ids] for ids in categories]
    return scipy.sparse.csr_array(scipy.sparse.hstack(parts))


def with_ids(loss, n=3000, **options):
    """600 ids lie between numbers in raw units, and some rows have none."""
    rng = np.random.default_rng(0)
    ids = np.eye(630)[rng.integers(630, size=n), :600]
    X = np.column_stack([rng.normal(2000, 10, n), ids, rng.normal(size=(n, 3))])
    y = targets(loss, ids @ rng.normal(size=600) + X[:, -1], rng)
    return Linear(scipy.sparse.csr_array(X), y, loss, **{"l2": 1 / n} | options)


def crossed(loss, l2, levels=1700, n=3000):
    """Two categories with few rows a level, and a third in which the first is nested."""
    rng = np.random.default_rng(0)
    first, second = (levels * rng.random((2, n)) ** 2).astype(int)
    X = one_hot(first, second, first // 20)
    return Linear(X, targets(loss, X @ rng.normal(size=X.shape[1]) / 2, rng), loss, l2)


def decrement(A, curvature, ridge, gradient):
    """Twice the gain of a Newton step, by SciPy's sparse factor."""
    hessian = A.T @ scipy.sparse.diags(curvature) @ A + scipy.sparse.diags(ridge)
    factor = splu(scipy.sparse.csc_array(hessian), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return gradient @ factor.solve(gradient)


@pytest.fixture
def used(monkeypatch):
    """Those that fits have solved with."""
    found, inverse = [], SparseHessian.inverse
    monkeypatch.setattr(
        SparseHessian, "inverse", lambda self, *args: found.append(self) or inverse(self, *args)
    )
    return found


def hessian_of(problem, curvature, n_threads=1):
    objective = problem._open(n_threads, Budget(len(curvature)))
    with np.errstate(all="ignore"):
        entries = Entries.of(objective.term, objective.builder.sparsity, curvature)
    return SparseHessian(curvature=curvature, entries=entries), objective


@given(st.integers(0, 2**32), st.integers(1, 150), st.floats(0, 0.04), st.booleans())
def test_the_factor_inverts_any_pattern(seed, d, density, intercept):
    rng = np.random.default_rng(seed)
    shares = np.where(rng.random(d) < 0.05, rng.random(d), density)
    X = (rng.normal(size=(200, d)) * (rng.random((200, d)) < shares)).astype("f4").astype("f8")
    given = scipy.sparse.csr_array(X.astype(rng.choice(["f4", "f8"])))
    kind = rng.choice(["i4", "i8"])
    given.indices, given.indptr = given.indices.astype(kind), given.indptr.astype(kind)
    l2, curvature = rng.uniform(0.1, 1, d), rng.random(200) * (rng.random(200) < 0.8)
    problem = slbfgs.LinearModel(
        given, np.arange(200) % 2, loss="logistic", l2=l2, fit_intercept=intercept
    )
    with eliminating():
        hessian = hessian_of(problem, curvature)[0]
    A = np.c_[X, np.ones((200, int(intercept)))]
    expected = A.T @ (A * curvature[:, None]) + np.diag(np.r_[l2, np.zeros(int(intercept))])
    change, v = rng.random((2, len(expected)))
    assert_allclose(hessian.diagonal(), expected.diagonal())
    solve = hessian.plus_diagonal(change).inverse(None, None)
    assert_allclose(solve((expected + np.diag(change)) @ v), v, atol=1e-8)
    assert not hessian.shifted


@pytest.mark.parametrize("form", ["csr", "ones", "dense", "frame", "some rows"])
def test_every_form_of_rows_gives_the_hessian_on_any_threads(form):
    rng, n = np.random.default_rng(0), 40_000
    ids, numbers = rng.integers(400, size=(2, n)), rng.normal([0, 1e6], size=(n, 2))
    X, weight = one_hot(*ids), np.arange(n) % 3 if form == "some rows" else None
    if form != "ones":
        X = scipy.sparse.csr_array(scipy.sparse.hstack([numbers, X * (1 + (form != "frame"))]))
    frame = pd.DataFrame(numbers).assign(a=pd.Categorical(ids[0]), b=pd.Categorical(ids[1]))
    given = X.toarray() if form == "dense" else frame if form == "frame" else X
    problem = slbfgs.LinearModel(given, ids[0] % 2, loss="logistic", l2=1.0, sample_weight=weight)
    X = X if weight is None else X[weight > 0]
    curvature, v = rng.random(X.shape[0]), rng.normal(size=X.shape[1] + 1)
    (one, objective), (two, _) = (hessian_of(problem, curvature, threads) for threads in (1, 3))
    shift = objective.scaling.shift
    A = np.c_[X.toarray() - (0 if shift is None else shift), np.ones(X.shape[0])]
    pull = (A @ v * curvature) @ A + np.r_[v[:-1], 0]
    assert one.entries.sparsity.elimination.steps > 100
    assert_allclose(one.inverse(None, None)(pull), v, atol=1e-6)
    assert_array_equal(one.entries.rare, two.entries.rare)


def test_a_chain_is_eliminated_without_fill():
    links = np.random.default_rng(0).permutation(3000)
    X = one_hot(links[1:]).toarray(), one_hot(links[:-1]).toarray()
    problem = slbfgs.LinearModel(
        scipy.sparse.csr_array(X[0] - X[1]), links[1:], fit_intercept=False
    )
    elimination = hessian_of(problem, np.ones(2999))[0].entries.sparsity.elimination
    assert len(elimination.core) < 10 and elimination.reaches.max() <= 2


@pytest.mark.parametrize("l2, shifted", [(0, True), (1e-17, True), (1e-9, False)])
def test_one_flat_direction_among_thousands_is_noticed(l2, shifted):
    ids = np.arange(6000) % 3000
    problem = slbfgs.LinearModel(one_hot(ids), ids, l2=l2)
    assert hessian_of(problem, np.full(6000, 1 / 6000))[0].shifted == shifted


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "squared_hinge"])
@pytest.mark.parametrize(
    "options",
    [{}, {"fit_intercept": False}, {"sample_weight": np.arange(3000) % 4}],
    ids=["plain", "no intercept", "weights"],
)
def test_fits_with_a_category_of_many_levels(used, loss, options):
    reference = with_ids(loss, **options)
    result = slbfgs.minimize(reference.problem(), rng=0)
    gradient = reference.gradient(result.x)
    assert result.success and used
    assert result.fun == pytest.approx(reference.value(result.x), rel=1e-10)
    assert gradient @ np.linalg.solve(reference.hessian(result.x), gradient) < 1e-7 * result.fun


@pytest.mark.parametrize("loss", ["squared", "squared_hinge"])
def test_crossed_ids_under_a_weak_penalty_get_a_factor_once_passes_prove_slow(used, loss):
    reference = crossed(loss, 1e-9)
    result = slbfgs.minimize(reference.problem(), rng=0)
    assert result.success and used and 50 < result.passes < 500
    A, gradient = scipy.sparse.csr_array(reference.A), reference.gradient(result.x)
    curvature = reference.share * reference.terms(result.x)[2].ravel()
    assert decrement(A, curvature, reference.ridge, gradient) < 2e-7 * reference.value(result.x)


@pytest.mark.parametrize("seed", range(3))
def test_columns_of_a_single_row_do_not_put_the_factor_out_of_reach(used, seed):
    """Two keys that differ for each row, beside numbers in units that defeat dual sweeps."""
    rng, n = np.random.default_rng(seed), 8000
    numbers = rng.lognormal([20, 8, 9], [0.5, 2, 2], (n, 3))
    X = scipy.sparse.hstack([one_hot(np.arange(n), rng.permutation(n)), numbers], "csr")
    y = 1.0 * (np.log(numbers[:, 1]) + rng.logistic(size=n) > 8)
    result = slbfgs.minimize(slbfgs.LinearModel(X, y, loss="logistic", l2=0.01 / n), rng=0)
    assert result.success and used and result.passes < 120
    A = scipy.sparse.hstack([X, np.ones((n, 1))], "csr")
    p, ridge = expit(A @ result.x), np.r_[np.full(X.shape[1], 0.01 / n), 0]
    gradient = A.T @ (p - y) / n + ridge * result.x
    assert decrement(A, p * (1 - p) / n, ridge, gradient) < 2e-7 * result.fun


@pytest.mark.parametrize("loss", KINKED[:2])
def test_a_kink(used, loss):
    reference = crossed(loss, 1e-6, levels=150, n=900)
    with eliminating():
        assert_solves(reference)
    assert used


def test_an_easy_fit_never_looks_at_the_pattern(monkeypatch):
    monkeypatch.delattr(sparsity.Sparsity, "of")
    assert slbfgs.minimize(crossed("logistic", 1e-3).problem(), rng=0).success


def test_a_hessian_with_too_many_entries_leaves_the_fit_to_passes(used, monkeypatch):
    problem = with_ids("poisson").problem()
    expected = slbfgs.minimize(problem, rng=0).fun
    used.clear()
    monkeypatch.setattr(sparsity, "_MOST_ENTRIES", 1000)
    result = slbfgs.minimize(problem, rng=0)
    assert result.success and not used and result.fun == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("intercept", [True, False])
def test_of_many_optima_that_of_least_norm(used, intercept):
    reference = crossed("squared", 0.0, levels=400, n=900)
    ages = reference.X[:, :400] @ np.random.default_rng(1).uniform(20, 90, 400)
    X = np.c_[reference.X.toarray(), ages]
    y = reference.y
    expected = np.linalg.lstsq(X - intercept * X.mean(axis=0), y, rcond=1e-11)[0]
    with eliminating():
        problem = slbfgs.LinearModel(scipy.sparse.csr_array(X), y, fit_intercept=intercept)
        assert_allclose(slbfgs.minimize(problem).x[: X.shape[1]], expected, atol=1e-6)
    assert used


def test_a_path_looks_at_the_pattern_once(used):
    reference = with_ids("poisson")
    for fit in slbfgs.path(reference.problem(), l2=[1e-2, 1e-4, 1e-7]):
        best = replace(reference, l2=fit.l2).newton(fit.x, 3)
        assert fit.success and fit.fun == pytest.approx(best, rel=1e-7)
    assert len({id(each.entries.sparsity) for each in used}) == 1


@pytest.mark.parametrize("at_once", [True, False])
def test_a_fit_resumes(tmp_path, at_once):
    problem = (with_ids("poisson") if at_once else crossed("squared_hinge", 1e-9)).problem()
    check_resumes(problem, tmp_path / "run.npz", max_passes=1000)
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["run/method/model/kind"] == "Sparse"


def test_a_fit_with_a_kink_resumes(used, no_central_path, tmp_path):
    check_resumes(with_ids(KINKED[1]).problem(), tmp_path / "run.npz", max_passes=1000)
    assert used


@pytest.mark.parametrize("seed", range(40))
def test_random_categories(seed):
    assert ids_verdict(seed) == "converged"
