"""Writing a file so that a crash leaves its old content or its new."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def writable_path(name: str, path: str | os.PathLike[str]) -> Path:
    resolved = Path(path).resolve()
    if (resolved.exists() and not resolved.is_file()) or not resolved.parent.is_dir():
        raise ValueError(f"{name} must name a file in a folder that exists, not {str(path)!r}")
    return resolved


@contextmanager
def replacing(path: Path, name: str) -> Iterator[BinaryIO]:
    """A stream to a file beside `path`, which takes its place once it is whole."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as stream:
            if path.exists():
                shutil.copymode(path, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    except OSError as error:
        error.add_note(f"{name} {str(path)!r} could not be written; it is unchanged")
        raise
    finally:
        temporary.unlink(missing_ok=True)
