"""A diagonal plus the curvature of a few rows, inverted by Woodbury's identity."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from slbfgs._data.matrix import kernel_rows, plain
from slbfgs._interface.preconditioner import Preconditioner
from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._kernels.lbfgs.operators import BlockOperator, FunctionOperator, Operator
from slbfgs._kernels.objectives.linear import LinearKernel
from slbfgs._support.csr import Csr
from slbfgs._support.linalg import reciprocal
from slbfgs._support.records import record
from slbfgs._support.types import Array, Matrix, Product

_DENSE_COLUMNS = 1024  # that are converted at once
_FULL_SHARE = 1 / 8  # of the rows. Columns in more of them go by the kernels' dense panels.


class RowSpace:
    """Some rows X, and X diag(1 / diagonal) X'. A column whose diagonal is zero is left out."""

    def __init__(
        self, X: Matrix, shift: Array | None, diagonal: Array, intercept: bool, n_threads: int
    ):
        self._intercept, self._inverse = intercept, reciprocal(diagonal)
        self._kernel = _products_with(X, shift, n_threads)
        self._inner = np.zeros((X.shape[0], X.shape[0]))
        for columns in _columns_as_rows(plain(X), shift, np.sqrt(self._inverse)):
            ones = np.ones(columns.shape[0])
            self._inner += _products_with(columns, None, n_threads).gram(None, ones)[:-1, :-1]

    def products(self, curvature: Array, shares: Array) -> Array:
        """Of the rows less their mean by `shares`, each times the root of its curvature."""
        roots, pull = np.sqrt(curvature), self._inner @ shares
        pull -= shares @ pull / 2
        products = self._inner - pull
        products -= pull[:, None]
        products *= roots
        products *= roots[:, None]
        return products

    def inverse(self, curvature: Array) -> Product:
        """Of the diagonal plus the Hessian of these rows, with any intercept last."""
        kernel, inverse, total = self._kernel, self._inverse, float(curvature.sum())
        centred, size = self._intercept and total > 0, len(inverse)
        shares = curvature / total if centred else np.zeros_like(curvature)
        coupling = self.products(curvature, shares)
        coupling.flat[:: len(coupling) + 1] += 1
        factor = inverse_factor(coupling)[0]
        factor *= np.sqrt(curvature)
        between_rows = BlockOperator(factor[None], kernel.n_threads)
        centre = kernel.transposed_product(shares)

        def solve(gradient: Array) -> Array:
            slope = gradient[-1] if centred else 0.0
            w = (gradient[:size] - centre * slope) * inverse
            dual = between_rows(kernel.all_margins(w) - centre @ w)
            w -= kernel.transposed_product(dual - shares * dual.sum()) * inverse
            return np.append(w, slope / total - centre @ w if centred else gradient[size:])

        return solve


def _products_with(X: Matrix, shift: Array | None, n_threads: int) -> LinearKernel:
    zeros = np.zeros(max(X.shape))
    rows = kernel_rows(X, shift)
    return LinearKernel(rows, "squared", 0, 1, False, zeros, 1.0, None, zeros, n_threads)


def _columns_as_rows(X: Matrix, shift: Array | None, scale: Array) -> Iterator[Matrix]:
    """Scaled, and in parts, whose Gram matrices sum to the products of X's rows."""
    if isinstance(X, Csr):
        data = X.data if shift is None else X.data - shift[X.indices]
        columns = X._replace(data=data * scale[X.indices]).to_scipy().T.tocsr()
        sizes = np.diff(columns.indptr)
        full = sizes > _FULL_SHARE * X.shape[0]
        for part in (full, ~full & (sizes > 0)):
            if part.any():
                yield Csr.from_scipy(columns[np.flatnonzero(part)])
        return
    for start in range(0, X.shape[1], _DENSE_COLUMNS):
        part = slice(start, start + _DENSE_COLUMNS)
        block = np.subtract(X[:, part], 0.0 if shift is None else shift[part], dtype=np.float64)
        yield np.multiply(block.T, scale[part, None], order="C")


@record(kw_only=True)
class Woodbury(Preconditioner):
    """The exact Hessian of fewer rows than columns, held as each row's curvature."""

    stored_kind: ClassVar[str] = "Wide"
    rough: ClassVar[bool] = False

    curvature: Array

    @property
    def floor(self) -> float:
        return 1e-3  # the identity subtracts nearly equal terms, so it is checked

    def inverse(self, free: Array | None, objective: Any) -> Operator:
        return FunctionOperator(objective.row_space.inverse(self.curvature), objective.n_params)
