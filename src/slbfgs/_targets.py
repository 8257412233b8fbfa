"""What each loss asks of y, and what y says about where to start."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks
from ._typing import Array
from .losses import Huber, Tweedie


@dataclass(frozen=True)
class Loss:
    kind: str  # as the kernels name it
    parameter: float = 0.0

    @property
    def classifies(self) -> bool:
        return self.kind in ("logistic", "squared_hinge", "multinomial")

    @property
    def on_residuals(self) -> bool:
        """Whether only z - y matters, so that y may be shifted and scaled."""
        return self.kind in ("squared", "huber")

    @property
    def convex(self) -> bool:
        return self.kind != "tweedie" or 1 <= self.parameter <= 2


_NAMED = {name: Loss(name) for name in ("squared", "logistic", "squared_hinge", "multinomial")}
_NAMED |= {"poisson": Loss("tweedie", 1.0), "gamma": Loss("tweedie", 2.0)}


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, Huber):
        return Loss("huber", float(loss.delta))
    if isinstance(loss, Tweedie):
        return Loss("tweedie", float(loss.power))
    if not isinstance(loss, str) or loss not in _NAMED:
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, _NAMED))}, losses.Huber(delta) or "
            f"losses.Tweedie(power), not {loss!r}"
        )
    return _NAMED[loss]


def read_target(y: Any, loss: Loss, n_rows: int) -> Array:
    """Labels in their own type, or float64 values within the loss's domain."""
    if loss.classifies:
        return _read_labels(y, n_rows)
    values = _checks.finite("y", _checks.one_a_row("y", _checks.real_array("y", y), n_rows))
    if loss.kind == "tweedie" and loss.parameter >= 1:
        strict = loss.parameter >= 2
        outside = values <= 0 if strict else values < 0
        if outside.any():
            row = np.argmax(outside)
            name = {1.0: "the poisson loss", 2.0: "the gamma loss"}.get(
                loss.parameter, "this power"
            )
            raise ValueError(
                f"y must be {'positive' if strict else 'non-negative'} for {name}, "
                f"but has {values[row]} at row {row}"
            )
    return values


def _read_labels(y: Any, n_rows: int) -> Array:
    labels = _checks.one_a_row("y", _checks.plain_array("y", y), n_rows)
    if labels.dtype.kind == "U" and isinstance(y, list | tuple):  # a NaN has become text
        labels = np.asarray(y, dtype=object).reshape(-1)
    if labels.dtype.kind == "c":
        _checks.real_array("y", labels)
    elif labels.dtype.kind == "f":
        _checks.finite("y", labels)
    elif labels.dtype.kind == "O" and any(map(_checks.is_missing, set(labels))):
        row = next(i for i, label in enumerate(labels) if _checks.is_missing(label))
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
        raise ValueError(f"y has only one class, {shown}; the {loss.kind} loss needs two")
    if len(classes) > 2 and loss.kind != "multinomial":
        raise ValueError(
            f"y has {len(classes)} classes ({shown}), but the {loss.kind} loss needs exactly "
            'two; see loss="multinomial"'
        )


def encode(labels: Array, classes: Array | None, loss: Loss) -> Array:
    """The target as the kernels read it: -1 and 1, a class's position, or the value."""
    if classes is None:
        return labels
    if loss.kind == "multinomial":
        return np.searchsorted(classes, labels).astype(np.float64)
    signs = np.multiply(labels == classes[1], 2.0)
    signs -= 1
    return signs


def target_sums(
    target: Array, weight: Array | float, offset: Array | None, loss: Loss, outputs: int
) -> Array:
    """Weighted sums that add up over blocks of rows, and that `null_model` reads."""

    def total(values: Array) -> float:
        return weight * float(values.sum()) if isinstance(weight, float) else float(weight @ values)

    if loss.kind == "multinomial":
        weights = np.broadcast_to(weight, target.shape)
        return np.bincount(target.astype(np.intp), weights, minlength=outputs)
    if loss.classifies:
        if isinstance(weight, float):
            positives = np.count_nonzero(target > 0)
            return weight * np.array([len(target) - positives, positives])
        return np.array([total(target < 0), total(target > 0)])
    if loss.on_residuals:
        target = target if offset is None else target - offset
        return np.array([total(target), total(target * target)])
    exposure = np.ones_like(target) if offset is None else np.exp(np.clip(offset, -300, 300))
    return np.array([total(np.maximum(target, 0)), total(exposure), total(np.sqrt(abs(target)))])


@dataclass(frozen=True)
class NullModel:
    """The best constant margins, roughly, and the sizes of the loss and its curvature there."""

    intercept: Array
    value: float
    curvature: float


def null_model(sums: Array, loss: Loss, intercept: bool, classes: Array | None) -> NullModel:
    if classes is not None:
        if intercept and sums.min() <= 0:
            raise ValueError(
                f"sample_weight is zero for all of class {classes.tolist()[np.argmin(sums)]!r} "
                "of y, so the intercept has no finite optimum"
            )
        shares = sums if intercept else np.full(len(sums), 1 / len(sums))
        logs, spread = np.log(shares), float(shares @ (1 - shares))
        if loss.kind == "squared_hinge":
            return NullModel(shares[1:] - shares[:1], spread, 1.0)
        margins = logs - logs.mean() if loss.kind == "multinomial" else logs[1:] - logs[:1]
        return NullModel(margins, -float(shares @ logs), spread / len(shares))
    if loss.on_residuals:
        mean = sums[0] if intercept else 0.0
        variance = max(float(sums[1] - mean * mean), 0.0)
        if loss.kind == "huber":  # outliers spoil the mean; y is centred on its median
            return NullModel(np.zeros(1), min(variance / 2, loss.parameter * variance**0.5), 1.0)
        return NullModel(np.array([mean]), variance / 2, 1.0)
    mean, exposure, root = map(float, sums)
    if mean <= 0:
        if intercept:
            raise ValueError("y has no positive value, so the intercept has no finite optimum")
        return NullModel(np.zeros(1), 1.0, 1.0)
    curvature = math.exp(min(max((2 - loss.parameter) * math.log(mean), -690), 690))
    # 4 Var(sqrt(y)) / mean is about the squared coefficient of variation, and cannot overflow.
    spread = max(4 * (1 - root * root / mean), 1e-4)
    return NullModel(np.array([math.log(mean / exposure)]), curvature * spread / 2, curvature)
