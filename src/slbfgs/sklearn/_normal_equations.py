"""Least squares from one matrix of products, shared by many targets or many penalties."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from slbfgs._data.compact import sparse_copy
from slbfgs._data.in_memory import InMemoryTerm
from slbfgs._data.losses import Squared
from slbfgs._data.matrix import as_matrix, plain, refuse_not_finite
from slbfgs._data.table import Table, median
from slbfgs._data.term import ModelSpec
from slbfgs._kernels.lbfgs.cholesky import inverse_factor
from slbfgs._kernels.quadratic.active_set import ActiveSetSolver
from slbfgs._kernels.threads import blas_limit, default_threads
from slbfgs._support.csr import Csr, take_rows
from slbfgs._support.machine import require_memory, slabs
from slbfgs._support.types import Array

_ROUNDING = 1e-15  # of a product, beside the sizes of its terms
_BLOCK = 2**18  # entries of X that are shifted at a time
_MARGINS_AT_ONCE = 32


class Products(ABC):
    """Penalties are scikit-learn's `alpha`: on the sum of squares, not on its mean."""

    def __init__(self, X: Any, Y: Any, weight: Array | None, intercept: bool):
        self.X, self.intercept = as_matrix(X), intercept
        self.n_rows, self.n_columns = self.X.shape
        Y = Y.toarray() if scipy.sparse.issparse(Y) else np.asarray(Y, float)
        self.Y, self.weighted = Y.reshape(self.n_rows, -1), weight is not None
        self.weight = np.ones(self.n_rows) if weight is None else weight
        self.total = float(self.weight.sum())
        self.y_mean = self.weight @ self.Y / self.total * intercept
        self.shift = None
        if intercept and isinstance(self.X, np.ndarray):
            counted = np.flatnonzero(self.weight)
            self.shift = median(self.X[counted[:: 1 + len(counted) // 31]])
        if self.n_rows > self.n_columns:
            self.X = sparse_copy(self.X, self.shift) or self.X

    @staticmethod
    def of(X: Any, Y: Any, weight: Array | None, intercept: bool) -> "Products":
        require_memory(40 * min(X.shape) ** 2, f"a factorisation for X of shape {X.shape}")
        return (ByColumns if X.shape[0] > X.shape[1] else ByRows)(X, Y, weight, intercept)

    def _blocks(self) -> Iterator[tuple[slice, Any]]:
        """Of X - shift, in float64."""
        for start, stop in slabs(self.n_rows, min(self.n_columns, 256), _BLOCK):
            if isinstance(self.X, np.ndarray):
                shift = 0.0 if self.shift is None else self.shift
                yield slice(start, stop), np.subtract(self.X[start:stop], shift, dtype=float)
            else:
                block = plain(take_rows(self.X, np.arange(start, stop)))
                if self.shift is not None:  # a sparse copy stores all of a shifted column
                    block = block._replace(data=block.data - self.shift[block.indices])
                yield slice(start, stop), block.to_scipy()

    def _with_intercepts(self, coef: Array, x_mean: Array) -> tuple[Array, Array]:
        centre = x_mean if self.shift is None else x_mean + self.shift
        return coef.T, self.y_mean - centre @ coef

    @abstractmethod
    def ridge(self, alpha: float, tol: float) -> tuple[Array, Array, Array]:
        """Coefficients and intercepts by target, and whether rounding leaves each within tol."""

    @abstractmethod
    def left_out(self, alphas: Array) -> Iterator[Array]:
        """For each penalty, the residuals of the rows, each under the fit without it."""


class ByColumns(Products):
    def __init__(self, X: Any, Y: Any, weight: Array | None, intercept: bool):
        super().__init__(X, Y, weight, intercept)
        spec = ModelSpec(Squared(), 1, False, np.zeros(self.n_columns), np.zeros(self.n_columns))
        table = Table(self.X, np.zeros(self.n_rows), 1.0, None)
        with blas_limit(1), np.errstate(all="ignore"):
            term = InMemoryTerm(table, self.shift, spec, default_threads())
            whole = term.gram(self.weight)
            centred = self.Y.shape[1] == 1
            if centred:  # a copy of y costs little, and the kernel then copies none of X
                y = self.Y[:, 0] - self.y_mean
                self.cross = term.column_sums(self.weight * y)[:, None]
                self._y_squares = np.array([self.weight * y @ y])
        if not np.isfinite(whole).all():
            refuse_not_finite(self.X, None)
        self.x_mean, self._squares = whole[-1, :-1] / self.total * intercept, whole.diagonal()[:-1]
        self.gram = whole[:-1, :-1] - self.total * np.outer(self.x_mean, self.x_mean)
        if not centred:
            self.cross, self._y_squares = (
                np.zeros((self.n_columns, self.Y.shape[1])),
                0 * self.y_mean,
            )
            for rows, block in self._blocks():
                y = self.Y[rows] - self.y_mean
                weighted = y * self.weight[rows, None] if self.weighted else y
                self.cross += block.T @ weighted
                self._y_squares += np.einsum("ik,ik->k", y, weighted)

    def ridge(self, alpha: float, tol: float) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            scale = (self._squares + alpha) ** -0.5
            unit = (self.gram + alpha * np.eye(self.n_columns)) * scale * scale[:, None]
            upper, failed = lapack.dpotrf(unit)
            inverse = lapack.dtrtri(upper)[0]
            scaled = inverse @ (inverse.T @ (self.cross * scale[:, None]))
            coef = scaled * scale[:, None]
            # Rounding gives the gradient this error, and the inverse's norm bounds its effect.
            error = _ROUNDING * (abs(scaled).sum(axis=0) + np.sqrt(self._y_squares))
            gap = error**2 * np.vdot(inverse, inverse)
            value = np.maximum(self._y_squares - (coef * self.cross).sum(axis=0), 0.0)
            accurate = (gap <= tol * value) & np.isfinite(gap) & (failed == 0)
            return *self._with_intercepts(coef, self.x_mean), accurate

    def left_out(self, alphas: Array) -> Iterator[Array]:
        # Eigenvectors of the inverse at the least penalty keep their digits on unscaled columns.
        factor = inverse_factor(self.gram + alphas.min() * np.eye(self.n_columns))[0]
        inverses, vectors = np.linalg.eigh(factor @ factor.T)
        basis = factor.T @ vectors
        shrink = 1 / (1 + np.outer(np.maximum(inverses, 0), alphas - alphas.min()))
        centre, pull = self.x_mean @ basis, basis.T @ self.cross
        step = max(1, _MARGINS_AT_ONCE // self.Y.shape[1])
        leverage = np.empty((self.n_rows, len(alphas)))
        for rows, block in self._blocks():
            turned = block @ basis
            turned -= centre
            leverage[rows] = np.square(turned, out=turned) @ shrink
        leverage = self.weight[:, None] * (leverage + self.intercept / self.total)
        for first in range(0, len(alphas), step):
            some = shrink[:, first : first + step]
            coef = basis @ (some[:, :, None] * pull[:, None]).reshape(self.n_columns, -1)
            fitted = (
                np.concatenate([block @ coef for _, block in self._blocks()]) - self.x_mean @ coef
            )
            for k, part in enumerate(np.split(fitted, some.shape[1], axis=1), first):
                yield (self.Y - self.y_mean - part) / (1 - leverage[:, k, None])

    def lasso_path(self, l2: Array, l1: Array, lower: float) -> tuple[Array, Array]:
        """For one target, at penalties on the mean: exact active-set solves, one after another."""
        size, gram = self.n_columns, self.gram / self.total
        coef, table = np.zeros(size), np.empty((size, len(l1)))
        cross, solver = self.cross[:, 0] / self.total, None
        box = np.full(size, lower), np.full(size, np.inf)
        with blas_limit(1):
            for k in range(len(l1)):
                if solver is None or l2[k] != l2[k - 1]:
                    hessian = gram.copy()
                    hessian.flat[:: size + 1] += l2[k]
                    solver = ActiveSetSolver(hessian)
                solver.minimise(np.full(size, l1[k]), *box, coef, hessian @ coef - cross)
                table[:, k] = coef
        return self._with_intercepts(table, self.x_mean)


class ByRows(Products):
    @cached_property
    def _parts(self) -> tuple[Any, Array, Array, Array]:
        """The weighted rows, centred if they are dense; the mean; and their products' spectrum."""
        refuse_not_finite(self.X, None)
        X, roots = plain(self.X), np.sqrt(self.weight)
        rows = X.to_scipy().astype(float) if isinstance(X, Csr) else X.astype(float)
        rows = rows if self.shift is None else rows - self.shift
        x_mean = self.weight @ rows / self.total * self.intercept
        inner = (rows @ rows.T).toarray() if isinstance(X, Csr) else rows @ rows.T
        self._size = float(self.weight @ inner.diagonal())
        pull = rows @ x_mean
        inner = (inner - pull - pull[:, None] + x_mean @ x_mean) * roots * roots[:, None]
        # The intercept's direction gets the largest eigenvalue, by which it is left out.
        inner += self.intercept * (2 * self._size or 1.0) / self.total * np.outer(roots, roots)
        values, vectors = np.linalg.eigh(inner)
        kept = self.n_rows - self.intercept
        return rows, x_mean, np.maximum(values[:kept], 0), vectors[:, :kept]

    @cached_property
    def _pull(self) -> Array:
        return self._parts[3].T @ ((self.Y - self.y_mean) * np.sqrt(self.weight)[:, None])

    def _dual(self, alpha: float) -> Array:
        _, _, values, vectors = self._parts
        return vectors @ (self._pull / (values + alpha)[:, None])

    def ridge(self, alpha: float, tol: float) -> tuple[Array, Array, Array]:
        rows, x_mean, values, _ = self._parts
        with np.errstate(all="ignore"):
            dual = self._dual(alpha) * np.sqrt(self.weight)[:, None]
            coef = rows.T @ dual - np.outer(x_mean, dual.sum(axis=0))
            error = (_ROUNDING * self._size) ** 2 / (alpha * (values.min(initial=np.inf) + alpha))
            return *self._with_intercepts(coef, x_mean), np.full(len(dual.T), error <= tol)

    def left_out(self, alphas: Array) -> Iterator[Array]:
        rows, x_mean, values, vectors = self._parts
        diagonals, roots = vectors**2 @ (1 / np.add.outer(values, alphas)), np.sqrt(self.weight)
        idle = np.flatnonzero(self.weight == 0)
        for alpha, diagonal in zip(alphas, diagonals.T, strict=True):
            residuals = self._dual(alpha) / np.where(roots > 0, diagonal * roots, 1.0)[:, None]
            if len(idle):  # these rows are out of every fit
                coef = self.ridge(alpha, 0.0)[0].T
                residuals[idle] = self.Y[idle] - self.y_mean - rows[idle] @ coef + x_mean @ coef
            yield residuals
