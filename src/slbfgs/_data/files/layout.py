"""What the user has said about a file, and how its columns are found by name."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from slbfgs._support import checks

FORMATS = ("libsvm", "csv", "tsv", "parquet")


@dataclass(frozen=True)
class Layout:
    """What is None is found from the file."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None  # from 1; 0 if there is no header
    index_base: int | None = None
    categorical: Sequence[str] = ()
    drop_missing: bool = False
    flags: bool = False  # whether messages speak of the command line or of Python

    def __post_init__(self) -> None:
        for name, allowed in (("format", FORMATS), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                checks.choice(self.option(name), getattr(self, name), allowed)
        if self.header_line is not None:
            checks.integer(self.option("header_line"), self.header_line, least=0)
        if self.index_base not in (None, 0, 1):
            raise ValueError(f"{self.option('index_base')} must be 0 or 1, not {self.index_base!r}")
        if self.delimiter is not None and not re.fullmatch(r"[\t !#-~]", str(self.delimiter)):
            raise ValueError(
                f"{self.option('delimiter')} must be one ASCII character, not {self.delimiter!r}"
            )
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, TypeError):
            raise ValueError(
                f"{self.option('encoding')} must name a text encoding, not {self.encoding!r}"
            ) from None

    def option(self, name: str, value: object = None) -> str:
        """An option, as this user would write it."""
        if self.flags:
            flag = "--" + name.replace("_", "-")
            return flag if value in (None, True) else f"{flag} {value!r}"
        return name if value is None else f"{name}={value!r}"


def tidy(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.replace("\ufeff", "").split()))


def loose(name: str) -> str:
    """The same for names that differ only in letter case, or in what parts their words."""
    return re.sub(r"[\s_-]+", "", tidy(name)).casefold()


class Names:
    """The columns of a file."""

    def __init__(self, names: list[str], advice: str = ""):
        self.names, self._advice = names, advice
        self._alike: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            self._alike.setdefault(loose(name), []).append(place)

    def listing(self) -> str:
        shown = ", ".join(repr(each[:40]) for each in self.names[:30])
        return f"The columns are {shown}{', ...' * (len(self.names) > 30)}.{self._advice}"

    def find(self, name: str, role: str) -> int:
        alike = self._alike.get(loose(name), [])
        places = [j for j in alike if self.names[j] == tidy(name)] or alike
        if len(places) > 1:
            raise ValueError(
                f"columns {places[0] + 1} and {places[1] + 1} are both named {name!r}; rename one"
            )
        if not places:
            raise ValueError(f"there is no column {name!r} ({role}). {self.listing()}")
        return places[0]


@dataclass(frozen=True)
class Choice:
    """The columns of a table that are wanted."""

    roles: dict[str, str] = field(default_factory=dict)  # of "target", "weight" and "offset"
    numeric_target: bool = False
    columns: Sequence[str] = ()  # the features; by default all that have no other role
    ignore: Sequence[str] = ()
    needs_target: bool = False
    fitted: dict[str, bool] | None = None  # a model's features, and whether each is a category

    @property
    def names(self) -> list[str]:
        return [*self.roles.values(), *self.columns, *(self.fitted or ())]
