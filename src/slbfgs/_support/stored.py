"""Dataclasses as a checkpoint holds them. Stored names are a file format; field names are not."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from slbfgs._support.types import State

T = TypeVar("T")

NOT_STORED = {"stored": None}  # the metadata of a field that is made again from the others


def stored_as(name: str) -> dict[str, str]:
    """The metadata of a field whose stored name differs from its own."""
    return {"stored": name}


def _stored_names(kind: Any) -> dict[str, str]:
    names = {item.name: item.metadata.get("stored", item.name) for item in fields(kind)}
    return {name: stored for name, stored in names.items() if stored}


def to_state(record: Any) -> State:
    """A snapshot of the fields that are not None."""
    values = {stored: getattr(record, name) for name, stored in _stored_names(record).items()}
    return {name: value for name, value in values.items() if value is not None}


def from_state(kind: type[T], state: State) -> T:
    """Fields that the state lacks keep their defaults."""
    names = _stored_names(kind).items()
    return kind(**{name: state[stored] for name, stored in names if stored in state})


def public(module: str) -> Callable[[type[T]], type[T]]:
    """Have pickles name a class by its public path, which no change of layout moves."""

    def rename(kind: type[T]) -> type[T]:
        kind.__module__ = module
        return kind

    return rename
