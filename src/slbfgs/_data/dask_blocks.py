"""Rows in a Dask array or data frame. Each `reduce` is one round of communication."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import dask
import numpy as np

from slbfgs._data.dask_pairing import ADVICE, check_indexes, fingerprint, paired_blocks
from slbfgs._data.dataset import GivenBlocks, RowArguments
from slbfgs._data.frames.columns import column_names
from slbfgs._data.frames.schema import Schema, has_categories, seen_in
from slbfgs._data.matrix import as_matrix, refuse_not_finite
from slbfgs._data.streamed import StreamedDataset
from slbfgs._data.table import Table
from slbfgs._interface.loss import Loss
from slbfgs._kernels.threads import blas_limit
from slbfgs._support.types import State

T = TypeVar("T")

_FAN_IN = 8  # results merged in one task


class DaskDataset(StreamedDataset):
    def __init__(self, given: RowArguments):
        X = given.X
        self.sample_bytes, self._names = given.sample_bytes, column_names(X)
        self._arguments = {"X": X} | given.per_row
        blocks = (X if isinstance(X, GivenBlocks) else paired_blocks(X, given.per_row)).blocks
        if not isinstance(X, GivenBlocks) and has_categories(X):
            blocks, self.schema = coded_blocks(X, blocks, given.drop_first)
        elif self._names is not None:
            self.schema = Schema(self._names, [None] * len(self._names))
        read = dask.delayed(_read, pure=False)
        self._blocks = _kept([read(index, given.loss, parts) for index, parts in enumerate(blocks)])
        self._fingerprint: int | None = None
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
        results = [apply(index, shared, block) for index, block in enumerate(self._blocks)]
        while len(results) > 1:
            results = [
                join(merge, *results[i : i + _FAN_IN]) for i in range(0, len(results), _FAN_IN)
            ]
        options = {} if _client() else {"num_workers": n_threads}
        result, self.n_given, found = results[0].compute(optimize_graph=False, **options)
        self._fingerprint = self._fingerprint or found % 2**64
        if found % 2**64 != self._fingerprint:
            raise ValueError(
                "X, y and the weights gave other rows, or paired them otherwise, when Dask "
                f"computed them again, so their graph has a random step. {ADVICE}"
            )
        return result

    def _encode(self, total_weight: float) -> None:
        encode = _Boxed(
            partial(Table.encoded, classes=self.classes, loss=self.loss, total_weight=total_weight)
        )
        apply = dask.delayed(_encoded, pure=False)
        self._blocks = _kept(
            [apply(index, encode, block) for index, block in enumerate(self._blocks)]
        )

    def _refuse_not_finite(self) -> None:
        self.map(partial(_refuse_in_table, self._names))


def coded_blocks(X: Any, blocks: list[Any], drop_first: bool) -> tuple[list[Any], Schema]:
    """With a frame's categories as codes. Finding their levels costs one more read."""
    look, encode = dask.delayed(_levels, pure=False), dask.delayed(_coded, pure=False)
    seen = dask.compute(*(look(*each) for each in enumerate(blocks)), optimize_graph=False)
    schema = Schema.of_blocks(list(X.columns), list(seen), drop_first)
    boxed = _Boxed(partial(schema.encode, warn=False))
    return [encode(index, boxed, parts) for index, parts in enumerate(blocks)], schema


def _levels(index: int, parts: tuple[Any, ...]) -> Any:
    with in_block(index):
        check_indexes(*parts)
        return seen_in(parts[0], parts[2])


def _coded(index: int, encode: "_Boxed", parts: tuple[Any, ...]) -> tuple[Any, ...]:
    with in_block(index):
        return encode.function(parts[0]), *parts[1:]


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


def _kept(blocks: list[Any]) -> list[Any]:
    """On a cluster the blocks stay with the workers, and a lost one is made again from its source.

    The local scheduler would keep them in this process, so there they are read for every pass.
    """
    return list(dask.persist(*blocks, optimize_graph=False)) if _client() else blocks


@contextmanager
def in_block(index: int) -> Iterator[None]:
    try:
        with blas_limit(1), np.errstate(all="ignore"):
            yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"in block {index}, counting rows from its start: {error}") from None


class _Block(NamedTuple):
    """A table, or a function's result on it; None without rows that have weight."""

    content: Any
    n_given: int
    fingerprint: int = 0  # once it is encoded


def _read(index: int, loss: Loss, parts: tuple[Any, ...]) -> _Block:
    X, y, weight, offset = parts
    if X.shape[0] == 0 == len(y):
        return _Block(None, 0)
    with in_block(index):
        check_indexes(*parts)
        table = Table.read(as_matrix(X), y, weight, offset, loss, column_names(X))
    return _Block(table if table.n_rows else None, X.shape[0])


def _apply(index: int, boxed: _Boxed, block: _Block) -> _Block:
    with in_block(index):
        return (
            block
            if block.content is None
            else block._replace(content=boxed.function(block.content))
        )


def _encoded(index: int, encode: _Boxed, block: _Block) -> _Block:
    block = _apply(index, encode, block)
    with np.errstate(all="ignore"):
        return (
            block
            if block.content is None
            else block._replace(fingerprint=fingerprint(block.content))
        )


def _join(merge: Callable[[T, T], T], *blocks: _Block) -> _Block:
    contents, counts, fingerprints = zip(*blocks, strict=True)
    found = [content for content in contents if content is not None]
    with np.errstate(all="ignore"):
        return _Block(reduce(merge, found) if found else None, sum(counts), sum(fingerprints))


def _refuse_in_table(names: list[Any] | None, table: Table) -> None:
    refuse_not_finite(table.X, names)
