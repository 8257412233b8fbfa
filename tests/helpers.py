"""Problems and assertions that several test files share."""

import itertools
import os

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from reference import Linear, targets

from slbfgs import minimize

STORAGES = [("dense", dtype, None, None) for dtype in ("f8", "f4")]
STORAGES += list(itertools.product(["csr"], ["f8", "f4"], ["i4", "i8"], ["i4", "i8"]))


def stored(X, kind, dtype, index_type, start_type):
    """Read-only, in the given form."""
    X = X.astype(dtype)
    if kind == "csr":
        X = scipy.sparse.csr_matrix(X)
        X.indices, X.indptr = X.indices.astype(index_type), X.indptr.astype(start_type)
    for array in (X.data, X.indices, X.indptr) if kind == "csr" else (X,):
        array.flags.writeable = False
    return X


def few_rows(loss, seed=0, **options):
    rng = np.random.default_rng(seed)
    X = scipy.sparse.random_array((50, 250), density=0.06, format="csr", random_state=rng)
    return Linear(X, targets(loss, X @ rng.normal(size=250), rng), loss, 0.02, **options)


def stop_at(nit, error=StopIteration):
    def callback(result):
        if result.nit >= nit:
            raise error

    return callback


def assert_same_run(resumed, unbroken):
    assert_array_equal(resumed.x, unbroken.x)
    for name in ("fun", "nit", "passes", "status", "gap_bound", "work"):
        assert resumed[name] == unbroken[name]
    for name in ("passes", "fun", "grad_norm", "step_size"):
        assert_array_equal(resumed.history[name], unbroken.history[name])


def check_resumes(problem, path, **options):
    options = {"rng": 3, "max_passes": 40} | options
    unbroken = minimize(problem, **options)
    assert unbroken.nit > 2
    for nit in range(1, min(unbroken.nit, 7)):
        assert minimize(problem, checkpoint=path, callback=stop_at(nit), **options).nit == nit
    assert_same_run(minimize(problem, checkpoint=path, **options), unbroken)
    assert_same_run(minimize(problem, checkpoint=path, **options), unbroken)  # once finished, too
    assert os.listdir(path.parent) == [path.name]


def require_peer(version):
    """Skip a comparison with something that an older scikit-learn lacks, or does differently."""
    pytest.importorskip("sklearn", minversion=version)
