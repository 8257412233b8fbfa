"""Private copies in which indicator columns are codes, and rows that are chosen in place."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from helpers import check_resumes, stored
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import KINKED, LOSSES, Linear, assert_solves, random_data, targets
from scipy.optimize import Bounds
from scipy.sparse.linalg import lsqr

import slbfgs
from slbfgs._data import compact
from slbfgs._data.matrix import as_matrix, kernel_rows
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._support.coded import Coded
from slbfgs._support.csr import choose_rows

N = 2100
UNSAMPLED = 1  # neither sample of `compact_copy` has this row


@pytest.fixture(autouse=True, scope="module")
def small_tables_count():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compact, "_LEAST_ENTRIES", 0)
        yield


def one_hot(rng, levels, n=N):
    return np.hstack([np.eye(count)[rng.integers(count, size=n)] for count in levels])


def table(loss="squared", seed=0, levels=(15, 25)):
    """Two numbers among the levels of some categories."""
    rng = np.random.default_rng(seed)
    X = np.insert(one_hot(rng, levels), [0, 30], rng.integers(20, 29, (N, 2)) / 4, axis=1)
    z = (X - X.mean(axis=0)) @ rng.normal(size=X.shape[1]) / 2
    return X, targets(loss, z, rng)


def copy_of(problem):
    return problem._data.table.compact


def assert_reads_as(rows, A, threads=2):
    """Every product of the kernels against those of the matrix A."""
    (n, d), rng = A.shape, np.random.default_rng(0)
    A = np.column_stack([A, np.ones(n)])
    y, weight, metric, x = rng.normal(size=n), rng.random(n), rng.random(d), rng.normal(size=d + 1)
    kernel = LinearKernel(rows, "squared", 0, 1, True, y, weight, None, np.zeros(d + 1), threads)
    per_row, norms, some = np.empty((3, n)), np.empty(n), np.arange(0, n, 7)
    _, sums = kernel.full_pass(x, per_row, 0, True, metric, norms)
    for ours, expected in [
        (per_row[0], A @ x),
        (sums, np.r_[weight * (A @ x - y) @ A, weight @ A[:, :d], weight @ A**2]),
        (norms, A[:, :d] ** 2 @ metric),
        (kernel.gram(None, weight), A.T * weight @ A),
        (kernel.gram(some, weight[some]), A[some].T * weight[some] @ A[some]),
    ]:
        assert_allclose(ours, expected, rtol=1e-10, atol=1e-9)


@given(st.integers(0, 2**32), st.sampled_from(["f4", "f8"]), st.booleans(), st.integers(1, 3))
def test_the_copy_reads_as_the_table_does(seed, dtype, shifted, threads):
    rng = np.random.default_rng(seed)
    X, _ = table(seed=seed, levels=rng.integers(35, 70, rng.integers(1, 5)))
    X *= rng.uniform(-3, 3, X.shape[1])
    X = (X + shifted * rng.normal(size=X.shape[1])).astype(dtype)
    shift = np.median(X[:31], axis=0).astype(float) if shifted else None
    copy = compact.compact_copy(X, shift)
    assert copy.numbers.nbytes + copy.codes.nbytes <= X.nbytes / 4
    assert_reads_as(kernel_rows(copy, shift), X - (shift if shifted else np.zeros(1)), threads)


SURPRISES = {
    "a third value": (5, 0.1),
    "a number that float32 rounds": (0, 1 / 3),
    "a number that float32 cannot hold": (0, 1e-50),
    "many levels at once": (slice(1, 9), 1),
    "all of those": (slice(0, 3), 1 / 3),
    "no level": (slice(None), 0),
}


@pytest.mark.parametrize("surprise", SURPRISES)
def test_rows_that_the_sample_missed(surprise):
    X, _ = table(levels=(25, 45))
    columns, value = SURPRISES[surprise]
    X[UNSAMPLED, columns] = value
    copy = compact.compact_copy(X, None)
    assert_array_equal(copy.numbers, X[:, copy.places])
    assert_reads_as(kernel_rows(copy, None), X)


def test_a_copy_that_one_row_would_make_too_large_is_given_up():
    X, y = table()
    X[UNSAMPLED] = 1
    assert copy_of(Linear(X, y).problem()) is None
    assert_solves(Linear(X, y, l2=1e-3))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("row", [0, UNSAMPLED])
@pytest.mark.parametrize("column", [0, 5, 42])
@pytest.mark.parametrize("intercept", [True, False])
def test_what_is_not_finite_is_still_located(value, row, column, intercept):
    X, y = table()
    X = np.column_stack([X, np.zeros(N)])
    X[row, column] = value
    with pytest.raises(ValueError, match=rf"X .* row {row}, column {column}"):
        slbfgs.LinearModel(X, y, fit_intercept=intercept)


EXTRAS = {
    "plain": {},
    "no intercept": {"fit_intercept": False},
    "zero weights": {"sample_weight": np.arange(N) % 50},
    "l1": {"l1": 2e-3},
    "bounds": {"bounds": Bounds(-0.2, 0.3)},
}


@pytest.mark.parametrize("loss", [*LOSSES, *KINKED[:2]], ids=str)
def test_fits_of_every_loss(loss, either_h0):
    X, y = table(loss)
    reference = Linear(stored(X, "dense", "f8", None, None), y, loss, 1e-3)
    assert copy_of(reference.problem()) is not None
    assert_solves(reference, tol=1e-6 if loss in KINKED else 1e-8)


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("method", ["auto", "slbfgs"])
def test_fits_with_every_option(extra, method, either_h0):
    reference = Linear(*table("logistic"), "logistic", 1e-2, **EXTRAS[extra])
    assert copy_of(reference.problem()) is not None
    assert_solves(reference, method=method)


def test_a_column_of_extreme_size_is_read_from_the_table():
    X, y = table()
    optimum = Linear(X[:, :-1], y).optimum()
    result = slbfgs.minimize(slbfgs.LinearModel(X[:, :-1] * np.r_[1, 1e100, np.ones(39)], y))
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-8)


def test_the_copy_is_neither_pickled_nor_in_the_way_of_a_checkpoint(tmp_path):
    X, y = table("logistic")
    problem = slbfgs.LinearModel(X, y, loss="logistic", l2=1e-4)
    packed = pickle.dumps(problem)
    assert b"Compact" not in packed
    check_resumes(pickle.loads(packed), tmp_path / "run.npz")


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial", "hinge"])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_a_sparse_matrix_of_ones_needs_no_values(loss, penalty, either_h0):
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_array(one_hot(rng, (4, 30, 9)))
    reference = Linear(X, targets(loss, X @ rng.normal(size=43), rng), loss, **{penalty: 2e-3})
    problem = reference.problem()
    assert type(copy_of(problem)) is Coded
    assert_reads_as(kernel_rows(copy_of(problem), None), X.toarray())
    assert_solves(reference, problem=problem, tol=1e-6 if loss == "hinge" else 1e-8)


@pytest.mark.parametrize("levels", [(900, 40), (1700, 1200), (40_000, 30)])
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_ids_with_few_rows_a_level_are_codes_too(levels, index_type):
    rng, width = np.random.default_rng(0), sum(levels)
    n = max(N, 2 * width)
    columns = rng.integers([0, levels[0]], [levels[0], width], (n, 2))
    indices, starts = columns.ravel().astype(index_type), np.arange(n + 1, dtype=index_type) * 2
    X = scipy.sparse.csr_array((np.ones(2 * n), indices, starts), (n, width))
    y = X @ rng.normal(size=width) + rng.normal(size=n)
    problem = slbfgs.LinearModel(X, y, l2=3 / n, fit_intercept=False)
    codes = copy_of(problem).codes
    assert np.shares_memory(codes, X.indices) or codes.nbytes <= X.data.nbytes / 2
    expected = lsqr(X, y, damp=3**0.5, atol=1e-13, btol=1e-13)[0]
    result = slbfgs.minimize(problem, tol=1e-13, rng=0)
    assert result.success
    assert_allclose(result.x, expected, atol=1e-4)


@pytest.mark.parametrize("change", ["a two", "a longer and a shorter row"])
def test_other_sparse_matrices_are_read_as_they_are(change):
    X = one_hot(np.random.default_rng(0), (4, 30))
    if change == "a two":
        X[-1] *= 2
    else:
        X[-2:, :4] = [[1, 1, 0, 0], [0, 0, 0, 0]]
    assert compact.compact_copy(as_matrix(scipy.sparse.csr_array(X)), None) is None


FORMS = [np.asarray, scipy.sparse.csr_array]


@pytest.mark.parametrize("form", FORMS)
@given(seed=st.integers(0, 2**32), d=st.integers(1, 70))
def test_chosen_rows_read_as_a_copy_of_them_does(form, seed, d):
    X, _ = random_data("squared", 900, d, seed, density=0.5)
    rows = np.flatnonzero(np.random.default_rng(seed).random(900) < 0.7)
    assert_reads_as(kernel_rows(choose_rows(as_matrix(form(X)), rows), None), X[rows])


@pytest.mark.parametrize("form", FORMS)
def test_rows_of_weight_zero_cost_no_copy(form):
    X, y = random_data("logistic", 5000, 100)
    given_X, weight = form(X), np.arange(len(y)) % 5 > 0
    tracemalloc.start()
    problem = slbfgs.LinearModel(given_X, y, loss="logistic", l2=1e-3, sample_weight=weight)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 3
    assert_solves(Linear(X[weight], y[weight], "logistic", 1e-3), problem=problem)


@pytest.mark.parametrize("loss", ["squared", "logistic", "squared_hinge", "hinge"])
def test_dual_sweeps_over_chosen_rows(loss, monkeypatch):
    monkeypatch.setattr("slbfgs._problems.linear.strategy._LARGEST_FACTOR", 0)
    monkeypatch.setattr("slbfgs._problems.linear.strategy._suits_woodbury", lambda *_: False)
    X, y = random_data(loss, 300, 250, density=0.05)
    X = np.sign(X)
    weight = np.arange(300) % 3
    X[weight == 0] *= 1e30
    reference = Linear(scipy.sparse.csr_array(X), y, loss, 1e-3, sample_weight=weight)
    kept = replace(reference, X=X[weight > 0], y=y[weight > 0], sample_weight=weight[weight > 0])
    result = assert_solves(kept, problem=reference.problem(), tol=1e-6)
    assert loss == "hinge" or result.work["dual ascent"] > 0
