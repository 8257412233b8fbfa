"""The same optimum on awkward data, and an honest ending where there is none to reach."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from random_problems import lasso_verdict, verdict
from reference import CLASSIFIERS, LOSSES, Linear, assert_solves, random_data

from slbfgs import ConvergenceWarning, FiniteSum, LinearModel, Status, minimize
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._methods.line_search import line_search

each_loss = pytest.mark.parametrize("loss", LOSSES, ids=str)
each_form = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])

# Each turns well-behaved columns into awkward ones with the same span, given an intercept.
DISGUISES = {
    "indicators beside 1e5": lambda X: X * [1e4, 1, 1, 1, 1] + [1e5, 0, 0, 0, 0],
    "timestamps": lambda X: X * [64, 1, 1, 1, 1] + [1.7e9, 1e8, 0, 0, 0],
    "constant and zero": lambda X: np.column_stack([X, np.full(len(X), 0.1), np.zeros(len(X))]),
    "duplicates": lambda X: np.column_stack([X, X[:, 0], 3 * X[:, 1], 1 - X[:, 4]]),
    "1e100": lambda X: X * 1e100,
    "1e-200": lambda X: X * 1e-200,
    "both extremes": lambda X: X * [1e200, 1e-200, 1, 1e100, 1e-100],
}


def plain_data(loss, n=1500):
    X, y = random_data(loss, n, 5)
    X[:, 3:] = X[:, 3:] > 1.2
    return np.round(X * 1024) / 1024, y  # so that adding a huge mean loses nothing


@each_loss
@each_form
@pytest.mark.parametrize("name", DISGUISES)
def test_disguised_columns(either_h0, loss, form, name):
    X, y = plain_data(loss)
    problem = LinearModel(form(DISGUISES[name](X)), y, loss=loss)
    result = minimize(problem, rng=0)
    assert result.success
    assert result.fun == pytest.approx(Linear(X, y, loss).optimum(), rel=1e-7)
    assert problem.value(result.x) == pytest.approx(result.fun, rel=1e-7)


@each_loss
@pytest.mark.parametrize("difference", [1e-4, 1e-7])
def test_nearly_equal_columns_whose_difference_matters(loss, difference):
    X, y = plain_data(loss)
    close = X.copy()
    close[:, 1] = X[:, 0] + difference * X[:, 1]
    result = minimize(LinearModel(close, y, loss=loss), rng=0)
    assert result.fun == pytest.approx(Linear(X, y, loss).optimum(), rel=1e-7)


@each_loss
@each_form
def test_empty_rows_sorted_classes_and_one_column(either_h0, loss, form):
    X, y = plain_data(loss, 5000)
    X[::3] = 0
    order = np.argsort(y)
    assert_solves(Linear(form(X[order]), y[order], loss))
    assert_solves(Linear(form(X[:, :1]), y, loss))


@pytest.mark.parametrize("loss", [loss for loss in LOSSES if loss not in CLASSIFIERS], ids=str)
def test_one_row(loss):
    assert_solves(Linear(np.array([[1.0, -2.0]]), np.array([3.0]), loss, 0.1, fit_intercept=False))
    result = minimize(LinearModel([[1.0, -2.0]], [3.0], loss=loss, l2=0.1))
    assert result.success and result.fun < 1e-20


@each_loss
@pytest.mark.parametrize(("size", "seed"), [(1e3, 0), (1e6, 1), (1e9, 0), (1e9, 2)])
def test_outlying_rows(loss, size, seed):
    X, y = random_data(loss, 1000, 4, seed)
    X[:3] *= size
    reference = Linear(X, y, loss, 1e-4)
    result = minimize(reference.problem(), rng=0)
    with np.errstate(all="ignore"):
        without = minimize(LinearModel(X[3:], y[3:], loss=loss, l2=1e-4)).x
        others = [reference.newton(start, 40) for start in (None, without, result.x)]
    assert result.fun <= np.nanmin(others) * (1 + 1e-7)


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
@pytest.mark.parametrize("size", [1e9, 1e12, 1e14])
def test_huge_rows_on_the_hinge_are_solved_or_reported(size):
    stalls = 0
    for seed in range(40):
        X, y = random_data("squared_hinge", 1000, 4, seed)
        # Rows this large act as constraints, so their size hardly changes the optimum.
        milder, result = (
            minimize(
                LinearModel(np.r_[each * X[:3], X[3:]], y, loss="squared_hinge", l2=1e-4), rng=0
            )
            for each in (1e6, size)
        )
        assert milder.success
        stalls += not result.success
        assert not result.success or result.fun == pytest.approx(milder.fun, rel=2e-5)
    # At 1e9 about one seed in 75 stalls, and the BLAS's rounding decides which.
    assert stalls <= 3 or size > 1e9


@pytest.mark.parametrize("loss", ["squared", "logistic", "squared_hinge"])
def test_wide_sparse_rows_that_conflict_under_a_very_weak_penalty(loss):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((400, 4000), density=0.005, format="csr", random_state=rng)
    y = rng.integers(2, size=400).astype(float)
    X, y = scipy.sparse.vstack([X, X[:40]], format="csr"), np.r_[y, 1 - y[:40]]
    result = minimize(LinearModel(X, y, loss=loss, l2=1e-8), rng=0)
    # The optimum lies in the span of the rows, where the problem is small and dense.
    left, sizes, _ = np.linalg.svd(X.toarray(), full_matrices=False)
    optimum = Linear((left * sizes)[:, :400], y, loss, 1e-8).optimum()
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("loss", CLASSIFIERS)
def test_a_well_classified_outlier_does_not_hide_its_column(either_h0, loss):
    X, y = random_data(loss, 1000, 3)
    clean = minimize(LinearModel(X, y, loss=loss), rng=0)
    coef = np.atleast_2d(LinearModel(X, y, loss=loss).unpack(clean.x).coef)[-1]
    outlier = 1e12 * np.sign(coef) * (abs(coef) == abs(coef).max())
    result = minimize(LinearModel(np.vstack([X, outlier]), np.r_[y, y.max()], loss=loss), rng=0)
    assert result.fun == pytest.approx(clean.fun * 1000 / 1001, rel=1e-7)


@each_loss
def test_weights_are_repeated_rows(either_h0, loss):
    X, y = plain_data(loss)
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    counts[5] = 10_000
    X[counts == 0] *= 1e6
    repeated = Linear(np.repeat(X, counts, axis=0), np.repeat(y, counts), loss, 1e-3)
    assert_solves(repeated, problem=LinearModel(X, y, loss=loss, l2=1e-3, sample_weight=counts))


@pytest.mark.parametrize("added", [1e3, 1e9])
def test_adding_to_a_ridge_target_moves_only_the_intercept(added):
    X, y = plain_data("squared")
    y = np.round(y * 1024) / 1024
    plain, moved = (minimize(LinearModel(X, target, l2=0.1), rng=0).x for target in (y, y + added))
    assert_allclose(moved[:-1], plain[:-1], atol=1e-12)
    assert moved[-1] == pytest.approx(plain[-1] + added, rel=1e-14)


@pytest.mark.parametrize("l2", [1e12, 1e300])
def test_a_huge_penalty_leaves_the_base_rate(l2):
    X, y = plain_data("logistic")
    x = minimize(LinearModel(X + 7, y, loss="logistic", l2=l2)).x
    assert_allclose(x, [0] * 5 + [np.log(y.mean() / (1 - y.mean()))], atol=1e-9)


@pytest.mark.parametrize("loss", ["squared", "poisson", "gamma"])
@pytest.mark.parametrize("scale", [1e100, 1e-200])
def test_extreme_targets(loss, scale):
    X, y = plain_data(loss)
    plain, scaled = (
        minimize(LinearModel(X, target, loss=loss), tol=1e-12) for target in (y, y * scale)
    )
    assert_allclose(scaled.x[:-1] / (scale if loss == "squared" else 1), plain.x[:-1], atol=1e-5)


@pytest.mark.parametrize("loss", CLASSIFIERS)
def test_separable_classes(either_h0, loss):
    X = random_data(loss, 200, 3)[0]
    y = np.digitize(X[:, 0], [-0.5, 0.5] if loss == "multinomial" else [0])
    problem = LinearModel(X + np.outer(y, [0.3, 0, 0]), y, loss=loss)
    if loss == "squared_hinge":  # this one has a minimum, zero
        assert minimize(problem, rng=0).fun < 1e-20
        return
    with pytest.warns(ConvergenceWarning, match="separable.*l2"):
        result = minimize(problem, rng=0)
    assert not result.success and np.isfinite(result.x).all() and result.passes < 200


@pytest.mark.parametrize("loss", [loss for loss in LOSSES if loss not in CLASSIFIERS], ids=str)
def test_an_exact_fit(either_h0, loss):
    X = plain_data(loss)[0]
    truth = np.array([0.5, -0.25, 0.125, 1, -1, 2])
    z = X @ truth[:-1] + truth[-1]
    log_link = "Huber" not in str(loss) and loss != "squared"
    result = minimize(LinearModel(X, np.exp(z) if log_link else z, loss=loss), rng=0)
    assert result.success
    assert_allclose(result.x, truth, atol=1e-8)


@each_loss
def test_tol_zero_ends_at_rounding_level(either_h0, loss):
    reference = Linear(*plain_data(loss), loss, 1e-3)
    with pytest.warns(ConvergenceWarning, match="rounding.*Raise tol"):
        result = minimize(reference.problem(), tol=0, max_passes=10**6, rng=0)
    assert result.status == Status.STALLED and result.passes < 500
    assert result.fun == pytest.approx(reference.optimum(), rel=1e-13)
    again = minimize(reference.problem(), result.x)
    assert (again.success, again.nit) == (True, 0)
    assert_allclose(again.x, result.x, atol=1e-13)


@each_loss
def test_a_far_start_and_a_huge_step(loss):
    reference = Linear(*plain_data(loss), loss, 1e-3)
    assert_solves(reference, x0=np.linspace(-8, 9, reference.size))
    assert_solves(reference, step_size=1e3)


def test_an_intercept_that_float64_cannot_hold():
    X, y = plain_data("squared")
    with pytest.warns(ConvergenceWarning, match="Subtract the mean"):
        assert not minimize(LinearModel(X + np.array([1e15, 0, 0, 0, 0]), y)).success


def test_random_problems():
    verdicts = [verdict(seed) for seed in range(100)]
    assert not {"false success", "false bound"} & set(verdicts)
    assert verdicts.count("converged") >= 99


def test_random_lassos():
    verdicts = [lasso_verdict(seed) for seed in range(40)]
    assert not {"false success", "false bound"} & set(verdicts)
    assert verdicts.count("converged") >= 39


def test_the_search_comes_back_from_a_huge_overshoot():
    """Its first trial is then so near the start that rounding can make it look higher."""
    reference = Linear(*random_data("poisson"), "poisson", 1e-3)
    objective = reference.problem()._open(1, Budget(len(reference.y)))
    start = objective.full_pass(np.zeros(objective.n_params), PassRequest())
    step = -start.gradient * 60 / abs(reference.A @ start.gradient).max()
    start.value *= 1 - 1e-15
    end = objective.full_pass(step, PassRequest())
    assert 1e15 < end.value < np.inf
    assert line_search(objective, start, end, extend=False)[0].value < 0.99 * start.value


def test_an_epoch_that_ran_away_is_given_up():
    def quartic(x, rows):
        return ((x - 1) ** 4).sum(), 4 * (x - 1) ** 3

    objective = FiniteSum(quartic, n_samples=1, n_params=1)._open(1, Budget(1))
    start, end = (objective.full_pass(np.array([x]), PassRequest()) for x in (0.0, 1e60))
    assert line_search(objective, start, end, extend=False)[1] == 0
    assert objective.budget.passes <= 10
    assert line_search(objective, start, end, extend=True)[0].value < start.value


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-8])
def test_a_lasso_wastes_no_passes_along_the_flat_directions_of_nested_levels(tol):
    rng = np.random.default_rng(1)
    fine, other = rng.integers(12, size=1500), rng.integers(3, size=1500)
    X = np.column_stack([np.eye(12)[fine], np.eye(4)[fine // 3], np.eye(3)[other]])
    y = (X @ rng.normal(size=(19, 3)) + rng.gumbel(size=(1500, 3))).argmax(axis=1)
    assert assert_solves(Linear(X, y, "multinomial", l1=1e-4), tol=tol).passes < 30
