"""y, checked and encoded for the kernels."""

from typing import Any

import numpy as np

from slbfgs._interface.loss import Loss
from slbfgs._support import checks
from slbfgs._support.types import Array


def read_target(y: Any, loss: Loss, n_rows: int) -> Array:
    """Labels in their own type, or float64 values within the loss's domain."""
    if loss._classifies:
        return _read_labels(y, n_rows)
    values = checks.finite("y", checks.one_a_row("y", checks.real_array("y", y), n_rows))
    loss._check_target(values)
    return values


def _read_labels(y: Any, n_rows: int) -> Array:
    labels = checks.one_a_row("y", checks.plain_array("y", y), n_rows)
    if labels.dtype.kind == "U" and isinstance(y, list | tuple):  # a NaN has become text
        labels = np.asarray(y, dtype=object).reshape(-1)
    if labels.dtype.kind == "c":
        checks.real_array("y", labels)
    elif labels.dtype.kind == "f":
        checks.finite("y", labels)
    elif labels.dtype.kind == "O" and any(map(checks.is_missing, set(labels))):
        row = next(i for i, label in enumerate(labels) if checks.is_missing(label))
        raise ValueError(f"y has a missing value at row {row}")
    return labels


def distinct(labels: Array) -> Array:
    if labels.dtype.kind in "fiub" and labels.size:  # two classes need no sort
        low, high = labels.min(), labels.max()
        if low != high and ((labels == low) | (labels == high)).all():
            return np.array([low, high])
    try:
        return np.unique(labels)
    except TypeError as error:
        raise TypeError(f"y mixes labels that cannot be ordered: {error}") from None


def check_classes(classes: Array, loss: Loss) -> None:
    shown = ", ".join(map(repr, classes[:5].tolist())) + (", ..." if len(classes) > 5 else "")
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {shown}; the {loss._kernel} loss needs two")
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
        return np.searchsorted(classes, labels).astype(np.float64)
    signs = np.multiply(labels == classes[1], 2.0)
    signs -= 1
    return signs


def decode(target: Array, classes: Array, loss: Loss) -> Array:
    return classes[(target if loss._per_class else target > 0).astype(np.intp)]
