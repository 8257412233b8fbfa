import hypothesis
import numpy as np
import pytest
import scipy.sparse
from threadpoolctl import threadpool_limits

from slbfgs._data import mapped as mapping
from slbfgs._problems.linear import row_factors, strategy

hypothesis.settings.register_profile(
    "quick", derandomize=True, max_examples=30, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """Two workers' spinning threads would slow the reference solvers several times over."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(params=["dense H0", "diagonal H0"])
def either_h0(request, monkeypatch):
    """Small problems would never reach the code for large ones."""
    if request.param == "diagonal H0":
        monkeypatch.setattr(strategy, "_LARGEST_FACTOR", 0)
        monkeypatch.setattr(strategy, "_LARGE_PASS", 0)


@pytest.fixture
def no_central_path(monkeypatch):
    """A small problem with a kink would never reach the smooth fits that large ones take."""
    monkeypatch.setattr(row_factors, "central_path_after", lambda *_, **__: np.inf)


@pytest.fixture
def mapped(tmp_path_factory, monkeypatch):
    """Maps an array or a CSR matrix, with sizes scaled down so that it counts as huge."""
    monkeypatch.setattr(mapping, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(mapping, "BLOCK_ENTRIES", 2**15)

    def store(X):
        if scipy.sparse.issparse(X):
            X = X.copy()
            X.data, X.indices, X.indptr = store(X.data), store(X.indices), store(X.indptr)
            return X
        path = tmp_path_factory.mktemp("mapped") / "part.npy"
        np.save(path, X)
        return np.load(path, mmap_mode="r")

    return store
