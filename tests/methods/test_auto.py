"""The automatic method reaches an independent solver's optimum, on each of its paths."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from reference import LOSSES, Linear, assert_solves, random_data, targets
from scipy.optimize import Bounds

import slbfgs
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._methods.options import Options
from slbfgs._problems.linear.duality_gap import level_plane
from slbfgs._run.limits import Limits
from slbfgs._run.run import Run
from slbfgs.losses import Tweedie


def last_preconditioner(problem):
    run = Run(problem, Options(), Limits.check(), rng=0)
    assert run.solve(None).success
    return run.method.preconditioner


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("l2", [0.0, 1e-3])
@pytest.mark.parametrize("intercept", [True, False])
def test_raw_units(either_h0, loss, form, l2, intercept):
    rng = np.random.default_rng(1)
    X, y = random_data(loss, 3000, 10, density=0.5)
    X = (X + (X != 0)) * np.logspace(-2, 4, 10)
    offset = rng.normal(size=(3000, 3) if loss == "multinomial" else 3000) / 3
    reference = Linear(form(X), y, loss, l2, 0, intercept, rng.exponential(size=3000), offset)
    result = assert_solves(reference)
    assert (np.diff(result.history.fun) <= 0).all()
    assert (result.gap_bound is None) == (l2 == 0)


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "poisson"])
def test_tall_data_takes_few_passes(loss):
    X, y = random_data(loss, 60_000, 25)
    X[:, :5] += 3 * X[:, 5:10]
    X[:, -1] = np.arange(len(X)) % 4000 == 0
    reference = Linear(X.astype(np.float32), y, loss, 1e-6)
    assert assert_solves(reference, reference.newton(iterations=8)).passes < 25


@pytest.mark.parametrize("loss", ["squared", "logistic", "squared_hinge"])
@pytest.mark.parametrize("intercept", [True, False])
def test_more_columns_than_rows(loss, intercept):
    X, y = random_data(loss, 60, 400)
    reference = Linear(X * np.logspace(-1, 3, 400) + 5, y, loss, 1.0, fit_intercept=intercept)
    assert_solves(reference)
    assert type(last_preconditioner(reference.problem())).__name__ == "Woodbury"


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "multinomial"])
def test_text_like_data(loss):
    rng = np.random.default_rng(0)
    n, d = 8000, 6000
    columns = np.minimum(rng.zipf(1.2, 20 * n), rng.integers(1, d, 20 * n))
    X = scipy.sparse.csr_array(
        (np.full(20 * n, 0.1), (np.repeat(np.arange(n), 20), columns)), (n, d)
    )
    y = targets(loss, 3 * X @ rng.normal(size=d), rng)
    problem = slbfgs.LinearModel(X, y, loss=loss, l2=1 / n)
    result = slbfgs.minimize(problem, rng=0)
    peer = scipy.optimize.minimize(
        problem.value,
        result.x,
        jac=problem.gradient,
        method="L-BFGS-B",
        tol=0,
        options={"maxiter": 60},
    )
    assert result.success
    assert result.fun - peer.fun <= min(result.gap_bound, 1e-7 * peer.fun)
    assert result.passes < 80


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
@pytest.mark.parametrize("penalty", [{"l2": np.linspace(0.01, 0.1, 120)}, {"l1": 0.01}], ids=list)
@pytest.mark.parametrize("intercept", [True, False])
def test_empty_columns_are_left_out(loss, penalty, intercept):
    X, y = random_data(loss, 200, 6, density=0.7)
    X[:, 2] = 1e3 * intercept + np.arange(200) % 2  # a shift must stay with its column
    X = scipy.sparse.csr_array(np.kron(X, np.eye(1, 20, 7)))
    reference = Linear(X, y, loss, fit_intercept=intercept, **penalty)
    problem = reference.problem()
    assert problem._open_reduced(1, Budget(200)).n_params == (6 + intercept) * reference.outputs
    x0 = np.full(problem.n_params, 1e-3)
    assert problem.value(x0) == pytest.approx(reference.value(x0), rel=1e-12)
    result = assert_solves(reference, x0=x0)
    assert_allclose(result.jac, problem.gradient(result.x), atol=1e-9)


@pytest.mark.parametrize("empty", [1, 30], ids=["too few to leave out", "many"])
def test_the_statistics_have_a_place_for_empty_columns(empty):
    X, y = random_data("squared", 12, 8, density=0.7)
    X[:, 2] = 1e4 + np.arange(12) % 2
    X = np.insert(X, [1] * empty, 0.0, axis=1)
    data = slbfgs.LinearModel(scipy.sparse.csr_array(X), y)._data
    assert (data.without_empty_columns is None) == (empty == 1)
    stats, shifted = data.stats, X - data.stats.scaling.shift
    assert np.flatnonzero(stats.scaling.shift) == [2 + empty]
    expected = shifted.mean(axis=0), (shifted**2).mean(axis=0), abs(shifted).max(axis=0)
    assert_allclose([stats.mean, stats.square, stats.peak], expected, atol=1e-14)


def test_empty_columns_along_a_path():
    X, y = random_data("logistic", 200, 6, density=0.7)
    X = scipy.sparse.csr_array(np.kron(X, np.eye(1, 20, 7)))
    X.indices = X.indices.astype(np.int64)
    for fit in slbfgs.path(slbfgs.LinearModel(X, y, loss="logistic"), l2=[0.1, 0.01, 1e-3, 0]):
        assert fit.success
        assert fit.fun == pytest.approx(Linear(X, y, "logistic", fit.l2).optimum(), rel=1e-7)


def test_empty_columns_that_no_penalty_holds_at_zero():
    X, y = random_data("squared", 100, 2)
    X = scipy.sparse.csr_array(np.kron(X, np.eye(1, 10)))
    bounded = slbfgs.minimize(slbfgs.LinearModel(X, y, l2=0.1, bounds=Bounds(0.5, 9)))
    assert bounded.success and bounded.x[1] == 0.5
    free = slbfgs.minimize(slbfgs.LinearModel(X, y), np.full(21, 3.0))
    assert free.success and free.x[1] == 0


def test_nested_indicators_get_a_dense_block(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    rng = np.random.default_rng(0)
    fine = rng.integers(200, size=20_000)
    X = scipy.sparse.csr_array(np.column_stack([np.eye(200)[fine], np.eye(10)[fine // 20]]))
    reference = Linear(X, targets("logistic", X @ rng.normal(size=210) / 2, rng), "logistic", 1e-4)
    assert_solves(reference)
    assert last_preconditioner(reference.problem()).head.size > 20


def test_many_classes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 60)) @ rng.normal(size=(60, 60)) / 8
    y = np.argmax(X @ rng.normal(size=(60, 20)) / 4 + rng.gumbel(size=(4000, 20)), axis=1)
    problem = slbfgs.LinearModel(X, y, loss="multinomial", l2=1e-2)
    result = slbfgs.minimize(problem, rng=0)
    assert result.success
    assert result.gap_bound < 1e-6
    assert np.linalg.norm(Linear(X, y, "multinomial", 1e-2).gradient(result.x)) < 1e-3


CONSTRAINTS = {
    "lasso": {"l1": 0.02},
    "elastic net": {"l1": 0.02, "l2": 0.01},
    "per feature": {"l1": np.r_[0, 0, np.full(10, 0.03)], "l2": np.linspace(0, 0.1, 12)},
    "positive": {"bounds": Bounds(0, np.inf), "l2": 1e-3},
    "box and lasso": {"bounds": Bounds(np.r_[0.05, np.full(11, -0.1)], 0.2), "l1": 0.01},
}


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_l1_and_bounds(either_h0, loss, name):
    X, y = random_data(loss, 2500, 12, density=0.6)
    X[:, 3] += X[:, 4]
    X[:, -1] *= 1e-3
    reference = Linear(X, y, loss, **CONSTRAINTS[name])
    coef = reference.problem().unpack(assert_solves(reference).x).coef
    if reference.bounds is not None:
        assert ((reference.bounds.lb <= coef) & (coef <= reference.bounds.ub)).all()
    if reference.lasso.any():
        assert not coef[..., -1].any()


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("name", ["ridge", "lasso", "elastic net", "positive", "box and lasso"])
@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
def test_gap_bound_is_never_below_the_gap(loss, name):
    X, y = random_data(loss, 150, 12)
    reference = Linear(X + 1, y, loss, **CONSTRAINTS.get(name, {"l2": 0.05}))
    problem, optimum = reference.problem(), reference.optimum()
    best = slbfgs.minimize(problem, tol=1e-13, rng=0)
    assert best.gap_bound < 1e-4 * optimum
    rng = np.random.default_rng(0)
    for distance in np.logspace(-6, 0, 13):
        x0 = best.x + distance * rng.normal(size=len(best.x)) * (rng.random(len(best.x)) < 0.3)
        x0[-1] += distance
        result = slbfgs.minimize(problem, x0, max_passes=1)
        objective = problem._open(1, Budget(len(y)))
        anchor = objective.full_pass(objective.units.from_user(result.x), PassRequest())
        with np.errstate(all="ignore"):
            tight = objective.gap_bound(anchor, tight=True)
        for bound in (result.gap_bound, tight):
            assert bound >= reference.value(result.x) - optimum - 1e-15


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_the_free_plane_covers_the_one_that_costs_a_pass(loss, seed):
    rng = np.random.default_rng(seed)
    X, y = random_data(loss, 200, 9, seed, density=rng.choice([0.05, 1]))
    X = X * rng.lognormal(size=(200, 1)) + rng.normal(size=9) * (seed % 2)
    problem = Linear(X, y, loss, 0.01, sample_weight=rng.lognormal(size=200)).problem()
    best = slbfgs.minimize(problem, tol=1e-12, rng=0).x
    objective = problem._open(1, budget := Budget(200), published=seed > 3)
    for distance in (1e-5, 1e-3, 0.1):
        x = objective.units.from_user(best)
        x[-1] += distance
        at = objective.full_pass(x, PassRequest()).detail
        with np.errstate(all="ignore"):
            free, exact = (
                level_plane(objective.term, at, objective._columns, each) for each in (None, budget)
            )
        assert (abs(exact.gradient - free.gradient) <= free.doubt + 1e-14).all()
        if loss == "squared":
            assert free.doubt.max() < 1e-4 * distance


@pytest.mark.parametrize("power", [0, 3])
def test_tweedie_powers_that_are_not_convex(power):
    X, y = random_data("gamma", 500, 5)
    assert assert_solves(Linear(X, y, Tweedie(power), 1e-2)).gap_bound is None


@pytest.mark.parametrize("loss", ["poisson", "gamma", Tweedie(1.5)], ids=str)
@pytest.mark.parametrize("intercept", [True, False])
def test_log_link_on_columns_in_the_thousands(either_h0, loss, intercept):
    X, y = random_data(loss, 3000, 6)
    assert_solves(Linear(2000 * X + 5000, 1000 * y, loss, 1e-4, fit_intercept=intercept))


def test_tol_does_not_depend_on_units():
    X, y = random_data("squared", 40_000, 30)
    plain = slbfgs.minimize(slbfgs.LinearModel(X, y), rng=0)
    scaled = slbfgs.minimize(slbfgs.LinearModel(X * 2.0 ** np.arange(-15, 15), y / 2**40), rng=0)
    assert (scaled.nit, scaled.success) == (plain.nit, True)
    assert_allclose(scaled.fun * 2.0**80, plain.fun, rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"step_size": 0.3},
        {"batch_size": 500},
        {"epoch_length": 3},
        {"memory": 2, "update_interval": 2, "hessian_batch_size": 700},
        {"anchor": "last"},
        {"anchor": "random"},
    ],
    ids=str,
)
def test_options_are_obeyed(either_h0, options):
    reference = Linear(*random_data("logistic", 4000, 6), "logistic", 1e-3)
    result, default = assert_solves(reference, **options), assert_solves(reference)
    assert not np.array_equal(result.x, default.x)
    if "step_size" in options:
        assert (result.history.step_size == 0.3).all()


@pytest.mark.parametrize("name", ["l2", "l1"])
def test_path(either_h0, name):
    X, y = random_data("logistic", 3000, 12)
    X[:, :6] += X[:, 6:]
    penalties = np.geomspace(1e-4, 1e-1, 12)
    results = slbfgs.path(slbfgs.LinearModel(X, y, loss="logistic"), **{name: penalties}, rng=0)
    cold = 0
    for penalty, result in zip(penalties, results, strict=True):
        reference = Linear(X, y, "logistic", **{name: penalty})
        assert result.success
        assert result[name] == penalty
        assert reference.value(result.x) <= reference.optimum() * (1 + 1e-7)
        cold += slbfgs.minimize(reference.problem(), rng=0).passes
    assert sum(result.passes for result in results) < 0.8 * cold


def test_path_keeps_the_other_penalty_and_reports_each_fit():
    X, y = random_data("logistic")
    problem = slbfgs.LinearModel(X, y, loss="logistic", l2=0.1)
    for l1, result in zip([0, 0.01, 0.01], slbfgs.path(problem, l1=[0, 0.01, 0.01]), strict=True):
        assert result.fun == pytest.approx(Linear(X, y, "logistic", 0.1, l1).optimum(), rel=1e-7)
    with pytest.warns(slbfgs.ConvergenceWarning, match="Fit [01] of the path"):
        results = slbfgs.path(problem, l2=[1e-2, 1e-3], max_passes=2)
    assert [result.status for result in results] == [slbfgs.Status.OUT_OF_BUDGET] * 2
    with pytest.raises(ValueError, match="l2 or l1 must be a sequence"):
        slbfgs.path(problem, l2=[1, 2], l1=[1])
