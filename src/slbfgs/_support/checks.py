"""Checks and conversions of scalars and arrays, with errors that name the argument."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse import issparse

from slbfgs._support.machine import require_memory
from slbfgs._support.types import Array


def number(
    name: str, value: Any, *, positive: bool = False, infinite: bool = False, signed: bool = False
) -> float:
    """A real number, by default finite and not negative."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, float | int | numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise ValueError(f"{name} must be finite, not {value}")
    if not signed and (value < 0 or (positive and value == 0)):
        raise ValueError(f"{name} must be {'positive' if positive else 'at least 0'}, not {value}")
    return float(value)


def integer(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a Generator, not {rng!r}: {error}") from None


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def place(index: Sequence[Any], names: Sequence[Any] | None = None, unit: str = "row") -> str:
    """Words for a position in a vector or a table."""
    if len(index) < 2:
        return f"{unit} {index[0]}" if len(index) else "its only entry"
    return f"row {index[0]}, column {index[1] if names is None else repr(names[index[1]])}"


def first(where: Array) -> tuple[int, ...]:
    """The position of the first True."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(where), where.shape))


def plain_array(name: str, value: Any, names: Sequence[Any] | None = None) -> Array:
    """An ndarray of whatever type `value` holds, with no masked entry."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        where = place(first(np.ma.getmaskarray(value)), names)
        raise ValueError(f"{name} has a masked value at {where}; fill it or drop the row")
    if value is None or issparse(value):
        raise TypeError(f"{name} must be a dense array, not {type(value).__name__}")
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None


def real_array(
    name: str, value: Any, *, keep_single: bool = False, names: Sequence[Any] | None = None
) -> Array:
    """An aligned, C-contiguous float64 array; the argument itself where it is one."""
    array = plain_array(name, value, names)
    if array.dtype.kind in "US" and not isinstance(value, np.ndarray):
        array = np.asarray(value, dtype=object)  # one text entry has turned the numbers to text
    if array.dtype.kind not in "fiub" and array.size:
        _refuse_other_types(name, array, names)
    single = keep_single and array.dtype.kind == "f" and array.itemsize <= 4
    dtype = np.dtype(np.float32 if single else np.float64)
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    require_memory(array.size * dtype.itemsize, f"converting {name} to C-contiguous {dtype}")
    return np.array(array, dtype=dtype, order="C")


def _refuse_other_types(name: str, array: Array, names: Sequence[Any] | None) -> None:
    if array.dtype.kind == "O":
        kinds = set(map(type, array.flat))
        bad = {kind for kind in kinds if not issubclass(kind, numbers.Number | np.bool_)}
        bad |= {kind for kind in kinds if issubclass(kind, complex | np.complexfloating)}
        if not bad:
            return
        index = first(np.reshape([type(item) in bad for item in array.flat], array.shape))
    else:
        index = first(array.imag != 0) if array.dtype.kind == "c" else (0,) * array.ndim
    item = array[index]
    if is_missing(item):
        raise ValueError(f"{name} has a missing value at {place(index, names)}")
    kind = "text" if isinstance(item, str | bytes) else type(item).__name__
    raise TypeError(
        f"{name} must hold real numbers, but has {item!r} ({kind}) at {place(index, names)}"
    )


def is_missing(item: Any) -> bool:
    """None, NaN, or pandas' NA or NaT."""
    return item is None or type(item).__name__ == "NAType" or bool(item != item)


def not_finite(name: str, value: float, where: str) -> ValueError:
    kind = "NaN or a missing value" if math.isnan(value) else f"infinity ({value})"
    return ValueError(f"{name} has {kind} at {where}")


def all_finite(array: Array) -> bool:
    """On short arrays, counting takes a fraction of the time of `all`."""
    return np.count_nonzero(np.isfinite(array)) == array.size


def finite(name: str, array: Array, unit: str = "row") -> Array:
    if not all_finite(array):
        index = first(~np.isfinite(array))
        raise not_finite(name, array[index], place(index, unit=unit))
    return array


def not_negative(name: str, array: Array, unit: str = "row") -> Array:
    if array.size and array.min() < 0:
        index = first(array < 0)
        where = place(index, unit=unit)
        raise ValueError(f"{name} must not be negative, but has {array[index]} at {where}")
    return array


def one_a_row(name: str, array: Array, n_rows: int) -> Array:
    """A vector, or a single column, with as many rows as X."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have one value a row, but has shape {array.shape}")
    if len(array) != n_rows:
        raise ValueError(f"{name} has {len(array)} rows, but X has {n_rows}")
    return array


def parameters(name: str, value: Any, n_params: int) -> Array:
    array = real_array(name, value)
    if array.shape != (n_params,):
        raise ValueError(f"{name} must have shape ({n_params},), not {array.shape}")
    return finite(name, array, "index")


def penalties(name: str, value: Any, size: int, unit: str, each: str) -> Array:
    """A number or `size` of them, none negative, as a vector. `each` names what they belong to."""
    if isinstance(value, float) or np.ndim(value) == 0:
        return np.full(size, number(name, value))
    values = real_array(name, value)
    if values.shape != (size,):
        raise ValueError(
            f"{name} must be a number or one value for each of {each}, but has shape {values.shape}"
        )
    return not_negative(name, finite(name, values, unit), unit).copy()


def box(bounds: Bounds, shape: tuple[int, int], unit: str, each: str) -> tuple[Array, Array] | None:
    """Both sides, broadcast to the shape and read by columns; None if neither is ever finite."""
    sides = [real_array("bounds", side) for side in (bounds.lb, bounds.ub)]
    try:
        lower, upper = (np.broadcast_to(side, shape).T.flatten() for side in sides)
    except ValueError:
        raise ValueError(
            f"bounds must be scalars or one value for each of {each}, but have shape "
            f"{sides[0].shape}"
        ) from None
    empty = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    if empty.any():
        j = int(np.argmax(empty))
        raise ValueError(
            f"bounds leave no value for {unit} {j // shape[0]}: from {lower[j]} to {upper[j]}"
        )
    return (lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else None
