"""Option quotes from a file, as `sojourn calibrate` reads them."""

import os
from collections.abc import Iterable, Mapping
from datetime import date
from pathlib import Path
from typing import Any

from sojourn import _checks as check
from sojourn.calibration import deltas, smiles
from sojourn.calibration.forwards import Given
from sojourn.calibration.quote_table import QuoteTable, lines_text
from sojourn.errors import InputError, warn
from sojourn.files import arguments
from sojourn.files.cells import Cells
from sojourn.files.quotes import chain
from sojourn.files.quotes.layout import Layout
from sojourn.files.text import Settings
from sojourn.market import Curve

EXERCISES = ("european", "american")
Pairs = Mapping[str, Any] | Iterable[str] | str


def _pairs(name: str, form: str, given: Any) -> tuple[tuple[str, str], ...]:
    if isinstance(given, Mapping):
        pairs = [(str(first), str(second)) for first, second in given.items()]
    else:
        pairs = [each.partition("=")[::2] for each in arguments.texts(name, given)]
    for first, second in pairs:
        if not (first.strip() and second.strip()):
            raise check.reject(name, form, f"{first}={second}".removesuffix("="))
    return tuple((first.strip(), second.strip()) for first, second in pairs)


def _number(name: str, given: Any) -> Any:
    if given is None or (isinstance(given, Curve) and name != "spot"):
        return given
    number = Cells(Settings()).number(name, given)
    return check.number(name, number, **check.PRICE_RANGE) if name == "spot" else number


def _choice(name: str, given: Any, allowed: Iterable[str]) -> Any:
    return None if given is None else check.choice(name, str(given).lower(), list(allowed))


def read(path: Path, settings: Settings, **options: Any) -> QuoteTable:
    """`read_quotes`, with what is assumed going into the notes of `settings` as it arises."""
    given = Given(*(_number(name, options[name]) for name in Given._fields))
    layout = Layout(
        _pairs("--column", "NAME=HEADER", options["column"]),
        arguments.texts("--ignore", options["ignore"]),
        _pairs("--where", "HEADER=VALUE", options["where"]),
        options["expiry"],
        given.spot,
    )
    conventions = smiles.Conventions(
        _choice("exercise", options["exercise"], EXERCISES),
        _choice("delta", options["delta"], deltas.DELTAS),
        _choice("atm", options["atm"], deltas.AT_THE_MONEY),
    )
    least_days = check.number("min_days", options["min_days"], least=0)
    quotes = smiles.prepare(
        chain.read(path, layout, settings, given), given, conventions, least_days
    )
    settings.notes += quotes.notes
    quotes.notes = list(settings.notes)
    return quotes


def read_quotes(
    path: str | os.PathLike[str],
    *,
    spot: float | str | None = None,
    rate: float | str | Curve | None = None,
    dividend_yield: float | str | Curve | None = None,
    valuation_date: date | str | None = None,
    expiry: date | float | str | None = None,
    column: Pairs | None = None,
    columns: Pairs | None = None,
    ignore: Iterable[str] | str | None = None,
    where: Pairs | None = None,
    exercise: str | None = None,
    delta: str | None = None,
    atm: str | None = None,
    min_days: float = 0.0,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> QuoteTable:
    """The option quotes in a CSV or xlsx file, ready for `calibrate` and `fit_local_vol`.

    The keywords are the options of ``sojourn calibrate``.

    Parameters
    ----------
    path
    spot, rate, dividend_yield : optional
        In place of the file's, or of those that put-call parity implies.
    valuation_date : date or text, optional
    expiry : date, years or a term such as "3M", optional
        For a file of one expiry that does not state it.
    column, columns : mapping from a name to a header, or texts "NAME=HEADER"
        Which column is which, where the headers are not recognised. The two are the same.
    ignore : headers of columns to leave unread
    where : mapping from a header to a value, or texts "HEADER=VALUE"
        Only the rows with these values are read.
    exercise : {"european", "american"}, optional
        By default as the file says, or else as put-call parity shows.
    delta : {"spot", "forward", "spot-adjusted", "forward-adjusted"}, optional
    atm : {"straddle", "forward"}, optional
        The conventions of quotes by delta. The first of each is the default.
    min_days : float
        Shorter expiries are set aside.
    decimal : {"point", "comma"}, optional
    date_order : {"dmy", "mdy"}, optional
    encoding, sheet : str, optional
        What the file itself may leave open.

    Returns
    -------
    dict of columns
        It also has the attributes ``market``, ``valuation_date``, ``notes``, ``warnings`` and
        ``set_aside``. Printing it shows how each column was read.

    Warns
    -----
    UserWarning
        For each of its ``warnings``, and of cells that cannot be read.
    """
    if column is not None and columns is not None:
        raise InputError("column and columns are the same option; give one of them")
    source = arguments.path("path", path)
    settings = arguments.settings(valuation_date, decimal, date_order, encoding, sheet)
    try:
        quotes = read(
            source,
            settings,
            spot=spot,
            rate=rate,
            dividend_yield=dividend_yield,
            expiry=expiry,
            column=columns if column is None else column,
            ignore=ignore,
            where=where,
            exercise=exercise,
            delta=delta,
            atm=atm,
            min_days=min_days,
        )
    except InputError as error:
        raise InputError(f"{source}: {arguments.as_keywords(str(error))}") from None
    unread = [
        f"{len(lines):,} of the quotes are set aside, since {reason} ({lines_text(lines)})"
        for reason, lines in quotes.set_aside.items()
        if " must be " in reason
    ]
    for sentence in (*quotes.warnings, *unread):
        warn(f"{source}: {arguments.as_keywords(sentence)}")
    return quotes
