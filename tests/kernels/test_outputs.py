"""Sparse and coded rows with several outputs, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import softmax

from slbfgs._data.matrix import kernel_rows
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._support.coded import Coded
from slbfgs._support.csr import Csr


def check_products(X, dense, outputs):
    rng, (n_rows, width) = np.random.default_rng(0), dense.shape
    labels, table = rng.integers(outputs, size=n_rows), rng.normal(size=(width, outputs))
    rest = 1.0 * labels, 1.0, None, np.zeros(table.size), 2
    kernel = LinearKernel(kernel_rows(X, None), "multinomial", 0, outputs, False, *rest)
    assert_allclose(kernel.all_margins(table.ravel()), (dense @ table).ravel(), atol=1e-11)
    slopes = softmax(dense @ table, axis=1) - np.eye(outputs)[labels]
    assert_allclose(kernel.full_pass(table.ravel())[1], (dense.T @ slopes).ravel(), atol=1e-11)


@pytest.mark.parametrize("outputs", [*range(2, 18), 31, 32, 33, 45, 64, 67])
def test_every_width_of_a_table(outputs):
    X = scipy.sparse.random(300, 200, 0.03, "csr", random_state=outputs)
    check_products(Csr.from_scipy(X), X.toarray(), outputs)


@pytest.mark.parametrize("kind", [np.uint16, np.int32])
@pytest.mark.parametrize("n_codes", [1, 9, 512, 1100])
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_coded_rows_of_any_length(n_codes, missing, kind):
    rng, width = np.random.default_rng(0), 3 * n_codes
    codes = rng.integers(3, size=(300, n_codes)) + 3 * np.arange(n_codes)
    codes[rng.random(codes.shape) < missing] = width
    dense = np.zeros((300, width + 1))
    np.put_along_axis(dense, codes, 1.0, axis=1)
    X = Coded(np.empty((300, 0)), np.zeros(0, np.intp), codes.astype(kind), width)
    check_products(X, dense[:, :width], 5)
