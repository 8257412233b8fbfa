"""Preconditioners from Hessian products, for full-batch steps on a user's function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import solve_triangular

from slbfgs._interface.objective import Anchor, Objective
from slbfgs._interface.preconditioner import Preconditioner, PreconditionerNeed
from slbfgs._kernels import sampling
from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._kernels.lbfgs.operators import BlockOperator, FunctionOperator, Operator
from slbfgs._problems.finite_sum.function import UserFunction
from slbfgs._support import checks
from slbfgs._support.records import record
from slbfgs._support.types import Array

_LARGEST_HESSIAN = 1000
# Hessian products in each round of equilibration. A round halves the decades between the scales.
_PROBES = (2, 2, 2, 2, 3, 10)
# Passes that the stopping rule may spend on a Hessian: what conjugate gradients might take without.
_JUDGING_PASSES = 120


@record(kw_only=True)
class Equilibrated(Preconditioner):
    """The sizes of the Hessian's rows: one for all at first, and each its own once `measured`."""

    stored_kind: ClassVar[str] = "Scaled"

    sizes: Array
    measured: bool
    built_at: float  # in passes

    @property
    def floor(self) -> float:
        return 1e-5

    def inverse(self, free: Array | None, objective: Objective) -> Operator:
        return diagonal_operator(1 / self.sizes, free)


@record(kw_only=True)
class ProbedHessian(Preconditioner):
    """A Hessian found column by column, made positive definite."""

    stored_kind: ClassVar[str] = "Probed"
    rough: ClassVar[bool] = False

    factor: Array
    built_at: float

    @property
    def floor(self) -> float:
        return 1e-4  # it may be stale, and its sample was uniform

    def inverse(self, free: Array | None, objective: Objective) -> Operator:
        factor = self.factor
        if free is not None:
            root = solve_triangular(factor, np.eye(len(factor)), lower=True)
            factor = inverse_factor(root @ root.T, free)[0]
        return BlockOperator(factor[None], 1)


def filled(sizes: Array) -> Array:
    """A parameter whose curvature the sample missed must still be free to move."""
    good = (sizes > 0) & (sizes < np.inf)
    return np.where(good, sizes, sizes[good].min() if good.any() else 1.0)


def _definite_factor(hessian: Array) -> Array:
    roots = np.sqrt(filled(abs(hessian.diagonal())))
    unit = (hessian + hessian.T) / 2 / roots / roots[:, None]
    np.fill_diagonal(unit, np.where(hessian.diagonal() < 0, -1, 1))
    values, vectors = np.linalg.eigh(unit)
    # Differenced gradients resolve no more than this.
    unit = (vectors * np.maximum(abs(values), 1e-9)) @ vectors.T
    return inverse_factor(unit)[0] / roots


def _equilibrate(product: Callable[[Array], Array], size: int, rng: np.random.Generator) -> Array:
    """Scales under which the Hessian's rows have equal norms, from products with random signs."""
    sizes = np.ones(size)
    for probes in _PROBES:
        roots = np.sqrt(sizes)
        squares = sum(
            (product(rng.choice([-1.0, 1.0], size) / roots) / roots) ** 2 for _ in range(probes)
        )
        sizes = filled(sizes * np.sqrt(squares / probes))
    return sizes


def diagonal_operator(entries: Array, free: Array | None) -> Operator:
    return FunctionOperator(
        partial(np.multiply, entries if free is None else entries * free), len(entries)
    )


def probe(
    function: UserFunction, anchor: Anchor, old: Any, need: PreconditionerNeed
) -> Preconditioner:
    """A better H0 is bought once the run has spent as much as it costs, or to be judged by."""
    budget, n_rows, n_params = function.budget, function.n_rows, function.n_params
    size = min(n_rows, max(1000, 20 * min(n_params, _LARGEST_HESSIAN)) * 2**need.sample_level)
    rows = sampling.strata(n_rows, 1, size, need.seed)[0] if size < n_rows / 2 else None
    cost = (n_rows if rows is None else size) * function.hessian_cost
    has_hessian = isinstance(old, ProbedHessian)
    allowance = max(2.0, budget.passes - (old.built_at if old else 0)) / (1 + has_hessian)
    if need.fresh and not has_hessian:
        allowance = max(allowance, _JUDGING_PASSES)
    affordable = min(allowance, budget.max_passes - budget.passes) * n_rows / cost

    def product(v: Array) -> Array:
        budget.require(0)
        budget.spend(cost)
        return function.hessp(anchor.x, v, rows)

    if n_params <= min(affordable, _LARGEST_HESSIAN):
        hessian = np.array([product(np.eye(1, n_params, j)[0]) for j in range(n_params)])
        if checks.all_finite(hessian) and hessian.diagonal().any():
            factor = _definite_factor(hessian)
            return ProbedHessian(
                factor=factor, built_at=budget.passes, sample_level=need.sample_level
            )
    if has_hessian or (old and old.measured):
        return old
    if need.fresh or sum(_PROBES) <= affordable:
        sizes = _equilibrate(product, n_params, np.random.default_rng(need.seed))
        return Equilibrated(sizes=sizes, measured=True, built_at=0.0)
    if old:
        return old
    # The first step is the best one along the gradient, if the curvature there is of any use.
    direction = anchor.gradient / (abs(anchor.gradient).max() or 1.0)
    curvature = float(direction @ product(direction)) / (float(direction @ direction) or 1.0)
    if not 0 < curvature < math.inf:
        curvature = float(abs(anchor.gradient).max()) or 1.0
    return Equilibrated(sizes=np.full(n_params, curvature), measured=False, built_at=0.0)
