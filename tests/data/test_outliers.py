"""The rows whose loss vanishes along a step, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from reference import targets

from slbfgs import LinearModel
from slbfgs._data import outliers
from slbfgs._interface.budget import Budget
from slbfgs._interface.objective import PassRequest


def fading(loss, y, before, after):
    if loss == "squared_hinge":
        return ((2 * y - 1) * before < 1) & ((2 * y - 1) * after >= 1)
    mean = np.exp if loss == "poisson" else lambda z: 1 / (1 + np.exp(-z))
    old, new = mean(before), mean(after)
    flatter = new < 0.3 * old if loss == "poisson" else new * (1 - new) < 0.3 * old * (1 - old)
    return flatter & (abs(new - y) < 0.3 * abs(old - y))


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "poisson"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("seed", range(4))
def test_only_rows_in_doubt_are_read_and_none_is_missed(loss, form, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(20_000, 6)) * (rng.random((20_000, 6)) < [1, 1, 1, 0.002, 0.002, 0.002])
    y = targets(loss, X[:, 0], rng)
    y = y if loss == "poisson" else 1.0 * (y == y.max())
    objective = LinearModel(form(X), y, loss=loss, l2=1e-6)._open(1, Budget(len(y)))
    x, step = rng.normal(size=7) / 3, rng.normal(size=7) * [1e-3, 1e-3, 1e-3, 1, 1, 1, 1e-3]
    step[3] = 3
    term = objective.term
    at = term.full_pass(x, PassRequest(), sampled=True)
    expected = fading(loss, y, at.rows.margin, term.margins(x + step))

    read, kernel_of = [], term._fading._kernel_of
    monkeypatch.setattr(
        term._fading, "_kernel_of", lambda table: read.append(table.n_rows) or kernel_of(table)
    )
    assert_array_equal(term._fading.along(x, at.rows, step, term._most_moves(step)), expected)
    assert expected.any() and read[0] <= outliers._FEW * len(y)

    request = PassRequest(beyond=(step,))
    kept = term.full_pass(x, request).rows.curvature > 0
    assert_array_equal(kept, (at.rows.curvature > 0) & ~expected)
    assert len(read) == term.passes_for(x, request) == 1
    assert term.passes_for(x + step, request) == 3
