"""Write a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from sojourn.errors import InputError


def check_target(path: Path, *inputs: Path | None) -> None:
    """Before any work is done, so that none is lost."""
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} must be a file in a folder that exists")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: permission denied")
    if path.exists() and any(each is not None and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is an input, and would be overwritten; name another file")


def check_distinct(first: Path, second: Path) -> None:
    """Two outputs, of which the later would replace the earlier."""
    names = {os.path.normcase(path.resolve()) for path in (first, second)}
    if len(names) == 1 or (first.exists() and second.exists() and first.samefile(second)):
        raise InputError(f"{first} and {second} are one file; give each output its own")


@contextlib.contextmanager
def replacing(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """A stream whose content takes the file's place only if the block ends normally."""
    text: Any = {} if binary else {"encoding": "utf-8", "newline": "", "errors": "replace"}
    if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
        with path.open("wb" if binary else "w", **text) as stream:
            yield stream
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb" if binary else "x", **text) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
