"""Timing the kernels, each beside the read bandwidth at that moment."""

import statistics
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

import slbfgs
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest
from slbfgs._kernels import sampling
from slbfgs._kernels.lbfgs.memory import Memory
from slbfgs._kernels.pages import ReusedPages
from slbfgs._kernels.threads import blas_limit
from slbfgs._support.types import Array

Job = Callable[[], Any]
Key = TypeVar("Key", bound=Hashable)
KERNELS = ("full pass", "batch gradient", "Hessian product")
PAIRS = 10  # of the two-loop recursion
_BATCHES = 20  # sorted samples, which together are one pass


def interleaved(jobs: dict[Key, Job], repeats: int) -> dict[Key, list[float]]:
    """The seconds of each job. They take turns, so that all meet the same background."""
    times: dict[Key, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            job()  # a thread that has just woken shares a core with its waker for a while
            started = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - started)
    return times


def spread(values: Sequence[float]) -> dict[str, float]:
    return {"median": statistics.median(values), "min": min(values), "max": max(values)}


class Meter:
    """Its records are plain data: each figure is a median with its extremes."""

    def __init__(
        self, probe: Array, pool: ThreadPoolExecutor, threads: Sequence[int], repeats: int
    ):
        self._probe, self._pool, self.threads, self.repeats = probe, pool, threads, repeats

    @classmethod
    @contextmanager
    def open(cls, n_bytes: int, threads: Sequence[int], repeats: int) -> Iterator["Meter"]:
        with blas_limit(1), ReusedPages(), ThreadPoolExecutor(max(threads)) as pool:  # as in a fit
            yield cls(np.ones(n_bytes // 8), pool, threads, repeats)

    def _reads(self) -> dict[tuple[str, int], Job]:
        """BLAS ddot is nearly a pure read. Unlike `@`, `dot` frees the GIL."""

        def read(threads: int) -> Job:
            parts = np.array_split(self._probe, threads)
            return lambda: list(self._pool.map(lambda part: np.dot(part, part), parts))

        return {("read", threads): read(threads) for threads in self.threads}

    def bandwidth(self) -> list[dict[str, Any]]:
        return [
            {"threads": threads, "gb_per_s": spread([self._probe.nbytes / 1e9 / t for t in times])}
            for (_, threads), times in interleaved(self._reads(), self.repeats).items()
        ]

    def kernels(
        self, X: Any, y: Array, rivals: dict[str, Job] | None = None
    ) -> list[dict[str, Any]]:
        """With the logistic loss. `rivals` are other ways to a full pass."""
        sparse = hasattr(X, "nnz")
        entries, size = (X.nnz, X.data.nbytes + X.indices.nbytes) if sparse else (X.size, X.nbytes)
        jobs = self._reads() | {(name, 0): job for name, job in (rivals or {}).items()}
        problem = slbfgs.LinearModel(X, y, loss="logistic", l2=1e-6)
        for threads in self.threads:
            jobs |= dict(
                zip([(k, threads) for k in KERNELS], _kernel_jobs(problem, threads), strict=True)
            )
        times = interleaved(jobs, self.repeats)
        data = {"storage": "CSR" if sparse else "dense", "dtype": X.dtype.name, "shape": X.shape}
        records = []
        for key in ((kernel, threads) for kernel in KERNELS for threads in self.threads):
            records.append(data | self._record(key, times, len(y), entries, size))
            if rivals and key[0] == KERNELS[0]:
                records[-1]["rivals"] = {name: spread(times[name, 0]) for name in rivals}
        return records

    def two_loop(self, size: int) -> list[dict[str, Any]]:
        """Its rows are the stored vectors, each of which is read twice."""
        rng, calls = np.random.default_rng(0), max(1, 10**6 // size)
        steps = rng.normal(size=(PAIRS, size))

        def job(threads: int) -> Job:
            memory = Memory(size, PAIRS, threads)
            for step in steps:
                memory.push(step, step * rng.uniform(1, 2, size))
            return lambda: [memory(steps[0]) for _ in range(calls)]

        jobs = {("two-loop", threads): job(threads) for threads in self.threads}
        times, rows = interleaved(self._reads() | jobs, self.repeats), 4 * PAIRS * calls
        data = {"storage": "dense", "dtype": "float64", "shape": (2 * PAIRS, size)}
        return [data | self._record(key, times, rows, rows * size, 8 * rows * size) for key in jobs]

    def _record(
        self,
        key: tuple[str, int],
        times: dict[Any, list[float]],
        rows: int,
        entries: int,
        size: int,
    ) -> dict[str, Any]:
        own, read = np.array(times[key]), np.array(times["read", key[1]])
        figures = {
            "seconds": own,
            "rows_per_s": rows / own,
            "entries_per_s": entries / own,
            "gb_per_s": size / 1e9 / own,
            "of_bandwidth": size / own / (self._probe.nbytes / read),
        }
        named = {"kernel": key[0], "threads": key[1]}
        return named | {name: spread(values.tolist()) for name, values in figures.items()}


def _kernel_jobs(problem: slbfgs.LinearModel, threads: int) -> tuple[Job, Job, Job]:
    n_rows = problem.n_samples
    objective = problem._open(threads, Budget(n_rows))
    x = np.random.default_rng(0).normal(size=objective.n_params) * 1e-4
    anchor = objective.full_pass(
        -x, PassRequest()
    )  # at x, a batch's terms would be zero, and skipped
    batches = sampling.strata(n_rows, _BATCHES, n_rows // _BATCHES, 0)

    def kernel() -> Any:  # this keeps the anchor alive, or later passes would reuse its arrays
        return objective.batch_kernel(anchor, frozen=True)

    return (
        lambda: objective.full_pass(x, PassRequest()),
        lambda: [kernel().batch_gradient(x, n_rows, rows) for rows in batches],
        lambda: [kernel().batch_hessp(x, x, n_rows, rows) for rows in batches],
    )
