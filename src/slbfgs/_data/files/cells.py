"""Columns of text as numbers or as categories, never by a silent guess."""

import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute as pc

from slbfgs._data.files.layout import Layout, Names, loose
from slbfgs._support.types import Array

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "."]  # among numbers
_GAPS = " '’\u00a0\u202f"  # noqa: RUF001  (between thousands)
_FEW_WORDS = 10  # "3 doors" and "5 doors" are levels, but many such are measurements
_TOTALS = ("total", "totals", "grandtotal", "sum")
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Sheet:
    """A table as its file holds it."""

    names: Names
    columns: list[Any]
    place: Callable[[int], str]  # of a row, in words
    delimiter: str | None = None


def _matches(words: Any, pattern: str) -> Array:
    return pc.match_substring_regex(words, pattern).to_numpy(zero_copy_only=False)


def _number_pattern(mark: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_GAPS}]\d{{3}})+)"
    return rf"^[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


class TextColumn:
    def __init__(self, name: str, cells: Any, sheet: Sheet, layout: Layout):
        self.name, self._cells, self._sheet, self._layout = name, cells.fill_null(""), sheet, layout

    @cached_property
    def plain(self) -> Array | None:
        """The numbers, if all are written as a program would write them. This is the fast way."""
        try:
            self._cells[:100].cast(pyarrow.float64())  # a cast goes on to the end after it fails
            return self._cells.cast(pyarrow.float64()).to_numpy()
        except pyarrow.ArrowInvalid:
            return None

    @cached_property
    def _distinct(self) -> tuple[Any, Array]:
        """The different words, and each row's place among them."""
        coded = self._cells.dictionary_encode().combine_chunks()
        words = pc.replace_substring_regex(coded.dictionary, r'^"([^"]*)"$', r"\1")
        return words, coded.indices.to_numpy()

    @cached_property
    def _bare(self) -> Any:
        """The words without what a spreadsheet's number formats add."""
        words = self._distinct[0]
        for pattern, new in (
            (r"\s*\p{Sc}\s*|\x{a0}\p{Sc}|\s*%$", ""),
            (r"^\((.*)\)$|^[\x{2212}\x{2013}](.*)", r"-\1\2"),
        ):
            words = pc.replace_substring_regex(words, pattern, new)
        return words

    @cached_property
    def _fits(self) -> dict[str, Array]:
        """For each decimal mark, the words that are numbers with it."""
        return {mark: _matches(self._bare, _number_pattern(mark)) for mark in _OTHER_MARK}

    @cached_property
    def _missing(self) -> Array:
        lower = pc.utf8_lower(self._distinct[0])
        return pc.is_in(lower, pyarrow.array(_MISSING)).to_numpy(zero_copy_only=False)

    @cached_property
    def is_boolean(self) -> bool:
        if self.plain is not None:
            return False
        truth = _matches(self._distinct[0], "(?i)^(true|false)$")
        return bool(truth.any() and (truth | self._missing).all())

    @cached_property
    def is_numeric(self) -> bool:
        """Whether numbers are half of its cells or of its different words, or all have one unit."""
        if self.plain is not None:
            return True
        number, counts = self._fits["."] | self._fits[","], np.bincount(self._distinct[1])
        word = ~number & ~self._missing
        if np.count_nonzero(word) > _FEW_WORDS:
            units = pc.replace_substring_regex(
                self._bare.filter(pyarrow.array(word)), r"^[-+]?[\d.,]+\s*", "0"
            )
            if len(units := units.unique()) == 1 and units[0].as_py().startswith("0"):
                return True
        return bool(
            number.any() and (number.sum() >= word.sum() or counts @ number >= counts @ word)
        )

    @property
    def marks(self) -> set[str]:
        """The decimal marks of those of its numbers that can be read in only one way."""
        return {m for m, other in _OTHER_MARK.items() if (self._fits[m] & ~self._fits[other]).any()}

    def numbers(self, usual_mark: str | None) -> Array:
        """NaN where one is missing. `usual_mark` is the file's, if that is known."""
        if self.is_boolean:
            true = _matches(self._distinct[0], "(?i)^true$")
            return np.where(self._missing, np.nan, true)[self._distinct[1]]
        if self.plain is not None and (usual_mark == "." or not self.holds(".")):
            return self.plain
        mark = self._layout.decimal or self._own_mark(usual_mark)
        fits = self._fits[mark]
        if (stray := ~fits & ~self._missing).any():
            other = (stray & self._fits[_OTHER_MARK[mark]])[self._distinct[1]]
            advice = f"the decimal mark is {mark!r}" if other.any() else self._category_advice()
            raise self._fault(stray, f"is not a number; {advice}")
        words = pc.replace_substring_regex(self._bare, f"[{_OTHER_MARK[mark]}{_GAPS}]", "")
        words = pc.if_else(fits, pc.replace_substring(words, ",", "."), "nan")
        percent = _matches(self._distinct[0], "%$")
        words = pc.if_else(percent & fits, pc.binary_join_element_wise(words, "e-2", ""), words)
        return words.cast(pyarrow.float64()).to_numpy()[self._distinct[1]]

    def holds(self, text: str) -> bool:
        return pc.any(pc.match_substring(self._cells, text)).as_py()

    def _own_mark(self, usual_mark: str | None) -> str:
        if marks := self.marks:
            return max(sorted(marks), key=lambda mark: self._fits[mark][self._distinct[1]].sum())
        either = self._fits["."] & _matches(self._bare, "[.,]")
        if usual_mark is None and either.any():
            flags = " or ".join(self._layout.option("decimal", mark) for mark in _OTHER_MARK)
            raise self._fault(either, f"may hold a decimal mark, or mark thousands; give {flags}")
        return usual_mark or "."

    def _category_advice(self) -> str:
        if self.name in self._layout.categorical:
            return "correct it"
        name = self.name if self._layout.flags else [self.name]
        return f"correct it, or give {self._layout.option('categorical', name)} when fitting"

    def _fault(self, words: Array, cause: str) -> ValueError:
        row = int(np.argmax(words[self._distinct[1]]))
        cell = self._cells[row].as_py()[:40]
        return ValueError(f"{self._sheet.place(row)}, column {self.name!r}: {cell!r} {cause}")

    def category(self) -> Any:
        """An empty cell is missing. "NA" may be a name, and is a level of its own anyway."""
        words, codes = self._distinct
        levels = [unicodedata.normalize("NFC", word) or None for word in words.to_pylist()]
        self._warn_of_slips(levels, codes)
        return pyarrow.array(levels, "str").dictionary_encode().take(codes)

    def _warn_of_slips(self, levels: list[str | None], codes: Array) -> None:
        firsts: dict[str, str] = {}
        for level in filter(None, levels):
            key = unicodedata.normalize("NFKC", " ".join(level.split())).casefold().rstrip(".")
            if (first := firsts.setdefault(key, level)) != level:
                message = f"column {self.name!r} has both {first!r} and {level!r}, as two levels"
                warnings.warn(message, stacklevel=2)
                break
        if loose(levels[codes[-1]] or "") in _TOTALS and codes[-1] not in codes[:-1]:
            warnings.warn(f"{self._sheet.place(len(codes) - 1)} looks like a total", stacklevel=2)


def usual_mark(columns: list[TextColumn], sheet: Sheet, layout: Layout) -> str | None:
    """The decimal mark of the file, for numbers such as 1.234 that do not show their own."""
    if layout.decimal is not None:
        return layout.decimal
    odd = [column for column in columns if column.plain is None]
    if sheet.delimiter != ";" and not any(column.holds(",") for column in odd):
        return "."
    marks = set().union(*(column.marks for column in columns))
    return marks.pop() if len(marks) == 1 else None
