"""Limits that the host sets, on mock trees and libraries."""

import threading
from types import SimpleNamespace

import pytest
from threadpoolctl import MKLController

from slbfgs._kernels import threads
from slbfgs._support import machine


def test_cgroup_version_1(monkeypatch, tmp_path):
    files = {
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100_000,
        "cpu/job/cpu.cfs_quota_us": 150_000,
        "cpu/job/cpu.cfs_period_us": 50_000,
        "memory/memory.limit_in_bytes": 2**62,
        "memory/user/memory.limit_in_bytes": 2**27,
        "own": "5:memory:/user/step\n4:cpu,cpuacct:/job\n1:name=systemd:/\n0::/other",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    assert machine.cpu_quota.__wrapped__() == 3
    with pytest.raises(MemoryError, match=r"can have 0\.1 GiB"):
        machine.require_memory(2**29, "this")


@pytest.mark.skipif(
    "MKL_Set_Num_Threads_Local" not in MKLController.check_symbols,
    reason="this threadpoolctl sets MKL's limit for the whole process",
)
def test_overlapping_fits_each_restore_their_own_limit_on_mkl(monkeypatch):
    local, inside, leave, after = threading.local(), threading.Event(), threading.Event(), []
    mkl = MKLController.__new__(MKLController)
    mkl.threading_layer = "intel"
    mkl.dynlib = SimpleNamespace(
        MKL_Get_Max_Threads=lambda: getattr(local, "count", 8),
        MKL_Set_Num_Threads_Local=lambda count: setattr(local, "count", count),
    )
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [mkl])

    def other_fit():
        with threads.blas_limit(1):
            inside.set()
            leave.wait()
        after.append(mkl.num_threads)

    other = threading.Thread(target=other_fit)
    with threads.blas_limit(1):
        other.start()
        inside.wait()
        during = mkl.num_threads
    leave.set()
    other.join()
    assert (during, mkl.num_threads, after) == (1, 8, [8])
