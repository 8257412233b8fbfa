"""Changing the import gives the same model, on the real data sets that scikit-learn ships."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from helpers import require_peer
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, exceptions, linear_model, svm
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import slbfgs
from slbfgs import sklearn as ours

# The checks compare predictions to 1e-7, and a gap of 1e-8 fixes them only to about 1e-4.
TIGHT = {"tol": 1e-20}
ESTIMATORS = [getattr(ours, name)(**TIGHT) for name in ours.__all__ if not name.endswith("CV")]
ESTIMATORS += [
    ours.LogisticRegressionCV(Cs=3, cv=3, **TIGHT),
    ours.LassoCV(alphas=5, cv=3, **TIGHT),
    ours.ElasticNetCV(alphas=5, cv=3, **TIGHT),
    ours.RidgeCV(**TIGHT),
    ours.RidgeCV(cv=3, **TIGHT),
    ours.LinearSVC(loss="hinge", **TIGHT),
]


@parametrize_with_checks(ESTIMATORS)
@pytest.mark.filterwarnings("default")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def data(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return scale(X), y


NEWTON = {"solver": "newton-cholesky"}
SAME = [
    ("LogisticRegression", "breast_cancer", {"C": 0.3, "class_weight": "balanced"}, NEWTON),
    ("LogisticRegression", "wine", {"class_weight": {0: 3}}, NEWTON),
    (
        "LogisticRegression",
        "wine",
        {"C": 0.1, "l1_ratio": 0.5},
        {"solver": "saga", "penalty": "elasticnet"},
    ),
    ("LinearSVC", "breast_cancer", {"C": 0.1, "fit_intercept": False, "class_weight": {0: 2}}, {}),
    ("LinearSVC", "wine", {"C": 0.1, "fit_intercept": False, "class_weight": "balanced"}, {}),
    ("LinearSVC", "wine", {"C": 0.02, "fit_intercept": False, "penalty": "l1"}, {}),
    ("Ridge", "diabetes", {"alpha": 30}, {}),
    ("Ridge", "diabetes", {"alpha": 30, "positive": True}, {}),
    ("Ridge", "linnerud", {"alpha": np.array([1.0, 10, 100])}, {}),
    ("ElasticNet", "diabetes", {"alpha": 3, "l1_ratio": 0.9}, {}),
    ("ElasticNet", "linnerud", {"positive": True, "fit_intercept": False}, {}),
    ("PoissonRegressor", "diabetes", {"alpha": 2}, NEWTON),
    ("GammaRegressor", "diabetes", {"alpha": 0.1}, NEWTON),
    ("TweedieRegressor", "diabetes", {"power": 1.5}, NEWTON),
    ("TweedieRegressor", "diabetes", {"power": 3, "alpha": 1e-4}, NEWTON),
    ("TweedieRegressor", "diabetes", {}, NEWTON),
]


@pytest.mark.parametrize(("name", "dataset", "parameters", "solver"), SAME)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_same_model(name, dataset, parameters, solver, form):
    if parameters.get("class_weight") == "balanced":
        require_peer("1.7")  # before which the balance ignored sample weights
    X, y = data(dataset)
    weights = np.random.default_rng(0).integers(1, 4, len(y)).astype(float)
    peer = getattr(svm if name == "LinearSVC" else linear_model, name)
    peer = peer(**parameters, **solver, tol=1e-10, max_iter=100_000).fit(X, y, weights)
    model = getattr(ours, name)(**parameters, tol=1e-14).fit(form(X), y, weights)
    assert model.coef_.shape == peer.coef_.shape
    assert_allclose(model.coef_, peer.coef_, atol=2e-5 * abs(peer.coef_).max())
    assert_array_equal(model.coef_ == 0, peer.coef_ == 0)
    assert_allclose(model.intercept_, peer.intercept_, rtol=1e-5, atol=1e-5)
    assert model.score(form(X), y) == pytest.approx(peer.score(X, y), abs=1e-5)
    if hasattr(peer, "predict_proba"):
        assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-5)


def test_huber_agrees_at_the_scale_that_scikit_learn_finds():
    X, y = data("diabetes")
    peer = linear_model.HuberRegressor(alpha=0, tol=1e-12, max_iter=10_000).fit(X, y)
    problem = slbfgs.LinearModel(X, y, loss=slbfgs.losses.Huber(peer.epsilon * peer.scale_))
    assert slbfgs.minimize(problem).fun == pytest.approx(
        problem.value([*peer.coef_, peer.intercept_]), rel=1e-6
    )


@pytest.mark.parametrize("dataset", ["breast_cancer", "wine"])
@pytest.mark.parametrize(("legacy", "refit"), [(True, True), (False, True), (False, False)])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_cross_validation(dataset, legacy, refit):
    require_peer("1.8")
    X, y = data(dataset)
    parameters = {
        "Cs": [0.01, 1, 0.1],
        "cv": 3,
        "scoring": "neg_log_loss",
        "l1_ratios": (0,),
        "tol": 1e-12,
    }
    parameters |= {"use_legacy_attributes": legacy, "refit": refit}
    peer = linear_model.LogisticRegressionCV(**parameters, **NEWTON).fit(X, y)
    model = ours.LogisticRegressionCV(**parameters, n_jobs=2).fit(X, y)
    assert np.shape(model.n_iter_) == np.shape(peer.n_iter_)
    for name in ("coef_", "intercept_", "C_", "l1_ratio_", "scores_", "coefs_paths_"):
        mine, theirs = getattr(model, name), getattr(peer, name)
        if isinstance(theirs, dict):
            assert list(mine) == list(theirs)
            mine, theirs = list(mine.values()), list(theirs.values())
        assert_allclose(mine, theirs, atol=1e-4, strict=False)
        assert np.shape(mine) == np.shape(theirs)


def test_pipeline_grid_search_and_pickle():
    X, y = datasets.load_breast_cancer(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), ours.LogisticRegression()
    )
    search = GridSearchCV(pipeline, {"logisticregression__C": [1e-4, 1]}, n_jobs=2, cv=3).fit(X, y)
    model = pickle.loads(pickle.dumps(search.best_estimator_))
    assert model[-1].C == 1 and model.score(X, y) > 0.98
    assert list(model[-1].feature_names_in_) == list(X.columns)


@pytest.mark.parametrize(
    "name", ["LogisticRegression", "LinearSVC", "ElasticNet", "PoissonRegressor"]
)
def test_warm_start(name):
    X, y = data("wine")
    model = getattr(ours, name)(warm_start=True).fit(X, y)
    assert np.max(model.fit(X, y).n_iter_) == 0


def test_max_iter_warns_as_both_libraries_do():
    for category in (exceptions.ConvergenceWarning, slbfgs.ConvergenceWarning):
        with pytest.warns(category, match="max_iter = 1"):
            assert ours.LogisticRegression(max_iter=1).fit(*data("wine")).n_iter_ == [1]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (ours.LogisticRegression(C=0), "C must be positive"),
        (ours.LogisticRegression(l1_ratio=2), "l1_ratio must be between 0 and 1"),
        (ours.LogisticRegression(class_weight={7: 1}), "class_weight names"),
        (ours.LinearSVC(loss="hing"), "loss must be one of"),
        (ours.Ridge(alpha=-1), "alpha must be at least 0"),
        (ours.TweedieRegressor(power=1, link="identity"), "needs power=0"),
    ],
)
def test_bad_parameters(model, words):
    with pytest.raises(ValueError, match=words):
        model.fit(*data("wine"))
