"""A path or standard input as bytes, whatever its compression; and as lines of UTF-8."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from slbfgs._data.files.layout import Layout

BLOCK_BYTES = 2**22
LONGEST_LINE = 2**26  # bytes: some four million entries
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_UNREAD = {
    b"PK\x03\x04": "a zip archive or a spreadsheet's workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet's workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed by zstd; pipe it through `zstd -dc`",
}
_MARKS = {  # that of UTF-32 starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Rewound(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: Any):
        self._head, self._rest = io.BytesIO(head), rest

    def read(self, size: int = -1) -> bytes:
        return self._head.read(size) or self._rest.read(size)


@contextmanager
def byte_blocks(path: str | os.PathLike[str]) -> Iterator[tuple[bytes, Iterator[bytes]]]:
    """The first block, and all the blocks. "-" is standard input."""
    with ExitStack() as stack:
        stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        head = stream.read(BLOCK_BYTES)
        for start, unpack in _COMPRESSIONS.items():
            if re.match(start, head):
                stream = stack.enter_context(unpack(_Rewound(head, stream)))
                head = _unpacked(stream)
                break
        for start, kind in _UNREAD.items():
            if head.startswith(start):
                raise ValueError(f"it is {kind}")
        yield head, itertools.chain([head], iter(lambda: _unpacked(stream), b""))


def _unpacked(stream: Any) -> bytes:
    try:
        return stream.read(BLOCK_BYTES)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"it is truncated or damaged ({error})") from None


def line_blocks(head: bytes, blocks: Iterator[bytes], layout: Layout) -> Iterator[bytes]:
    """Whole lines that each end with a line feed. Bytes that are not UTF-8 may remain."""
    encoding = layout.encoding or _wide_encoding(head)
    if encoding is not None:
        blocks = _as_utf8(blocks, encoding, layout)
    first = next(blocks, b"").removeprefix(codecs.BOM_UTF8)
    old_mac = (
        b"\r" in first[:-1] and first.count(b"\n", 0, 2**16) < first.count(b"\r", 0, 2**16) / 3
    )
    pending: list[bytes] = []
    n_lines = 0
    for block in itertools.chain([first], blocks):
        block = block.replace(b"\r", b"\n") if old_mac else block
        end = block.rfind(b"\n") + 1
        if sum(map(len, pending)) + (block.find(b"\n") if end else len(block)) > LONGEST_LINE:
            raise ValueError(
                f"line {n_lines + 1} is longer than the limit of {LONGEST_LINE:,} bytes"
            )
        if end:
            yield b"".join([*pending, memoryview(block)[:end]])
            n_lines, pending = n_lines + count_lines(block), []
        pending.append(block[end:])
    if last := b"".join(pending).rstrip(b"\x1a"):  # with which DOS programs end a file
        yield last + b"\n"


def count_lines(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:1000:2].count(0), head[1:1000:2].count(0)
    if abs(even - odd) > len(head[:1000]) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_utf8(blocks: Iterator[bytes], encoding: str, layout: Layout) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(blocks, encoding):
            yield text.encode()
    except UnicodeError as error:
        raise ValueError(
            f"it is not {encoding} text ({error}); name its encoding with "
            f"{layout.option('encoding')}"
        ) from None
