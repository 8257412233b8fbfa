"""A new kind of problem, the geometric median, needs only the objective's three methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import slbfgs
from slbfgs._interface.objective import Anchor, Objective
from slbfgs._interface.preconditioner import Preconditioner
from slbfgs._interface.problem import Problem
from slbfgs._kernels.lbfgs.operators import Operator
from slbfgs._kernels.objectives.callback import CallbackKernel


class Scalar(Preconditioner):
    def inverse(self, free, objective):
        return Operator(objective.n_params)


class MedianObjective(Objective):
    reference = 1.0

    def __init__(self, points, budget):
        self.points, self.budget, (self.n_rows, self.n_params) = points, budget, points.shape

    def terms(self, x, rows):
        away = x - (self.points if rows is None else self.points[rows])
        distance = np.linalg.norm(away, axis=1, keepdims=True)
        return away / distance, distance

    def full_pass(self, x, request):
        self.budget.spend(self.n_rows)
        unit, distance = self.terms(x, None)
        return Anchor(x, distance.mean(), unit.mean(axis=0), request)

    def batch_kernel(self, anchor, *, frozen=False):
        def gradient(x, rows):
            there = self.terms(anchor.x, rows)[0] if anchor else 0
            return (self.terms(x, rows)[0] - there).mean(axis=0)

        def hessp(x, v, rows):
            unit, distance = self.terms(x, rows)
            return ((v - unit * (unit @ v)[:, None]) / distance).mean(axis=0)

        return CallbackKernel(self.n_params, gradient, hessp)

    def preconditioner(self, anchor, old, need):
        return old or Scalar()


class Median(Problem):
    def __init__(self, points):
        self.points, (self.n_samples, self.n_params) = points, points.shape

    def _open(self, n_threads, budget, *, published=False):
        return MedianObjective(self.points, budget)

    _fingerprint = __getstate__ = unpack = None  # for checkpoints, pickles and users


@pytest.mark.parametrize("options", [{}, {"method": "slbfgs", "step_size": 0.2}])
def test_it_reaches_weiszfelds_point(options):
    points, expected = np.random.default_rng(0).exponential(size=(2000, 3)), np.zeros(3)
    for _ in range(200):
        expected = np.average(points, 0, 1 / np.linalg.norm(points - expected, axis=1))
    result = slbfgs.minimize(Median(points), tol=1e-12, rng=0, **options)
    assert result.success and len(Objective.__abstractmethods__) == 3
    assert_allclose(result.x, expected, atol=1e-5)
