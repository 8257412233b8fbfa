"""The columns of pandas, polars and Arrow frames, none of which is imported."""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse

from slbfgs._kernels.rows import layout
from slbfgs._support import checks
from slbfgs._support.machine import require_memory
from slbfgs._support.types import Array

_DUMMIES = {np.dtype(bool), np.dtype(np.uint8)}


def column_names(X: Any) -> list[Any] | None:
    names = X.column_names if _is_arrow(X) else getattr(X, "columns", None)
    return None if names is None else list(names)


def _is_arrow(X: Any) -> bool:
    return type(X).__module__.startswith("pyarrow") and hasattr(X, "column_names")


def frame_columns(frame: Any) -> list[Any]:
    if hasattr(frame, "iloc"):
        return [column for _, column in frame.items()]
    return list(frame.columns) if _is_arrow(frame) else frame.get_columns()


def frame_values(frame: Any, names: list[Any]) -> Any:
    """Converted a column at a time, to keep clear of object arrays. Sparse columns stay sparse."""
    kinds = set(frame.schema.types if _is_arrow(frame) else frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind == "f" for kind in kinds):
        return frame.to_numpy()
    if has_sparse_columns(frame):
        return sparse_values(zip(names, frame_columns(frame), strict=True), frame.shape)
    single = all(str(kind).lower() in ("float32", "float") for kind in kinds)
    return as_rows(_blocks(frame, names), frame.shape, np.float32 if single else np.float64)


def _blocks(frame: Any, names: list[Any]) -> list[Array]:
    """Dummies are taken many at a time, since pandas is slow to hand out a column. That gains 2x
    on a ridge of InstInnovation's."""
    if not hasattr(frame, "iloc"):
        return [*map(column_block, names, frame_columns(frame))]
    blocks, stop = [], 0
    for dummies, run in groupby(kind in _DUMMIES for kind in frame.dtypes):
        start, stop = stop, stop + len(list(run))
        some = frame.iloc[:, start:stop]
        if dummies:
            blocks.append(np.ascontiguousarray(some.to_numpy(np.uint8).T))
        else:
            blocks += map(column_block, names[start:stop], frame_columns(some))
    return blocks


def as_rows(blocks: list[Array], shape: tuple[int, ...], dtype: Any) -> Array:
    """From blocks that hold a column in each row. Against NumPy's copy, flights-ridge in
    Fortran order gains 1.6x."""
    require_memory(math.prod(shape) * np.dtype(dtype).itemsize, "converting X to C order")
    rows = np.empty(shape, dtype)
    layout.fill_rows(blocks, rows)
    return rows


def column_block(name: Any, column: Any) -> Array:
    """For `as_rows`; a view, if that can read its type."""
    values = np.asarray(column)
    if values.ndim != 1:
        raise ValueError(f"column {name!r} of X must have one value a row, not {values.shape[1:]}")
    values = values.view(np.uint8) if values.dtype == bool else values
    if values.dtype not in layout.TYPES:
        values = column_numbers(name, values)
    return np.require(values, requirements=["C", "A"])[None]


def column_numbers(name: Any, column: Any) -> Array:
    return checks.real_array(f"column {name!r} of X", np.asarray(column))


def _is_zero_filled(kind: Any) -> bool:
    fill = getattr(kind, "fill_value", None)
    return not checks.is_missing(fill) and fill == 0


def sparse_values(columns: Iterable[tuple[Any, Any]], shape: tuple[int, int]) -> Any:
    rows, values = [], []
    for name, column in columns:
        if _is_zero_filled(column.dtype):
            rows.append(column.array.sp_index.to_int_index().indices)
            values.append(column_numbers(name, column.array.sp_values))
        else:
            dense = column_numbers(name, column)
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), shape)


def has_sparse_columns(X: Any) -> bool:
    return hasattr(X, "iloc") and X.ndim == 2 and any(map(_is_zero_filled, set(X.dtypes)))


def has_mixed_numbers(X: Any) -> bool:
    """Whether it is a pandas frame of several of NumPy's types, such as floats and dummies."""
    kinds = set(X.dtypes) if hasattr(X, "iloc") and X.ndim == 2 else set()
    return len(kinds) > 1 and all(isinstance(k, np.dtype) and k.kind in "fiub" for k in kinds)
