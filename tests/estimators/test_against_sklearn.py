"""Rare classes, scorers, callbacks and fitted attributes, beside scikit-learn's own classes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import require_peer
from numpy.testing import assert_allclose
from sklearn import linear_model, svm
from sklearn.ensemble import BaggingClassifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import ParameterGrid

from slbfgs import sklearn as ours

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 3))
THREE = (X + RNG.gumbel(size=(90, 3))).argmax(axis=1)
TWO, REAL = np.where(THREE == 0, "no", "yes"), np.exp(X[:, 0] / 3 + RNG.normal(size=90) / 3)

BOTH = [True, False]
COMMON = {"fit_intercept": BOTH, "form": [np.asarray, scipy.sparse.csr_matrix]}
CLASSES = {"y": [TWO, THREE], "class_weight": [None, "balanced"]}
TARGETS = {"y": [REAL, REAL[:, None], np.c_[REAL, THREE]], "positive": BOTH}
GRIDS = {
    "LogisticRegression": CLASSES | {"C": [0.1, np.inf]},
    "LogisticRegressionCV": CLASSES
    | {"Cs": [[0.01, 0.3]], "cv": [2], "refit": BOTH, "scoring": ["neg_log_loss"]}
    | {"use_legacy_attributes": BOTH, "l1_ratios": [None, (0.0,)], "form": [np.asarray]},
    "LinearSVC": CLASSES | {"penalty": ["l1", "l2"], "intercept_scaling": [100], "dual": [False]},
    "Ridge": TARGETS,
    "ElasticNet": TARGETS | {"alpha": [0.05]},
    "PoissonRegressor": {"y": [REAL]},
    "GammaRegressor": {"y": [REAL]},
    "TweedieRegressor": {"y": [REAL], "power": [0, 1.5]},
}
CASES = [(name, case) for name, grid in GRIDS.items() for case in ParameterGrid(COMMON | grid)]


def assert_same_attribute(name, mine, theirs):
    if isinstance(theirs, dict):
        assert list(mine) == list(theirs), name
        mine, theirs = list(mine.values()), list(theirs.values())
    if name == "n_iter_" and theirs is None:
        return
    assert np.shape(mine) == np.shape(theirs), name
    if np.asarray(theirs).dtype.kind != "f":
        assert name == "n_iter_" or np.array_equal(mine, theirs), name
    elif name != "dual_gap_":
        assert_allclose(mine, theirs, atol=2e-3, err_msg=name)


@pytest.mark.parametrize(("name", "case"), CASES, ids=[name for name, _ in CASES])
@pytest.mark.filterwarnings("ignore:.*(converge|ignore the C|l1_ratio)")
def test_every_fitted_attribute(name, case):
    require_peer("1.8" if name == "LogisticRegressionCV" else "1.6")
    case = dict(case)
    data = case.pop("form")(X), case.pop("y")
    peer = getattr(svm if name == "LinearSVC" else linear_model, name)
    peer = peer(**case, tol=1e-9, max_iter=20_000).fit(*data)
    model = getattr(ours, name)(**case).fit(*data)
    for attribute, theirs in vars(peer).items():
        if attribute.endswith("_") and not attribute.startswith("_"):
            assert_same_attribute(attribute, getattr(model, attribute), theirs)
    assert model.predict(data[0]).shape == peer.predict(data[0]).shape


@pytest.mark.parametrize("kind", [ours.LogisticRegression, ours.LinearSVC])
@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
def test_a_class_without_weight_is_never_predicted(kind, y):
    weight = y != y[0]
    model = kind().fit(X, y, weight)
    assert len(model.classes_) == len(set(y)) and y[0] not in model.predict(X)
    if y is THREE and kind is ours.LogisticRegression:
        peer = linear_model.LogisticRegression(tol=1e-10).fit(X, y, weight)
        assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-4)
    peer = getattr(linear_model, kind.__name__, svm.LinearSVC)(fit_intercept=False, tol=1e-10)
    if kind is ours.LogisticRegression:  # LIBLINEAR drops such a class
        coef = kind(fit_intercept=False, tol=1e-13).fit(X, y, weight).coef_
        assert_allclose(coef, peer.fit(X, y, weight).coef_, atol=1e-4)


@pytest.mark.parametrize("kind", [ours.LogisticRegression, ours.LinearSVC])
def test_bagging_with_a_rare_class(kind):
    y = np.r_[3, THREE[1:]]
    assert BaggingClassifier(kind(), n_estimators=8, random_state=0).fit(X, y).score(X, y) > 0.5


@pytest.mark.parametrize("scoring", ["neg_log_loss", "neg_brier_score", "accuracy", "f1", "recall"])
@pytest.mark.parametrize("labels", [[0, 1], ["a", "b"], [3, 7], [False, True]], ids=str)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning")
def test_folds_that_lack_a_class(scoring, labels):
    rare = 1 * (X[:, 0] > 1)
    positives, rest = np.flatnonzero(rare), np.flatnonzero(1 - rare)
    folds = [(np.r_[positives, rest[9:]], rest[:9]), (rest[9:], np.r_[positives, rest[:9]])]
    model = ours.LogisticRegressionCV(Cs=[1.0], cv=folds, scoring=scoring)
    scores = model.fit(X, np.array(labels)[rare]).scores_[labels[1]]
    assert np.isfinite(scores).all() and np.isfinite(model.score(X, np.array(labels)[rare]))
    alone = ours.LogisticRegression().fit(X[folds[0][0]], rare[folds[0][0]])
    if scoring == "neg_log_loss":
        assert scores[0] == pytest.approx(alone.predict_log_proba(X[rest[:9]])[:, 0].mean(), 1e-3)
    if scoring == "accuracy":
        assert scores[1] == pytest.approx(9 / (9 + len(positives)))


def test_a_scorer_sees_the_real_parameters():
    seen = set()

    def scorer(model, X, y):
        seen.add(
            (model.C, model.l1_ratio, model.fit_intercept, model.class_weight, *set(y) - {"no"})
        )
        return get_scorer("accuracy")(model, X, y)

    options = {"fit_intercept": False, "class_weight": "balanced"}
    ours.LogisticRegressionCV(Cs=[0.5, 2], l1_ratios=[0.3], cv=2, scoring=scorer, **options).fit(
        X, TWO
    )
    assert seen == {(C, 0.3, False, "balanced", "yes") for C in (0.5, 2)}


def test_messages_show_the_users_label():
    with pytest.raises(ValueError, match="only one class, 'spam',"):
        ours.LinearSVC().fit(X, ["spam"] * 90)


def test_callbacks_see_each_epoch_and_can_stop():
    require_peer("1.9")

    class Watcher:
        def __init__(self):
            self.events = []

        def setup(self, estimator, context):
            self.events.append("setup")

        def teardown(self, estimator, context):
            self.events.append("teardown")

        def on_fit_task_begin(self, estimator, context):
            pass

        def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
            self.events.append(fitted_estimator.score(X, THREE))
            return len(self.events) == 3

    watcher = Watcher()
    model = ours.LogisticRegression().set_callbacks(watcher).fit(X, THREE)
    assert model.n_iter_ == [2]
    assert [watcher.events[0], *watcher.events[2:]] == [
        "setup",
        *[model.score(X, THREE)] * 2,
        "teardown",
    ]


def test_sparse_columns_stay_sparse(monkeypatch):
    frame = pd.get_dummies(pd.Series(THREE), sparse=True).rename(columns=str).assign(x=X[:, 0])
    expected = ours.Ridge().fit(frame.to_numpy(float), REAL).predict(frame.to_numpy(float))
    monkeypatch.setattr(pd.arrays.SparseArray, "__array__", None)
    model = ours.Ridge().fit(frame, REAL)
    assert list(model.feature_names_in_) == list(frame)
    assert_allclose(model.predict(frame), expected)


@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
@pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize("weight", [None, np.arange(90) % 4], ids=["plain", "weighted"])
def test_a_path_scored_at_once_has_the_scorer_s_values(scoring, form, y, weight):
    by_name, by_scorer = (
        ours.LogisticRegressionCV(Cs=[1e-3, 1, 1e3], cv=3, scoring=each, random_state=0)
        .fit(form(X), y, sample_weight=weight)
        .scores_
        for each in (scoring, get_scorer(scoring))
    )
    assert_allclose(list(by_name.values()), list(by_scorer.values()), rtol=1e-12)
