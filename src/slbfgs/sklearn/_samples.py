"""X, y and the weights as one thing, so that no step can pull their rows apart."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_array, column_or_1d

from slbfgs._data.dataset import ROW_ARGUMENTS, GivenBlocks
from slbfgs._data.frames.schema import Schema
from slbfgs._data.matrix import as_matrix, as_operand
from slbfgs._problems.linear.problem import is_dask
from slbfgs._support import checks
from slbfgs._support.coded import Coded
from slbfgs._support.csr import Csr
from slbfgs._support.types import Array

Part = tuple[Any, Any, Any]  # X, y and the weights, of all rows or of a block


@dataclass(frozen=True)
class Samples:
    """Rows in memory. Functions see all of them at once, where `LazySamples` shows each block."""

    part: Part

    def map(self, function: Callable[[Any, Any], tuple[Any, Any]]) -> "Samples":
        """With new y and weights, which the function makes from the old."""
        return Samples(_mapped(function, self.part))

    def gather(self, function: Callable[[Any, Any, Any], Any]) -> list[Any]:
        return [function(*self.part)]

    def arguments(self) -> dict[str, Any]:
        return dict(zip(ROW_ARGUMENTS, self.part, strict=False))

    def target_shape(self, given: Any) -> tuple[int, ...]:
        return self.part[1].shape

    def for_folds(self) -> "tuple[Samples, Any]":
        """The same rows in an order that lasts, and an X of which rows can be picked."""
        X = self.part[0]
        if isinstance(X, Coded):
            return self, X.to_scipy()
        matrix = as_matrix(X)  # here once, and not in each fold
        if not isinstance(matrix, Csr):
            X = matrix
        else:  # a scorer gets the kind that it was written for
            old_kind = isinstance(X, scipy.sparse.spmatrix)
            X = scipy.sparse.csr_matrix(matrix.to_scipy()) if old_kind else matrix.to_scipy()
        return Samples((X, *self.part[1:])), X

    def at_hand(self) -> tuple[Array, Array | None]:
        """y and the weights, in memory."""
        blocks = self.gather(lambda X, y, weight: (y, weight))
        ys, weights = zip(*(block for block in blocks if len(block[0])), strict=True)
        return np.concatenate(ys), None if weights[0] is None else np.concatenate(weights)

    def weighted(self, factors: Array) -> "Samples":
        """With each row's weight multiplied by its factor."""
        return self.map(partial(_scaled, factors))


@dataclass(frozen=True)
class LazySamples(Samples):
    part: Any  # a Dask task for each block
    columns: list[Any] | None = None
    unordered: bool = False
    sizes: tuple[int, ...] = ()

    @classmethod
    def read(
        cls, X: Any, y: Any, weight: Any, *, multi_output: bool, numeric: bool
    ) -> "LazySamples":
        from slbfgs._data.dask_pairing import paired_blocks

        number = None if weight is None or is_dask(weight) or np.ndim(weight) else weight
        given = paired_blocks(X, {"y": y, "sample_weight": weight if number is None else None})
        check = partial(_checked, number, multi_output, numeric)
        blocks = [_task(check, index, block[:3]) for index, block in enumerate(given.blocks)]
        return cls(blocks, given.columns, given.unordered)

    def map(self, function: Callable[[Any, Any], tuple[Any, Any]]) -> Samples:
        return replace(self, part=[_task(partial(_mapped, function), block) for block in self.part])

    def gather(self, function: Callable[[Any, Any, Any], Any]) -> list[Any]:
        import dask

        tasks = [_task(partial(_unpacked, function), block) for block in self.part]
        return list(dask.compute(*tasks, optimize_graph=False))

    def arguments(self) -> dict[str, Any]:
        blocks = [_task(_with_offset, block) for block in self.part]
        return {"X": GivenBlocks(blocks, self.columns, self.unordered), "y": None}

    def for_folds(self) -> tuple[Samples, Any]:
        import dask.array

        blocks = dask.persist(*self.part, optimize_graph=False) if self.unordered else self.part
        shapes = replace(self, part=blocks).gather(lambda X, y, weight: X.shape)
        arrays = [
            dask.array.from_delayed(_task(_matrix_of, block), shape, float)
            for block, shape in zip(blocks, shapes, strict=True)
        ]
        sizes = tuple(shape[0] for shape in shapes)
        return replace(self, part=list(blocks), sizes=sizes), dask.array.concatenate(arrays)

    def target_shape(self, given: Any) -> tuple[int, ...]:
        return np.shape(given)

    def coded(self, X: Any) -> "tuple[LazySamples, Schema]":
        from slbfgs._data.dask_blocks import coded_blocks

        blocks, schema = coded_blocks(X, self.part, False)
        return replace(self, part=blocks, columns=None), schema

    def weighted(self, factors: Array) -> Samples:
        pieces = np.split(factors, np.cumsum(self.sizes)[:-1])
        scalings = (partial(_mapped, partial(_scaled, piece)) for piece in pieces)
        return replace(self, part=list(map(_task, scalings, self.part)))


class Folds:
    """Rows that are picked by their numbers."""

    def __init__(self, samples: Samples):
        self.samples, self.X = samples.for_folds()
        self.y, self.weight = self.samples.at_hand()

    def training(self, rows: Array) -> Samples:
        return self.samples.weighted(times_chosen(rows, len(self.y)))


def times_chosen(rows: Array, n_rows: int) -> Array:
    return np.bincount(np.arange(n_rows)[rows], minlength=n_rows).astype(float)


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    import dask

    return dask.delayed(function, pure=False)(*arguments)


def _mapped(function: Callable[[Any, Any], tuple[Any, Any]], part: Part) -> Part:
    return part[0], *function(*part[1:])


def _unpacked(function: Callable[[Any, Any, Any], Any], part: Part) -> Any:
    return function(*part)


def _with_offset(part: Part) -> tuple[Any, ...]:
    return (*part, None)


def _matrix_of(part: Part) -> Any:
    X = as_operand(part[0])
    return X.to_scipy() if isinstance(X, Coded) else X


def _scaled(factors: Array, y: Array, weight: Array | None) -> tuple[Array, Array]:
    return y, factors if weight is None else factors * weight


def _checked(number: Any, multi_output: bool, numeric: bool, index: int, part: Part) -> Part:
    """y and the weights of a block, held to what scikit-learn asks of them in memory."""
    from slbfgs._data.dask_blocks import in_block
    from slbfgs._data.dask_pairing import check_indexes

    X, y, weight = part
    with in_block(index):
        check_indexes(*part)
        checks.plain_array("y", y)
        if len(y) == 0:
            y = np.asarray(y)
        elif multi_output:
            y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        else:
            y = check_array(column_or_1d(y), ensure_2d=False, dtype=None, input_name="y")
        y = checks.real_array("y", y) if numeric else y
        return X, y, checked_weights(weight if number is None else number, len(y))


def checked_weights(sample_weight: Any, n_rows: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = checks.real_array("sample_weight", sample_weight)
    weights = np.full(n_rows, weights) if weights.ndim == 0 else weights
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape {(n_rows,)}, not {weights.shape}")
    return checks.not_negative("sample_weight", checks.finite("sample_weight", weights))
