"""Dense arrays that are nearly all zeros, and so are fitted from a sparse copy."""

import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import check_resumes, stop_at
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import KINKED, LOSSES, Linear, assert_solves, targets
from scipy.optimize import Bounds

import slbfgs
from slbfgs import sklearn as estimators
from slbfgs._data import compact
from slbfgs._support.csr import Csr, choose_rows
from slbfgs.sklearn._normal_equations import Products

N, WIDTH = 300, 130
UNSAMPLED = 1


@pytest.fixture(autouse=True, scope="module")
def small_tables_count():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compact, "_LEAST_ENTRIES", 0)
        yield


def mostly_zeros(loss="squared"):
    """A year, which is shifted although one row has none, among rare numbers."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, WIDTH)) * (rng.random((N, WIDTH)) < 0.03)
    y = targets(loss, X @ rng.normal(size=WIDTH), rng)
    X[:, 17] = rng.integers(20, 29, N) * (np.arange(N) != UNSAMPLED)
    return X, y


def is_copied(problem):
    return isinstance(problem._data.table.X, Csr)


@given(st.integers(0, 2**32), st.sampled_from(["f4", "f8"]), st.integers(64, 200), st.booleans())
def test_the_copy_has_the_entries_and_the_shifted_columns(seed, dtype, width, chosen):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, np.finfo(dtype).smallest_subnormal, -1e30], (90, width))
    X = (sizes * (rng.random((90, width)) < 0.01)).astype(dtype)  # with zeros of both signs
    shift, rows = 1.0 * (np.arange(width) == rng.integers(width)), np.arange(0, 90, 1 + chosen)
    copy = compact.sparse_copy(choose_rows(X, rows) if chosen else X, shift)
    assert copy.data.dtype == dtype
    assert_array_equal(copy.to_scipy().toarray(), X[rows])
    assert_array_equal(copy.indices, np.nonzero((X[rows] != 0) | (shift != 0))[1])


@pytest.mark.parametrize("loss", [*LOSSES, *KINKED[:2]], ids=str)
def test_fits_of_every_loss(loss, either_h0):
    reference = Linear(*mostly_zeros(loss), loss, 1e-2)
    problem = reference.problem()
    assert is_copied(problem) and "dense" in repr(problem)
    assert_solves(reference, tol=1e-6 if loss in KINKED else 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"fit_intercept": False},
        {"sample_weight": np.arange(N) % 50},
        {"l1": 2e-3},
        {"bounds": Bounds(-0.1, 0.2)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_fits_with_options(options, either_h0):
    reference = Linear(*mostly_zeros("logistic"), "logistic", 1e-3, **options)
    assert is_copied(reference.problem())
    assert_solves(reference)


def test_a_published_method_takes_the_same_steps(monkeypatch):
    reference = Linear(*mostly_zeros(), l2=1e-2)
    options = {"method": "svrg", "step_size": 1e-4, "rng": 0, "callback": stop_at(2)}
    sparse = slbfgs.minimize(reference.problem(), **options)
    monkeypatch.setattr(compact, "_SPARSE_SHARE", 0)
    assert_allclose(sparse.x, slbfgs.minimize(reference.problem(), **options).x, atol=1e-13)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("column", [0, 17, WIDTH - 1])
def test_what_is_not_finite_is_still_located(value, column):
    X, y = mostly_zeros()
    X[UNSAMPLED, column] = value
    with pytest.raises(ValueError, match=rf"X .* row {UNSAMPLED}, column {column}\b"):
        slbfgs.LinearModel(X, y)


def test_a_copy_that_unsampled_rows_would_make_too_large_is_given_up():
    X, y = mostly_zeros()
    X[np.setdiff1d(np.arange(N), np.arange(32) * (N - 1) // 31)[:40]] = 1
    assert not is_copied(Linear(X, y).problem())
    assert_solves(Linear(X, y, l2=1e-3))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_it_takes_under_a_quarter_of_the_memory(dtype):
    X = np.tile(mostly_zeros()[0].astype(dtype), (20, 8))
    tracemalloc.start()
    problem = slbfgs.LinearModel(X, np.arange(len(X)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_copied(problem) and peak < X.nbytes / 4


def test_a_pickle_has_the_dense_array_and_a_run_resumes(tmp_path):
    X, y = mostly_zeros("logistic")
    problem = pickle.loads(pickle.dumps(slbfgs.LinearModel(X, y, loss="logistic", l2=1e-4)))
    assert_array_equal(problem._data.arguments()["X"], X)
    check_resumes(problem, tmp_path / "run.npz")


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "squared_hinge"])
@pytest.mark.parametrize("l1", [0, 1e-3])
def test_a_checkpoint_from_the_dense_rows_goes_on_with_the_copy(tmp_path, either_h0, loss, l1):
    reference = Linear(*mostly_zeros(loss), loss, 1e-3, l1)
    options = {"rng": 0, "checkpoint": tmp_path / "run.npz"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compact, "_SPARSE_SHARE", 0)
        problem = reference.problem()
        assert not is_copied(problem)
        first = slbfgs.minimize(problem, callback=stop_at(1), **options)
    resumed = slbfgs.minimize(reference.problem(), **options)
    assert resumed.history[0]["seconds"] == first.history[0]["seconds"]
    best = slbfgs.minimize(reference.problem(), rng=0).fun
    assert resumed.success and resumed.fun == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("name", ["Ridge", "RidgeCV", "LassoCV"])
def test_estimators_that_solve_normal_equations(name, monkeypatch):
    X, y = mostly_zeros()
    y = y if name == "LassoCV" else np.c_[y, y**2]
    assert isinstance(Products.of(X, y, None, True).X, Csr)
    sparse = getattr(estimators, name)().fit(X, y, sample_weight=np.arange(N) % 4)
    monkeypatch.setattr(compact, "_SPARSE_SHARE", 0)
    dense = getattr(estimators, name)().fit(X, y, sample_weight=np.arange(N) % 4)
    assert_allclose(sparse.predict(X), dense.predict(X), atol=1e-8)
