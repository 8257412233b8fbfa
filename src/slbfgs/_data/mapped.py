"""Memory-mapped rows, read in order and in blocks."""

import mmap
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from slbfgs._data.dataset import RowArguments
from slbfgs._data.matrix import as_matrix, check_indptr, check_shape, refuse_not_finite
from slbfgs._data.streamed import StreamedDataset
from slbfgs._data.table import Table
from slbfgs._data.targets import label_order
from slbfgs._support import checks
from slbfgs._support.csr import Csr
from slbfgs._support.types import Array, State

T = TypeVar("T")

# Smaller mappings, such as joblib makes, stay in the page cache and are used like any array.
IN_MEMORY_BYTES = 2**28
BLOCK_ENTRIES = 2**22


def is_out_of_core(X: Any) -> bool:
    csr = scipy.sparse.issparse(X) and X.format == "csr"
    values = X.data if csr else X
    base = values
    while isinstance(base, np.ndarray):
        base = base.base
    base = base.obj if isinstance(base, memoryview) else base
    if not isinstance(base, mmap.mmap) or X.ndim != 2 or isinstance(X, np.ma.MaskedArray):
        return False
    in_place = values.dtype in (np.float64, np.float32) and values.flags.c_contiguous
    return values.nbytes > IN_MEMORY_BYTES or (not in_place and values.size > BLOCK_ENTRIES)


class MappedDataset(StreamedDataset):
    def __init__(self, given: RowArguments):
        X = given.X
        check_shape(X.shape)
        self.sample_bytes, n_rows = given.sample_bytes, X.shape[0]
        if scipy.sparse.issparse(X):
            indptr = check_indptr("X", X, n_rows, "row")
            X = Csr(X.data, X.indices, indptr, X.shape)
            # A block's sums are as long as a row, so it must hold many times that.
            entries = np.arange(0, X.nnz, max(BLOCK_ENTRIES, 8 * X.shape[1]), dtype=indptr.dtype)
            starts = np.union1d(np.searchsorted(indptr, entries), np.arange(0, n_rows, 2**19))
        else:
            starts = np.arange(0, n_rows, max(1, BLOCK_ENTRIES // max(X.shape[1], 8)))
        self._X, self._starts = X, [*starts[starts < n_rows].tolist(), n_rows]
        self._per_row = [_rows(name, values, n_rows) for name, values in given.per_row.items()]
        self.n_given, self._label_order, self._given = n_rows, label_order(given.y), given.per_row
        self._total_weight: float | None = None
        self._clean: set[int] = set()  # sparse blocks that were valid just as they are stored
        self._prepare(given)

    def arguments(self) -> State:
        X = self._X.to_scipy() if isinstance(self._X, Csr) else self._X
        return {"X": X} | self._given

    def block_threads(self, n_threads: int) -> int:
        return n_threads

    def reduce(
        self, function: Callable[[Table], T], merge: Callable[[T, T], T], n_threads: int = 1
    ) -> Any:
        total = None
        for start, stop in pairwise(self._starts):
            with _counting_from(start):
                table = self._table(start, stop)
                if not table.n_rows:
                    continue
                result = function(table)
            total = result if total is None else merge(total, result)
        return total

    def _table(self, start: int, stop: int) -> Table:
        X = self._X
        if isinstance(X, Csr):
            entries = slice(X.indptr[start], X.indptr[stop])
            indptr = np.asarray(X.indptr[start : stop + 1] - X.indptr[start])
            block = Csr(
                np.asarray(X.data[entries]),
                np.asarray(X.indices[entries]),
                indptr,
                (stop - start, X.shape[1]),
            )
        else:
            block = X[start:stop]
        matrix = block if start in self._clean else as_matrix(block)
        if isinstance(block, Csr) and all(map(np.may_share_memory, block[:2], matrix[:2])):
            self._clean.add(start)
        y, weight, offset = (None if part is None else part[start:stop] for part in self._per_row)
        table = Table.read(matrix, y, weight, offset, self.loss)
        if self._total_weight is None:
            return replace(table, label_order=self._label_order)
        return table.encoded(self.classes, self.loss, self._total_weight)

    def _encode(self, total_weight: float) -> None:
        self._total_weight = total_weight

    def _refuse_not_finite(self) -> None:
        self.map(lambda table: refuse_not_finite(table.X, None))


def _rows(name: str, values: Any, n_rows: int) -> Array | None:
    if values is None and name != "y":
        return None
    array = checks.plain_array(name, values)
    if array.shape[:1] != (n_rows,):
        raise ValueError(f"{name} has shape {array.shape}, but X has {n_rows} rows")
    return array


@contextmanager
def _counting_from(start: int) -> Iterator[None]:
    """Errors about a block name the row in the whole file."""
    try:
        yield
    except (ValueError, TypeError) as error:
        message = re.sub(r"\brow (\d+)", lambda found: f"row {start + int(found[1])}", str(error))
        raise type(error)(message) from None
