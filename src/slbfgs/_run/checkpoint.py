"""Saving a run and resuming it. docs/checkpoints.md gives the format."""

import hashlib
import os
import time
import zipfile
import zlib
from typing import Any

import numpy as np

from slbfgs._support.saving import replacing, writable_path
from slbfgs._support.types import Array, State

FORMAT = "slbfgs checkpoint"
VERSION = 3
# Work between two saves, as a multiple of the time that the last one took: under 5% in all.
_WORK_PER_SAVE = 25


class Checkpoint:
    """A file, and the newest state that is not in it yet."""

    def __init__(self, path: Any, identity: State, optional: State):
        """`optional` must match as well, but only where both runs give it."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {type(path).__name__}")
        self.path = writable_path("checkpoint", path)
        self._header = {
            "format": FORMAT,
            "version": VERSION,
            "identity": identity,
            "optional": optional,
        }
        self._unsaved: State | None = None
        self._next_save = 0.0

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"checkpoint {str(self.path)!r} {cause}. It is left as it is; remove it, or give "
            "another path, to start afresh."
        )

    def load(self) -> State | None:
        """The saved run, or None if there is no file."""
        if not self.path.exists():
            return None
        with self.path.open("rb") as stream:
            try:
                if not zipfile.is_zipfile(stream):
                    raise ValueError("it is no whole .npz file")
                stream.seek(0)
                with np.load(stream, allow_pickle=False) as file:
                    saved = _nested({name: file[name] for name in file.files})
            except (
                ValueError,
                EOFError,
                OSError,
                zipfile.BadZipFile,
                zlib.error,
                NotImplementedError,
            ) as error:
                raise self.refusal(
                    f"is truncated or damaged, or is no checkpoint ({error})"
                ) from None
        if not _same(saved.get("format"), FORMAT) or not isinstance(saved.get("version"), int):
            raise self.refusal("was not written by slbfgs")
        if saved["version"] > VERSION:
            raise self.refusal(
                f"has format version {saved['version']}, but this release reads up to {VERSION}: "
                "a newer slbfgs is needed"
            )
        if not all(isinstance(saved.get(part), dict) for part in ("identity", "run")):
            raise self.refusal("is damaged: parts of it are missing")
        self._compare(saved)
        self._header["optional"] = saved.get("optional", {})
        return {"lean": False} | saved["run"]  # version 1 always has every parameter

    def _compare(self, saved: State) -> None:
        identity: Any = self._header["identity"]
        optional: Any = self._header["optional"]
        ours, theirs = identity | optional, saved["identity"] | saved.get("optional", {})
        names = [
            *identity,
            *saved["identity"],
            *(optional.keys() & saved.get("optional", {}).keys()),
        ]
        for name in names:
            there, here = theirs.get(name), ours.get(name)
            if (
                name == "X or sample_weight"
                and saved["version"] < 3
                and np.shape(there) == np.shape(here)
            ):
                # The columns' largest values then took in rows without weight, so may be larger.
                there = np.array([there[0], np.minimum(there[1], here[1])])
            if not _same(there, here):
                plain = name != "x0" and not np.ndim(there) and not np.ndim(here)
                detail = (
                    f"{name} is {there!r} there and {here!r} here" if plain else f"{name} differs"
                )
                raise self.refusal(f"is from other data or settings: {detail}")

    def offer(self, run: State) -> None:
        self._unsaved = run
        if time.perf_counter() >= self._next_save:
            self.flush()

    def flush(self) -> None:
        run, self._unsaved = self._unsaved, None
        if run is None:
            return
        started = time.perf_counter()
        with replacing(self.path, "checkpoint") as stream:
            np.savez(stream, **_flat(self._header | {"run": run}))
        finished = time.perf_counter()
        self._next_save = finished + _WORK_PER_SAVE * (finished - started)


def digest(array: Array) -> str:
    return hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()


def _same(saved: Any, current: Any) -> bool:
    """Sums may differ in their last bits from one machine to the next."""
    saved, current = np.asarray(saved), np.asarray(current)
    if saved.shape != current.shape or (saved.dtype.kind == "f") != (current.dtype.kind == "f"):
        return False
    if saved.dtype.kind == "f":
        return bool(np.allclose(saved, current, rtol=1e-12, atol=0))
    return bool(saved.tolist() == current.tolist())


def _flat(state: State, prefix: str = "") -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name, value in state.items():
        if isinstance(value, dict):
            arrays |= _flat(value, f"{prefix}{name}/")
        else:
            arrays[prefix + name] = np.asarray(value)
    return arrays


def _nested(arrays: dict[str, Array]) -> State:
    state: State = {}
    for path, array in arrays.items():
        *folders, name = path.split("/")
        place = state
        for folder in folders:
            place = place.setdefault(folder, {})
        place[name] = array if np.ndim(array) else np.asarray(array).item()
    return state
