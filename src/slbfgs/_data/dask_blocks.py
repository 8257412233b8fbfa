"""Rows in a Dask array or data frame. Each `reduce` is one round of communication."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import cloudpickle
import dask
import dask.array
import numpy as np

from slbfgs._data.dataset import GivenBlocks, RowArguments
from slbfgs._data.matrix import as_matrix, column_names, refuse_not_finite
from slbfgs._data.streamed import StreamedDataset
from slbfgs._data.table import Table
from slbfgs._interface.loss import Loss
from slbfgs._kernels.threads import blas_limit
from slbfgs._support import checks
from slbfgs._support.types import State

T = TypeVar("T")

_FAN_IN = 8  # results merged in one task


class DaskDataset(StreamedDataset):
    def __init__(self, given: RowArguments):
        X = given.X
        self.sample_bytes, self._names = given.sample_bytes, column_names(X)
        self._arguments = {"X": X} | given.per_row
        blocks = X.blocks if isinstance(X, GivenBlocks) else _aligned_blocks(X, given.per_row)
        read = dask.delayed(_read, pure=False)
        self._tables = _kept([read(index, given.loss, parts) for index, parts in enumerate(blocks)])
        self._prepare(given)

    def arguments(self) -> State:
        return self._arguments

    def block_threads(self, n_threads: int) -> int:
        return 1  # Dask runs a block on each of its threads

    def reduce(
        self, function: Callable[[Table], T], merge: Callable[[T, T], T], n_threads: int = 1
    ) -> Any:
        # As one task of its own, the function and its x travel to each worker once.
        shared = dask.delayed(_Boxed(function), pure=False, traverse=False)
        apply, join = dask.delayed(_apply, pure=False), dask.delayed(_join, pure=False)
        results = [apply(index, shared, table) for index, table in enumerate(self._tables)]
        while len(results) > 1:
            results = [
                join(merge, *results[i : i + _FAN_IN]) for i in range(0, len(results), _FAN_IN)
            ]
        options = {} if _client() else {"num_workers": n_threads}
        return results[0].compute(optimize_graph=False, **options)

    def _encode(self, total_weight: float) -> None:
        encode = _Boxed(
            partial(Table.encoded, classes=self.classes, loss=self.loss, total_weight=total_weight)
        )
        apply = dask.delayed(_apply, pure=False)
        self._tables = _kept(
            [apply(index, encode, table) for index, table in enumerate(self._tables)]
        )

    def _refuse_not_finite(self) -> None:
        self.map(partial(_refuse_in_table, self._names))


class _Boxed:
    """Keeps Dask from looking inside a function, or calling it."""

    def __init__(self, function: Callable[[Table], Any]):
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask would send the arrays inside apart, and they could arrive unaligned.
        return _unbox, (cloudpickle.dumps(self.function, protocol=4),)


def _unbox(pickled: bytes) -> _Boxed:
    return _Boxed(cloudpickle.loads(pickled))


def _client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


def _kept(tables: list[Any]) -> list[Any]:
    """On a cluster the blocks stay with the workers, and a lost one is made again from its source.

    The local scheduler would keep them in this process, so there they are read for every pass.
    """
    return list(dask.persist(*tables, optimize_graph=False)) if _client() else tables


@contextmanager
def _in_block(index: int) -> Iterator[None]:
    try:
        with blas_limit(1), np.errstate(all="ignore"):
            yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"in block {index}, counting rows from its start: {error}") from None


def _read(index: int, loss: Loss, parts: tuple[Any, ...]) -> Table | None:
    X, y, weight, offset = parts
    if X.shape[0] == 0 == len(y):
        return None
    with _in_block(index):
        return Table.read(as_matrix(X), y, weight, offset, loss)


def _apply(index: int, boxed: _Boxed, table: Table | None) -> Any:
    with _in_block(index):
        return None if table is None else boxed.function(table)


def _join(merge: Callable[[T, T], T], *results: T | None) -> T | None:
    total = None
    with np.errstate(all="ignore"):
        for result in results:
            if result is not None:
                total = result if total is None else merge(total, result)
    return total


def _refuse_in_table(names: list[Any] | None, table: Table) -> None:
    refuse_not_finite(table.X, names)


def _aligned_blocks(X: Any, per_row: dict[str, Any]) -> list[tuple[Any, ...]]:
    """For each block of X, lazy parts of X and of the other arguments."""
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows and columns, but has {X.ndim}")
    if per_row["y"] is None:
        raise TypeError("y must be an array, not None")
    blocks, sizes = _blocks(X), _sizes(X)
    columns = [blocks]
    for name, values in per_row.items():
        if values is None:
            columns.append([None] * len(blocks))
            continue
        if not dask.is_dask_collection(values):
            values = dask.array.from_array(
                np.atleast_1d(checks.plain_array(name, values)), chunks=-1, name=False
            )
        # Even columns of one frame can be cut differently, as Dask fuses small reads.
        parts = _blocks(values)
        sizes, own = sizes or _measure(blocks), _sizes(values) or _measure(parts)
        if own != sizes:
            if sum(own) != sum(sizes):
                raise ValueError(f"{name} has {sum(own)} rows, but X has {sum(sizes)}")
            parts = _recut(parts, own, sizes)
        columns.append(parts)
    return list(zip(*columns, strict=True))


def _blocks(collection: Any) -> list[Any]:
    if not isinstance(collection, dask.array.Array):
        return list(collection.to_delayed())
    if collection.ndim == 2 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return list(collection.to_delayed().ravel())


def _sizes(collection: Any) -> tuple[int, ...] | None:
    known = isinstance(collection, dask.array.Array) and not np.isnan(collection.shape[0])
    return collection.chunks[0] if known else None


def _measure(blocks: list[Any]) -> tuple[int, ...]:
    return dask.compute(*(block.shape[0] for block in blocks))


def _recut(parts: list[Any], sizes: tuple[int, ...], wanted: tuple[int, ...]) -> list[Any]:
    edges, cuts = np.cumsum([0, *sizes]), np.cumsum([0, *wanted])
    pieces = []
    for start, stop in pairwise(cuts):
        first = min(int(np.searchsorted(edges, start, "right")) - 1, len(parts) - 1)
        last = max(int(np.searchsorted(edges, stop, "left")), first + 1)
        pieces.append(
            dask.delayed(_cut)(int(start - edges[first]), int(stop - start), *parts[first:last])
        )
    return pieces


def _cut(start: int, count: int, *parts: Any) -> Any:
    arrays = [part if isinstance(part, np.ndarray) else np.asarray(part) for part in parts]
    if len(arrays) > 1:
        arrays = [np.concatenate(arrays)]
    return arrays[0][start : start + count]
