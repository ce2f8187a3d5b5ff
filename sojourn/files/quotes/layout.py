"""Find the table in a file of quotes, and the shape in which it can be read."""

import contextlib
import functools
from typing import Any, NamedTuple

from sojourn.calibration.quotes import MAX_QUOTES
from sojourn.errors import InputError
from sojourn.files import sheets
from sojourn.files.cells import Cells
from sojourn.files.quotes import headers, shapes, symbols
from sojourn.files.quotes.headers import WAYS, Column
from sojourn.files.quotes.shapes import Listing
from sojourn.files.quotes.values import day_of
from sojourn.files.sheets import Table
from sojourn.files.text import Settings


class Layout(NamedTuple):
    """What the user says of a file."""

    #: Pairs of a name and a header; headers to leave unread; and pairs of a header and a value.
    named: tuple[tuple[str, str], ...] = ()
    ignored: tuple[str, ...] = ()
    where: tuple[tuple[str, str], ...] = ()
    expiry: Any = None
    #: It tells the strikes from the expiries, where both are plain numbers.
    spot: float | None = None


def _selected(table: Table, where: tuple[tuple[str, str], ...], settings: Settings) -> Table:
    """The rows with these values. A symbol has its root as a value too."""
    for header, wanted in where:
        place = headers.places(table.header, header, "--where")[0]
        written = {str(row[place]): row[place] for _, row in table.rows if place < len(row)}
        cells = Cells(settings, written, table.delimiter, table.epoch)

        def values(cell: Any, cells: Cells = cells) -> set[Any]:
            root = symbol.root if (symbol := symbols.parse(cell)) else ""
            own: set[Any] = {str(cell).casefold().removesuffix(".0"), root.casefold()}
            with contextlib.suppress(InputError):
                own.add(day_of("date", cell, cells))
            return own - {None, ""}

        same = {each for each, cell in written.items() if values(cell) & values(wanted)}
        rows = [(n, row) for n, row in table.rows if place < len(row) and str(row[place]) in same]
        if not rows:
            examples = ", ".join(list(written)[:5])
            raise InputError(f"has no row with --where {header}={wanted}; it has {examples}")
        table = table._replace(rows=rows)
    return table


def _with_symbols(listing: Listing) -> None:
    """A symbol supplies what its row lacks."""
    for record in listing.records:
        if "symbol" in record and (symbol := symbols.parse(record["symbol"][0])):
            source = record["symbol"][1]._replace(label="")
            for name in ("expiry", "option", "strike"):
                record.setdefault(name, (getattr(symbol, name), source))


def _lacking(listing: Listing, known: list[Column]) -> list[str]:
    """An expiry may yet be found outside the table."""
    names = {name for record in listing.records for name in record}
    names |= {each.name for each in known if each.name != "strike" or not listing.records}
    stated = any(each.name == "moneyness" and each.rank < 0 for each in known)
    lacking = [] if names & {"strike", "pillar"} or stated else ["strike"]
    if "implied_vol" in names:
        return lacking
    priced = any(names >= set(way) for way in WAYS)
    absent = ("option", *(() if priced else ("bid", "ask")))
    return lacking + [name for name in absent if name not in names]


def listing_of(
    raw: bytes, layout: Layout, settings: Settings
) -> tuple[Table, Listing, list[Column]]:
    """With the columns that have no meaning.

    The header is the row with the most known names; or, failing that, the first of full width.
    """
    mentioned = [header for _, header in (*layout.named, *layout.where)]
    refusals, notes = [], list(settings.notes)
    for score in (functools.partial(headers.score, headers=mentioned), shapes.width):
        settings.notes[:] = notes
        try:
            table = _selected(
                sheets.read(raw, score, settings, footer=True), layout.where, settings
            )
            known, others = headers.recognise(table, layout.named, layout.ignored)
            if len(table.rows) > MAX_QUOTES + 1:  # One may be a footer.
                raise too_many(len(table.rows))
            _with_symbols(listing := shapes.listed(table, known))
            if lacking := _lacking(listing, known):
                if (grid := shapes.matrix(table, known, others, layout.spot)) is None:
                    undated = not any({"expiry", "days"} & set(each) for each in listing.records)
                    undated &= not any(each.name in ("expiry", "days") for each in known)
                    lacking += ["expiry"] * (undated and layout.expiry is None)
                    raise headers.missing(lacking, table, others)
                listing = grid
            headers.check_spelling(known, others)
            return table, listing, others
        except InputError as error:
            refusals.append(error)
    raise refusals["has no header" in str(refusals[0])]


def too_many(count: int) -> InputError:
    return InputError(
        f"must have at most {MAX_QUOTES:,} quotes; got {count:,}. To read one day's or one "
        "underlying's, give --where HEADER=VALUE"
    )
