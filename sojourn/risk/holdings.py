"""A book's entries as holdings of one price each, and the groups that they fall in."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn.errors import InputError
from sojourn.files import columns
from sojourn.files.book import Entry
from sojourn.files.cells import is_blank, parts
from sojourn.files.sheets import key
from sojourn.pricing import sharing

BLANK = "(blank)"
#: What trades can be grouped by even if their book has no such column.
_DERIVED: dict[str, Callable[..., str]] = {
    "contract": lambda contract, model, market: type(contract).__name__,
    "model": lambda contract, model, market: type(model).__name__,
    "expiry": lambda contract, model, market: f"{contract.expiry:.6g}",
}


def holdings(entries: Iterable[Entry]) -> Iterator[Entry]:
    """A list of strikes is that many trades, each with the entry's quantity."""
    for entry in entries:
        if isinstance(entry.trade, InputError):
            yield entry
            continue
        contract, model, market = entry.trade
        markets = market if isinstance(market, list) else [market]
        if any(isinstance(getattr(each, "spot", None), np.ndarray) for each in markets):
            problem = (
                "spot must be one number, since the ladder moves it; sojourn price takes a list"
            )
            yield entry._replace(trade=InputError(problem))
        elif isinstance(strikes := sharing.strike_of(contract), np.ndarray):
            for place, strike in np.ndenumerate(strikes):
                trade = sharing.restruck(contract, float(strike)), model, market
                yield entry._replace(name=f"{entry.name} {list(place)}", trade=trade)
        else:
            yield entry


def header_among(entry: Entry, keys: Sequence[str]) -> str | None:
    """The label's header, as written, whose key comes first among these."""
    headers = {key(header): header for header in entry.labels}
    return next((headers[each] for each in keys if each in headers), None)


def names_of_assets(label: str, spots: Sequence[float], is_rate: bool) -> list[str]:
    """Where the book names no underlying, trades with the same spot are taken to share one."""
    names = parts(label) if len(spots) > 1 else [label]
    if len(names) == len(spots) and not any(map(is_blank, names)):
        return names
    unnamed = [f"{'state' if is_rate else 'spot'} {spot:.12g}" for spot in spots]
    twins = len(set(unnamed)) < len(unnamed)
    return [f"{name} [{k}]" if twins else name for k, name in enumerate(unnamed)]


def groupings(book: Sequence[Entry], by: Collection[str]) -> dict[str, list[str]]:
    """For each column to group by, each holding's group. By default, all labels but remarks."""
    headers = list(book[0].labels)
    known = {key(columns.COLUMNS.get(key(each), each)): each for each in headers}
    groups = {}
    for asked in by or [each for each in headers if key(each) not in columns.REMARKS]:
        name = key(columns.COLUMNS.get(key(asked), asked))
        header = asked if asked in headers else known.get(name)
        if header is not None and name not in ("contract", "model"):
            groups[header] = [entry.labels[header] or BLANK for entry in book]
        elif name in _DERIVED:
            trades: Iterable[Any] = (entry.trade for entry in book)
            groups[name] = [
                BLANK if isinstance(x, InputError) else _DERIVED[name](*x) for x in trades
            ]
        else:
            choices = check.one_of(asked, [*headers, *_DERIVED])
            raise InputError(f"--by must be a column of the book, such as {choices}")
    return groups
