"""Write a file whole or not at all, with the user's text in it as text."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from sojourn.errors import InputError

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Without what would steer a terminal, or turn the rest of a line around."""
    return _CONTROLS.sub(" ", text)


def bracketed(numbers: Any, form: str = "") -> str:
    """A number, or several assets' list or matrix in one cell, as JSON writes it."""
    if not isinstance(numbers, list):
        return format(numbers, form)
    return f"[{', '.join(bracketed(each, form) for each in numbers)}]"


def as_text(cell: Any) -> Any:
    """For CSV. A spreadsheet would run text that begins like a formula."""
    if not isinstance(cell, str):
        return bracketed(cell) if isinstance(cell, list) else cell
    # The writer quotes only its own line end.
    cell = "\n".join(map(printable, cell.replace("\r", "\n").split("\n")))
    return f"'{cell}" if cell.lstrip()[:1] in tuple("=+-@") else cell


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
