"""Dask input, on the local scheduler and on a real cluster of processes on loopback."""

import os
import signal
from contextlib import nullcontext

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from reference import Linear, assert_solves, random_data

from slbfgs import LinearModel, minimize
from slbfgs import sklearn as estimators
from slbfgs._data.dask_blocks import DaskDataset

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")
X, Y = random_data("logistic", 24_000, 6, density=0.7)
X = X * np.logspace(0, 3, 6)
REFERENCE = Linear(X, Y, "logistic", 1e-4)
UNEVEN = (5000, 0, 1, 12_000, 6999)


def model(X, y, **options):
    return LinearModel(X, y, loss="logistic", l2=1e-4, **options)


def lazy(array, rows=UNEVEN):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


def unknown(array):
    return lazy(array)[lazy(np.ones(len(array), bool))]


FORMS = {
    "uneven and empty": lambda: (lazy(X), lazy(Y)),
    "other chunks for y": lambda: (da.from_array(X, chunks=(2500, 4)), lazy(Y)),
    "y in memory": lambda: (unknown(X), Y),
    "unknown sizes": lambda: (unknown(X), unknown(Y)),
    "csr blocks": lambda: (lazy(X).map_blocks(scipy.sparse.csr_matrix), lazy(Y)),
}


@pytest.mark.parametrize("name", FORMS)
def test_local_scheduler(name):
    assert_solves(REFERENCE, problem=model(*FORMS[name]()))


@pytest.fixture
def parquet(tmp_path):
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(
        label=np.where(Y, "yes", "no"), weight=np.arange(len(Y)) % 3
    )
    dd.from_pandas(frame, npartitions=3).to_parquet(tmp_path)
    return dd.read_parquet(tmp_path), frame


@pytest.mark.parametrize(
    "estimator",
    [
        estimators.LogisticRegression(class_weight="balanced", tol=1e-12),
        estimators.LogisticRegressionCV(Cs=[1e-6, 1], cv=2, tol=1e-12),
        estimators.LinearSVC(tol=1e-12),
        estimators.Ridge(tol=1e-12),
        estimators.PoissonRegressor(tol=1e-12),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_estimators_on_parquet(parquet, estimator):
    predictions = []
    for frame in parquet:
        y = frame["label"] if hasattr(estimator, "class_weight") else frame["a"].abs()
        estimator.fit(frame[list("bcdef")], y, sample_weight=frame["weight"])
        assert list(estimator.feature_names_in_) == list("bcdef")
        predict = getattr(estimator, "decision_function", estimator.predict)
        predictions.append(np.asarray(predict(frame[list("bcdef")])))
    assert_allclose(*predictions, atol=1e-4)


def test_mismatched_rows():
    with pytest.raises(ValueError, match="y has 23999 rows, but X has 24000"):
        model(lazy(X), Y[1:])
    with pytest.raises(ValueError, match="X is empty"):
        model(lazy(X[:0], (0,)), lazy(Y[:0], (0,)))


def exact_frame():
    """y is a + 2 b, so rows that are paired wrongly show at once."""
    table = pd.DataFrame({"a": X[:2000, 0], "b": X[:2000, 1], "key": np.arange(2000) * 7 % 2000})
    table = table.assign(y=table.a + 2 * table.b, group=table.key % 20, weight=1 + table.key % 3)
    return dd.from_pandas(table, npartitions=4)


def in_a_new_order(part):
    """Each call gives another order, so no test can pass by the luck of a race."""
    return part.sample(frac=1, random_state=np.random.default_rng(), ignore_index=True)


REORDERED = {
    "shuffle": lambda frame: frame.shuffle("key"),
    "set_index": lambda frame: frame.set_index("group"),
    "merge": lambda frame: frame[["key", "a", "b"]].merge(frame[["key", "y", "weight"]], on="key"),
    "nothing else": lambda frame: frame,
}


def assert_paired(name):
    frame = REORDERED[name](exact_frame())
    frame = frame.map_partitions(in_a_new_order, meta=frame._meta.reset_index(drop=True))
    X, y, weight = frame[["a", "b"]], frame["y"], frame["weight"]
    problem = LinearModel(X, y + frame["a"], sample_weight=weight, offset=frame["a"])
    assert_allclose(minimize(problem, rng=0).x, [1, 2, 0], atol=1e-8)
    assert estimators.Ridge(alpha=0).fit(X, y, weight).score(X, y) == pytest.approx(1)
    # Folds are positions, which nothing fixes if a random step cannot be seen in the graph.
    with pytest.raises(ValueError, match="persist") if name == "nothing else" else nullcontext():
        scores = estimators.LogisticRegressionCV(Cs=[10], cv=2).fit(X, y > 0).scores_
        assert scores[True].min() > 0.97


@pytest.mark.parametrize("name", REORDERED)
def test_rows_stay_together_in_any_order(name):
    assert_paired(name)


def test_a_random_step_in_an_array_is_shared():
    both = lazy(np.c_[X, X[:, 0] + 2 * X[:, 1]]).map_blocks(np.random.permutation, meta=X[:0])
    assert_allclose(minimize(LinearModel(both[:, :2], both[:, -1])).x, [1, 2, 0], atol=1e-8)


@pytest.mark.parametrize(
    "apart",
    [
        lambda frame: (frame[["a", "b"]].to_dask_array(), frame["y"].to_dask_array()),
        lambda frame: (frame[["a", "b"]], frame["y"].compute().to_numpy()),
        lambda frame: (frame[["a", "b"]], exact_frame()["y"]),
        lambda _: (exact_frame()[["a", "b"]].map_partitions(in_a_new_order), exact_frame()["y"]),
        lambda _: (exact_frame()[["a", "b"]].sample(frac=1, random_state=0), exact_frame()["y"]),
    ],
)
def test_rows_that_cannot_be_paired_are_refused(apart):
    with pytest.raises(ValueError, match="first call persist"):
        minimize(LinearModel(*apart(exact_frame().shuffle("key"))))


class TestCluster:
    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client

    def test_shards_sorted_by_class(self, client):
        order = np.argsort(Y)
        problem = model(lazy(X[order]), lazy(Y[order]))
        assert_array_equal(assert_solves(REFERENCE, problem=problem).x, minimize(problem, rng=0).x)

    def test_parquet(self, client, parquet):
        assert_solves(REFERENCE, problem=model(parquet[0][list("abcdef")], parquet[0]["label"]))

    def test_rounds_and_the_size_of_the_sample(self, client, monkeypatch):
        problem = model(lazy(X), lazy(Y), max_sample_bytes=150_000)
        reduce, rounds, sampled = DaskDataset.reduce, [0], []

        def counting(*arguments):
            rounds[-1] += 1
            result = reduce(*arguments)
            if isinstance(result, tuple):
                sampled.append(sum(table.X.nbytes for table in result[4]))
            return result

        monkeypatch.setattr(DaskDataset, "reduce", counting)
        assert_solves(
            REFERENCE, problem=problem, x0=np.full(7, 0.01), callback=lambda _: rounds.append(0)
        )
        assert max(rounds[1:]) <= 3 and rounds[0] <= 4  # the first also evaluates the start
        assert 0 < max(sampled) <= 150_000

    @pytest.mark.parametrize("name", ["shuffle", "merge"])
    def test_rows_stay_together_in_any_order(self, client, name):
        assert_paired(name)

    def test_a_bad_value_is_located(self, client):
        bad = X.copy()
        bad[5008, 2] = np.inf
        with pytest.raises(ValueError, match=r"block 3.* X has infinity .* row 7, column 2"):
            model(lazy(bad), lazy(Y))
        with pytest.raises(ValueError, match=r"block 3.* y has .*infinity .* row 7"):
            model(lazy(X), lazy(Y + bad[:, 2]))

    def test_a_killed_worker_costs_only_time(self, client, parquet):
        problem = model(parquet[0][list("abcdef")], parquet[0]["label"])
        frame = exact_frame().shuffle("key")
        frame = frame.map_partitions(in_a_new_order, meta=frame._meta)
        shuffled = LinearModel(frame[["a", "b"]], frame["y"])
        victim = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
        pid = client.run(os.getpid)[victim]

        def kill(result):
            if result.nit == 1:
                os.kill(pid, signal.SIGKILL)

        unbroken = minimize(problem, rng=0)
        assert unbroken.nit > 1
        assert_array_equal(minimize(problem, rng=0, callback=kill).x, unbroken.x)
        assert victim not in client.nthreads()
        assert_allclose(minimize(shuffled).x, [1, 2, 0], atol=1e-8)
