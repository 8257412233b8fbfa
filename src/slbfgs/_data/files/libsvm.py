"""LIBSVM text as a CSR matrix, parsed a block at a time on all threads."""

import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from slbfgs._data.files.layout import Layout
from slbfgs._kernels.libsvm import parse
from slbfgs._support.types import Array

LARGEST_INDEX = 2**31 - 3  # with the intercept, parameters then stay below 2^31
_FAULTS = {
    "label": "is not a label, which must be one finite number",
    "pair": "is not of the form index:value",
    "index": f"has an index beyond the limit of {LARGEST_INDEX:,}",
    "value": "does not have a finite number for its value",
}


@dataclass(frozen=True)
class SparseRows:
    X: Any
    y: Array
    base: int  # the index in the file of column 0


def looks_like_libsvm(text: bytes, *, table_expected: bool) -> bool:
    """By the first line that has more than a label and a comment."""
    bare = rb"[ \t]*+[-+.\d]*+[ \t]*+(?:#.*)?\r*$"
    found = re.search(rb"^(?!" + bare + rb")[ \t]*+(\S+)[ \t]*(\S*)", text, re.MULTILINE)
    if found is None:
        return not table_expected
    first, second = (re.fullmatch(rb"(qid|[-+]?\d+):[^:;]*", word) for word in found.groups())
    if table_expected:  # a title such as "Saved 10:30" must not pass
        return bool(second and re.fullmatch(rb"[-+.\d]+", found[1]))
    return bool(first or second)


def read_libsvm(blocks: Iterator[bytes], layout: Layout, n_threads: int) -> SparseRows:
    parts, n_lines, n_entries = [], 0, 0
    for text, part in _parsed(blocks, n_threads):
        if "fault" in part:
            word = re.split(rb"\s", text[part["at"] : part["at"] + 40])[0].decode(errors="replace")
            raise ValueError(
                f"line {n_lines + part['n_lines'] + 1}: {word!r} {_FAULTS[part['fault']]}"
            )
        part["lines"] = part["lines"] + np.int64(n_lines + 1)
        part["stops"] = part["stops"] + np.int64(n_entries)
        n_lines, n_entries = n_lines + part["n_lines"], n_entries + len(part["values"])
        parts.append(part)
    if not any(len(part["labels"]) for part in parts):
        raise ValueError("it has no rows")
    values, indices, stops, labels, lines = (
        np.concatenate([part.pop(name) for part in parts])
        for name in ("values", "indices", "stops", "labels", "lines")
    )

    def line_of(entry: Any) -> int:
        return lines[np.searchsorted(stops, entry, "right")]

    low, high = min(part["low"] for part in parts), max(part["high"] for part in parts)
    base = min(low, 1) if layout.index_base is None else layout.index_base
    if low < base:
        raise ValueError(
            f"line {line_of(np.argmin(indices))} has the index 0, despite "
            f"{layout.option('index_base')} being 1"
        )
    indices -= base
    starts = np.append(0, stops).astype(np.int32 if n_entries < 2**31 else np.int64)
    X = scipy.sparse.csr_array((values, indices, starts), (len(labels), max(high + 1 - base, 1)))
    if not all(part["ordered"] for part in parts):
        X.sort_indices()
        again = np.flatnonzero(X.indices[1:] == X.indices[:-1]) + 1
        for entry in again[~np.isin(again, starts)][:1]:
            raise ValueError(f"line {line_of(entry)} has the index {X.indices[entry] + base} twice")
    X.has_canonical_format = True
    return SparseRows(X, labels, base)


def _parsed(blocks: Iterator[bytes], n_threads: int) -> Iterator[tuple[bytes, dict[str, Any]]]:
    """In order, with few blocks in hand, so that a fault ends the reading early."""
    waiting: deque[tuple[bytes, Future[dict[str, Any]]]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for text in blocks:
            waiting.append((text, pool.submit(parse, text, LARGEST_INDEX)))
            if len(waiting) > n_threads:
                text, job = waiting.popleft()
                yield text, job.result()
        for text, job in waiting:
            yield text, job.result()
