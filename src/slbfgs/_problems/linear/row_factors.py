"""Exact factors for any curvature of the rows, and when a kinked loss can afford a series."""

import math

import numpy as np

from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._interface.preconditioner import DenseHessian, Preconditioner
from slbfgs._problems.linear.curvature import PreconditionerBuilder
from slbfgs._problems.linear.strategy import central_path_after, dense_factor_cost, may_eliminate
from slbfgs._support.types import Array


class RowFactors:
    """They are sparse or dense, whichever costs less."""

    def __init__(self, builder: PreconditionerBuilder, term: InMemoryTerm):
        self._builder, self._term, costs = builder, term, builder.costs
        self._dense = dense_factor_cost(costs)
        # A look at the sparse factor's cost serves for many, so it waits as a third of it would.
        sparse = may_eliminate(costs, builder.stats)
        self._hoped = costs.likely_elimination.looking / 3 if sparse else math.inf

    def are_due(self, sweeps: float | None) -> bool:
        """In place of so many dual sweeps, or else of smooth fits."""
        costs, passes = self._builder.costs, self._builder.budget.passes

        def is_due(sparse_cost: float) -> bool:
            factor = min(sparse_cost, self._dense)
            if sweeps is not None:
                return costs.central_path(factor) < sweeps * costs.sweep
            return passes >= central_path_after(costs, factor, sparse=factor < self._dense)

        return is_due(self._hoped) and is_due(self._sparse)

    @property
    def _sparse(self) -> float:
        return (self._hoped < self._dense and self._builder.sparse_cost) or math.inf

    def hessian(self, curvature: Array, ridge: Array) -> Preconditioner:
        """It has l2 too."""
        builder = self._builder
        if self._sparse < self._dense:
            return builder.for_barrier(curvature).plus_diagonal(ridge)
        builder.budget.spend(builder.n_rows)
        gram = self._term.gram(curvature)[: builder.width, : builder.width]
        return DenseHessian(hessian=gram + np.diag(builder.spec.l2 + ridge))
