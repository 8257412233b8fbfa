"""Manners inside a host process."""

import gc
import os
import subprocess
import sys
import textwrap
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from joblib import Parallel, delayed
from numpy.testing import assert_array_equal
from reference import random_data
from threadpoolctl import threadpool_info, threadpool_limits

import slbfgs
from slbfgs._kernels import threads
from slbfgs._support import machine

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
unsanitised = pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="the sanitizer owns the heap")
PRELUDE = """
import os, signal, sys, threading, time, warnings
import numpy as np, slbfgs
rng = np.random.default_rng(0)
X = rng.normal(size=(40_000, 30))
y = X[:, 0] + rng.logistic(size=len(X)) > 0
problem = slbfgs.LinearModel(X, y, loss="logistic", l2=1e-4)
"""


def run_python(code, **environment):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
    run = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=120
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


@pytest.fixture(scope="module")
def one_blas_thread():
    """These tests need BLAS as the host has it."""


def blas_threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def test_ctrl_c_in_the_middle_of_an_endless_epoch():
    """Latency is measured in bench/manners.py; here the epoch would simply never end."""
    printed = run_python("""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for method in ("auto", "slbfgs", "svrg", "sqn", "sgd"):
            threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
            try:
                slbfgs.minimize(problem, method=method, step_size=1e-3, epoch_length=10**11,
                                batch_size=50, max_passes=np.inf)
            except KeyboardInterrupt as stop:
                best = stop.result
                print(best.status.name, np.isclose(best.fun, problem.value(best.x)))
    """)
    assert printed == ["INTERRUPTED", "True"] * 5


def test_fits_in_four_threads():
    X, y = random_data("logistic", 30_000, 20, density=0.5)
    shared = slbfgs.LinearModel(X, y, loss="logistic")
    problems = [shared, shared, slbfgs.LinearModel(scipy.sparse.csr_array(X), y, l1=1e-3)]
    problems.append(slbfgs.MatrixCompletion(scipy.sparse.coo_array(X[:2000]), rank=2, l2=1e-4))

    def fit(problem):
        return slbfgs.minimize(problem, rng=1, n_threads=2, tol=1e-5).x

    with threadpool_limits(2, "blas"):
        before = blas_threads()
    alone, outside = [fit(problem) for problem in problems], blas_threads()
    with ThreadPoolExecutor(4) as pool:
        for together, expected in zip(pool.map(fit, problems * 3), alone * 3, strict=True):
            assert_array_equal(together, expected)
    assert blas_threads() == outside
    with threadpool_limits(2, "blas"):  # limits can still be set
        assert blas_threads() == before


def test_blas_obeys_n_threads():
    seen = []

    def function(x, rows):
        seen.extend(blas_threads())
        return x @ x + 1, 2 * x

    slbfgs.minimize(slbfgs.FiniteSum(function, n_samples=1, n_params=1), n_threads=1)
    assert set(seen) == {1}


def test_fork_after_a_threaded_fit():
    printed = run_python("""
        expected = slbfgs.minimize(problem, n_threads=2, rng=0).x
        if (child := os.fork()) == 0:
            signal.alarm(60)
            os._exit(int((slbfgs.minimize(problem, n_threads=2, rng=0).x != expected).any()))
        again = slbfgs.minimize(problem, n_threads=2, rng=0).x
        print(os.waitpid(child, 0)[1], (again == expected).all())
    """)
    assert printed == ["0", "True"]


@linux
def test_one_thread_starts_no_other():
    printed = run_python(
        """
        for n_threads in (1, 2):
            slbfgs.minimize(problem, n_threads=n_threads)
            print(len(os.listdir("/proc/self/task")))
        """,
        OPENBLAS_NUM_THREADS="1",
    )
    assert printed == ["1", "2"]


def test_small_fits_leave_the_threads_of_blas_asleep():
    """They are too short to repay a limit on BLAS, so they must avoid the calls that it threads."""
    (share,) = run_python(
        """
        import time
        X = np.random.default_rng(0).normal(size=(1000, 20))
        small = slbfgs.LinearModel(X, X[:, 0] > X[:, 1] ** 3, loss="logistic", l2=1e-3)
        time.sleep(0.5)  # new threads spin for a while
        every, own = time.process_time(), time.thread_time()
        for _ in range(50):
            slbfgs.minimize(small, n_threads=1)
        print((time.process_time() - every) / (time.thread_time() - own))
        """,
        OPENBLAS_NUM_THREADS="2",
    )
    assert float(share) < 1.2


@pytest.mark.parametrize(
    "fit",
    [
        "slbfgs.minimize(slbfgs.LinearModel(X, y, sample_weight=X[:, 1] ** 2), n_threads=1)",
        "LogisticRegressionCV(Cs=10, cv=2).fit(X, y)",
    ],
)
def test_the_work_around_a_fit_leaves_them_asleep_too(fit):
    """Once woken they spin for a tenth of a second, on the cores that the fit needs."""
    pytest.importorskip("sklearn")
    (seconds,) = run_python(
        f"""
        import time
        from slbfgs.sklearn import LogisticRegressionCV
        X = np.random.default_rng(0).normal(size=(40_000, 20))
        y = X[:, 0] > X[:, 1] ** 3
        time.sleep(0.5)
        before = time.process_time() - time.thread_time()
        {fit}
        time.sleep(0.2)
        print(time.process_time() - time.thread_time() - before)
        """,
        OPENBLAS_NUM_THREADS="2",
        OMP_NUM_THREADS="1",
    )
    assert float(seconds) < 0.01


@linux
def test_default_threads(monkeypatch, tmp_path):
    monkeypatch.setattr(threads, "openmp_threads", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(threads, "cpu_quota", machine.cpu_quota.__wrapped__)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (tmp_path / "cpu.max").write_text("max 100000")
    assert threads.default_threads() == 8
    (tmp_path / "cpu.max").write_text("550000 100000")
    assert threads.default_threads() == 6
    (tmp_path / "cpu").mkdir()
    (tmp_path / "cpu/cpu.cfs_quota_us").write_text("400000")
    (tmp_path / "cpu/cpu.cfs_period_us").write_text("100000")
    assert threads.default_threads() == 4
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    assert threads.default_threads() == 3


def test_joblib_workers_share_the_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    counts = Parallel(2)(delayed(threads.default_threads)() for _ in range(2))
    assert max(counts) <= max(1, os.cpu_count() // 2)


@linux
@unsanitised
def test_too_much_memory_is_refused_at_once():
    printed = run_python("""
        import resource, scipy.sparse
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
        labels = np.arange(len(X)) // 4
        attempts = [
            lambda: slbfgs.minimize(problem, memory=10**5),
            lambda: slbfgs.LinearModel(scipy.sparse.csr_array((2, 10**8)), [0, 1]),
            lambda: slbfgs.LinearModel(np.broadcast_to(1, (10**5, 10**4)), np.ones(10**5)),
            lambda: slbfgs.minimize(slbfgs.LinearModel(X, labels, loss="multinomial")),
            lambda: slbfgs.MatrixCompletion(([0, 10**7], [0, 0], [1, 2]), rank=50),
            lambda: slbfgs.FiniteSum(print, n_samples=10**9, n_params=1),
        ]
        for attempt in attempts:
            try:
                attempt()
            except MemoryError as error:
                print("GiB of memory, but this process can have 2.0 GiB" in str(error))
    """)
    assert printed == ["True"] * 6


@linux
@unsanitised
def test_a_thousand_fits_do_not_grow_the_process():
    X, y = random_data("logistic", 400, 10)

    def resident_after(fits):
        for index in range(fits):
            form = scipy.sparse.csr_array if index % 4 == 0 else np.copy
            slbfgs.minimize(slbfgs.LinearModel(form(X), y, loss="logistic"), tol=1e-3)
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    before = resident_after(50)
    assert resident_after(1000) - before < 2**20


def test_memory_beyond_the_input():
    X, y = random_data("logistic", 100_000, 54)
    tracemalloc.start()
    slbfgs.minimize(slbfgs.LinearModel(X, y, loss="logistic", l2=1e-5), rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 3


@linux
def test_workers_sleep_end_with_their_thread_and_never_change_the_bits():
    printed = run_python(
        """
        def fit():
            return slbfgs.minimize(problem, n_threads=4, rng=0).x
        def count():
            return len(os.listdir("/proc/self/task"))
        caller = threading.Thread(target=fit)
        caller.start(), caller.join()
        while count() > 1:
            time.sleep(0.01)
        expected = fit()
        tasks = [f"/proc/self/task/{task}/stat" for task in os.listdir("/proc/self/task")]
        while sum(open(task).read().split()[2] == "S" for task in tasks) < 3:
            time.sleep(0.01)
        for task in os.listdir("/proc/self/task"):  # the caller now does most parts itself
            os.sched_setaffinity(int(task), [min(os.sched_getaffinity(0))])
        print(count(), all((fit() == expected).all() for _ in range(5)))
        """,
        OPENBLAS_NUM_THREADS="1",
    )
    assert printed == ["4", "True"]
