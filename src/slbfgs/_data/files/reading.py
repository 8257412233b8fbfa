"""`read`, and the choice of a reader."""

import itertools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from slbfgs._data.files.layout import Choice, Layout
from slbfgs._data.files.libsvm import SparseRows, looks_like_libsvm, read_libsvm
from slbfgs._data.files.opening import byte_blocks, line_blocks
from slbfgs._kernels.threads import default_threads
from slbfgs._support import checks

if TYPE_CHECKING:
    from slbfgs._data.files.tables import TableRows


def read(
    path: str | os.PathLike[str],
    *,
    target: str | None = None,
    categorical: Sequence[str] = (),
    drop_missing: bool = False,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    index_base: int | None = None,
) -> tuple[Any, Any]:
    """(X, y) from a LIBSVM, CSV, TSV or Parquet file, plain or compressed by gzip, bzip2 or xz.

    LIBSVM gives a CSR array. A table gives an Arrow table of all columns but `target`, which
    `LinearModel` takes as it is; y is None without a `target`. Tables need the `frames` extra.

    Parameters
    ----------
    path : path, or "-" for standard input
    target : str
        The column of y. Letter case and spaces do not matter.
    categorical : sequence of str
        Columns that are categories although they hold numbers.
    drop_missing : bool
        Leave out the rows in which a number or the target is missing.
    format, encoding, delimiter, decimal, header_line, index_base : optional
        These are found from the file. Where it is ambiguous, the error says which to give.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a path, not {type(path).__name__}")
    if not isinstance(target, str | None):
        raise TypeError(f"target must be a column's name, not {target!r}")
    layout = Layout(
        format=format,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_line=header_line,
        index_base=index_base,
        categorical=[categorical] if isinstance(categorical, str) else list(map(str, categorical)),
        drop_missing=checks.flag("drop_missing", drop_missing),
    )
    rows = read_rows(path, layout, Choice({} if target is None else {"target": target}))
    return rows.X, rows.y


def read_rows(
    path: str | os.PathLike[str], layout: Layout, choice: Choice, n_threads: int | None = None
) -> "SparseRows | TableRows":
    try:
        return _read(path, layout, choice, n_threads or default_threads())
    except ValueError as error:
        name = "standard input" if path == "-" else os.fspath(path)
        raise ValueError(f"{name}: {error}") from None


def _read(
    path: str | os.PathLike[str], layout: Layout, choice: Choice, n_threads: int
) -> "SparseRows | TableRows":
    with byte_blocks(path) as (head, blocks):
        parquet = layout.format == "parquet" or (not layout.format and head.startswith(b"PAR1\x15"))
        if not parquet:
            blocks = line_blocks(head, blocks, layout)
            head = next(blocks, b"\n")
            blocks = itertools.chain([head], blocks)
            expected = bool(choice.names) or layout.header_line is not None
            libsvm = not layout.format and looks_like_libsvm(head, table_expected=expected)
            if libsvm or layout.format == "libsvm":
                rows = read_libsvm(blocks, layout, n_threads)
                _refuse_names(layout, choice)
                return rows
        content = b"".join(blocks)
    try:
        from slbfgs._data.files import delimited, tables
    except ModuleNotFoundError as error:
        raise ImportError("tables need pyarrow: pip install 'slbfgs[frames]'") from error
    if parquet:
        return tables.choose_columns(tables.read_parquet(content), choice, layout)
    sheet = delimited.read_delimited(content, layout, choice.names)
    return tables.choose_columns(sheet, choice, layout)


def _refuse_names(layout: Layout, choice: Choice) -> None:
    if choice.fitted:
        raise ValueError("it is a LIBSVM file, but the model was fitted on a table")
    if names := [*choice.names, *choice.ignore, *layout.categorical]:
        raise ValueError(
            f"it is a LIBSVM file, which has no column {names[0]!r}, nor any other name. If it is "
            f"a table, give {layout.option('format', 'csv')}."
        )
