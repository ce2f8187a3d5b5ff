"""A file's bytes, its text, and TOML or JSON in it."""

import codecs
import json
import re
import tomllib
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from sojourn.errors import InputError
from sojourn.records import MONITORED

MAX_BYTES = 100_000_000
#: The TOML parser's memory grows with the square of a key's parts. A book's keys have up to four.
_MAX_KEY_PARTS = 32
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+{_KEY_PART}[ \t]*+){{{_MAX_KEY_PARTS}}}")


@dataclass
class Settings:
    """What a file may leave open, as the user has settled it."""

    today: date | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    #: What was assumed in reading, for the user to see.
    notes: list[str] = field(default_factory=list)

    def unused(self, option: str, value: Any, kind: str) -> None:
        if value:
            self.notes.append(f"{option} has no effect on {kind}")


def load(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            # A read reserves all that it may take, and a pipe states no size.
            large = (size := path.stat().st_size) > MAX_BYTES
            raw = b"" if large else stream.read((size or MAX_BYTES) + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if large or len(raw) > MAX_BYTES:
        raise InputError(f"a file must be at most {MAX_BYTES // 10**6} MB; split it")
    return raw


def decode(raw: bytes, settings: Settings) -> str:
    """UTF-8, or what editors on Windows save."""
    encoding = settings.encoding or "utf-8"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.startswith(codecs.BOM_UTF8):
        encoding = "utf-8"
    elif 5 * raw[:200].count(0) > len(raw[:200]) and not settings.encoding:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(
            f"--encoding must be a text encoding, such as cp1250; got {encoding!r}"
        ) from None
    except UnicodeError as error:
        if encoding != "utf-8" or settings.encoding:
            raise InputError(f"is not text in {encoding}: {error}") from None
        text = raw.decode("utf-8", errors="replace")
        # Unless it is UTF-8 with a stray byte or two.
        if 3 * text.count("\ufffd") > len(text) - len(text.encode("ascii", "ignore")):
            text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        settings.notes.append(
            "the file is not valid UTF-8, so its code page is a guess; "
            "if names look wrong, give --encoding"
        )
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {max(keys[:1000], key=keys[:1000].count)!r} is repeated")
    return {key: value for key, value in table.items() if value is not None or key in MONITORED}


def document(text: str) -> dict[str, Any]:
    """A TOML or JSON file that has the current version.

    JSON's null is a key left out, except that for dates it means all times, as None does.
    """
    is_json = text.lstrip().startswith("{") or text.lstrip("[ \t\n").startswith("{")
    if not is_json and _LONG_KEY.search(text):
        raise InputError(f"a dotted key must have at most {_MAX_KEY_PARTS} parts")
    try:
        content = (
            json.loads(text, object_pairs_hook=_no_repeats) if is_json else tomllib.loads(text)
        )
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(content, dict):
        raise InputError('must be an object such as {"version": 1, "trade": [{"contract": …}]}')
    if "version" not in content:
        start = '{"version": 1, …' if is_json else "the line: version = 1"
        raise InputError(f"version is missing; begin the file with {start}")
    return content
