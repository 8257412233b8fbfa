"""A softmax under L1: its sweeps, its fits on working sets, and its diagonal H0."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_same_run
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_problems import lasso_verdict, random_softmax_lasso
from reference import Linear, assert_solves
from scipy.optimize import Bounds
from scipy.special import softmax

import slbfgs
from slbfgs._interface.budget import Budget
from slbfgs._interface.constraints import Constraints
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.quadratic.class_descent import ClassDescent
from slbfgs._kernels.quadratic.sparse_columns import SparseColumns
from slbfgs._problems.linear.lasso import choice, softmax_head
from slbfgs._problems.linear.lasso.softmax import SoftmaxWorkingSet
from slbfgs._problems.linear.lasso.softmax_head import affordable_head, hessian_on
from slbfgs._support.csr import Csr

FORMS = {
    "dense": np.asarray,
    "float32": lambda X: X.astype(np.float32),
    "sparse": scipy.sparse.csr_array,
}


@pytest.fixture(params=FORMS)
def form(request, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    monkeypatch.setattr(choice, "_LEAST_GROWTH", 1)
    return FORMS[request.param]


def four_classes():
    rng = np.random.default_rng(0)
    X = (1 + rng.normal(size=(70, 40))) * (rng.random((70, 40)) < 0.6)
    return X, (X[:, :4] + rng.gumbel(size=(70, 4))).argmax(axis=1)


def words(n_rows, n_words, classes):
    """Texts of unit length. Classes have very unequal sizes, and words of their own."""
    rng = np.random.default_rng(0)
    y = (classes * rng.random(n_rows) ** 4).astype(int)
    common = (n_words * rng.random((n_rows, 5)) ** 3).astype(int)
    own = (y[:, None] * 7 + rng.geometric(0.2, (n_rows, 3))) % n_words
    places = np.repeat(np.arange(n_rows), 8), np.hstack([common, own]).ravel()
    return scipy.sparse.csr_array((np.full(8 * n_rows, 8**-0.5), places)), y


def violation(X, y, l1, problem, x):
    """Of the conditions of optimality, as a share of l1."""
    coef, intercept = problem.unpack(x)
    slopes = softmax(X @ coef.T + intercept, axis=1) - (y[:, None] == np.unique(y))
    pull = -(X.T @ slopes).T / len(y) / l1
    return abs(pull - np.where(coef == 0, pull.clip(-1, 1), np.sign(coef))).max()


@given(st.integers(0, 10**6), st.booleans())
def test_sweeps_know_their_gain_and_end_where_the_active_set_solver_does(seed, intercept):
    rng = np.random.default_rng(seed)
    X = (1 + rng.normal(size=(40, 6))) * (rng.random((40, 6)) < 0.5)
    p, weight = softmax(rng.normal(size=(3, 40)), axis=0), rng.uniform(0.1, 1, 40)
    owners, chosen = np.nonzero(rng.random((3, 6)) < 0.6)
    count, starts = len(chosen), owners.searchsorted(np.arange(4))
    owners = np.r_[owners, np.arange(3 * intercept)]
    columns = np.c_[X[:, chosen], np.ones((40, 3 * intercept))].T
    size, weighted = len(owners), columns * p[owners]
    hessian = (weighted * weight) @ columns.T * (owners[:, None] == owners)
    hessian -= (weighted * weight) @ weighted.T
    l1, l2 = (rng.uniform(0.1, 1, (2, size))) * (np.arange(size) < count)
    lower, upper = np.full((2, size), np.inf) * [[-1], [1]]
    lower[:count], upper[:count] = (
        rng.choice([-np.inf, -0.1, 0], count),
        rng.choice([9, 0.2], count),
    )
    start, gradient = rng.normal(size=size).clip(lower, upper), rng.normal(size=size)
    # Only the intercepts are restrained, or what they share would be free to run away.
    least = 2 * hessian.diagonal() * (np.arange(size) >= count)
    hessian += np.diag(l2 + least / 2)
    slope = gradient + l2 * start

    def gain(x):
        return -(x - start) @ (slope + hessian @ (x - start) / 2) - l1 @ (abs(x) - abs(start))

    whole = Csr.from_scipy(scipy.sparse.csr_array(X))
    spans = whole.indptr.astype(np.int64)
    source = SparseColumns(whole, spans[:-1], spans[1:], None, 1)
    source.copy(np.ones(6, bool))
    layout, limits = (source, chosen.copy(), starts), Constraints(l1, lower, upper)
    descent = ClassDescent(*layout, p * weight, 1 / weight, start, gradient, least, l2, limits)
    descent.move_to(rng.normal(size=size).clip(lower, upper))
    assert_allclose(descent.slopes(), slope + hessian @ (descent.point - start), atol=1e-7)
    assert_allclose(descent.added_curvatures, l2 + least / 2, atol=1e-7)
    for sweep in range(300):
        before = descent.gain
        assert before == pytest.approx(gain(descent.point), abs=1e-6)
        largest = descent.sweep(sweep % 3 == 2)
        assert descent.gain >= before - 1e-12
    best = start.copy()
    ActiveSetSolver(hessian).minimise(l1, lower, upper, best, slope.copy())
    assert_allclose(descent.point, best, atol=1e-5)
    assert largest < 1e-5


@pytest.mark.parametrize("extras", ["none", "weights and offset", "bounds and l2"])
def test_single_fits(form, extras):
    (X, y), rng = four_classes(), np.random.default_rng(1)
    options = {
        "none": {"fit_intercept": False},
        "weights and offset": {
            "sample_weight": rng.integers(4, size=70),
            "offset": rng.random((70, 4)),
        },
        "bounds and l2": {"bounds": Bounds(-0.05, np.inf), "l2": 0.01},
    }[extras]
    reference = Linear(form(X), y, "multinomial", l1=0.03, **options)
    result = assert_solves(reference)
    assert result.nit == 1 and result.work["working sets"] > 0
    held = abs(reference.gradient(result.x))[:160] < 0.99 * 0.03
    assert held.any() and not result.x[:160][held].any()


@pytest.mark.parametrize("intercept", [False, True])
def test_a_path_from_where_every_coefficient_is_zero(form, intercept):
    X, y = four_classes()
    reference = Linear(form(X), y, "multinomial", fit_intercept=intercept)
    fits = slbfgs.path(reference.problem(), l1=[9, 3, 0.2, 0.15, 0.1, 0.05], rng=0)
    assert not fits[1].x[:160].any() and fits[-1].work["working sets"] > 0
    for fit in fits:
        assert fit.success
        assert fit.fun == pytest.approx(replace(reference, l1=fit.l1).optimum(), rel=1e-7)


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
def test_a_fit_that_the_budget_cuts_short_resumes_whole(form, tmp_path):
    X, y = four_classes()
    problem = slbfgs.LinearModel(form(X), y, loss="multinomial", l1=0.01)
    options = {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    short = slbfgs.minimize(problem, max_passes=8, **options)
    assert not short.success and short.passes <= 8 and short.fun < np.log(4)
    assert_same_run(slbfgs.minimize(problem, **options), slbfgs.minimize(problem, rng=0))


def test_many_rare_classes_take_few_passes():
    X, y = words(1500, 1500, 30)
    problem = slbfgs.LinearModel(X, y, loss="multinomial", l1=1 / 1500)
    result = slbfgs.minimize(problem, rng=0, max_passes=25)
    assert result.success and "working sets" in result.work
    assert violation(X, y, 1 / 1500, problem, result.x) < 1e-4


def test_batches_are_not_jammed_by_rows_that_are_sure_of_the_wrong_class():
    X, y = words(8000, 200, 20)
    problem = slbfgs.LinearModel(X, y, loss="multinomial", l1=1 / 8000)
    start = slbfgs.minimize(problem, rng=0).x.reshape(-1, 20)
    start[-4:-1, 5] = 80
    result = slbfgs.minimize(problem, start.ravel(), rng=0, max_passes=100)
    assert result.success and "working sets" not in result.work
    assert violation(X, y, 1 / 8000, problem, result.x) < 0.05


# In the last four, a huge row ties coefficients together under a diagonal H0.
@pytest.mark.parametrize("seed", [*range(12), 914, 1427, 1708, 2535])
def test_random_fits_claim_nothing_false(seed):
    assert "false" not in lasso_verdict(seed, random_softmax_lasso)


def test_a_loose_tol_does_not_feed_the_passes_to_the_stopping_rule():
    rng = np.random.default_rng(0)
    levels = (150 * rng.random((30_000, 2)) ** 2).astype(int)
    levels = np.c_[levels, levels // 10, levels[:, 0] // 50]  # nested in the first two
    X = scipy.sparse.hstack([scipy.sparse.eye_array(900, format="csr")[each] for each in levels.T])
    y = (X @ rng.normal(size=(X.shape[1], 4)) / 3 + rng.gumbel(size=(30_000, 4))).argmax(axis=1)
    problem = slbfgs.LinearModel(X.tocsr()[:, X.sum(axis=0) > 0], y, loss="multinomial", l1=1e-4)
    loose, tight = (slbfgs.minimize(problem, rng=0, tol=tol) for tol in (1e-3, 1e-8))
    assert loose.success and loose.fun <= tight.fun * 1.01 and loose.passes < 1.5 * tight.passes


def test_a_column_in_large_units_is_not_taken_for_a_wall():
    X, y = words(8000, 200, 20)
    income = np.random.default_rng(0).lognormal(22 + y / 20, 0.5)
    X = scipy.sparse.hstack([X, income[:, None]], "csr")
    result = slbfgs.minimize(slbfgs.LinearModel(X, y, loss="multinomial", l1=1 / 8000), rng=0)
    assert result.success and result.passes < 150


@given(st.integers(0, 2**32), st.sampled_from(list(FORMS)), st.booleans(), st.integers(1, 30))
def test_the_hessian_on_some_parameters_is_a_part_of_the_whole(seed, form, intercept, count):
    rng, (X, y) = np.random.default_rng(seed), four_classes()
    X = X.astype(np.float32)[:, :8].astype(float)
    weights = rng.integers(0, 3, len(y)) if rng.random() < 0.5 else None
    reference = Linear(FORMS[form](X), y, "multinomial", 0.0, 0.0, intercept, weights)
    objective = reference.problem()._open(1, Budget(len(y)), published=True)
    x, some = rng.normal(size=reference.size), rng.permutation(reference.size)[:count]
    found = hessian_on(objective.term, objective.term.full_pass(x, PassRequest()), some)
    assert_allclose(found, reference.hessian(x)[np.ix_(some, some)], atol=1e-13)


@pytest.mark.parametrize("options", [{}, {"l2": 0.01}, {"bounds": Bounds(-0.1, 0.4)}])
@pytest.mark.parametrize("head", [slice(None), slice(None, None, 2)], ids=["whole", "half"])
def test_exact_steps_reach_the_optimum(form, monkeypatch, options, head):
    monkeypatch.setattr(
        SoftmaxWorkingSet, "_affordable", lambda _, moving, *rest: np.arange(len(moving))[head]
    )
    X, y = four_classes()
    reference = Linear(form(X), y, "multinomial", **{"l2": 0.0, "l1": 0.01} | options)
    result = slbfgs.minimize(reference.problem(), rng=0)
    assert result.success and set(result.work) == {"start", "working sets"}
    assert result.fun == pytest.approx(reference.bounded_newton(result.x), rel=1e-7)


@given(st.integers(0, 2**32), st.floats(5, 10))
def test_a_head_has_the_most_frequent_parameters_and_grows_with_its_funds(seed, digits):
    sizes = np.random.default_rng(seed).pareto(0.5, 4000).clip(1, 10_000)
    fewer, more = (affordable_head(sizes, 4, 10_000, 80_000, k * 10**digits) for k in (1, 3))
    assert set(fewer) <= set(more) and len(more) <= 3000
    assert sizes[fewer].min(initial=np.inf) >= np.delete(sizes, fewer).max()
    assert len(fewer) > 0 if digits > 7 else len(fewer) < 1000


@pytest.mark.parametrize("largest", [3000, 60], ids=["all exact", "a head"])
@pytest.mark.parametrize("rows_a_day", [1, 12], ids=["wide", "tall"])
def test_ids_beside_collinear_numbers_in_raw_units(monkeypatch, rows_a_day, largest):
    """Sweeps alone, or batches, run out of their thousand passes."""
    monkeypatch.setattr(softmax_head, "LARGEST_GRAM", largest)
    rng, day = np.random.default_rng(0), np.arange(900).repeat(rows_a_day)
    price = 1000 + 30 * rng.normal(size=900).cumsum()[day]
    numbers = np.c_[price[:, None] + rng.normal(0, 3, (len(day), 4)), 2000 + day // 365, day]
    levels = [scipy.sparse.identity(ids.max() + 1, format="csr")[ids] for ids in (day, day // 30)]
    X = scipy.sparse.hstack([*levels, scipy.sparse.csr_array(numbers)], "csr")
    score = price + 5 * (numbers[:, 0] - numbers[:, 1]) + rng.normal(0, 10, len(day))
    y, l1 = np.quantile(score, [0.2, 0.4, 0.6, 0.8]).searchsorted(score), 3 / len(day)
    problem = slbfgs.LinearModel(X, y, loss="multinomial", l1=l1)
    result = slbfgs.minimize(problem, rng=0)
    assert result.success and result.passes < 500
    assert violation(X, y, l1, problem, result.x) < 1e-4
