"""The result, the callback, budgets and options."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from reference import Linear, random_data
from scipy.optimize import OptimizeResult

import slbfgs
from slbfgs import ConvergenceWarning, Status, minimize


@pytest.fixture(scope="module")
def reference():
    X, y = random_data("logistic", 2000, 5)
    return Linear(X * 10 + 3, y, "logistic", 1e-3)


@pytest.fixture(scope="module")
def problem(reference):
    return reference.problem()


def test_result(reference, problem, capfd):
    result = minimize(problem, rng=0)
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    assert_allclose(result.jac, reference.gradient(result.x), atol=1e-12)
    assert len(result.history) == result.nit
    assert result.history[-1].fun == result.fun
    assert result.history.grad_norm[-1] == pytest.approx(np.linalg.norm(result.jac))
    assert (np.diff(result.history.passes) > 0).all() and (
        np.diff(result.history.seconds) > 0
    ).all()
    assert len(repr(result).splitlines()) < 10 and "Converged" in repr(result)
    assert capfd.readouterr() == ("", "")


def test_unpack(problem):
    coef, intercept = problem.unpack(np.arange(6.0))
    assert (coef.tolist(), intercept) == ([0, 1, 2, 3, 4], 5.0)
    X, y = random_data("multinomial", d=2)
    assert slbfgs.LinearModel(X, y, fit_intercept=False).unpack([1, 2]).intercept == 0.0
    parts = slbfgs.LinearModel(X, y, loss="multinomial").unpack(np.arange(9))
    assert (parts.coef.tolist(), parts.intercept.tolist()) == ([[0, 3], [1, 4], [2, 5]], [6, 7, 8])


def test_callback_sees_each_epoch_and_can_stop(reference, problem):
    seen = []

    def callback(*, intermediate_result):
        assert intermediate_result.fun == pytest.approx(reference.value(intermediate_result.x))
        seen.append(intermediate_result.nit)
        intermediate_result.x[:] = np.nan
        if intermediate_result.nit == 2:
            raise StopIteration

    result = minimize(problem, callback=callback)
    assert (seen, result.status, result.success) == ([1, 2], Status.STOPPED, False)
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("limit", [{"max_passes": 4}, {"max_time": 1e-9}], ids=str)
def test_budgets(problem, limit):
    with pytest.warns(ConvergenceWarning, match=next(iter(limit))) as caught:
        result = minimize(problem, **limit)
    assert (result.status, result.success) == (Status.OUT_OF_BUDGET, False)
    assert result.passes <= 4
    assert caught[0].filename == __file__


def test_seeds(reference):
    X, y = random_data("logistic", 30_000, 10)
    problem = slbfgs.LinearModel(X, y, loss="logistic")
    state = np.random.get_state()[1].copy()
    first = minimize(problem, rng=5).x
    assert_array_equal(first, minimize(problem, rng=np.random.default_rng(5)).x)
    assert not np.array_equal(first, minimize(problem, rng=6).x)
    assert not np.array_equal(minimize(problem).x, minimize(problem).x)
    assert_array_equal(state, np.random.get_state()[1])


def test_progress_bar(problem, capfd, monkeypatch):
    result = minimize(problem, progress=True)
    assert f"{result.nit} epochs" in capfd.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"slbfgs\[progress\]"):
        minimize(problem, progress=True)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_problems_and_results_pickle(form):
    X, y = random_data("logistic")
    ratings = scipy.sparse.coo_array(X)
    for problem in (
        slbfgs.LinearModel(form(X), y, loss="logistic"),
        slbfgs.MatrixCompletion(ratings, rank=1),
    ):
        result = pickle.loads(pickle.dumps(minimize(problem, rng=0)))
        assert_array_equal(result.x, minimize(pickle.loads(pickle.dumps(problem)), rng=0).x)
        assert result.status is Status.CONVERGED and result.history.fun[-1] == result.fun


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "newton"}, "method must be one of"),
        ({"method": "svrg"}, "needs a step_size"),
        ({"method": "svrg", "step_size": 1, "memory": 3}, "cannot honour memory"),
        ({"method": "slbfgs", "step_size": 1, "schedule": "1/t"}, "cannot honour schedule"),
        ({"method": "sgd", "step_size": 1, "anchor": "last"}, "cannot honour anchor"),
        ({"schedule": "1/t"}, "cannot honour schedule"),
        ({"anchor": "best"}, "anchor must be one of"),
        ({"tol": -1}, "tol must be at least 0, not -1"),
        ({"tol": np.nan}, "tol must be finite"),
        ({"tol": "tight"}, "tol must be a number"),
        ({"step_size": 0}, "step_size must be positive"),
        ({"max_passes": 0}, "max_passes must be positive"),
        ({"max_time": -1}, "max_time must be positive"),
        ({"n_threads": 0}, "n_threads must be at least 1"),
        ({"n_threads": 10**6}, "n_threads must be at most"),
        ({"batch_size": 2.5}, "batch_size must be an integer"),
        ({"batch_size": 2001}, "batch_size is 2001, but there are only 2000 rows"),
        ({"memory": True}, "memory must be an integer"),
        ({"rng": "seed"}, "rng must be"),
        ({"callback": 3}, "callback must be callable"),
        ({"x0": np.zeros(5)}, r"x0 must have shape \(6,\)"),
        ({"x0": [0, 0, np.inf, 0, 0, 0]}, "x0 has infinity .* at index 2"),
    ],
)
def test_bad_options(problem, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(problem, **options)


def test_published_methods_refuse_corners():
    problem = slbfgs.LinearModel(*random_data("squared"), l1=0.1)
    with pytest.raises(ValueError, match="cannot handle l1"):
        minimize(problem, method="svrg", step_size=0.1)


def test_plot(problem):
    from matplotlib.figure import Figure

    result = minimize(problem)
    ax = slbfgs.plot_convergence({"one": result}, x="seconds", f_star=0.25, ax=Figure().subplots())
    assert_allclose(
        ax.lines[0].get_xydata().T, [result.history.seconds, 4 * result.history.fun - 1]
    )
    assert (ax.get_yscale(), ax.lines[0].get_label()) == ("log", "one")
    assert slbfgs.plot_convergence(result, ax=ax).lines[1].get_label() == "auto"


def test_import_needs_no_extra():
    extras = {"sklearn", "tqdm", "matplotlib", "dask", "pandas", "polars", "torch"}
    code = f"import slbfgs, sys; print(sorted({extras!r} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
