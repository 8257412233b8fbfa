"""Pickles from an earlier release load and work, and new ones do not depend on the layout."""

import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import released
from numpy.testing import assert_allclose, assert_array_equal
from released import PICKLED_PLAINLY, PICKLED_PROBLEMS

import slbfgs
from slbfgs import sklearn as estimators

OLD_ESTIMATORS = [
    *("ElasticNet", "GammaRegressor", "LinearSVC", "LogisticRegression", "LogisticRegressionCV"),
    *("PoissonRegressor", "Ridge", "TweedieRegressor"),
]


def old(name, release="6cf2884"):
    pytest.importorskip("numpy", minversion="2", reason="NumPy 1 cannot load NumPy 2's arrays")
    with zipfile.ZipFile(Path(__file__).parent / "stored" / f"pickles-{release}.zip") as archive:
        return pickle.loads(archive.read(f"{name}.pickle"))


def named_in(thing):
    """The modules of slbfgs that its pickle names."""
    modules = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Watcher(io.BytesIO(pickle.dumps(thing))).load()
    return {module for module in modules if module.startswith("slbfgs")}


@pytest.mark.parametrize(
    ("name", "release"),
    [(name, "6cf2884") for name in [*PICKLED_PROBLEMS, "mapped"]]
    + [(name, "plain") for name in PICKLED_PLAINLY if "dask" not in name],
)
def test_old_problems_and_results(name, release):
    problem, result, parts = old(f"problem-{name}", release).values()
    fresh = PICKLED_PLAINLY.get(name, PICKLED_PROBLEMS["dense"])()
    assert (type(problem), repr(problem)) == (type(fresh), repr(fresh))
    assert type(result) is slbfgs.Result and result.status is slbfgs.Status.CONVERGED
    assert result.history.fun[-1] == result.fun
    assert problem.value(result.x) == pytest.approx(result.fun, rel=1e-12)
    assert type(parts) is type(problem.unpack(result.x))
    np.testing.assert_equal(tuple(parts), tuple(problem.unpack(result.x)))
    for again in (problem, pickle.loads(pickle.dumps(problem))):
        assert slbfgs.minimize(again, rng=0, tol=1e-10).fun == pytest.approx(result.fun, rel=1e-9)


@pytest.mark.parametrize("name", OLD_ESTIMATORS)
def test_old_estimators(name):
    model, predictions = old(f"estimator-{name}").values()
    assert type(model) is getattr(estimators, name)
    compare = assert_array_equal if hasattr(model, "classes_") else assert_allclose
    compare(model.predict(released.X), predictions)
    assert named_in(model) == {"slbfgs.sklearn"}
    y = released.LABELS if hasattr(model, "classes_") else released.COUNTS + 1
    before = model.coef_
    assert_allclose(model.fit(released.X, y).coef_, before, atol=1e-4)


def test_stored_frames_estimators_and_summaries():
    problem, result, _ = old("problem-frame", "plain").values()
    assert problem.feature_names == ["a", "kind[high]", "kind[<missing>]"]
    fresh = PICKLED_PLAINLY["frame"]()
    assert_allclose(*(each.predict(result.x, released.frame()) for each in (problem, fresh)))
    for model, predictions in old("estimators", "plain"):
        assert_allclose(model.predict(released.frame()), predictions)
    summary, text = old("summary", "plain")
    assert str(summary) == text


def test_old_losses_paths_and_warnings():
    assert old("losses") == [slbfgs.losses.Huber(0.7), slbfgs.losses.Tweedie(1.5)]
    assert [fit.l2 for fit in old("path")] == [1, 0.1]
    assert all(issubclass(kind, slbfgs.ConvergenceWarning) for kind in old("warnings"))


@pytest.mark.parametrize("name", PICKLED_PROBLEMS)
def test_new_pickles_name_public_paths_and_keep_the_bits(name):
    problem = PICKLED_PROBLEMS[name]()
    result = slbfgs.minimize(problem, rng=0)
    assert named_in([problem, result, problem.unpack(result.x)]) <= {"slbfgs", "slbfgs.losses"}
    assert_array_equal(slbfgs.minimize(pickle.loads(pickle.dumps(problem)), rng=0).x, result.x)
