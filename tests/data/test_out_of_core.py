import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from helpers import check_resumes
from numpy.testing import assert_allclose
from reference import LOSSES, Linear, assert_solves, random_data

from slbfgs import LinearModel, minimize
from slbfgs._data import mapped as mapping


@pytest.mark.parametrize("loss", LOSSES, ids=str)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_same_optimum_from_sorted_blocks(either_h0, mapped, loss, form):
    X, y = random_data(loss, 12_000, 10, density=0.7)
    order = np.argsort(y)
    weight = np.arange(len(y)) % 3 * (np.arange(len(y)) > 3300 * (loss == "squared"))
    reference = Linear(
        form(X[order] * np.logspace(0, 3, 10)), y[order], loss, 1e-4, sample_weight=weight
    )
    problem = LinearModel(
        mapped(reference.X), mapped(reference.y), loss=loss, l2=1e-4, sample_weight=weight
    )
    assert isinstance(problem._data, mapping.MappedDataset)
    result = assert_solves(reference, problem=problem)
    assert_allclose(
        problem.hessp(result.x, result.x),
        reference.hessp(result.x, result.x),
        rtol=1e-7,
        atol=1e-12,
    )


def test_lasso_offsets_and_a_far_start(mapped):
    X, y = random_data("poisson", 12_000, 10)
    reference = Linear(X, y, "poisson", l1=0.02, offset=X[:, 0] / 3)
    problem = LinearModel(mapped(X), y, loss="poisson", l1=0.02, offset=reference.offset)
    assert_solves(reference, problem=problem, x0=np.r_[np.zeros(10), -12])


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.asfortranarray,
        lambda X: X.astype(">f4"),
        lambda X: X.astype("i2"),
        scipy.sparse.csr_array,
    ],
)
def test_never_copied_whole(mapped, convert):
    X, y = random_data("logistic", 100_000, 40)
    X = np.round(10 * X)
    expected = minimize(LinearModel(X, y, loss="logistic"), rng=0).fun
    X = mapped(convert(X))
    tracemalloc.start()
    result = minimize(LinearModel(X, y, loss="logistic", max_sample_bytes=2**20), rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.fun == pytest.approx(expected, rel=1e-7)
    assert peak < 5e6  # as float64, X has 32e6 bytes


def test_errors_name_the_row_in_the_file(mapped):
    X, y = random_data("squared", 12_000, 10)
    matrix = scipy.sparse.csr_array(X)
    matrix.indices[110_003] = 10
    with pytest.raises(ValueError, match="column 10 in row 11000"):
        LinearModel(mapped(matrix), y)
    with pytest.raises(ValueError, match="reads rows at random"):
        minimize(LinearModel(mapped(X), y), method="sgd", step_size=0.1)
    X[11_000, 3] = np.nan
    with pytest.raises(ValueError, match=r"X has NaN .* row 11000, column 3"):
        LinearModel(mapped(X), y)


@pytest.mark.filterwarnings("ignore::slbfgs.ConvergenceWarning")
@pytest.mark.parametrize("sample_bytes", [2**10, 2**20])
def test_checkpoints(either_h0, mapped, tmp_path, sample_bytes):
    X, y = random_data("logistic", 30_000, 10)
    problem = LinearModel(mapped(X), y, loss="logistic", l2=1e-4, max_sample_bytes=sample_bytes)
    check_resumes(problem, tmp_path / "run.npz", tol=1e-14)
