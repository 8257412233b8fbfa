"""One column as codes into its distinct values: by pandas for its own, else through Arrow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slbfgs._support import checks
from slbfgs._support.types import Array


@dataclass(frozen=True)
class Factor:
    values: list[Any]
    codes: Array  # places in `values`; -1 where the value is missing
    declared: bool  # the column's type gives the values their order


def is_category(column: Any) -> bool:
    """Categorical or text. Booleans are numbers: one column of zeros and ones."""
    kind = getattr(column, "type", None) or column.dtype
    name = str(kind).lower().removeprefix("large_")
    if name == "object":  # pandas holds text, and much else, as objects
        values = np.asarray(column)
        kinds = {type(item) for item in values[:1000] if not checks.is_missing(item)}
        kinds = kinds or {type(item) for item in values if not checks.is_missing(item)}
        return bool(kinds) and all(issubclass(each, str) for each in kinds)
    return (
        name.startswith(("categor", "enum", "dictionary", "str", "utf8")) and "struct" not in name
    )


def factorise(column: Any) -> Factor:
    if hasattr(column, "iloc"):
        if column.dtype.name == "category":
            return Factor(column.cat.categories.tolist(), column.cat.codes.to_numpy(), True)
        codes, values = column.factorize()
        return Factor(values.tolist(), codes, False)
    if isinstance(column, np.ndarray):
        places: dict[Any, int] = {}
        codes = [
            -1 if checks.is_missing(item) else places.setdefault(item, len(places))
            for item in column.tolist()
        ]
        return Factor(list(places), np.array(codes, np.intp), False)
    return _through_arrow(column)


def _through_arrow(column: Any) -> Factor:
    try:
        import pyarrow
    except ImportError:
        raise ImportError(
            "categories in this kind of frame need pyarrow, from the extra slbfgs[frames]"
        ) from None
    array = column.to_arrow() if hasattr(column, "to_arrow") else column
    if not pyarrow.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    if isinstance(array, pyarrow.ChunkedArray):
        array = array.combine_chunks()
    codes = array.indices.cast(pyarrow.int32()).fill_null(-1).to_numpy()
    declared = array.type.ordered or type(getattr(column, "dtype", None)).__name__ == "Enum"
    return Factor(array.dictionary.to_pylist(), codes, declared)
