"""The momentum of a kinked loss's dual sweeps, and how long they go on."""

import numpy as np
import pytest
import scipy.sparse
from reference import Linear

from slbfgs import ConvergenceWarning, losses, minimize
from slbfgs._methods.solvers import kink_sweeps
from slbfgs._problems.linear.kinked import KinkedObjective


def median_of_leaves(l2=1.0, n_rows=1500, trees=15, levels=30):
    """Each tree cuts the same three hidden features along a direction of its own."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(n_rows, 3))
    ranks = (hidden @ rng.normal(size=(3, trees))).argsort(axis=0).argsort(axis=0)
    leaves = ranks * levels // n_rows + levels * np.arange(trees)
    X = scipy.sparse.csr_array((np.ones(leaves.size), leaves.flat, np.arange(n_rows + 1) * trees))
    return Linear(X, hidden[:, 0] + rng.normal(size=n_rows) / 3, losses.Quantile(0.5), l2 / n_rows)


@pytest.fixture
def short_stretches(monkeypatch):
    monkeypatch.setattr(kink_sweeps, "_SURE_PASSES", 200)
    monkeypatch.setattr(kink_sweeps, "_STRETCH", 100)


@pytest.mark.parametrize("curvature", [1e-2, 1e-4, 1e-6])
def test_the_momentum_settles_near_the_best_for_a_quadratic(curvature):
    momentum, error, ahead = kink_sweeps._Momentum(), 1.0, 1.0
    while np.hypot(error, (ahead - error) / curvature**0.5) > 1e-12:
        error, before = ahead * (1 - curvature), error
        ahead = error + momentum.size * (error - before)
        momentum.learn(np.hypot(error, (error - before) / curvature**0.5))
    assert 1 / 3 < (1 - momentum.size) / (2 * curvature**0.5) < 3


def test_sweeps_that_are_on_course_go_on_to_the_end(short_stretches, no_central_path, monkeypatch):
    monkeypatch.setattr(kink_sweeps, "_is_on_course", lambda *_: True)
    reference = median_of_leaves()
    result = minimize(reference.problem(), rng=0)
    assert result.success and result.work["dual ascent"] > max(220, result.passes - 5)
    assert result.fun == pytest.approx(reference.optimum(), rel=1e-8)


def test_sweeps_that_are_not_give_way(short_stretches, no_central_path):
    with pytest.warns(ConvergenceWarning):
        result = minimize(median_of_leaves(l2=1e-3).problem(), rng=0, max_passes=230)
    assert result.work["dual ascent"] < 205 and result.nit > 1


def test_sweeps_leave_room_for_an_interior_point_method(short_stretches, monkeypatch):
    monkeypatch.setattr(kink_sweeps, "_is_on_course", lambda *_: True)
    monkeypatch.setattr(KinkedObjective, "central_path_is_due", lambda _, sweeps=None: not sweeps)
    result = minimize(median_of_leaves(l2=1e-2).problem(), rng=0, max_passes=400)
    assert result.success and 245 < result.work["dual ascent"] < 255


@pytest.mark.parametrize(
    ("gap", "limit", "expected"),
    [(0.1, 2e-3, True), (0.1, 5e-4, False), (0.0, 0.0, True), (0.6, 10, False), (np.nan, 1, False)],
)
def test_on_course_means_over_half_way_at_the_last_rate(gap, limit, expected):
    assert kink_sweeps._is_on_course(500, 1.0, gap, limit) == expected
