"""Wide sparse rows under a weak l2, which the model fits almost exactly."""

import numpy as np
import pytest
from helpers import check_resumes
from random_problems import short_texts, texts_verdict
from reference import Linear, assert_solves, targets
from scipy.special import expit

from slbfgs import minimize, path
from slbfgs._methods.line_search import search_walk
from slbfgs._methods.solvers.dual_ascent import DualAscent
from slbfgs._problems.linear import curvature, strategy


@pytest.fixture(autouse=True)
def no_factorisation(monkeypatch):
    monkeypatch.setattr(strategy, "_LARGEST_FACTOR", 0)


def texts(loss, n_rows, n_words, length, l2):
    rng = np.random.default_rng(0)
    X = short_texts(rng, n_rows, n_words, length)
    return Linear(X, targets(loss, X @ rng.normal(size=n_words), rng), loss, l2 / n_rows)


@pytest.mark.parametrize(("loss", "l2"), [("logistic", 1e-5), ("squared_hinge", 3e-3)])
def test_following_the_loss_beats_its_quadratic_model(loss, l2, monkeypatch):
    reference = texts(loss, 700, 400, 6, l2)
    result = assert_solves(reference, max_passes=5000)
    monkeypatch.setattr(strategy, "_WELL_FITTED", 0)
    assert 1.2 * result.passes < assert_solves(reference, max_passes=5000).passes


def test_a_walk_resumes_to_the_same_bits(tmp_path):
    problem = texts("logistic", 700, 400, 6, 1e-4).problem()
    check_resumes(problem, tmp_path / "run.npz", max_passes=1000)


def test_l2_counts_for_more_where_columns_outnumber_rows(monkeypatch):
    monkeypatch.setattr(strategy, "_suits_dual", lambda *_: False)
    reference = texts("squared", 100, 600, 40, 1e-5)
    result = assert_solves(reference)
    monkeypatch.setattr(curvature, "_MOST_TIMES", 0)
    assert 1.5 * result.passes < minimize(reference.problem(), rng=0, max_passes=5000).passes


def test_sweeps_that_fell_short_get_a_turn_under_the_next_penalty(monkeypatch):
    reference, solve, turns = texts("logistic", 100, 600, 40, 1e-3), DualAscent.solve, []

    def fails_at_first(self, anchor):
        turns.append(anchor)
        return solve(self, anchor) if len(turns) > 1 else None

    monkeypatch.setattr(DualAscent, "solve", fails_at_first)
    first, last = path(reference.problem(), l2=[10 * reference.l2, reference.l2], rng=0)
    assert "conjugate gradients" in first.work and last.work["dual ascent"] > 5
    assert last.success and last.fun == pytest.approx(reference.optimum(), rel=1e-7)


class Curve:
    def __init__(self, terms):
        self.look = terms


def two_hinges(t):
    """It falls in a straight line from 1 to 1,000."""
    first, last = max(1 - t, 0), max(t - 1000, 0)
    return first**2 / 2 + 1e6 * last**2 / 2 - t, 1e6 * last - first - 1, (t < 1) + 1e6 * (t > 1000)


def far_bend(t):
    """Newton's first step is 1e16 times too long."""
    return 2 * np.logaddexp(0, t - 40) - t, 2 * expit(t - 40) - 1, 2 * expit(t - 40) * expit(40 - t)


@pytest.mark.parametrize(("terms", "least"), [(two_hinges, 1000), (far_bend, 40)])
def test_a_search_finds_the_least_point_where_newton_s_method_would_not(terms, least):
    length, value, slope = search_walk(Curve(terms), *terms(0))
    assert length == pytest.approx(least, rel=0.01)
    assert (value, slope) == terms(length)[:2]


def test_a_search_gives_up_on_a_line_without_a_least_point():
    assert search_walk(Curve(lambda t: (-t, -1.0, 0.0)), 0.0, -1.0, 1.0) is None


@pytest.mark.parametrize("seed", range(20))
def test_random_texts_end_truthfully(seed):
    assert texts_verdict(seed) in ("converged", "out_of_budget", "stalled")
