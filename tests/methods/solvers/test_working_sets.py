"""L1 fits on working sets of columns, alone and along paths, and the quadratic solvers in them."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_same_run
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import Linear, assert_solves, random_data, targets
from scipy.optimize import Bounds
from sklearn.linear_model import lasso_path

import slbfgs
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.matrix import kernel_rows
from slbfgs._kernels.quadratic import dense_columns
from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.quadratic.column_products import ColumnProducts
from slbfgs._kernels.quadratic.coordinate_descent import CoordinateDescent
from slbfgs._kernels.quadratic.penalty import gap_to_plane
from slbfgs._kernels.quadratic.sparse_columns import SparseColumns
from slbfgs._problems.linear.lasso import choice, models, working_set
from slbfgs._support.csr import Csr, choose_rows, row_spans

FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


@pytest.fixture(params=[*FORMS, "coordinates", "shuffled coordinates"])
def form(request, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    monkeypatch.setattr("slbfgs._problems.linear.costs.Costs.rows_outweigh_steps", False)
    monkeypatch.setattr(choice, "_LEAST_GROWTH", 3)
    if "coordinates" in request.param:
        monkeypatch.setattr(models, "_FACTOR_STEP", np.inf)
    if request.param == "shuffled coordinates":
        monkeypatch.setattr(models, "_CROWDED_ROW", 0)
    return FORMS.get(request.param, FORMS["sparse"])


@given(st.integers(0, 10**6), st.integers(1, 25), st.integers(1, 40))
def test_the_active_set_solver_meets_the_conditions_of_optimality(seed, size, rank):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(rank, size)) * 10 ** rng.uniform(-2, 2, size)
    hessian, pull = root.T @ root, root.T @ rng.normal(size=rank)
    lower, upper = rng.choice([-np.inf, -0.1, 0], size), rng.choice([np.inf, 0.2], size)
    solver, x = ActiveSetSolver(hessian), np.zeros(size)
    for share in (0.5, 0.01, 0.1):  # the factor is kept from one to the next
        l1, gradient = share * abs(pull) * rng.random(size), hessian @ x - pull
        solver.minimise(l1, lower, upper, x, gradient)
        room = 1e-7 * np.sqrt(hessian.diagonal())
        assert (abs(gradient - (hessian @ x - pull)) <= room).all()
        assert ((lower <= x) & (x <= upper)).all()
        assert (gradient + np.where(x < 0, -l1, l1) >= -room)[x < upper].all()
        assert (gradient + np.where(x > 0, l1, -l1) <= room)[x > lower].all()


@given(st.integers(0, 10**6), st.booleans())
def test_sweeps_never_go_uphill_and_end_where_the_active_set_solver_does(seed, intercept):
    rng = np.random.default_rng(seed)
    X = (1 + rng.normal(size=(60, 25))) * (rng.random((60, 25)) < 0.5)
    root, residual = rng.random(60) * (rng.random(60) < 0.8), rng.normal(size=60)
    lower, upper = rng.choice([-np.inf, -0.1, 0], 25), rng.choice([np.inf, 0.2], 25)
    (l1, l2), start = rng.random((2, 25)) * [[1], [0.1]], rng.normal(size=25).clip(lower, upper)
    rows = X * root[:, None]
    flat = rows - intercept * np.outer(root, root @ rows) / (root @ root)
    hessian, slope = flat.T @ flat + np.diag(l2), residual @ flat + l2 * start

    def value(x):
        return (x - start) @ (slope + hessian @ (x - start) / 2) + l1 @ (abs(x) - abs(start))

    whole = Csr.from_scipy(scipy.sparse.csr_array(X))
    starts = whole.indptr.astype(np.int64)
    columns = SparseColumns(whole, starts[:-1], starts[1:], None, 1)
    columns.copy(np.ones(25, bool))
    descent = CoordinateDescent(columns, np.arange(25), root, l2, intercept / (root @ root))
    descent.start(start, residual @ rows, intercept * (residual @ root), l1, lower, upper)
    last = 0
    for sweep in range(200):
        descent.sweep(rng.permutation(25), sweep % 3 == 0)
        coef = descent.solution()[0]
        assert ((lower <= coef) & (coef <= upper)).all()
        assert value(coef) <= min(last, -descent.gain) + 1e-4
        last = value(coef)
    best = start.copy()
    ActiveSetSolver(hessian).minimise(l1, lower, upper, best, slope.copy())
    assert_allclose(coef, best, atol=1e-4)


def test_a_slope_without_curvature_is_not_followed_for_ever():
    hessian, x = np.diag(np.arange(100.0)), np.zeros(100)
    sides = np.full((2, 100), np.inf) * [[-1], [1]]
    ActiveSetSolver(hessian).minimise(np.ones(100), *sides, x, np.full(100, -2.0))
    assert_allclose(x[1:], 1 / np.arange(1, 100))
    assert 0 < x[0] < 30  # each round moves it by one


def test_the_factor_grows_by_several_panels_at_once():
    rng = np.random.default_rng(0)
    root = np.vstack([rng.normal(size=(60, 800)), np.eye(800)])
    hessian, pull = root.T @ root, rng.normal(size=800)
    solver, sides = ActiveSetSolver(hessian), np.full((2, 800), np.inf) * [[-1], [1]]
    x = np.zeros(800)
    solver.minimise(np.zeros(800), *sides, x, -pull)
    solver.forget(np.arange(0, 800, 10))  # too few to factorise anew
    x[:] = 0
    solver.minimise(np.zeros(800), *sides, x, -pull)
    assert_allclose(x, np.linalg.solve(hessian, pull), atol=1e-10)


@given(
    st.integers(0, 10**6),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([np.int32, np.int64]),
    st.sampled_from([0, 0.02, 0.9]),
    st.integers(1, 3),
)
def test_sparse_columns_are_those_of_the_chosen_rows(seed, real, integer, density, threads):
    rng = np.random.default_rng(seed)
    dense = (rng.normal(size=(150, 330)) * (rng.random((150, 330)) < density)).astype(real)
    X, rows = scipy.sparse.csr_array(dense), np.flatnonzero(rng.random(150) < 0.8)
    whole = Csr(X.data, X.indices.astype(integer), X.indptr.astype(np.int64), X.shape)
    shift = rng.normal(size=330) if seed % 2 else None
    seen = np.where(dense != 0, dense - (np.zeros(330) if shift is None else shift), 0)[rows]
    columns = SparseColumns(*row_spans(choose_rows(whole, rows)), shift, threads)
    weight = rng.random(len(rows))
    for share in (0.1, 0.9):
        columns.copy(rng.random(330) < share)
        products = ColumnProducts(columns)
        for count in (5, 300):
            some = rng.permutation(np.flatnonzero(columns.copied))[:count]
            coef, part = rng.normal(size=len(some)), seen[:, some]
            assert_allclose(columns.margins(some, coef), part @ coef, atol=1e-11)
            assert_allclose(columns.gradient(some, weight), weight @ part, atol=1e-11)
            gram = part.T * weight @ part
            assert_allclose(products(some[::2].copy(), some, weight), gram[::2], atol=1e-11)


@given(
    st.integers(0, 10**6),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([3, 70, 1100]),
    st.integers(1, 3),
)
def test_dense_columns_are_those_of_the_chosen_rows(seed, real, n_rows, threads):
    rng = np.random.default_rng(seed)
    X, rows = rng.normal(size=(1200, 150)).astype(real), np.sort(rng.permutation(1200)[:n_rows])
    shift, held = rng.normal(size=150) if seed % 2 else None, rng.permutation(150)[:130]
    matrix = choose_rows(X, rows) if seed % 3 else X[rows]
    store, places = np.empty((130, n_rows)), rng.permutation(130)
    dense_columns.copy_columns(kernel_rows(matrix, shift), held[places], store, places, threads)
    assert_allclose(store.T, (X[rows] - (0 if shift is None else shift))[:, held], rtol=0)
    coef, weight = rng.normal(size=130), rng.random(n_rows)
    assert_allclose(dense_columns.margins(store, coef, threads), coef @ store, atol=1e-10)
    assert_allclose(dense_columns.gradient(store, weight, threads), store @ weight, atol=1e-10)
    for some in (np.arange(130), np.arange(0, 130, 9)):
        found = dense_columns.products(store, some, weight, threads)
        assert_allclose(found, store[some] * weight @ store.T, atol=1e-10)


def test_a_logistic_path_does_not_buy_a_hessian_for_every_fit():
    reference = Linear(*random_data("logistic", 600, 150), "logistic")
    fits = slbfgs.path(reference.problem(), l1=np.geomspace(0.1, 0.01, 8), rng=0)
    assert all(fit.work.keys() <= {"start", "working sets"} for fit in fits)
    assert fits[-1].fun == pytest.approx(replace(reference, l1=0.01).optimum(), rel=1e-7)


@pytest.mark.parametrize("empty_columns", [0, 200])
def test_a_path_shares_its_objective_only_while_that_holds(form, empty_columns):
    X, y = random_data("logistic", 100, 30, density=0.1)
    reference = Linear(form(np.hstack([X, np.zeros((100, empty_columns))])), y, "logistic")
    free_first = np.arange(30 + empty_columns) > 0
    l1 = np.outer([0.05, 0.04, 0.03, 0.02, 0.015, 0.01, 0.005], np.ones(len(free_first)))
    l1[2] *= free_first
    l1[4] *= free_first[::-1]
    for fit in slbfgs.path(reference.problem(), l1=l1, l2=[2e-3] * 5 + [1e-3] * 2, rng=0):
        cold = slbfgs.minimize(replace(reference, l1=fit.l1, l2=fit.l2).problem(), rng=0)
        assert fit.success and fit.fun == pytest.approx(cold.fun, rel=1e-7)


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "squared_hinge"])
@pytest.mark.parametrize("extras", ["none", "weights and offset", "bounds and l2"])
def test_single_fits(form, loss, extras):
    X, y = random_data(loss, 120, 60, density=0.3)
    rng = np.random.default_rng(1)
    options = {
        "none": {"fit_intercept": False},
        "weights and offset": {"sample_weight": rng.random(120), "offset": rng.random(120)},
        "bounds and l2": {"bounds": Bounds(-0.05, np.inf), "l2": 0.01},
    }[extras]
    reference = Linear(form(X), y, loss, l1=0.02, **options)
    result = assert_solves(reference)
    assert result.work["working sets"] > 0
    held = abs(reference.gradient(result.x))[:60] < 0.99 * 0.02
    assert held.any() and not result.x[:60][held].any()  # the zeros are exact


@pytest.mark.parametrize("shape", [(400, 30), (40, 150)], ids=["tall", "wide"])
def test_paths_agree_with_scikit_learn(form, shape):
    X, y = random_data("squared", *shape, density=0.4)
    penalties = abs(X.T @ y).max() / len(y) * np.geomspace(1, 0.01, 25)
    _, coefs, _ = lasso_path(X, y, alphas=penalties, tol=1e-14, max_iter=10**5)
    fits = slbfgs.path(slbfgs.LinearModel(form(X), y, fit_intercept=False), l1=penalties, tol=1e-12)
    assert all(fit.success for fit in fits)
    assert_allclose([fit.x for fit in fits], coefs.T, atol=1e-5)


def test_a_logistic_path(form):
    X, y = random_data("logistic", 100, 50, density=0.4)
    reference = Linear(form(X), y, "logistic")
    for fit in slbfgs.path(reference.problem(), l1=np.geomspace(0.1, 0.01, 8)):
        assert fit.fun == pytest.approx(replace(reference, l1=fit.l1).optimum(), rel=1e-7)


@pytest.mark.parametrize("noise", [1, 1e-6])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_a_least_squares_path_reads_no_row_while_that_keeps_its_digits(noise, penalty):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 12))
    reference = Linear(X, X @ rng.normal(size=12) + noise * rng.normal(size=2000))
    fits = slbfgs.path(reference.problem(), **{penalty: np.geomspace(1, 1e-12, 30)})
    for fit in fits:
        assert fit.success
        assert fit.fun == pytest.approx(
            replace(reference, **{penalty: fit[penalty]}).value(fit.x), rel=1e-9
        )
    assert noise < 1 or sum(fit.passes for fit in fits) < 10


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
def test_a_fit_that_the_budget_cuts_short_resumes_whole(form, tmp_path):
    X, y = random_data("logistic", 120, 60, density=0.3)
    problem = slbfgs.LinearModel(form(X), y, loss="logistic", l1=0.01)
    options = {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    short = slbfgs.minimize(problem, max_passes=5, **options)
    assert not short.success and short.passes <= 5
    assert_same_run(slbfgs.minimize(problem, **options), slbfgs.minimize(problem, rng=0))


def test_one_fit_of_tall_sparse_rows_takes_batches_instead_if_it_is_large(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    X, y = random_data("logistic", 3000, 40, density=0.5)
    problem = slbfgs.LinearModel(scipy.sparse.csr_array(X), y, loss="logistic", l1=0.01)
    small = slbfgs.minimize(problem, rng=0)
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGE_PASS", 0)
    alone, (_, on_a_path) = (
        slbfgs.minimize(problem, rng=0),
        slbfgs.path(problem, l1=[0.1, 0.01], rng=0),
    )
    assert "working sets" in on_a_path.work.keys() - alone.work.keys()
    assert alone.fun == pytest.approx(on_a_path.fun, rel=1e-7)
    assert "working sets" in small.work and small.fun == pytest.approx(alone.fun, rel=1e-7)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_working_sets_spare_costly_hessians_unless_one_would_do(loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 350))
    l1 = 0.15 if loss == "squared" else 0.05  # beyond the pull of noise
    reference = Linear(X, targets(loss, X[:, :5].sum(axis=1), rng), loss, l1=l1)
    result = slbfgs.minimize(reference.problem(), rng=0)
    assert result.success and ("working sets" in result.work) == (loss != "squared")
    assert not result.x[5:-1].any()
    few = replace(reference, X=X[:, :5])
    assert result.fun == pytest.approx(few.optimum(), rel=1e-8)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("extras", ["none", "intercept and weights", "bounds"])
@pytest.mark.parametrize("form", FORMS)
def test_screened_passes_hide_no_column(loss, extras, form, monkeypatch):
    real = []
    made = InMemoryTerm.full_pass
    monkeypatch.setattr(InMemoryTerm, "full_pass", lambda *args: real.append(1) or made(*args))
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(80, 3000)) + rng.normal(size=(80, 1))) * (rng.random((80, 3000)) < 0.5)
    options = {
        "none": {"fit_intercept": False},
        "intercept and weights": {"sample_weight": rng.integers(5, size=80)},
        "bounds": {"bounds": Bounds(0, np.inf)},
    }[extras]
    y = targets(loss, X[:, :5].sum(axis=1), rng)
    reference = Linear(FORMS[form](X), y, loss, **options)
    fits = slbfgs.path(reference.problem(), l1=np.geomspace(0.5, 0.05, 60), tol=1e-10)
    for fit in fits:
        coef, pull = fit.x[:3000], -reference.gradient(fit.x)[:3000]
        allowed = np.clip(pull, -np.inf if extras == "bounds" else -fit.l1, fit.l1)
        excess = pull - np.where(coef == 0, allowed, fit.l1 * np.sign(coef))
        assert fit.success and abs(excess).max() < 1e-4 * fit.l1
        assert fit.fun == pytest.approx(reference.value(fit.x) + fit.l1 * abs(coef).sum())
        if extras != "bounds":
            assert_allclose(fit.jac[:3000], -excess, atol=1e-12)
    assert 0 < len(real) < len(fits) * (1 if extras == "bounds" else 0.5)


@given(st.integers(0, 10**6), st.booleans())
def test_the_gap_to_a_plane_is_what_a_search_finds(seed, doubted):
    rng = np.random.default_rng(seed)
    coef = rng.uniform(-1, 1, 9) * (rng.random(9) < 0.5)
    gradient, (l1, l2, doubt) = rng.normal(size=9), rng.random((3, 9))
    lower, upper, grid = np.full(9, -1.0), np.ones(9), np.linspace(-1, 1, 20_001)[:, None]

    def gains(slope):
        def value(x):
            return slope * x + l2 * x * x / 2 + l1 * abs(x)

        return value(coef) - value(grid).min(axis=0)

    expected = np.maximum(gains(gradient - doubted * doubt), gains(gradient + doubted * doubt))
    found = gap_to_plane(coef, gradient, doubt if doubted else None, 1.0, l2, l1, lower, upper)
    assert found == pytest.approx(expected.sum(), abs=1e-7)


def nested_levels(loss):
    rng = np.random.default_rng(0)
    fine, other = rng.zipf(1.3, (2, 6000)) % 400
    small = np.eye(3)[rng.integers(3, size=(7, 6000))]  # for rows that repay sampling
    X = np.hstack([np.eye(400)[fine], np.eye(40)[fine % 40], np.eye(400)[other], *small])
    y = targets(loss, X @ rng.normal(size=X.shape[1]) / 3, rng)
    return Linear(scipy.sparse.csr_array(X), y, loss, l1=2e-4)


@pytest.mark.parametrize("loss", ["squared", "squared_hinge"])
def test_batches_that_lag_give_way_to_working_sets(loss, monkeypatch, tmp_path):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGE_PASS", 0)
    problem = nested_levels(loss).problem()
    whole, (_, on_a_path) = (
        slbfgs.minimize(problem, rng=0),
        slbfgs.path(problem, l1=[1e-3, 2e-4], rng=0),
    )
    assert whole.success and whole.nit > 10 and whole.work["working sets"] > 0
    assert whole.gap_bound <= 1e-7 * whole.fun
    assert whole.fun == pytest.approx(on_a_path.fun, rel=1e-7)

    def stop(so_far):
        if so_far.nit >= whole.nit - 1:
            raise StopIteration

    options = {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    for _ in range(2):  # just before the working sets, and just after
        assert not slbfgs.minimize(problem, callback=stop, **options).success
    assert_same_run(slbfgs.minimize(problem, **options), whole)


def test_a_set_that_sweeps_solve_slowly_gets_a_gram_matrix(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    rng = np.random.default_rng(0)
    X, y = random_data("squared", 300, 450, density=0.02)
    X = np.hstack([X, X * (1 + 1e-3 * rng.normal(size=X.shape))])
    result = assert_solves(Linear(scipy.sparse.csr_array(X), y, l1=0.002))
    assert result.work.keys() == {"start", "working sets"} and result.passes < 500


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_crowded_rows_of_positive_entries_take_few_sweeps(loss, monkeypatch):
    monkeypatch.setattr(models, "_FACTOR_STEP", np.inf)
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((800, 4000)) < 30 / np.arange(60, 4060))
    y = targets(loss, (X - X.mean(axis=0)) @ rng.normal(size=4000) / 4, rng)
    reference = Linear(scipy.sparse.csr_array(X), y, loss, l1=2e-3, fit_intercept=False)
    result = slbfgs.minimize(reference.problem(), rng=0)
    assert result.success and result.passes < 150
    assert_is_stationary(reference, result.x)


def test_a_hinge_under_a_weak_penalty_does_not_jam():
    rng = np.random.default_rng(0)
    X = 100 * abs(rng.normal(size=(100, 10)) @ rng.normal(size=(10, 600)))
    X += 50 * rng.random(X.shape)
    reference = Linear(X, 1.0 * (rng.random(100) < 0.2), "squared_hinge", l1=0.005)
    result = slbfgs.minimize(reference.problem(), rng=0)
    assert result.success and result.passes < 100
    assert_is_stationary(reference, result.x)


def assert_is_stationary(reference, x):
    width, l1 = reference.X.shape[1], reference.l1
    coef, pull = x[:width], -reference.gradient(x)[:width]
    assert_allclose(pull, np.where(coef == 0, pull.clip(-l1, l1), l1 * np.sign(coef)), rtol=1e-5)


def test_a_rare_column_that_has_lost_its_curvature_comes_back(form):
    X, y = random_data("logistic", 200, 10)
    X[:, 0] = np.arange(200) == 0
    reference = Linear(form(X), y, "logistic", l1=1e-4)
    for side in (-40, 40):
        x0 = slbfgs.minimize(reference.problem(), rng=0).x
        x0[0] = side
        result = slbfgs.minimize(reference.problem(), x0, rng=0)
        assert result.work.keys() <= {"start", "working sets"}
        assert result.fun == pytest.approx(reference.optimum(), rel=1e-7)


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
def test_with_no_tolerance_a_path_runs_to_rounding_level(form):
    X, y = random_data("logistic", 100, 50, density=0.4)
    reference = Linear(form(X), y, "logistic")
    for fit in slbfgs.path(reference.problem(), l1=[0.05, 0.03, 0.02], tol=0, rng=0):
        assert fit.fun == pytest.approx(replace(reference, l1=fit.l1).optimum(), rel=1e-10)


def test_full_batch_steps_that_lag_give_way_to_working_sets(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._suits_barrier", lambda *_: False)
    rng = np.random.default_rng(0)
    ids = rng.integers(3200, size=20_000)
    levels = (ids, ids // 40, rng.integers(5, size=20_000))
    one_hot = scipy.sparse.csr_array(scipy.sparse.identity(3200))
    X = scipy.sparse.hstack([one_hot[each][:, : each.max() + 1] for each in levels], "csr")
    y = X @ rng.normal(size=X.shape[1]) + rng.normal(size=20_000)
    result = slbfgs.minimize(slbfgs.LinearModel(X, y, l1=1e-4), rng=0)
    assert result.success and result.gap_bound <= 1e-7 * result.fun
    assert result.work["working sets"] and 5 < result.work["full-batch L-BFGS"] < 40


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("l1", "bound"), [(1e-4, np.inf), (1e-9, np.inf), (0.0, 1e9)])
def test_tied_columns_do_not_swap_for_ever(seed, l1, bound):
    rng = np.random.default_rng(seed)
    ids = np.eye(60)[rng.integers(60, size=900)]
    X = np.hstack([ids, ids, ids, np.eye(10)[rng.integers(10, size=900)]])
    y = 1e4 * (X @ rng.normal(size=190) + rng.normal(size=900))
    solver, x = ActiveSetSolver(X.T @ X / 900), np.zeros(190)
    limits = [np.full(190, each) for each in (l1, -bound, bound)]
    rounds = [solver.minimise(*limits, x, (X @ x - y) @ X / 900) for _ in range(5)]
    assert max(rounds[1:]) < 10
    gradient = (X @ x - y) @ X / 900
    assert abs(gradient).max() < l1 + 1e-10
    assert_allclose(gradient[x != 0], -l1 * np.sign(x[x != 0]), atol=1e-10)


def test_failed_sweeps_shrink_the_set_until_its_gram_matrix_fits(monkeypatch):
    rng = np.random.default_rng(0)
    words = scipy.sparse.random(3000, 150, 0.05, random_state=0).toarray()
    X = np.tile(words, 4) * (1 + 1e-3 * rng.normal(size=(3000, 600)))
    y = words @ rng.normal(size=150) + rng.normal(size=3000) / 9
    reference = Linear(scipy.sparse.csr_array(X), y, "squared", 0.0, 1e-5)
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    for module in (models, working_set):
        monkeypatch.setattr(module, "LARGEST_GRAM", 260)
    result = slbfgs.minimize(reference.problem(), rng=0)
    assert result.success and set(result.work) == {"start", "working sets"}
    assert result.fun == pytest.approx(reference.bounded_newton(result.x), rel=1e-7)
