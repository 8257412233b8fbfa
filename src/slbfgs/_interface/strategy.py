"""How a fit is to go, as values: a strategy for the whole run, and a plan for each epoch."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from slbfgs._interface.preconditioner import Preconditioner

SolverName: TypeAlias = Literal["dual ascent", "conjugate gradients"]


@dataclass(frozen=True)
class Strategy:
    """Chosen once a fit, from measured properties of the data. The default suits any objective."""

    # The factorised preconditioner, and the passes under a rough one before the run can afford it
    factorisation: type[Preconditioner] | None = None
    factorise_after: float = math.inf
    subsample_rows: int | None = None  # for a first, rough fit that gives the start
    solvers: tuple[SolverName, ...] = ()  # to try in turn as the first epoch
    samples_at_once: bool = False  # the first epoch draws rows, which its pass can prepare for


@dataclass(frozen=True)
class EpochPlan:
    """A single step needs no batch: it is a step of Newton's method or of plain L-BFGS."""

    steps: int = 1
    batch_size: int = 0
    interval: int = 0  # steps between Hessian-product pairs; 0 for none
    step_size: float = 1.0
    momentum: float = 0.0  # as in InnerLoop.accelerate
    push: float = 0.0
    tail: float = 0.5  # the share of the iterates that is averaged
