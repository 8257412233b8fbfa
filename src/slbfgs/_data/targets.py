"""y, checked and encoded for the kernels."""

from typing import Any, cast

import numpy as np

from slbfgs._data.frames.columns import frame_columns
from slbfgs._interface.loss import Loss
from slbfgs._support import checks
from slbfgs._support.types import Array


def read_target(y: Any, loss: Loss, n_rows: int) -> Array:
    """Labels in their own type, or finite float64 values."""
    if loss._classifies:
        return _read_labels(y, n_rows)
    return checks.finite("y", checks.one_a_row("y", checks.real_array("y", y), n_rows))


def _read_labels(y: Any, n_rows: int) -> Array:
    labels = checks.one_a_row("y", checks.plain_array("y", y), n_rows)
    if labels.dtype.kind == "U" and isinstance(y, list | tuple):  # a NaN has become text
        labels = np.asarray(y, dtype=object).reshape(-1)
    if labels.dtype.kind == "c":
        checks.real_array("y", labels)
    elif labels.dtype.kind == "f":
        checks.finite("y", labels)
    elif labels.dtype.kind == "O" and any(map(checks.is_missing, set(labels.tolist()))):
        row = next(i for i, label in enumerate(labels) if checks.is_missing(label))
        raise ValueError(f"y has a missing value at row {row}")
    return labels


def label_order(y: Any) -> tuple[Any, ...] | None:
    """The levels of an ordered categorical: pandas's, polars's Enum, or Arrow's dictionary."""
    if len(getattr(y, "shape", ())) == 2 and hasattr(y, "columns"):
        y = frame_columns(y)[0]
    kind = getattr(y, "dtype", None)
    if getattr(kind, "ordered", False) or type(kind).__name__ == "Enum":
        return tuple(cast(Any, kind).categories)
    if getattr(getattr(y, "type", None), "ordered", False):
        whole = y.combine_chunks() if hasattr(y, "combine_chunks") else y
        return tuple(whole.dictionary.to_pylist())
    return None


def ordered_classes(labels: list[Array], orders: set[tuple[Any, ...] | None]) -> Array:
    """From the labels that the blocks hold, and the order that each of them declares."""
    classes, order = distinct(np.concatenate(labels)), max(orders, key=lambda each: len(each or ()))
    if order is None:
        return classes
    for other in filter(None, orders):
        if [label for label in order if label in other] != list(other):
            raise ValueError(f"the blocks of y order their labels differently: {order}, {other}")
    return classes[np.argsort([order.index(label) for label in classes])]


def positions(labels: Array, classes: Array) -> Array:
    order = np.argsort(classes)
    return order[np.searchsorted(classes, labels, sorter=order)]


def distinct(labels: Array) -> Array:
    if labels.dtype.kind in "fiub" and labels.size:  # two classes need no sort
        low, high = labels.min(), labels.max()
        if low != high and ((labels == low) | (labels == high)).all():
            return np.array([low, high])
    try:
        if labels.dtype == object:  # sorting them all would take several times as long as a fit
            labels = np.fromiter(dict.fromkeys(labels.tolist()), object)
        return np.unique(labels)
    except TypeError as error:
        raise TypeError(f"y mixes labels that cannot be ordered: {error}") from None


def check_classes(classes: Array, loss: Loss) -> None:
    shown = ", ".join(map(repr, classes[:5].tolist())) + (", ..." if len(classes) > 5 else "")
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {shown}, in rows that have weight; the {loss._kernel} loss "
            "needs two"
        )
    if len(classes) > 2 and not loss._per_class:
        raise ValueError(
            f"y has {len(classes)} classes ({shown}), but the {loss._kernel} loss needs exactly "
            'two; see loss="multinomial"'
        )


def encode(labels: Array, classes: Array | None, loss: Loss) -> Array:
    """The target as the kernels read it: -1 and 1, a class's position, or the value."""
    if classes is None:
        return labels
    if loss._per_class:
        return positions(labels, classes).astype(np.float64)
    signs = np.multiply(labels == classes[1], 2.0)
    signs -= 1
    return signs


def decode(target: Array, classes: Array, loss: Loss) -> Array:
    return classes[(target if loss._per_class else target > 0).astype(np.intp)]
