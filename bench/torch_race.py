"""`slbfgs.torch` against PyTorch's L-BFGS and tuned Adam: the value after so many passes."""

import time
import warnings

import numpy as np
import torch
from cases import standardised
from common import markdown, parser, show
from datasets import load

import slbfgs.torch

L2, PASSES, BATCH = 1e-4, 60, 512
RATES = (1e-3, 1e-2, 1e-1)
LOSS = torch.nn.CrossEntropyLoss()


def models(folder):
    X, y = load("fashion", folder)
    yield "softmax on fashion", X[:30_000] / 255, y[:30_000], lambda: torch.nn.Linear(784, 10)
    X, y = load("covtype", folder)

    def network():
        return torch.nn.Sequential(torch.nn.Linear(54, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2))

    yield "tanh network on covtype", standardised(X)[::6], y[::6], network


def objective(module, X, y):
    return LOSS(module(X), y) + L2 / 2 * sum(each.square().sum() for each in module.parameters())


def ours(module, X, y):
    problem = slbfgs.torch.problem(module, LOSS, X, y, l2=L2)
    problem.unpack(slbfgs.minimize(problem, max_passes=PASSES, rng=0).x)


def lbfgs(module, X, y):
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimiser = torch.optim.LBFGS(module.parameters(), max_iter=PASSES, max_eval=PASSES, **options)

    def closure():
        optimiser.zero_grad()
        (value := objective(module, X, y)).backward()
        return value

    optimiser.step(closure)


def adam(module, X, y, rate):
    optimiser = torch.optim.Adam(module.parameters(), rate, weight_decay=L2, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, PASSES)
    for _ in range(PASSES):
        for rows in torch.randperm(len(y)).split(BATCH):
            optimiser.zero_grad()
            LOSS(module(X.index_select(0, rows)), y[rows]).backward()
            optimiser.step()
        schedule.step()


def outcome(fit, make, X, y, *options):
    torch.manual_seed(0)
    module, start = make(), time.perf_counter()
    fit(module, X, y, *options)
    seconds = time.perf_counter() - start
    return objective(module.double(), X.double(), y).item(), seconds, *options


def main():
    args = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for name, X, y, make in models(args.data):
        X, y = torch.tensor(X.astype(np.float32)), torch.tensor(y.astype(np.int64))
        tuned = min(outcome(adam, make, X, y, rate) for rate in RATES)
        found = [outcome(ours, make, X, y), outcome(lbfgs, make, X, y), tuned]
        rows.append([name, *(f"{each[0]:.5f} in {each[1]:.1f} s" for each in found), tuned[2]])
    header = ["model", "slbfgs", "torch.optim.LBFGS", "Adam", "its best rate"]
    show("torch", markdown(header, rows), args.publish)


if __name__ == "__main__":
    main()
