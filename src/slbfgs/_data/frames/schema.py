"""Which coefficient each column of a frame, and each level of a category, gets."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from slbfgs._data.frames.categories import Factor, factorise, is_category
from slbfgs._data.frames.columns import (
    as_rows,
    column_block,
    column_names,
    frame_columns,
    has_sparse_columns,
    sparse_values,
)
from slbfgs._support import checks
from slbfgs._support.coded import Coded
from slbfgs._support.types import Array

MISSING = "<missing>"  # in the name of that level, whose value is None


@dataclass(frozen=True)
class Seen:
    """What one block of rows shows of a category."""

    levels: list[Any]
    order: list[Any] | None  # of all that its type declares


@dataclass(frozen=True)
class Schema:
    """Its fields are plain lists, which pickles and model files hold as they are."""

    names: list[Any]
    levels: list[list[Any] | None]  # of each column; None for numbers
    drop_first: bool = False

    @classmethod
    def learn(cls, frame: Any, weight: Any, drop_first: bool) -> "tuple[Schema, Any]":
        """The frame's schema, and its matrix if it has categories; otherwise the frame itself."""
        names = column_names(frame) or []
        factors = _factors(frame)
        schema = cls.of_blocks(names, [_seen(names, factors, weight)], drop_first)
        if not schema.has_categories:
            return schema, frame
        return schema, schema._encode(frame_columns(frame), factors, frame, warn=False)

    @classmethod
    def of_blocks(
        cls, names: list[Any], blocks: list[list[Seen | None]], drop_first: bool
    ) -> "Schema":
        levels = [_merged([each for each in seen if each]) for seen in zip(*blocks, strict=True)]
        return cls(names, levels, drop_first)

    @property
    def has_categories(self) -> bool:
        return any(levels is not None for levels in self.levels)

    @cached_property
    def feature_names(self) -> list[str]:
        names = []
        for name, levels in zip(self.names, self.levels, strict=True):
            if levels is None:
                names.append(str(name))
            for level in (levels or [])[self.drop_first :]:
                names.append(f"{name}[{MISSING if level is None else level}]")
        return names

    def fields(self) -> dict[str, Any]:
        return {"names": self.names, "levels": self.levels, "drop_first": self.drop_first}

    def encode(self, X: Any, *, warn: bool = True) -> Any:
        """Other rows as a matrix. A frame's columns are matched by name, an array's by place."""
        names = column_names(X)
        if names is None:
            table = X if isinstance(X, np.ndarray) else np.asarray(X, dtype=object)
            if table.ndim != 2 or table.shape[1] != len(self.names):
                raise ValueError(
                    f"X must be a frame, or a table of the model's {len(self.names)} columns, but "
                    f"has shape {np.shape(X)}"
                )
            columns = list(table.T)
        else:
            columns = frame_columns(X)
            columns = [columns[j] for j in self._places_among(names)]
        factors = [
            None if levels is None else factorise(column)
            for column, levels in zip(columns, self.levels, strict=True)
        ]
        return self._encode(columns, factors, X, warn=warn)

    def _places_among(self, names: list[Any]) -> list[int]:
        if names == self.names:
            return list(range(len(names)))
        places: dict[Any, list[int]] = {}
        for j, name in enumerate(names):
            places.setdefault(name, []).append(j)
        for name in self.names:
            if name not in places:
                raise ValueError(f"X has no column {name!r}, which the model was fitted on")
            if len(places[name]) > 1 or len(set(self.names)) < len(self.names):
                raise ValueError(f"columns cannot be matched by name, since names repeat: {names}")
        return [places[name][0] for name in self.names]

    def _encode(
        self, columns: list[Any], factors: list[Factor | None], X: Any, *, warn: bool
    ) -> Any:
        n_rows, width = len(columns[0]), len(self.feature_names)
        sizes = [1 if each is None else len(each[self.drop_first :]) for each in self.levels]
        starts = np.cumsum([0, *sizes])
        numeric = [j for j, levels in enumerate(self.levels) if levels is None]
        categories = [j for j, levels in enumerate(self.levels) if levels is not None]
        codes = np.empty((n_rows, len(categories)), np.uint16 if width < 2**16 else np.int32)
        for k, j in enumerate(categories):
            codes[:, k] = self._codes(j, factors[j], int(starts[j]), codes.dtype, warn)
        named = [(self.names[j], columns[j]) for j in numeric]
        if numeric and has_sparse_columns(X):
            sparse = sparse_values(named, (n_rows, len(numeric)))
            return Coded(sparse, starts[numeric], codes, width).to_scipy()
        blocks = [column_block(name, column) for name, column in named]
        for (name, _), (values,) in zip(named, blocks, strict=True):
            if not checks.all_finite(values):
                row = int(np.argmin(np.isfinite(values)))
                raise checks.not_finite("X", values[row], checks.place((row, 0), [name]))
        numbers = as_rows(blocks, (n_rows, len(numeric)), np.float64)
        return Coded(numbers, starts[numeric], codes, width) if categories else numbers

    def _codes(self, j: int, factor: Any, start: int, dtype: Any, warn: bool) -> Array:
        none, levels = len(self.feature_names), self.levels[j] or []
        known = {level: start + k - self.drop_first for k, level in enumerate(levels)}
        if self.drop_first and levels:
            known[levels[0]] = none
        values = [*map(_level, factor.values), None]
        if warn:
            unseen = [values[k] for k in _used(factor, None) if values[k] not in known]
            if unseen:
                shown = ", ".join(map(repr, unseen[:5])) + ", ..." * (len(unseen) > 5)
                warnings.warn(
                    f"column {self.names[j]!r} of X has levels that the model was not fitted on, "
                    f"and which add zero: {shown}",
                    stacklevel=6,
                )
        return np.array([known.get(value, none) for value in values], dtype)[factor.codes]


def seen_in(frame: Any, weight: Any) -> list[Seen | None]:
    return _seen(column_names(frame) or [], _factors(frame), weight)


def has_categories(X: Any) -> bool:
    if column_names(X) is None:
        return False
    X = getattr(X, "_meta", X) if hasattr(type(X), "__dask_graph__") else X
    if hasattr(X, "iloc") and all(getattr(kind, "kind", "O") in "fiub" for kind in set(X.dtypes)):
        return False  # without the cost of taking each column
    return any(map(is_category, frame_columns(X)))


def _factors(frame: Any) -> list[Factor | None]:
    if not has_categories(frame):
        return [None] * frame.shape[1]
    return [factorise(each) if is_category(each) else None for each in frame_columns(frame)]


def _level(value: Any) -> Any:
    return None if checks.is_missing(value) else value


def _used(factor: Factor, counted: Array | None) -> list[int]:
    """Places in the values, with one after them for a missing value."""
    used = np.zeros(len(factor.values) + 1, bool)
    used[factor.codes if counted is None else factor.codes[counted]] = True
    return np.flatnonzero(used).tolist()


def _seen(names: list[Any], factors: list[Factor | None], weight: Any) -> list[Seen | None]:
    """Rows of weight zero show no level."""
    found: list[Seen | None] = []
    counted = None
    for name, factor in zip(names, factors, strict=True):
        if factor is None:
            found.append(None)
            continue
        if weight is not None and counted is None:
            weight = checks.real_array("sample_weight", weight)
            counted = checks.one_a_row("sample_weight", weight, len(factor.codes)) != 0
        values = [*map(_level, factor.values), None]
        if not factor.declared and not all(isinstance(each, str | None) for each in values):
            _refuse_mixture(name, factor)
        levels = [values[k] for k in _used(factor, counted)]
        found.append(Seen(levels, factor.values if factor.declared else None))
    return found


def _refuse_mixture(name: Any, factor: Factor) -> None:
    text = [isinstance(value, str) for value in factor.values]
    if any(text) and not all(text):
        odd = text.index(False)
        where = checks.place((int(np.argmax(factor.codes == odd)), 0), [name])
        raise TypeError(
            f"X mixes text with {factor.values[odd]!r} at {where}; make that column all numbers, "
            "all text, or categorical"
        )


def _merged(blocks: list[Seen]) -> list[Any] | None:
    """In the declared order if all blocks share one, otherwise sorted; a missing value last."""
    if not blocks:
        return None
    levels, order = {level for block in blocks for level in block.levels}, blocks[0].order
    if order is None or any(block.order != order for block in blocks):
        order = sorted(levels - {None})
    return [level for level in dict.fromkeys([*map(_level, order), None]) if level in levels]
