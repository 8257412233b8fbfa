"""The two usual scores of a classifier, for a whole path at once.

A scorer checks its input anew for each fit, and needs a copy of the held-out rows. Doing without
gains 1.5x on the cross-validation of covtype.
"""

from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.special import log_softmax

from slbfgs._support.machine import slabs
from slbfgs._support.types import Array

_LEAST = float(np.finfo(float).eps)  # scikit-learn keeps probabilities this far from 0 and 1


def is_plain(scoring: Any, X: Any, metadata: dict[str, Any]) -> bool:
    in_memory = isinstance(X, np.ndarray) or issparse(X)
    weight = metadata.get("sample_weight")
    usual = scoring is None or (
        isinstance(scoring, str) and scoring in ("accuracy", "neg_log_loss")
    )
    has_weight = weight is None or bool(np.any(weight))  # the scorer has an error for no weight
    return in_memory and usual and has_weight and metadata.keys() <= {"sample_weight"}


def plain_scores(
    scoring: str | None,
    tables: list[Array],
    X: Any,
    y: Array,
    rows: Array,
    sample_weight: Any = None,
) -> list[float]:
    """`tables` end in a column of intercepts, `y` holds the classes' positions, and the weights
    are those of `rows`."""
    rows, stacked = np.arange(len(y))[rows], np.concatenate(tables)
    weight = np.ones(len(rows)) if sample_weight is None else np.asarray(sample_weight, float)
    coef, totals = np.ascontiguousarray(stacked[:, :-1].T), np.zeros(len(tables))
    entries = X.nnz / len(y) if issparse(X) else X.shape[1]
    for start, stop in slabs(len(rows), entries + len(stacked), 2**17):
        some = rows[start:stop]
        margins = (X[some] @ coef + stacked[:, -1]).reshape(len(some), len(tables), -1)
        labels = y[some, None].astype(np.intp)
        each = (_log_likelihood if scoring == "neg_log_loss" else _is_right)(margins, labels)
        totals += weight[start:stop] @ each
    return list(totals / weight.sum())


def _is_right(margins: Array, labels: Array) -> Array:
    return (margins[..., 0] > 0 if margins.shape[2] == 1 else margins.argmax(axis=2)) == labels


def _log_likelihood(margins: Array, labels: Array) -> Array:
    if margins.shape[2] == 1:
        signed = margins[..., 0] * (2 * labels - 1)
        each = np.minimum(signed, 0) - np.log1p(np.exp(-abs(signed)))
    else:
        each = np.take_along_axis(log_softmax(margins, axis=2), labels[..., None], 2)[..., 0]
    return each.clip(np.log(_LEAST), np.log1p(-_LEAST))
