"""Coordinate ascent on the dual: its kernels, and the first epoch that it makes."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.sparse
from helpers import STORAGES, assert_same_run, few_rows, stored
from numpy.testing import assert_allclose
from reference import Linear, assert_solves, targets

from slbfgs import minimize, path
from slbfgs._data.matrix import as_matrix
from slbfgs._data.table import Table
from slbfgs._interface.abilities import DualForm
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels.dual.grouped import GroupedKernel
from slbfgs._kernels.dual.single import SingleRowKernel
from slbfgs._kernels.dual.softmax import SoftmaxKernel
from slbfgs._kernels.dual.split_rows import SplitRows
from slbfgs._methods.solvers import dual_ascent

LOSSES = ["squared", "logistic", "squared_hinge"]


@pytest.fixture(autouse=True)
def no_factorisation(monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)


def word_counts(loss, **options):
    """A few columns are in many rows, and far outweigh the penalty."""
    rng = np.random.default_rng(0)
    X = rng.poisson(12 / np.arange(10, 310), (120, 300)).astype(float)
    y = targets(loss, (X - X.mean(axis=0)) @ rng.normal(size=300) / 5, rng)
    return Linear(scipy.sparse.csr_array(X), y, loss, 0.008, **options)


def sweep_once(X, y, parts, reach):
    """The coefficients and the intercept after one sweep on the squared loss, in groups of five."""
    matrix = as_matrix(X)
    rows, columns = SplitRows(matrix, parts), np.column_stack([np.zeros(len(reach)), reach])
    kernel = GroupedKernel(rows, "squared", Table(matrix, y, 0.01, None), 5, columns)
    kernel.visit(np.arange(len(y)))
    return columns[:, 0], rows.parts


@pytest.mark.parametrize("storage", STORAGES[2:], ids=str)
@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("d", [9, 700], ids=["short rows", "long rows"])
def test_a_sweep_matches_numpy(storage, parts, d):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(43, d)) * (rng.random((43, d)) < 0.6 * rng.random((43, 1)))
    X[[0, 20, -1]] = 0
    X, y, reach = stored(X, *storage), rng.normal(size=43), rng.random(d + 1)
    A, expected = Linear(X, y).A, np.zeros(d + 1)
    for start in range(0, 43, 5):
        group, wanted = A[start : start + 5], y[start : start + 5]
        expected -= reach * (((group @ expected - wanted) / (100 + group**2 @ reach)) @ group)

    found, used = sweep_once(X, y, parts, reach)
    assert used == parts
    assert_allclose(found, expected, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("storage", STORAGES[2:], ids=str)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("d", [9, 200], ids=["short rows", "long rows"])
def test_plain_sweeps_match_groups_of_one_and_reach_the_optimum(storage, loss, d):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(43, d)) * (rng.random((43, d)) < rng.random((43, 1))) / d**0.5
    X[[0, 20, -1]] = 0
    X, y = stored(X, *storage), rng.choice([-1.0, 1.0], 43)
    weight, offset = rng.integers(0, 3, 43), rng.normal(size=43) / 3
    table = Table(as_matrix(X), y, weight / weight.sum(), offset)
    grouped = np.tile([0.0, 20.0], (d + 1, 1))
    plain = np.asfortranarray(grouped)
    kernel = SingleRowKernel(loss, table, plain)
    other = GroupedKernel(SplitRows(table.X, 1), loss, table, 1, grouped)
    for _ in range(40):
        order = rng.permutation(43)
        assert_allclose(kernel.visit(order), other.visit(order), rtol=1e-9, atol=1e-15)
    assert_allclose(plain, grouped, atol=1e-12)
    # Without the pull, the intercept is penalised as a column is.
    reference = Linear(X, y, loss, sample_weight=weight, offset=offset)
    assert_allclose(reference.gradient(plain[:, 0]), -plain[:, 0] / 20, atol=1e-8)


@pytest.mark.parametrize("storage", STORAGES[2:], ids=str)
@pytest.mark.parametrize("classes", [3, 8, 13])
@pytest.mark.parametrize("offsets", [False, True])
def test_softmax_sweeps_reach_the_optimum(storage, classes, offsets):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(43, 70)) * (rng.random((43, 70)) < rng.random((43, 1))) / 8
    X[[0, 20, -1]] = 0
    X, y, weight = stored(X, *storage), np.arange(43.0) % classes, rng.integers(1, 4, 43)
    offset = rng.normal(size=(43, classes)) if offsets else None
    rows = as_matrix(X), y, weight / weight.sum(), offset
    kernel = SoftmaxKernel(DualForm(*rows, "multinomial", 0, None, 0, classes), 20, 2, classes // 2)
    for _ in range(60):
        value, gap, _ = kernel.visit(rng.permutation(43))
    reference = Linear(X, y, "multinomial", sample_weight=weight, offset=offset)
    x, reach = kernel.coef.ravel(), np.repeat([*[20] * 70, 2], classes)
    assert_allclose(reference.gradient(x), -x / reach, atol=1e-10)
    assert value == pytest.approx(reference.value(x))
    assert gap < 1e-18


@pytest.mark.parametrize("seed", range(16))
def test_a_softmax_of_sparse_rows_is_fitted_by_its_dual(seed):
    rng = np.random.default_rng(seed)
    classes = rng.choice([2, 3, 5, 9])
    X = scipy.sparse.random_array((90, 400 // classes), density=0.1, format="csr", random_state=rng)
    y = np.r_[np.arange(classes), rng.choice(classes, 90 - classes, p=rng.dirichlet([1] * classes))]
    options = {"fit_intercept": seed % 2 == 0}
    if seed % 3 == 0:
        options["sample_weight"] = np.r_[np.ones(classes), rng.integers(0, 3, 90 - classes)]
    if seed % 4 == 1:
        options["offset"] = rng.normal(size=(90, classes))
    reference = Linear(X, y, "multinomial", 10 ** rng.uniform(-1.3, 0), **options)
    optimum = reference.newton(iterations=8)
    result = assert_solves(reference, optimum)
    assert result.work["dual ascent"] > result.passes / 2
    assert result.history[0].fun == pytest.approx(optimum, rel=1e-6)


def test_unsorted_rows_are_not_cut():
    reference, reach = word_counts("squared"), np.full(301, 0.1)
    X, unsorted = reference.X, reference.X.copy()
    last = slice(X.indptr[-2], None)
    unsorted.data[last], unsorted.indices[last] = X.data[last][::-1], X.indices[last][::-1]
    found, used = sweep_once(unsorted, reference.y, 2, reach)
    assert used == 1
    assert_allclose(found, sweep_once(X, reference.y, 2, reach)[0], atol=1e-14)


@pytest.mark.parametrize("loss", ["squared", "logistic", "squared_hinge"])
@pytest.mark.parametrize("intercept", [True, False])
def test_dual_sweeps_do_the_work_on_few_rows(loss, intercept):
    rng = np.random.default_rng(1)
    weight, offset = rng.integers(0, 3, 50), rng.normal(size=50) / 3
    reference = few_rows(loss, fit_intercept=intercept, sample_weight=weight, offset=offset)
    optimum = reference.optimum()
    first = assert_solves(reference, optimum).history[0]
    assert first.fun == pytest.approx(optimum, rel=1e-6)
    assert first.passes < 30


@pytest.mark.parametrize(
    ("loss", "rows_a_column", "leverage", "swept"),
    [
        ("squared_hinge", 2, 1, True),
        ("squared_hinge", 3, 1, False),
        ("squared_hinge", 1.2, 30, True),
        ("squared_hinge", 2, 30, False),
        ("squared", 0.8, 30, True),
        ("squared", 1.2, 30, False),
        ("squared", 0.8, 0.01, False),
    ],
)
def test_heavy_rows_need_more_columns_to_be_swept(loss, rows_a_column, leverage, swept):
    rng, n = np.random.default_rng(0), int(150 * rows_a_column)
    X = rng.choice([-1.0, 1.0], (n, 150)) * (rng.random((n, 150)) < 0.07)
    l2 = (X**2).sum() / n**2 / leverage
    y = targets(loss, X @ rng.normal(size=150), rng)
    result = assert_solves(Linear(scipy.sparse.csr_array(X), y, loss, l2))
    assert ("dual ascent" in result.work) == swept


@pytest.mark.parametrize(("ids", "numbers", "swept"), [(3, 0, False), (3, 9, False), (9, 0, True)])
def test_rows_that_only_a_few_ids_tell_apart_are_not_swept(ids, numbers, swept):
    rng, levels = np.random.default_rng(0), np.eye(600 // ids)
    parts = [levels[rng.integers(len(levels), size=300)] for _ in range(ids)]
    X = np.hstack([*parts, rng.normal(size=(300, numbers))])
    y = targets("logistic", X @ rng.normal(size=X.shape[1]), rng)
    result = assert_solves(Linear(scipy.sparse.csr_array(X), y, "logistic", 1 / 300))
    assert ("dual ascent" in result.work) == swept


@pytest.mark.parametrize("seed", range(24))
def test_rows_that_do_not_suit_the_dual_still_reach_the_optimum(seed):
    rng = np.random.default_rng(seed)
    reference = few_rows(["squared", "logistic", "squared_hinge"][seed % 3], seed)
    X = reference.X.toarray()
    X[: rng.choice([0, 20])] = X[0]  # rows in one group then move as one
    X *= 10 ** (rng.choice([0, 0.4]) * rng.normal(size=(50, 1)))
    X[-1] = 0
    assert_solves(replace(reference, X=scipy.sparse.csr_array(X), l2=10 ** rng.uniform(-2.5, 0)))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("intercept", [True, False])
def test_the_proximal_penalty_copes_with_frequent_columns(loss, intercept):
    weight = np.random.default_rng(1).integers(0, 3, 120)
    reference = word_counts(loss, fit_intercept=intercept, sample_weight=weight)
    optimum = reference.newton(iterations=15)
    pulled = assert_solves(reference, optimum)
    assert pulled.history[0].fun == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("data", "loss"), [*product([word_counts, few_rows], LOSSES), (few_rows, "multinomial")]
)
def test_sweeps_begin_from_a_good_start_and_ignore_a_poor_one(loss, intercept, data):
    reference = data(loss, fit_intercept=intercept)
    problem, optimum = reference.problem(), reference.newton(iterations=15)
    cold = minimize(problem, rng=0)
    best = minimize(problem, tol=1e-14, rng=0).x
    assert minimize(problem, best, rng=0).nit == 0
    near, far = (assert_solves(reference, optimum, x0=best * share) for share in (0.999, 0.1))
    for result in (near, far):
        assert result.nit == 1 and result.work["dual ascent"] > 0
    assert near.work["dual ascent"] < 0.9 * cold.work["dual ascent"]


@pytest.mark.parametrize("loss", [*LOSSES, "multinomial"])
def test_a_path_turns_to_the_dual_once_its_rows_are_heavy(loss):
    reference = few_rows(loss)
    fits = path(reference.problem(), l2=np.geomspace(30, 0.01, 8), rng=0)
    assert "dual ascent" in fits[-1].work and all(fit.success for fit in fits)
    assert "dual ascent" not in fits[4].work or loss == "multinomial"  # still light
    optimum = replace(reference, l2=0.01).newton(iterations=15)
    assert fits[-1].fun == pytest.approx(optimum, rel=1e-7)


def test_the_proximal_penalty_saves_passes(monkeypatch):
    problem = word_counts("squared", fit_intercept=False).problem()
    pulled = minimize(problem, rng=0)
    monkeypatch.setattr("slbfgs._methods.solvers.proximal_penalty._STRENGTH", 1e-9)
    assert pulled.passes < 0.8 * minimize(problem, rng=0).passes


@pytest.mark.parametrize("loss", LOSSES)
def test_rows_of_very_different_sizes_stay_with_the_dual(loss):
    """An intercept that suits the mean row makes groups of light rows diverge."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((200, 500), density=0.02, format="csr", random_state=rng)
    y = targets(loss, X @ rng.normal(size=500), rng)
    reference = Linear(scipy.sparse.diags(10 ** rng.normal(0, 0.5, 200)) @ X, y, loss, 0.02)
    optimum = reference.newton(iterations=15)
    assert assert_solves(reference, optimum).history[0].fun == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("intercept", [True, False])
def test_any_slopes_prove_a_true_bound_and_the_best_a_tight_one(loss, intercept):
    rng = np.random.default_rng(0)
    weight, offset = rng.integers(1, 4, 50), rng.normal(size=50) / 3
    reference = few_rows(loss, fit_intercept=intercept, sample_weight=weight, offset=offset)
    problem, optimum = reference.problem(), reference.newton(iterations=30)
    objective = problem._open(1, Budget(50))
    best = objective.units.from_user(minimize(problem, tol=1e-15, rng=0).x)
    slopes = objective.full_pass(best, PassRequest()).detail.rows.slope
    for size in 10.0 ** np.arange(-5, 3):
        anchor = objective.full_pass(best + size * rng.normal(size=len(best)), PassRequest())
        gap = anchor.value - optimum
        assert objective.gap_to_dual(anchor, slopes) == pytest.approx(gap, rel=1e-3, abs=1e-13)
        for noise in (size * rng.normal(size=50) / 50, size / 50, -size * slopes):
            assert objective.gap_to_dual(anchor, slopes + noise) >= gap - 1e-14


@pytest.mark.parametrize("loss", LOSSES)
def test_heavy_rows_are_proven_by_their_slopes(loss, tmp_path):
    reference = replace(word_counts(loss), l2=0.004 if loss == "squared" else 0.008)
    problem, options = reference.problem(), {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    result = minimize(problem, **options)
    assert (result.success, result.nit) == (True, 1)
    assert result.fun - reference.newton(iterations=15) <= result.gap_bound <= 1e-7 * result.fun
    objective = problem._open(1, Budget(120))
    anchor = objective.full_pass(objective.units.from_user(result.x), PassRequest())
    assert objective.gap_bound(anchor, tight=True) > 2 * result.gap_bound
    assert_same_run(minimize(problem, **options), result)


def test_a_sweep_in_which_no_row_has_its_turn(monkeypatch):
    next_turns, counts = dual_ascent._next_turns, []

    def none_at_first(*arguments):
        order, enough = next_turns(*arguments)
        counts.append(len(order))
        return order[: len(order) * (len(counts) > 1)], enough

    monkeypatch.setattr(dual_ascent, "_next_turns", none_at_first)
    reference = word_counts("logistic")
    assert_solves(reference, reference.newton(iterations=15))
    assert len(counts) > 1


def test_sweeps_go_on_after_a_proof_has_failed(monkeypatch):
    prove, values = dual_ascent.DualAscent._prove, []

    def fail_once(*arguments):
        end, excess = prove(*arguments)
        values.append(end.value)
        return end, 30.0 if len(values) == 1 else excess

    monkeypatch.setattr(dual_ascent.DualAscent, "_prove", fail_once)
    reference = word_counts("logistic")
    result = minimize(reference.problem(), rng=0)
    assert (result.success, result.nit, len(values)) == (True, 1, 2)
    first, second = np.array(values) - reference.newton(iterations=15)
    assert second < first / 5


def test_a_dual_epoch_that_ends_the_fit_is_confirmed_on_resuming(tmp_path):
    problem, options = word_counts("logistic", fit_intercept=False).problem(), {"rng": 0}

    def stop(_):
        raise StopIteration

    minimize(problem, checkpoint=tmp_path / "run.npz", callback=stop, **options)
    resumed = minimize(problem, checkpoint=tmp_path / "run.npz", **options)
    assert (resumed.success, resumed.nit) == (True, 1)
    assert_same_run(resumed, minimize(problem, **options))


@pytest.mark.parametrize("data", [word_counts, few_rows])
def test_threads_share_a_fit_and_repeat_it(monkeypatch, data):
    monkeypatch.setattr("slbfgs._problems.linear.objective.useful_threads", lambda count, _: count)
    monkeypatch.setattr(dual_ascent, "_GROUP_SHARE", 1)
    monkeypatch.setattr(dual_ascent, "_SWEEP_SHARE", 1)
    reference = data("logistic")
    shared = assert_solves(reference, reference.newton(iterations=15), n_threads=3)
    assert shared.history[0].fun == pytest.approx(shared.fun, rel=1e-6)
    assert_same_run(minimize(reference.problem(), rng=0, n_threads=3), shared)
