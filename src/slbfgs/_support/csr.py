"""The parts of a CSR matrix, and some of a matrix's rows."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from slbfgs._support.types import Array, Matrix


class Csr(NamedTuple):
    """Unlike SciPy's classes, this never copies or narrows the arrays that it is given."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]

    @property
    def nnz(self) -> int:
        return int(self.indptr[-1] - self.indptr[0])

    def to_scipy(self) -> Any:
        return scipy.sparse.csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Csr":
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape)


class ChosenRows(NamedTuple):
    """Some rows of a dense or CSR matrix, in place."""

    whole: Matrix
    rows: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.whole.shape[1]

    @property
    def nnz(self) -> int:
        _, starts, stops = row_spans(self)
        return int((stops - starts).sum())


def whole_of(X: Matrix) -> Matrix:
    return X.whole if isinstance(X, ChosenRows) else X


def row_spans(X: Matrix) -> tuple[Csr, Array, Array]:
    """The CSR matrix that holds these rows' entries, and where each row starts and stops in it."""
    if isinstance(X, ChosenRows):
        return X.whole, X.whole.indptr[X.rows], X.whole.indptr[1:][X.rows]
    return X, X.indptr[:-1], X.indptr[1:]


def choose_rows(X: Matrix, rows: Array) -> Matrix:
    """These rows, without a copy unless they are coded."""
    if isinstance(X, ChosenRows):
        return ChosenRows(X.whole, X.rows[rows])
    return ChosenRows(X, rows) if isinstance(X, Csr | np.ndarray) else take_rows(X, rows)


def take_rows(X: Matrix, rows: Array) -> Matrix:
    """A copy of these rows."""
    if isinstance(X, ChosenRows):
        X, rows = X.whole, X.rows[rows]
    if not isinstance(X, Csr):
        return X.take(rows, axis=0)
    starts = X.indptr[rows].astype(np.int64)
    lengths = X.indptr[rows + 1] - starts
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    entries = np.repeat(starts - indptr[:-1], lengths)
    entries += np.arange(len(entries))
    return Csr(X.data[entries], X.indices[entries], indptr, (len(rows), X.shape[1]))
