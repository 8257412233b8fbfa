"""Exact Newton steps for fewer rows than columns, by Woodbury's identity."""

from typing import Any, ClassVar

import numpy as np

from slbfgs._data.matrix import kernel_rows, plain
from slbfgs._data.term import ModelSpec
from slbfgs._interface.preconditioner import Preconditioner
from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._kernels.lbfgs.operators import FunctionOperator, Operator
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._support.csr import Csr
from slbfgs._support.records import record
from slbfgs._support.types import Array, Matrix


class RowSpace:
    """X diag(1 / l2) X', and products with X. Every column must have a penalty."""

    def __init__(self, X: Matrix, shift: Array | None, spec: ModelSpec, n_threads: int):
        self.n_rows, self.n_columns = X.shape
        self.intercept = spec.intercept
        self.inverse_l2 = 1 / spec.l2[: self.n_columns]
        self.inner = _row_products(plain(X), shift, np.sqrt(self.inverse_l2))
        zeros = np.zeros(max(X.shape))
        self._kernel = LinearKernel(
            kernel_rows(X, shift),
            "squared",
            0,
            1,
            False,
            zeros,
            1.0,
            None,
            zeros,
            n_threads,
        )

    def times(self, w: Array) -> Array:
        return self._kernel.all_margins(w)

    def transposed_times(self, r: Array) -> Array:
        return self._kernel.transposed_product(r)


def _row_products(X: Matrix, shift: Array | None, scale: Array) -> Array:
    if isinstance(X, Csr):
        data = X.data if shift is None else X.data - shift[X.indices]
        scaled = X._replace(data=data * scale[X.indices]).to_scipy()
        return (scaled @ scaled.T).toarray()
    inner = np.zeros((len(X), len(X)))
    for start in range(0, X.shape[1], 1024):
        part = slice(start, start + 1024)
        block = np.subtract(X[:, part], 0.0 if shift is None else shift[part], dtype=np.float64)
        block *= scale[part]
        inner += block @ block.T
    return inner


@record(kw_only=True)
class Woodbury(Preconditioner):
    """The exact Hessian, held as each row's curvature."""

    stored_kind: ClassVar[str] = "Wide"
    rough: ClassVar[bool] = False

    curvature: Array

    @property
    def floor(self) -> float:
        return 1e-3  # the identity subtracts nearly equal terms, so it is checked

    def inverse(self, free: Array | None, objective: Any) -> Operator:
        space: RowSpace = objective.row_space
        roots, total = np.sqrt(self.curvature), float(self.curvature.sum())
        centred = space.intercept and total > 0
        shares = self.curvature / total if centred else np.zeros_like(roots)
        pull = space.inner @ shares
        inner = (space.inner - pull - pull[:, None] + shares @ pull) * roots * roots[:, None]
        inner.flat[:: len(inner) + 1] += 1
        factor = inverse_factor(inner)[0] * roots
        centre, size = space.transposed_times(shares), space.n_columns

        def solve(gradient: Array) -> Array:
            slope = gradient[-1] if centred else 0.0
            w = (gradient[:size] - centre * slope) * space.inverse_l2
            dual = factor.T @ (factor @ (space.times(w) - centre @ w))
            w -= (space.transposed_times(dual) - centre * dual.sum()) * space.inverse_l2
            return np.append(w, slope / total - centre @ w if centred else gradient[size:])

        return FunctionOperator(solve, size + space.intercept)
