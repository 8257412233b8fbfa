"""One-hot matrices that are never written out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from slbfgs._support.types import Array


@dataclass(frozen=True)
class Coded:
    """Dense columns, and categories that each put a one in at most one column of a row."""

    numbers: Any  # C-contiguous float64; or sparse, if only `to_scipy` is called
    places: Array  # the column of each of them
    codes: Array  # for each row and category, the column of its one; `n_columns` for none
    n_columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.n_columns

    @property
    def size(self) -> int:
        """Of what is stored."""
        return self.numbers.size + self.codes.size

    def take(self, rows: Array, axis: int = 0) -> "Coded":
        return replace(
            self, numbers=self.numbers.take(rows, axis), codes=self.codes.take(rows, axis)
        )

    def __matmul__(self, coef: Array) -> Array:
        padded = np.concatenate([coef, np.zeros_like(coef[:1])])
        margins = self.numbers @ coef[self.places]
        for codes in self.codes.T:
            margins += padded[codes]
        return margins

    def to_scipy(self) -> Any:
        """One-hot CSR. It stores every dense number, so that those columns can be shifted."""
        n_rows = len(self.codes)
        if scipy.sparse.issparse(self.numbers):
            some = self.numbers.tocoo()
            dense = replace(self, numbers=np.empty((n_rows, 0)), places=self.places[:0])
            entries = some.data, (some.row, self.places[some.col])
            return scipy.sparse.csr_array(entries, self.shape) + dense.to_scipy()
        places = np.broadcast_to(self.places, self.numbers.shape)
        columns = np.hstack([places, self.codes], dtype=np.int32)
        values, stored = (
            np.hstack([self.numbers, np.ones(self.codes.shape)]),
            columns < self.n_columns,
        )
        starts = np.concatenate([[0], np.cumsum(stored.sum(axis=1))])
        return scipy.sparse.csr_array((values[stored], columns[stored], starts), self.shape)


@dataclass(frozen=True)
class Compact(Coded):
    """For the kernels alone: dense rows, less their shift, whose levels are each a step high.

    The numbers may be float32. A row's k-th code for no column is `n_columns` + k.
    """

    steps: Array
