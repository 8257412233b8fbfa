"""Immutable records that are cheap to make. A short fit makes hundreds of them."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, dataclass_transform


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(kind: Any = None, /, *, kw_only: bool = False) -> Any:
    """A dataclass that only the type checker freezes: a frozen one takes thrice as long to make."""
    make = partial(dataclass, unsafe_hash=True, kw_only=kw_only)
    return make() if kind is None else make(kind)
