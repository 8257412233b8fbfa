"""CSV and its kin as columns of text, parsed by pyarrow."""

import itertools
import re
import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any

import pyarrow
import pyarrow.compute as pc
import pyarrow.csv

from slbfgs._data.files.cells import Sheet
from slbfgs._data.files.dialect import Dialect, find_dialect, rows_of
from slbfgs._data.files.layout import Layout, Names
from slbfgs._data.files.opening import BLOCK_BYTES, LONGEST_LINE

# Bytes that are not UTF-8, as `surrogateescape` gives them, to the letters of Western Windows.
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def read_delimited(text: bytes, layout: Layout, wanted: Sequence[str]) -> Sheet:
    text = _valid_utf8(text, layout)
    dialect = find_dialect(text, layout, wanted)
    columns = [pc.utf8_trim_whitespace(column) for column in _parse(text, dialect).columns]
    filled = [pc.not_equal(column, "") for column in columns]
    any_filled = reduce(pc.or_, filled)
    if not pc.all(any_filled).as_py():
        columns = [column.filter(any_filled) for column in columns]

    def place(index: int) -> str:
        rows = rows_of(text, dialect.delimiter, dialect.skipped_lines)
        row = next(itertools.islice(rows, index, None), None)
        return f"line {row.first_line}" if row else f"row {index + 1}"

    last_named = max(j for j, name in enumerate(dialect.names) if name or not j)
    for j, name in enumerate(dialect.names):
        if not name and pc.any(filled[j]).as_py():
            if j > last_named:
                where = place(pc.index(pc.not_equal(columns[j], ""), True).as_py())
                raise ValueError(f"{where} has more cells than the header has names")
            warnings.warn(f"column {j + 1} has no name, and is left out", stacklevel=2)
    named = [j for j, name in enumerate(dialect.names) if name]
    advice = (
        f" If those are wrong, give {layout.option('delimiter')}, {layout.option('header_line')} "
        f"or {layout.option('encoding')}."
    )
    names = Names([dialect.names[j] for j in named], advice)
    return Sheet(names, [columns[j] for j in named], place, dialect.delimiter)


def _valid_utf8(text: bytes, layout: Layout) -> bytes:
    """Whatever the code page was, distinct names stay distinct, so the fit is the same."""
    if (zero := text.find(b"\0")) >= 0:
        line = text.count(b"\n", 0, zero) + 1
        raise ValueError(f"line {line} holds a zero byte, so this is no text, or it is damaged")
    try:
        text.isascii() or text.decode()
    except UnicodeDecodeError as error:
        line = text.count(b"\n", 0, error.start) + 1
        warnings.warn(
            f"line {line} is not UTF-8, so such bytes are read as cp1252. If names look wrong, "
            f"give {layout.option('encoding')}.",
            stacklevel=2,
        )
        return text.decode(errors="surrogateescape").translate(_WINDOWS).encode()
    return text


def _parse(text: bytes, dialect: Dialect) -> Any:
    ends = itertools.islice(re.finditer(rb"\r\n?|\n", text), dialect.skipped_lines)
    start = max((found.end() for found in ends), default=0)
    if not re.compile(rb"\S").search(text, start):
        raise ValueError("it has a header, but no rows")
    names, quoted = [str(j) for j in range(dialect.n_cells)], b'"' in text

    def odd_row(row: Any) -> str:
        return "error" if row.text.replace(dialect.delimiter, "").strip() else "skip"

    def attempt(block_size: int) -> Any:
        return pyarrow.csv.read_csv(
            pyarrow.BufferReader(pyarrow.py_buffer(text).slice(start)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=block_size),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter, newlines_in_values=quoted, invalid_row_handler=odd_row
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pyarrow.string())
            ),
        )

    for block_size in (BLOCK_BYTES, 2 * LONGEST_LINE):  # a block must hold a whole line
        try:
            table = attempt(block_size)
        except pyarrow.ArrowInvalid as error:
            _refuse_odd_rows(text, dialect)
            failure = error
            continue
        # A quotation that is left open in the last column swallows the lines below it.
        if quoted and pc.any(pc.match_substring(table.column(names[-1]), "\n")).as_py():
            _refuse_odd_rows(text, dialect)
        return table
    raise ValueError(str(failure))


def _refuse_odd_rows(text: bytes, dialect: Dialect) -> None:
    for row in rows_of(text, dialect.delimiter, dialect.skipped_lines, strict=True):
        if len(row.cells) != dialect.n_cells:
            raise ValueError(
                f"line {row.first_line} has {len(row.cells)} cells between {dialect.delimiter!r}, "
                f"but the table has {dialect.n_cells}: {dialect.delimiter.join(row.cells)[:60]!r}"
            )
