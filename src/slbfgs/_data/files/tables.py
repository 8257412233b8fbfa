"""The wanted columns of a text or Parquet table, each as numbers or as a category."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow
import pyarrow.parquet
from pyarrow import types

from slbfgs._data.files.cells import Sheet, TextColumn, usual_mark
from slbfgs._data.files.layout import Choice, Layout, Names, tidy
from slbfgs._support.types import Array


@dataclass(frozen=True)
class TableRows:
    X: Any  # an Arrow table
    y: Any
    weight: Array | None
    offset: Array | None
    n_dropped: int


def read_parquet(content: bytes) -> Sheet:
    try:
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is truncated or damaged, or is not Parquet ({error})") from None
    kept = [j for j, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    names = Names([tidy(table.column_names[j]) for j in kept])
    return Sheet(names, [table.column(j) for j in kept], lambda row: f"row {row + 1}")


def choose_columns(sheet: Sheet, choice: Choice, layout: Layout) -> TableRows:
    find, names = sheet.names.find, sheet.names.names
    if not sheet.columns or not len(sheet.columns[0]):
        raise ValueError("it has no rows")
    if choice.needs_target and "target" not in choice.roles:
        raise ValueError(f"a table needs {layout.option('target')}. {sheet.names.listing()}")
    roles = {role: find(name, layout.option(role)) for role, name in choice.roles.items()}
    features = _features(sheet, choice, layout, set(roles.values()))
    is_category = {find(name, layout.option("categorical")): True for name in layout.categorical}
    is_category |= {features[name]: kind for name, kind in (choice.fitted or {}).items()}
    numeric = [role for role in roles if role != "target" or choice.numeric_target]
    is_category |= {roles[role]: False for role in numeric}
    columns = _typed(sheet, [*features.values(), *roles.values()], is_category, layout)

    needed = {j: each for j, each in columns.items() if isinstance(each, np.ndarray)}
    if "target" in roles:
        needed[roles["target"]] = columns[roles["target"]]
    kept = np.ones(len(sheet.columns[0]), bool)
    for j, column in needed.items():
        kept &= ~_missing(column, names[j], sheet, layout, may_drop=choice.fitted is None)
    if not kept.all():
        if not kept.any():
            raise ValueError("every row has a missing value")
        columns = {j: _rows(column, kept) for j, column in columns.items()}
    y, weight, offset = (
        _array(columns[roles[role]]) if role in roles else None
        for role in ("target", "weight", "offset")
    )
    if weight is not None and (weight < 0).any():
        where = sheet.place(np.flatnonzero(kept)[np.argmax(weight < 0)])
        raise ValueError(f"{where}, column {names[roles['weight']]!r}: a weight is negative")
    X = pyarrow.table({name: columns[j] for name, j in features.items()})
    return TableRows(X, y, weight, offset, int(np.count_nonzero(~kept)))


def _features(sheet: Sheet, choice: Choice, layout: Layout, taken: set[int]) -> dict[str, int]:
    """The place of each, by the name that it will have."""
    find, names = sheet.names.find, sheet.names.names
    if choice.fitted is not None:
        return {name: find(name, "which the model was fitted on") for name in choice.fitted}
    places = [find(name, layout.option("columns")) for name in choice.columns]
    for j in taken.intersection(places):
        raise ValueError(f"column {names[j]!r} has another role, so it cannot be a feature too")
    left_out = taken | {find(name, layout.option("ignore")) for name in choice.ignore}
    places = [j for j in places or range(len(names)) if j not in left_out]
    if not places:
        raise ValueError(f"no column is left for the features; the file has {names[:30]}")
    return {names[j]: find(names[j], "a feature") for j in places}


def _typed(
    sheet: Sheet, places: list[int], is_category: dict[int, bool], layout: Layout
) -> dict[int, Any]:
    """Numbers as NumPy arrays, and categories as Arrow arrays of text."""
    columns: dict[int, Any] = {}
    texts: dict[int, TextColumn] = {}
    for j in places:
        name, cells, wanted = sheet.names.names[j], sheet.columns[j], is_category.get(j)
        kind = cells.type
        tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
        if any(test(kind) for test in tests) and not wanted:
            single = kind == pyarrow.float32()
            columns[j] = cells.cast(kind if single else pyarrow.float64(), safe=False).to_numpy()
        elif (
            types.is_dictionary(kind)
            and kind.ordered
            and kind.value_type == "str"
            and wanted is not False
        ):
            columns[j] = cells.combine_chunks()
        elif types.is_nested(kind) or (types.is_temporal(kind) and not wanted):
            raise ValueError(
                f"column {name!r} holds {kind}, which is neither numbers nor text; leave it out"
                + f", or name it in {layout.option('categorical')}" * types.is_temporal(kind)
            )
        else:
            text = TextColumn(name, cells.cast(pyarrow.string()), sheet, layout)
            if wanted is None:  # Parquet has said that it is text
                wanted = sheet.delimiter is None or not (text.is_numeric or text.is_boolean)
            if wanted:
                columns[j] = text.category()
            else:
                texts[j] = text
    mark = usual_mark(list(texts.values()), sheet, layout)
    return columns | {j: text.numbers(mark) for j, text in texts.items()}


def _missing(column: Any, name: str, sheet: Sheet, layout: Layout, *, may_drop: bool) -> Array:
    if isinstance(column, np.ndarray):
        missing = np.isnan(column)
        for row in np.flatnonzero(np.isinf(column))[:1]:
            raise ValueError(f"{sheet.place(row)}, column {name!r}: a number is infinite")
    else:
        missing = column.is_null().to_numpy(zero_copy_only=False)
    if missing.any() and not layout.drop_missing:
        row = int(np.argmax(missing))
        cell = sheet.columns[sheet.names.names.index(name)][row].as_py()
        raise ValueError(
            f"{sheet.place(row)}, column {name!r}: a value is missing"
            + (f" ({cell!r})" if cell else "")
            + f"; {layout.option('drop_missing', True)} leaves out such rows" * may_drop
        )
    return missing


def _rows(column: Any, kept: Array) -> Any:
    return column[kept] if isinstance(column, np.ndarray) else column.filter(pyarrow.array(kept))


def _array(column: Any) -> Any:
    if isinstance(column, np.ndarray):
        return column.astype(np.float64)
    if column.type.ordered:  # which NumPy could not say
        return column
    return np.array(column.dictionary.to_pylist())[column.indices.to_numpy()]
