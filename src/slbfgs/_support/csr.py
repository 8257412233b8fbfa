"""The parts of a CSR matrix."""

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


def take_rows(X: Matrix, rows: Array) -> Matrix:
    """A copy of these rows."""
    if not isinstance(X, Csr):
        return X.take(rows, axis=0)
    starts = X.indptr[rows].astype(np.int64)
    lengths = X.indptr[rows + 1] - starts
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    entries = np.repeat(starts - indptr[:-1], lengths)
    entries += np.arange(len(entries))
    return Csr(X.data[entries], X.indices[entries], indptr, (len(rows), X.shape[1]))
