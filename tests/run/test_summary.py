"""Standard errors, against statsmodels."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import Linear, random_data
from scipy.optimize import Bounds

from slbfgs import ConvergenceWarning, LinearModel, losses, minimize, path, summary

LOG = sm.families.links.Log()
FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    losses.Tweedie(1.5): sm.families.Tweedie(var_power=1.5),
    losses.Tweedie(3): sm.families.InverseGaussian(LOG),
    losses.NegativeBinomial(0.5): sm.families.NegativeBinomial(alpha=0.5),
}
KINDS = {"model": "nonrobust", "robust": "HC0"}


def summarised(*data, covariance="model", **options):
    problem = LinearModel(*data, **options)
    return summary(problem, minimize(problem, tol=1e-15, rng=0), covariance=covariance)


@pytest.mark.parametrize("loss", FAMILIES, ids=str)
@pytest.mark.parametrize("covariance", KINDS)
@pytest.mark.filterwarnings("ignore:.*freq_weights")
def test_every_family(loss, covariance):
    X, y = random_data(loss, 500, 3)
    X, weight, offset = X * [1, 100, 1] + [0, 0, 50], 1 + np.arange(500) % 3, np.sin(X[:, 0]) / 5
    ours = summarised(X, y, loss=loss, sample_weight=weight, offset=offset, covariance=covariance)
    peer = sm.GLM(y, np.c_[X, np.ones(500)], FAMILIES[loss], offset, freq_weights=weight)
    peer = peer.fit(cov_type=KINDS[covariance], tol=1e-13)
    assert ours.names == ["x0", "x1", "x2", "intercept"]
    assert_allclose(ours.covariance, peer.cov_params(), rtol=1e-6)
    assert_allclose(ours.std_error, peer.bse, rtol=1e-6)
    assert_allclose(ours.p_value, peer.pvalues, rtol=1e-4, atol=1e-12)
    assert_allclose(ours.conf_int(0.9), peer.conf_int(0.1), rtol=1e-5)


@pytest.mark.parametrize("covariance", KINDS)
def test_multinomial(covariance):
    X, y = random_data("multinomial", 500, 2)
    ours = summarised(
        X + 3, np.array(["a", "b", "c"])[y], loss="multinomial", covariance=covariance
    )
    peer = sm.MNLogit(y, np.c_[X + 3, np.ones(500)]).fit(disp=0, cov_type=KINDS[covariance])
    assert ours.names[:3] == ["b: x0", "c: x0", "b: x1"]
    assert_allclose(ours.coef, peer.params.ravel(), rtol=1e-6)
    assert_allclose(ours.std_error, peer.bse.ravel(), rtol=1e-6)


@pytest.mark.parametrize("covariance", KINDS)
def test_every_storage_and_unit(covariance, mapped):
    X, y = random_data("squared", 20_000, 4, density=0.5)
    expected = summarised(X, y, covariance=covariance).std_error
    for stored in (scipy.sparse.csr_array(X), mapped(X), da.from_array(X, chunks=(7000, 4))):
        assert_allclose(summarised(stored, y, covariance=covariance).std_error, expected, rtol=1e-9)
    units = np.array([1e100, 1e-100, 1, 1])
    found = summarised(X * units + [0, 0, 1e6, 0], y * 1e70, covariance=covariance).std_error
    assert_allclose(found[:4] * units / 1e70, expected[:4], rtol=1e-8)


def test_collinear_columns_are_named():
    X, y = random_data("logistic", 500, 3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(d=3 * X[:, 0] - X[:, 1], zero=0.0)
    with pytest.warns(UserWarning, match="collinear.*: a, b, d, zero"):
        found = summarised(frame, y, loss="logistic")
    assert found.collinear == ["a", "b", "d", "zero"] and "collinear" in str(found)
    assert_allclose(found.std_error[[2, 5]], summarised(X, y, loss="logistic").std_error[2:], 1e-6)
    frame = frame[["c"]].assign(kind=np.where(X[:, 0] > 0, "<p>", "q"))
    with pytest.warns(UserWarning, match=r"kind\[q\], intercept. Use drop_first=True"):
        html = summarised(frame, y)._repr_html_()
    assert "<th>kind[&lt;p&gt;]</th>" in html
    assert not summarised(frame, y, drop_first=True).collinear


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_penalised_fit_is_a_sandwich(loss):
    X, y = random_data(loss, 300, 3)
    problem = LinearModel(X, y, loss=loss)
    result = path(problem, l2=[0.1], tol=1e-15)[0]
    found = pickle.loads(pickle.dumps(summary(problem, result)))
    bread = np.linalg.pinv(Linear(X, y, loss, 0.1).hessian(result.x))
    if loss == "multinomial":
        bread = np.kron(np.eye(4), [[-1, 1, 0], [-1, 0, 1]]) @ bread
    expected = bread @ Linear(X, y, loss).hessian(result.x) @ bread.T / 300
    assert_allclose(found.covariance, expected, rtol=1e-7)
    assert "penalised" in str(found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l1": 0.01}, "L1 penalty"),
        ({"loss": losses.Quantile(0.5)}, "no curvature"),
        ({"loss": losses.Huber(1)}, 'needs covariance="robust"'),
        ({"bounds": Bounds(5, 6)}, "'x0' is at one of its bounds"),
        ({"sample_weight": np.full(300, 1 / 300)}, "read as frequencies"),
    ],
)
def test_refusals(options, words):
    problem = LinearModel(*random_data("squared"), **options)
    with pytest.raises(ValueError, match=words):
        summary(problem, minimize(problem))


def test_a_result_of_another_problem_warns():
    X, y = random_data("squared")
    with pytest.warns(ConvergenceWarning, match="standard errors from this problem's optimum"):
        summary(LinearModel(X, y), minimize(LinearModel(X, -y)))
