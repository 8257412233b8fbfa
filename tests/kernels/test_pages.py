"""The allocator that NumPy uses during a fit."""

import os
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from reference import random_data

import slbfgs
from slbfgs._kernels.pages import ReusedPages

# NumPy 2 renamed the module.
get_handler_name = (np.core if np.__version__ < "2" else np._core).multiarray.get_handler_name


def test_a_large_block_is_used_again_and_zeros_are_zeros():
    with ReusedPages():
        first = np.ones(300_000)
        address = first.ctypes.data
        del first
        again = np.zeros(300_001)
    assert again.ctypes.data == address and not again.any()


@pytest.mark.parametrize("seed", range(3))
def test_live_arrays_never_share_memory(seed):
    """Through growth, shrinking, eviction, and frees in another thread or after the scope."""
    rng, live = np.random.default_rng(seed), {}
    sizes = [0, 1, 16_383, 16_384, 16_385, 24_575, 24_576, 131_072, 262_143, 262_145, 400_000]
    with ReusedPages():
        for mark in range(1, 400):
            array = (np.zeros if mark % 2 else np.empty)(rng.choice(sizes))
            if mark % 5 == 0:
                array.resize(rng.choice(sizes), refcheck=False)
            array[:], live[mark] = mark, array
            if len(live) > 50:
                gone = [live.pop(key) for key in rng.choice(list(live), 40, replace=False)]
                if mark % 3 == 0:
                    (other := threading.Thread(target=gone.clear)).start()
                    other.join()
                gone.clear()
                assert all((array == key).all() for key, array in live.items())
    assert all((array == key).all() for key, array in live.items())


def test_too_large_an_array_is_a_memory_error():
    with ReusedPages(), pytest.raises(MemoryError):
        np.empty(2**59)


@pytest.mark.parametrize("error", [StopIteration, ZeroDivisionError])
def test_the_hosts_allocator_comes_back(error):
    problem, seen = slbfgs.LinearModel(*random_data("logistic", 200, 5), loss="logistic"), []

    def callback(_):
        slbfgs.minimize(problem)
        seen.append(get_handler_name())
        raise error

    try:
        slbfgs.minimize(problem, callback=callback)
    except ZeroDivisionError:
        assert error is ZeroDivisionError
    assert seen == ["slbfgs"] and get_handler_name() == "default_allocator"


@pytest.mark.skipif(sys.platform != "linux" or "ASAN_OPTIONS" in os.environ, reason="reads /proc")
def test_nothing_is_kept_afterwards():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    with ReusedPages():
        np.ones(2**23)
        during = resident()
    assert during - resident() > 2**25
