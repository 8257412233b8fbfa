"""How many threads a fit takes, and BLAS's share of them."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from slbfgs._kernels.kernel import openmp_threads
from slbfgs._support.machine import cpu_quota


def default_threads() -> int:
    """The least of the CPU affinity, the cgroup quota and OpenMP's own limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, openmp_threads(), cpu_quota()]
    # joblib sets this in its workers, perhaps after OpenMP has read it.
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        limits.append(int(asked))
    return int(min(limits))


def useful_threads(n_threads: int, work: float) -> int:
    """For passes of this many multiply-adds. A thread can take milliseconds to get a core."""
    return int(min(n_threads, 1 + work / 2e5))


@functools.cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # threadpoolctl 3.8 ignores other threads until the one that set a limit lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


def _limits_one_thread(library: Any) -> bool:
    """Whether a limit holds for the calling thread alone, which must then restore it itself."""
    if library.internal_api == "mkl":
        return "MKL_Set_Num_Threads_Local" in library.check_symbols
    return getattr(library, "threading_layer", "") == "openmp"


class _BlasLimit:
    """Holds BLAS to a number of threads until the last of the overlapping fits has ended."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._fits = 0
        self._found: list[tuple[Any, int]] = []

    @contextmanager
    def __call__(self, limit: int) -> Iterator[None]:
        own: list[tuple[Any, int]] = []
        with self._lock:
            self._fits += 1
            for library in _blas_libraries():
                count = library.num_threads
                if count and count > limit:
                    per_thread = _limits_one_thread(library)
                    (own if per_thread else self._found).append((library, count))
                    _set_blas_threads(library, limit)
        try:
            yield
        finally:
            with self._lock:
                self._fits = max(self._fits - 1, 0)
                self._restore(own)
                if self._fits == 0:
                    self._restore(self._found)

    def forget_fits(self) -> None:
        """A forked child has none of the threads that were fitting."""
        self._lock = threading.Lock()
        self._fits = 0
        self._restore(self._found)

    @staticmethod
    def _restore(found: list[tuple[Any, int]]) -> None:
        while found:
            _set_blas_threads(*found.pop())


blas_limit = _BlasLimit()
os.register_at_fork(after_in_child=blas_limit.forget_fits)
