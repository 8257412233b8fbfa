"""Cuts X and all that goes with it into blocks whose rows belong together.

Dask does not fix the order of rows after a shuffle, and its optimiser gives each column a shuffle
of its own, or a copy of a random step. So graphs are taken as they were written, in which the
arguments share those tasks, and arguments that do not share them are refused.
"""

import importlib
import re
from itertools import pairwise
from typing import Any

import dask
import dask.array
import numpy as np

from slbfgs._data.dataset import ROW_ARGUMENTS, GivenBlocks
from slbfgs._data.frames.columns import column_names
from slbfgs._data.table import Table
from slbfgs._data.targets import label_order
from slbfgs._support import checks
from slbfgs._support.coded import Coded
from slbfgs._support.csr import ChosenRows, Csr, take_rows

# Tasks whose rows come in the order of their arrival
_UNORDERED = re.compile("diskshuffle|p2pshuffle|hashjoinp2p")
# Steps that give the same rows however they are optimised, which spares reading unused columns
_REPEATABLE = {"ReadParquet", "FromPandas", "Projection", "Filter", "Binop", "AsType"}
ADVICE = (
    "Take X, y, the weights and the offset from one frame, without to_dask_array or compute; or "
    "first call persist() on that frame, or write it with to_parquet and read it back."
)


def paired_blocks(X: Any, per_row: dict[str, Any]) -> GivenBlocks:
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows and columns, but has {X.ndim}")
    if per_row["y"] is None:
        raise TypeError("y must be an array, not None")
    given = {"X": X} | {
        name: _lazy(name, part) for name, part in per_row.items() if part is not None
    }
    optimise = all(map(_repeatable, given.values()))
    blocks = {name: _blocks(part, optimise) for name, part in given.items()}
    unordered = _unordered_steps(blocks["X"])
    for name, parts in blocks.items():
        if _unordered_steps(parts) != unordered or (unordered and len(parts) != len(blocks["X"])):
            raise ValueError(
                f"X and {name} do not come through the same Dask shuffle, so their rows cannot be "
                f"paired: a shuffle, set_index or merge leaves rows in any order. {ADVICE}"
            )
    if not unordered:
        _cut_alike(given, blocks)
    columns = [blocks.get(name, [None] * len(blocks["X"])) for name in ROW_ARGUMENTS]
    return GivenBlocks(list(zip(*columns, strict=True)), column_names(X), bool(unordered))


def _lazy(name: str, values: Any) -> Any:
    if dask.is_dask_collection(values):
        return values
    if label_order(values) is None:
        values = np.atleast_1d(checks.plain_array(name, values))
    return dask.delayed(values, traverse=False)


def _repeatable(collection: Any) -> bool:
    if not hasattr(type(collection), "map_partitions"):  # no frame or series
        return not isinstance(collection, dask.array.Array)
    kinds = ({kind.__name__ for kind in type(step).__mro__} for step in collection.expr.walk())
    return all(names & _REPEATABLE for names in kinds)


def _blocks(collection: Any, optimise: bool) -> list[Any]:
    if not hasattr(type(collection), "to_delayed"):
        return [collection]
    if (
        isinstance(collection, dask.array.Array)
        and collection.ndim == 2
        and collection.numblocks[1] > 1
    ):
        collection = collection.rechunk({1: -1})
    blocks = collection.to_delayed(optimize_graph=optimise)
    return list(blocks.ravel() if isinstance(blocks, np.ndarray) else blocks)


def _unordered_steps(blocks: list[Any]) -> set[str]:
    names = {str(key[0] if isinstance(key, tuple) else key) for key in blocks[0].dask}
    return set(filter(_UNORDERED.search, names))


def _cut_alike(given: dict[str, Any], blocks: dict[str, list[Any]]) -> None:
    """Even columns of one frame can be cut differently, as Dask fuses small reads."""
    sizes = {
        name: part.chunks[0]
        if isinstance(part, dask.array.Array) and not np.isnan(part.shape[0])
        else tuple(dask.delayed(_n_rows)(block) for block in blocks[name])
        for name, part in given.items()
    }
    (sizes,) = dask.compute(sizes, optimize_graph=False)
    for name, own in sizes.items():
        if sum(own) != sum(sizes["X"]):
            raise ValueError(f"{name} has {sum(own)} rows, but X has {sum(sizes['X'])}")
        if own != sizes["X"]:
            blocks[name] = _recut(blocks[name], own, sizes["X"])


def _n_rows(block: Any) -> int:
    return block.shape[0] if hasattr(block, "shape") else len(block)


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
    """Masks and categories survive, so that a block is checked as the whole would be."""
    whole = parts[0]
    if len(parts) > 1 and hasattr(whole, "iloc"):
        whole = importlib.import_module("pandas").concat(parts)
    elif len(parts) > 1:
        masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
        whole = (np.ma.concatenate if masked else np.concatenate)(parts)
    return getattr(whole, "iloc", whole)[start : start + count]


def check_indexes(X: Any, *others: Any) -> None:
    """The same index labels in another order show rows that have been shuffled apart."""
    for other in others:
        if not (hasattr(X, "iloc") and hasattr(other, "iloc")) or X.index.equals(other.index):
            continue
        if X.index.is_unique and len(X) == len(other) and other.index.isin(X.index).all():
            raise ValueError(
                f"X and y or the weights hold their rows in different orders. {ADVICE}"
            )


def fingerprint(table: Table) -> int:
    """Changes if rows change or are paired otherwise, but not with their order or their blocks."""
    X = take_rows(*table.X) if isinstance(table.X, ChosenRows) else table.X
    if isinstance(X, Csr):
        filled = X.indptr[:-1] < X.indptr[1:]
        ends = np.zeros((2, table.n_rows))
        ends[:, filled] = X.data[X.indptr[:-1][filled]], X.indices[X.indptr[1:][filled] - 1]
    elif isinstance(X, Coded):
        ends = np.hstack([X.numbers[:, :1], X.codes[:, [0, -1]]]).T
    else:
        ends = X[:, [0, X.shape[1] // 2, -1]].T
    offsets = () if table.offset is None else table.offset.reshape(table.n_rows, -1).T[:1]
    mixed = np.zeros(table.n_rows, np.uint64)
    for part in (*ends, table.target, np.broadcast_to(table.weight, table.n_rows), *offsets):
        # In float32, so that sums which Dask took in another order still agree.
        mixed += np.array(part, np.float32).view(np.uint32)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return int(mixed.sum())
