"""The cores and the memory that this process may use."""

import functools
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

_CGROUP, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def require_memory(size: float, what: str) -> None:
    """Refuse an allocation that cannot succeed, before the system kills the process for it."""
    if size < 2**26:
        return
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for file in (("memory.max",), ("memory.limit_in_bytes", "memory")):
        limits += [int(words[0]) for words in _cgroup_settings(*file) if words[0].isdigit()]
    available = min(limit for limit in limits if limit > 0)
    if size > available:
        raise MemoryError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, "
            f"but this process can have {available / 2**30:,.1f} GiB"
        )


def _cgroup_settings(name: str, controller: str = "") -> Iterator[list[str]]:
    """The words of this file in the process's control group and in those above it.

    Version 1 has a tree for each controller, and version 2 one tree for all.
    """
    try:
        lines = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        lines = []
    own = next(
        (line[-1] for line in lines if len(line) == 3 and controller in line[1].split(",")), ""
    )
    group = Path(own.lstrip("/"))
    for folder in (group, *group.parents):
        try:
            words = (_CGROUP / controller / folder / name).read_text().split()
        except OSError:
            continue
        if words:
            yield words


@functools.cache
def cpu_quota() -> float:
    quotas = list(_cgroup_settings("cpu.max"))
    old_style = (_cgroup_settings(f"cpu.cfs_{part}_us", "cpu") for part in ("quota", "period"))
    quotas += [quota + period for quota, period in zip(*old_style, strict=False)]
    cores = [math.ceil(int(quota) / int(period)) for quota, period in quotas if quota.isdigit()]
    return min(cores, default=math.inf)


def slabs(n_rows: int, row_entries: float, entries: int = 2**24) -> Iterator[tuple[int, int]]:
    """Ranges of rows short enough for Ctrl-C to be heard between them."""
    size = max(1, int(entries / (row_entries + 1)))
    return ((start, min(start + size, n_rows)) for start in range(0, n_rows, size))
