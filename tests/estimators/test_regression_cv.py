"""Cross-validating regressors, many targets, kinked losses and routing, against scikit-learn."""

import numpy as np
import pytest
import scipy.sparse
import sklearn
from helpers import require_peer
from numpy.testing import assert_allclose
from reference import Linear, random_data
from sklearn import linear_model, svm
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold

from slbfgs import sklearn as ours
from slbfgs.sklearn import _regressors

SHAPES = [(120, 6), (25, 40)]


def data(shape, targets=None):
    X, y = random_data("squared", *shape, density=0.7)
    y = y if targets is None else y[:, None] + 5 + X[:, :targets]
    return X + (X != 0), y, 1.0 + np.arange(len(y)) % 3


def assert_alike(model, peer, names, rtol=1e-6):
    for name in names.split():
        assert np.shape(getattr(model, name)) == np.shape(getattr(peer, name)), name
        assert_allclose(getattr(model, name), getattr(peer, name), rtol, rtol, err_msg=name)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("LassoCV", {}),
        ("LassoCV", {"positive": True, "fit_intercept": False}),
        ("ElasticNetCV", {"l1_ratio": [0.3, 0.9]}),
    ],
)
def test_lasso_family(name, options, form, shape):
    require_peer("1.7")
    X, y, weight = data(shape)
    options = options | {"alphas": 6, "eps": 0.02, "cv": 3, "tol": 1e-13}
    peer = getattr(linear_model, name)(**options, max_iter=10**5).fit(X, y, weight)
    model = getattr(ours, name)(**options).fit(form(X), y, weight)
    assert_alike(model, peer, "alpha_ alphas_ mse_path_ coef_ intercept_", 1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("targets", [None, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"store_cv_results": True},
        {"store_cv_results": True, "fit_intercept": False, "alpha_per_target": True},
        {"store_cv_results": True, "scoring": "neg_mean_absolute_error"},
        {"cv": 3},
    ],
)
def test_ridge_cv(options, targets, form, shape):
    require_peer("1.7" if "cv" in options else "1.6")  # which did not weigh the scores
    X, y, weight = data(shape, targets)
    peer = linear_model.RidgeCV([0.01, 1, 30], **options).fit(X, y, weight)
    model = ours.RidgeCV([0.01, 1, 30], **options, tol=1e-14).fit(form(X), y, weight)
    stored = " cv_results_" * ("cv" not in options)
    assert_alike(model, peer, "alpha_ best_score_ coef_ intercept_" + stored)


def test_leave_one_out_on_unscaled_columns():
    X, y, _ = data((40, 3))
    X = X * [1e7, 1, 1e-3] + [0, 1e6, 0]
    model = ours.RidgeCV([1e-7, 1e-2], store_cv_results=True).fit(X, y)
    for k, alpha in enumerate(model.alphas):
        fit = ours.Ridge(alpha, tol=1e-16).fit(X[1:], y[1:])
        assert model.cv_results_[0, k] == pytest.approx((fit.predict(X[:1])[0] - y[0]) ** 2, 1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_many_targets_share_a_factorisation_unless_rounding_forbids(shape, monkeypatch):
    X, Y, weight = data(shape, 4)
    solved, solve = [], _regressors.Ridge._solve
    monkeypatch.setattr(ours.Ridge, "_solve", lambda *a: solved.append(1) or solve(*a))
    model = ours.Ridge([1, 1, 9, 9]).fit(X, Y, weight)
    assert_alike(
        model, linear_model.Ridge(np.array([1, 1, 9, 9])).fit(X, Y, weight), "coef_ intercept_"
    )
    assert not solved
    X = np.column_stack([X, X[:, 0] + 1e-7 * Y[:, 0]]) * 1e3
    model = ours.Ridge(1e-9).fit(X, Y)
    reference = Linear(X, Y[:, 1], l2=1e-9 / len(X))
    assert (
        reference.value(np.r_[model.coef_[1], model.intercept_[1]])
        <= reference.optimum() * (1 + 1e-7) + 1e-19
    )
    assert solved or shape[0] < shape[1]


def test_lasso_quantile_and_hinge():
    X, y, weight = data((120, 6))
    for name, options in (("Lasso", {"tol": 1e-14}), ("QuantileRegressor", {"quantile": 0.8})):
        model, peer = (getattr(each, name)(alpha=0.01, **options) for each in (ours, linear_model))
        assert_alike(model.fit(X, y, weight), peer.fit(X, y, weight), "coef_ intercept_", 1e-5)
    peer = svm.SVC(kernel="linear", C=0.3, tol=1e-9).fit(X, y > 0, weight)
    model = ours.LinearSVC(loss="hinge", C=0.3, tol=1e-12).fit(X, y > 0, weight)
    assert_alike(model, peer, "coef_ intercept_", 1e-4)


@pytest.mark.parametrize("kind", [ours.LogisticRegression, ours.LinearSVC])
def test_sparsify(kind):
    X, y = random_data("multinomial")
    model = kind(C=0.05, penalty="l1", warm_start=True).fit(X, y)
    margins, coef = model.decision_function(X), model.coef_
    assert model.sparsify().coef_.nnz == np.count_nonzero(coef) < coef.size
    for form in (np.asarray, scipy.sparse.csr_array):
        assert_allclose(model.decision_function(form(X)), margins, atol=1e-12)
    assert np.array_equal(model.densify().coef_, coef)
    assert_allclose(model.sparsify().fit(X, y).coef_, coef, atol=1e-4)


@pytest.mark.parametrize("name", ["LassoCV", "ElasticNetCV", "RidgeCV", "LogisticRegressionCV"])
def test_groups_reach_the_splitter(name):
    X, y, _ = data((120, 6))
    y, groups = y > 0 if name.startswith("Log") else y, np.arange(120) % 7
    model = getattr(ours, name)(cv=GroupKFold(3))
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        model.fit(X, y, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        model.fit(X, y, groups=groups)
    listed = getattr(ours, name)(cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y)
    assert np.array_equal(model.coef_, listed.coef_)


def test_the_scorer_gets_only_what_it_asks_for():
    X, y, weight = data((120, 6))

    def scores(request, **given):
        scorer = get_scorer("neg_log_loss").set_score_request(sample_weight=request)
        model = ours.LogisticRegressionCV(Cs=[1.0], cv=2, scoring=scorer).fit(X, y > 0, **given)
        return model.scores_[True]

    plain = ours.LogisticRegressionCV(Cs=[1.0], cv=2, scoring="neg_log_loss").fit(X, y > 0, weight)
    with sklearn.config_context(enable_metadata_routing=True):
        assert_allclose(scores("held", sample_weight=weight, held=weight), plain.scores_[True])
        assert not np.allclose(scores(False, sample_weight=weight), plain.scores_[True])
