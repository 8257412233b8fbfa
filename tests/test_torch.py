import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from reference import Linear, random_data

import slbfgs

X, Y = random_data("logistic", 4000, 6)
REFERENCE = Linear(np.column_stack([X, np.ones(len(X))]), Y, "logistic", 1e-3, fit_intercept=False)
BCE = torch.nn.BCEWithLogitsLoss()


def logistic(dtype, loss=BCE):
    torch.manual_seed(0)
    module = torch.nn.Linear(6, 1, dtype=dtype)
    return module, slbfgs.torch.problem(module, loss, X, Y[:, None], l2=1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("loss", [BCE, torch.nn.BCEWithLogitsLoss(reduction="none")])
def test_logistic_regression(dtype, loss):
    module, problem = logistic(dtype, loss)
    before, threads = module.weight.detach().clone(), torch.get_num_threads()
    result = slbfgs.minimize(problem, rng=0, n_threads=1, tol=1e-6)
    assert isinstance(problem, slbfgs.FiniteSum) and result.success
    assert REFERENCE.value(result.x) == pytest.approx(REFERENCE.optimum(), rel=1e-5)
    assert torch.equal(module.weight, before) and torch.get_num_threads() == threads
    assert problem.unpack(result.x) is module
    assert_allclose(module.weight.detach()[0], result.x[:-1], rtol=1e-6)
    again = slbfgs.minimize(pickle.loads(pickle.dumps(problem)), rng=0, n_threads=1, tol=1e-6)
    assert_array_equal(again.x, result.x)


def test_float32_stops_at_its_precision():
    with pytest.warns(slbfgs.ConvergenceWarning, match="float32"):
        result = slbfgs.minimize(logistic(torch.float32)[1], rng=0, tol=1e-16, n_threads=1)
    assert result.status == slbfgs.Status.STALLED and result.passes < 300
    assert REFERENCE.value(result.x) == pytest.approx(REFERENCE.optimum(), rel=1e-6)


def test_a_network_starts_from_its_own_weights_without_dropout():
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 6), torch.nn.Tanh(), torch.nn.Dropout(), torch.nn.Linear(6, 2)
    module, labels = torch.nn.Sequential(*layers).double(), 1 * (X[:, 0] * X[:, 1] > 0)
    frozen = module[3].bias.requires_grad_(False).clone()
    problem = slbfgs.torch.problem(module, torch.nn.CrossEntropyLoss(), X[:, :2], labels, l2=1e-4)
    assert problem.n_params == 30 and slbfgs.check_gradient(problem, np.cos(np.arange(30))) < 1e-6
    problem.unpack(slbfgs.minimize(problem, tol=1e-3, rng=0, n_threads=1).x)
    assert module.training and torch.equal(module[3].bias, frozen)
    assert (module.eval()(torch.tensor(X[:, :2])).argmax(1).numpy() == labels).mean() > 0.95


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"module": print}, "module must be a torch.nn.Module"),
        ({"module": torch.nn.Tanh()}, "module has no parameter"),
        ({"module": torch.nn.Linear(6, 1).half()}, "module must be all float64 or all float32"),
        ({"loss": torch.nn.MSELoss(reduction="sum")}, "loss must give a mean"),
        ({"y": Y[1:]}, "y has 3999 rows, but X has 4000"),
        ({"X": X * np.nan}, "X has NaN .* row 0"),
        ({"l2": -1}, "l2 must be at least 0"),
    ],
)
def test_bad_arguments(change, words):
    arguments = {"module": torch.nn.Linear(6, 1), "loss": BCE, "X": X, "y": Y} | change
    with pytest.raises((ValueError, TypeError), match=words):
        slbfgs.torch.problem(**arguments)
