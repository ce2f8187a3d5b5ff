"""The command line's options, as the keywords of the functions that read files."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sojourn import _checks as check
from sojourn.files.cells import Cells
from sojourn.files.text import Settings

_OPTION = re.compile(
    r"""(?<![^\s(])--([a-z][a-z-]*)(?: ("[^"]*"|[\w#-]+=[\w.-]*\w|(?<=ignore )\w+))?"""
)


def path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in str(given):
        raise check.reject(name, "the path of a file", given)
    return Path(os.fsdecode(given)).expanduser()


def texts(name: str, given: Any) -> tuple[str, ...]:
    if given is None or isinstance(given, str):
        return () if given is None else (given,)
    listed = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(each, str) for each in listed):
        raise check.reject(name, "a text, or a list of them", given)
    return listed


def settings(
    valuation_date: Any, decimal: Any, date_order: Any, encoding: Any, sheet: Any
) -> Settings:
    check.choice("decimal", decimal, (None, "point", "comma"))
    check.choice("date_order", date_order, (None, "dmy", "mdy"))
    for name, given in (("encoding", encoding), ("sheet", sheet)):
        if not isinstance(given, str | None):
            raise check.reject(name, "a name, or None", given)
    result = Settings(None, decimal, date_order, encoding, sheet)
    if valuation_date is not None:
        result.today = Cells(result).day("valuation_date", valuation_date)
        if result.today is None:
            raise check.reject("valuation_date", "a date such as 2027-03-31", valuation_date)
    return result


def as_keywords(message: str) -> str:
    """With each option of the command line spelt as its keyword."""

    def keyword(option: re.Match[str]) -> str:
        value = "" if option[2] is None else '="{}"'.format(option[2].strip('"'))
        return option[1].replace("-", "_") + value

    joined = _OPTION.sub(keyword, message)
    # A keyword cannot be repeated.
    return re.sub(
        r'column="[^"]*"(?: column="[^"]*")+',
        lambda run: f"column=[{run[0].removeprefix('column=').replace(' column=', ', ')}]",
        joined,
    )
