"""The cores and the memory that this process may use."""

import functools
import math
import os
import resource
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from . import _kernel

_CGROUP = Path("/sys/fs/cgroup")


def default_threads() -> int:
    """The least of the CPU affinity, the cgroup quota and OpenMP's own limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _kernel.openmp_threads(), _cpu_quota()]
    # joblib sets this in its workers, perhaps after OpenMP has read it.
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        limits.append(int(asked))
    return int(min(limits))


def useful_threads(n_threads: int, work: float) -> int:
    """For passes of this many multiply-adds. A thread can take milliseconds to get a core."""
    return int(min(n_threads, 1 + work / 2e5))


def require_memory(size: float, what: str) -> None:
    """Refuse an allocation that cannot succeed, before the system kills the process for it."""
    if size < 2**26:
        return
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        limits += [int(words[0]) for words in _cgroup_settings(name) if words[0].isdigit()]
    available = min(limit for limit in limits if limit > 0)
    if size > available:
        raise MemoryError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, "
            f"but this process can have {available / 2**30:,.1f} GiB"
        )


def _cgroup_settings(name: str) -> Iterator[list[str]]:
    """The words of this file in the process's control group and in those above it."""
    try:
        own = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
    except OSError:
        own = ""
    group = Path(own.lstrip("/") if own.startswith("/") else "")
    for folder in (group, *group.parents):
        try:
            words = (_CGROUP / folder / name).read_text().split()
        except OSError:
            continue
        if words:
            yield words


@functools.cache
def _cpu_quota() -> float:
    quotas = list(_cgroup_settings("cpu.max"))
    old_style = _cgroup_settings("cpu/cpu.cfs_quota_us"), _cgroup_settings("cpu/cpu.cfs_period_us")
    quotas += [quota + period for quota, period in zip(*old_style, strict=False)]
    cores = [math.ceil(int(quota) / int(period)) for quota, period in quotas if quota.isdigit()]
    return min(cores, default=math.inf)


@functools.cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # threadpoolctl 3.8 ignores other threads until the one that set a limit lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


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
                    per_thread = getattr(library, "threading_layer", "") == "openmp"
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
os.register_at_fork(before=_kernel.end_workers, after_in_child=blas_limit.forget_fits)
