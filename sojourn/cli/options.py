"""The options that say how to read a file, which the commands share."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from datetime import date
from pathlib import Path
from typing import Any

import click

from sojourn.errors import InputError
from sojourn.files.cells import Cells
from sojourn.files.text import Settings

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
TARGET = click.Path(path_type=Path)


def _date(text: str | None, order: str | None) -> date | None:
    day = None if text is None else Cells(Settings(date_order=order)).day("--valuation-date", text)
    if day is None and text is not None:
        raise InputError(f"--valuation-date must be a date such as 2027-03-31; got {text!r}")
    return day


def reading(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, and pass them to the command as one `settings`."""

    @click.option(
        "--valuation-date", metavar="DATE", help="Today, from which dates count as Actual/365."
    )
    @click.option(
        "--decimal",
        type=click.Choice(["point", "comma"]),
        help="The decimal mark, if 1,234 leaves it open.",
    )
    @click.option(
        "--date-order", type=click.Choice(["dmy", "mdy"]), help="If 01/02/2027 leaves it open."
    )
    @click.option("--encoding", metavar="NAME", help="The code page of a file that is not Unicode.")
    @click.option(
        "--sheet", metavar="NAME", help="The sheet of a workbook that has several tables."
    )
    @functools.wraps(command)
    def wrapped(valuation_date: str | None, **given: Any) -> None:
        rest = [given.pop(name) for name in ("decimal", "date_order", "encoding", "sheet")]
        command(settings=Settings(_date(valuation_date, rest[1]), *rest), **given)

    return wrapped


@contextlib.contextmanager
def about(path: Path, settings: Settings | None = None) -> Iterator[None]:
    """Name the file in any error, and show what was assumed in reading it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    finally:
        while settings is not None and settings.notes:
            click.echo(f"Note: {path}: {settings.notes.pop(0)}", err=True)
