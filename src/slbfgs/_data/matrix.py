"""X as the kernels read it: a C-contiguous array, valid CSR, some rows of either, or `Coded`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from slbfgs._data.frames.columns import as_rows, column_names, frame_values
from slbfgs._kernels.rows import layout
from slbfgs._kernels.rows.coded import CodedRows
from slbfgs._kernels.rows.indices import inspect_columns
from slbfgs._kernels.rows.rows import DenseRows, Rows
from slbfgs._kernels.rows.sparse import SparseRows
from slbfgs._support import checks
from slbfgs._support.coded import Coded
from slbfgs._support.csr import ChosenRows, Csr, take_rows, whole_of
from slbfgs._support.machine import require_memory
from slbfgs._support.types import Array, Matrix


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"X must have two dimensions, rows and columns, but has shape {shape}")
    if 0 in shape:
        raise ValueError(f"X is empty: its shape is {shape}")
    require_memory(200 * shape[1], f"a model of X's {shape[1]:,} columns")
    if shape[1] >= 2**31:
        raise ValueError(f"X has {shape[1]:,} columns, but the kernels can index only 2^31 - 1")


def as_matrix(X: Any) -> Matrix:
    """X itself where the kernels can read it, otherwise a converted copy."""
    if isinstance(X, Coded):
        check_shape(X.shape)
        return X
    if (names := column_names(X)) is not None:
        X = frame_values(X, names)
    if isinstance(X, Csr) or scipy.sparse.issparse(X):
        check_shape(X.shape)
        return _as_csr(X)
    if _is_by_columns(X):
        X = as_rows([X.T], X.shape, np.float32 if X.dtype == np.float32 else np.float64)
    array = checks.real_array("X", X, keep_single=True, names=names)
    check_shape(array.shape)
    return array


def _is_by_columns(X: Any) -> bool:
    """Not a subclass, which may hold a mask."""
    if type(X) is not np.ndarray or X.ndim != 2 or X.flags.c_contiguous:
        return False
    return X.flags.f_contiguous and X.flags.aligned and X.dtype in layout.TYPES


def _as_csr(X: Any) -> Csr:
    if not isinstance(X, Csr) and X.format != "csr":
        check_sparse("X", X)
        X = X.tocsr()
    indices, indptr, repeats = _compressed("X", X, X.shape, "row", "column")
    data = np.asarray(X.data)[: indptr[-1]]
    if data.dtype.kind not in "fiub":
        where = _locate_entry(indices, indptr, int(np.argmax(np.iscomplex(data))))
        raise TypeError(f"X must hold real numbers, but has {data.dtype} values, as at {where}")
    matrix = Csr(checks.real_array("X", data, keep_single=True), indices, indptr, X.shape)
    if repeats:  # squares of entries would be wrong; the sums are formed in float64
        summed = matrix.to_scipy().astype(np.float64, copy=True)
        summed.has_canonical_format = False
        summed.sum_duplicates()
        return Csr.from_scipy(summed)
    return matrix


def check_sparse(name: str, X: Any) -> None:
    """SciPy's own conversions trust the indices, and crash on bad ones."""
    if X.format == "csr":
        _compressed(name, X, X.shape, "row", "column")
    elif X.format == "csc":
        _compressed(name, X, X.shape[::-1], "column", "row")
    elif X.format == "coo":
        for axis, indices, size in zip(("row", "column"), (X.row, X.col), X.shape, strict=True):
            if len(indices) != len(X.data):
                raise ValueError(f"{name} has {len(X.data)} values but {len(indices)} {axis}s")
            if indices.size and not 0 <= indices.min() <= indices.max() < size:
                entry = int(np.argmax((indices < 0) | (indices >= size)))
                raise ValueError(f"{name} has {axis} index {indices[entry]} at entry {entry}")
    elif X.format == "bsr":
        grid = X.shape[0] // X.blocksize[0], X.shape[1] // X.blocksize[1]
        _compressed(name, X, grid, "block row", "block column")


def check_indptr(name: str, X: Any, n_lines: int, line: str) -> Array:
    indptr = _index_array(f"{name}.indptr", X.indptr)
    if len(indptr) != n_lines + 1:
        raise ValueError(f"{name}.indptr has {len(indptr)} entries, not {n_lines + 1}")
    if indptr[0] != 0:
        raise ValueError(f"{name}.indptr must start at 0, not {indptr[0]}")
    falls = indptr[1:] < indptr[:-1]
    if falls.any():
        raise ValueError(f"{name}.indptr decreases at {line} {np.argmax(falls)}")
    if indptr[-1] > min(len(X.indices), len(X.data)):
        raise ValueError(
            f"{name}.indptr ends at {indptr[-1]}, but there are {len(X.indices)} indices "
            f"and {len(X.data)} values"
        )
    return indptr


def _compressed(
    name: str, X: Any, shape: tuple[int, int], line: str, other: str
) -> tuple[Array, Array, bool]:
    """Valid indices and indptr, and whether some line repeats an index."""
    indptr = check_indptr(name, X, shape[0], line)
    indices = _index_array(f"{name}.indices", X.indices)[: indptr[-1]]
    bad, repeats = inspect_columns(indices, indptr.astype(np.int64, copy=False), shape[1])
    if bad >= 0:
        held = indices[indptr[bad] : indptr[bad + 1]]
        raise ValueError(
            f"{name}.indices has {other} {held[(held < 0) | (held >= shape[1])][0]} in {line} "
            f"{bad}, outside 0 to {shape[1] - 1}"
        )
    return indices, indptr, repeats


def _index_array(name: str, given: Any) -> Array:
    array = np.asarray(given)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be a vector of integers, not {array.ndim}-d {array.dtype}")
    return np.require(array, np.int32 if array.dtype == np.int32 else np.int64, ["C", "A"])


def _locate_entry(indices: Array, indptr: Array, entry: int, names: Any = None) -> str:
    row = np.searchsorted(indptr, entry, side="right") - 1
    return checks.place((row, indices[entry]), names)


def refuse_not_finite(X: Matrix, names: list[Any] | None) -> None:
    if isinstance(X := whole_of(X), Coded):  # it was checked as it was made
        return
    values = X.data if isinstance(X, Csr) else X.reshape(-1)
    stride = 2**22
    for start in range(0, len(values), stride):
        good = np.isfinite(values[start : start + stride])
        if not good.all():
            entry = start + int(np.argmin(good))
            if isinstance(X, Csr):
                where = _locate_entry(X.indices, X.indptr, entry, names)
            else:
                row, column = divmod(entry, X.shape[1])
                where = checks.place((row, column), names)
            raise checks.not_finite("X", values[entry], where)


def kernel_rows(X: Matrix, shift: Array | None, only: Array | None = None) -> Rows:
    """`only` is for a Gram matrix of some columns. Dense ones are copied out."""
    if isinstance(X, Coded):
        return CodedRows(X, shift, only)
    X, chosen = X if isinstance(X, ChosenRows) else (X, None)
    if isinstance(X, Csr):
        return SparseRows(X, shift, only, chosen)
    if only is not None:
        X, shift = X.take(only, axis=1), None if shift is None else shift[only]
    return DenseRows(X, shift, chosen)


def plain(X: Matrix) -> Matrix:
    """Dense or CSR, for the few steps that work on columns."""
    if isinstance(X, ChosenRows):
        return take_rows(*X)
    return Csr.from_scipy(X.to_scipy()) if isinstance(X, Coded) else X


def as_operand(X: Any, names: list[Any] | None = None) -> Any:
    """X, checked, in a form that `@` multiplies."""
    if np.shape(X)[:1] == (0,) and len(np.shape(X)) == 2:
        return np.empty(np.shape(X))
    matrix = as_matrix(X)
    refuse_not_finite(matrix, names or column_names(X))
    return matrix.to_scipy() if isinstance(matrix, Csr) else matrix


def n_entries(X: Matrix) -> int:
    if isinstance(X, Coded):
        return X.size
    return X.nnz if isinstance(whole_of(X), Csr) else math.prod(X.shape)


def entries_by_kind(X: Matrix) -> tuple[int, int]:
    """Of a row: the dense ones, and the codes."""
    if isinstance(X, Coded):
        return X.numbers.shape[1], X.codes.shape[1]
    return 0 if isinstance(whole_of(X), Csr) else X.shape[1], 0


def stack_rows(blocks: list[Matrix]) -> Matrix:
    if isinstance(blocks[0], Coded):
        numbers, codes = zip(*((block.numbers, block.codes) for block in blocks), strict=True)
        return replace(blocks[0], numbers=np.concatenate(numbers), codes=np.concatenate(codes))
    if not any(isinstance(block, Csr) for block in blocks):
        return np.concatenate(blocks)
    parts = [b.to_scipy() if isinstance(b, Csr) else scipy.sparse.csr_array(b) for b in blocks]
    return Csr.from_scipy(scipy.sparse.vstack(parts, format="csr"))


def divide_columns(X: Matrix, scale: Array) -> Matrix:
    if isinstance(X, Coded):
        return replace(X, numbers=X.numbers / scale[X.places])
    X = plain(X)
    return X._replace(data=X.data / scale[X.indices]) if isinstance(X, Csr) else X / scale
