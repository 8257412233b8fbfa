"""How a fit is to go, as values: a strategy for the whole run, and a plan for each epoch."""

import math
from typing import Literal, TypeAlias

from slbfgs._interface.preconditioner import Preconditioner
from slbfgs._support.records import record

SolverName: TypeAlias = Literal["dual ascent", "working sets"]


@record
class Strategy:
    """Chosen once a fit, from measured properties of the data. The default suits any objective."""

    # The factorised preconditioner, and the passes under a rough one before the run can afford it
    factorisation: type[Preconditioner] | None = None
    factorise_after: float = math.inf
    subsample_rows: int | None = None  # for a first, rough fit that gives the start
    solver: SolverName | None = None  # to try as the first epoch
    solver_waits: bool = False  # or only once batches have proved slow...
    solver_after: float = 0.0  # ...and have had so many passes
    barrier: bool = False  # L1 or bounds may come to be met by one, on a sparse factor
    samples_at_once: bool = False  # the first epoch draws rows, which its pass can prepare for
    gram_at_once: bool = False  # or it wants a constant, exact Hessian, which that pass can sum
    # Newton steps under an exact Hessian go on until they are this small beside x
    refine_to: float | None = None
    # Unless H0 is exact, an epoch without batches is a Newton step by conjugate gradients, which
    # end at this share of the residual. With None it is a step of L-BFGS.
    newton_residual: float | None = None
    # Below this value, and under a rough H0, they follow f itself in place of its quadratic model.
    walk_below: float = -math.inf

    @property
    def first_solver(self) -> SolverName | None:
        return None if self.solver_waits else self.solver


@record
class EpochPlan:
    """A single step needs no batch: it is a step of Newton's method or of plain L-BFGS."""

    steps: int = 1
    batch_size: int = 0
    interval: int = 0  # steps between Hessian-product pairs; 0 for none
    secant_interval: int = 0  # likewise for pairs from two gradients of one batch
    batches_known: bool = False  # the anchor's pass kept their gradients, which saves one a step
    step_size: float = 1.0
    momentum: float = 0.0  # as in InnerLoop.accelerate
    push: float = 0.0
    tail: float = 0.5  # the share of the iterates that is averaged


# Stochastic L-BFGS under a rough H0. Of 10 to 64 batches a pass, 12 to 32 steps and a pair every
# 1 to 4 steps, these took the fewest passes on the "tuning" group of bench/user_objectives.py.
BATCHES_A_PASS, SECANT_INTERVAL = 40, 3
_STEPS_A_BATCH, _STEP_SIZE, _TAIL = 0.6, 0.5, 0.3
_LEAST_BATCH = 100  # the paper's; below it, noise and the cost of a step outweigh more steps
FEWEST_BATCHES = 4  # beyond that, full-batch steps cost as little


def secant_plan(n_rows: int, sample_level: int, batches: int | None = None) -> EpochPlan:
    """An epoch that needs nothing but batch gradients. `batches` cover the rows at level 0."""
    batches = batches or batch_count(n_rows)
    if batches >> sample_level < FEWEST_BATCHES:
        return EpochPlan()
    return EpochPlan(
        steps=max(int(_STEPS_A_BATCH * (batches >> sample_level)), 2 * SECANT_INTERVAL),
        batch_size=n_rows // batches << sample_level,
        secant_interval=SECANT_INTERVAL,
        step_size=_STEP_SIZE,
        tail=_TAIL,
    )


def batch_count(n_rows: int, least_size: int = _LEAST_BATCH) -> int:
    return min(n_rows, BATCHES_A_PASS, max(n_rows // least_size, FEWEST_BATCHES))


def secant_pairs(n_params: int) -> int:
    """Secants are cheap and noisy, so many are kept: 80 take a fifth fewer passes than 30.

    Long vectors get fewer, since the recursion would leave the cache and cost more than a batch.
    """
    return min(max(2**21 // n_params, 10), 100)
