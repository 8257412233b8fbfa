"""Block-diagonal H0s from the Gauss-Newton matrix, with a block for each row and column.

A node's `inputs` are what its neighbours' parameters multiply: its factors, and one for a bias.
"""

from dataclasses import field
from typing import Any, ClassVar

import numpy as np

from slbfgs._interface.objective import Objective
from slbfgs._interface.preconditioner import Preconditioner
from slbfgs._kernels.lbfgs.operators import BlockOperator, FunctionOperator, Operator
from slbfgs._kernels.objectives.completion import CompletionKernel, inverse_factors
from slbfgs._problems.completion.ratings import Ratings
from slbfgs._support.linalg import reciprocal
from slbfgs._support.records import record
from slbfgs._support.stored import stored_as
from slbfgs._support.types import Array

# There is no gap to prove on a non-convex problem, so the stopping rule asks for less.
_FLOOR = 1e-2


@record(kw_only=True)
class NodeBlocks(Preconditioner):
    """Each node's own block, as BlockOperator takes them."""

    stored_kind: ClassVar[str] = "NodeBlocks"

    factors: Array

    @classmethod
    def build(
        cls, kernel: CompletionKernel, inputs: Array, ridge: Array, n_threads: int, **common: Any
    ) -> "NodeBlocks":
        width = inputs.shape[1]
        first, second = np.tril_indices(width)
        packed = kernel.neighbour_sums(inputs.take(first, axis=1) * inputs.take(second, axis=1))
        return cls(factors=inverse_factors(packed, ridge, width, n_threads), **common)

    @property
    def floor(self) -> float:
        return _FLOOR

    def inverse(self, free: Array | None, objective: Objective) -> Operator:
        return BlockOperator(self.factors, objective.n_threads)


@record(kw_only=True)
class SharedBlocks(Preconditioner):
    """As if each node's neighbours were typical of their side. It needs no pass."""

    stored_kind: ClassVar[str] = "SharedBlocks"

    bases: Array  # the eigenvectors of the rows' block, and of the columns'
    scales: Array = field(metadata=stored_as("inverse"))  # each node's inverse eigenvalues

    @classmethod
    def build(cls, ratings: Ratings, inputs: Array, ridge: Array, **common: Any) -> "SharedBlocks":
        shares, others = ratings.shares, ratings.sides[::-1]
        values, bases = np.linalg.eigh([(inputs[s].T * shares[s]) @ inputs[s] for s in others])
        values = np.repeat(np.maximum(values, 0), ratings.shape, axis=0) * shares[:, None]
        return cls(bases=bases, scales=reciprocal(values + ridge[:, None]), **common)

    def inverse(self, free: Array | None, objective: Any) -> Operator:
        def solve(gradient: Array) -> Array:
            table = gradient.reshape(self.scales.shape)
            for side, basis in zip(objective.ratings.sides, self.bases, strict=True):
                table[side] = (table[side] @ basis * self.scales[side]) @ basis.T
            return gradient

        return FunctionOperator(solve, self.scales.size)
