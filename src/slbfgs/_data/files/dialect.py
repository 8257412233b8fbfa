"""Which character parts the cells of a text table, and which line names its columns."""

import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from slbfgs._data.files.layout import Layout, loose, tidy

_DELIMITERS = "\t;|,"  # in a tie the rarer wins: a comma may be part of a number
_SAMPLE_ROWS = 100


@dataclass(frozen=True)
class Row:
    first_line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]  # "" for a column without one
    skipped_lines: int  # up to the header's end
    n_cells: int  # of the lines below it


def rows_of(
    text: bytes, delimiter: str, skipped_lines: int = 0, *, strict: bool = False
) -> Iterator[Row]:
    """Those that are not blank. This is slow, and serves the first lines and the messages."""
    lines = io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="")
    reader = csv.reader(
        itertools.islice(lines, skipped_lines, None), delimiter=delimiter, strict=strict
    )
    last = skipped_lines
    try:
        for cells in reader:
            row = Row(last + 1, skipped_lines + reader.line_num, cells)
            last = row.last_line
            if row.filled:
                yield row
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"line {last + 1} opens a quotation that does not end with its cell ({error})"
            ) from None


def find_dialect(text: bytes, layout: Layout, wanted: Sequence[str]) -> Dialect:
    """The reading under which a line has the `wanted` names, and the lines below agree with it."""
    readings = []
    for delimiter in layout.delimiter or ("\t" if layout.format == "tsv" else _DELIMITERS):
        skipped = max((layout.header_line or 0) - 1, 0)
        rows = list(itertools.islice(rows_of(text, delimiter, skipped), _SAMPLE_ROWS))
        if rows:
            found, place = _header(rows[:1] if layout.header_line is not None else rows, wanted)
            header, below = rows[place], rows[place + (layout.header_line != 0) :]
            n_cells = statistics.mode(len(row.cells) for row in below or [header])
            agreeing = statistics.fmean(len(row.cells) == n_cells for row in rows[place:])
            score = found, len(header.cells) > 1, agreeing, -place
            readings.append((score, delimiter, header, n_cells))
    if not readings:
        raise ValueError("it has no rows")
    _, delimiter, header, n_cells = max(readings, key=lambda reading: reading[0])
    if layout.header_line == 0:
        return Dialect(delimiter, [str(j + 1) for j in range(n_cells)], 0, n_cells)
    names = [tidy(cell).strip('"') for cell in header.cells]
    if layout.header_line is None and _are_data(names):
        raise ValueError(
            f"line {header.first_line} holds numbers, not names. Say which line is the header with "
            f"{layout.option('header_line')}; 0 means none, and names the columns 1, 2 and so on"
        )
    n_named = max((j + 1 for j, name in enumerate(names) if name), default=0)
    n_cells = max(n_cells, n_named)
    return Dialect(delimiter, (names + [""] * n_cells)[:n_cells], header.last_line, n_cells)


def _header(rows: list[Row], wanted: Sequence[str]) -> tuple[int, int]:
    """How many wanted names it has, and its place. A title has fewer cells than the table."""
    usual, keys = statistics.median_high(row.filled for row in rows), set(map(loose, wanted))
    wide = [j for j, row in enumerate(rows) if row.filled + (not row.cells[0].strip()) >= usual]
    found = {
        j: len(keys & {loose(cell).strip('"') for cell in rows[j].cells}) for j in [0, *wide][:20]
    }
    most = max(found.values())
    return most, min((j for j in wide if found.get(j) == most), default=0)


def _are_data(names: list[str]) -> bool:
    """All numbers, unless they count the columns, as pandas's default names do."""
    names = [name for name in names if name]
    counting = [[str(j + start) for j in range(len(names))] for start in (0, 1)]
    numbers = all(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?", name) for name in names)
    return numbers and names not in counting
