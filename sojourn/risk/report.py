"""A book's risk as a few tables, which every format of output writes."""

import collections
import functools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

from sojourn.calibration.fit import Calibration
from sojourn.contracts.base import claim_of
from sojourn.errors import InputError, UnsupportedError
from sojourn.files.book import Entry
from sojourn.pricing import sharing
from sojourn.pricing.books import UNPRICED, Workers
from sojourn.pricing.cautions import cautions
from sojourn.risk import events, holdings, quotes, revaluation, volatility
from sojourn.risk.events import Nearness
from sojourn.risk.revaluation import SPOTS, Outcome, Shifts, Unit
from sojourn.risk.totals import NUMBERS, Row, Totals, counted

SECTIONS = ("total", "groups", "underlyings", "ladder", "group_ladders", "quotes", "near", "trades")
SHIFTS = Shifts(
    (-0.2, -0.15, -0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1, 0.15, 0.2),
    (-0.05, -0.02, 0.0, 0.02, 0.05),
)
#: A column with more groups than this gets no ladder for each, which nobody could read.
_MAX_LADDERS = 100
_SUMS = (*NUMBERS, "trades", "failed", "not_converged", "status", "message")
_CELLS = ("spot_shift", "vol_shift", "value", "error", "change", "missing")
_OF_EVENTS = ("event", "underlying", "level", "spot", "distance", "days", "date", "state")


class Section(NamedTuple):
    title: str
    columns: Sequence[str]
    #: Makes the rows afresh, since those of a large book would take much memory.
    rows: Callable[[], Iterable[Row]]
    size: int


class Request(NamedTuple):
    by: Sequence[str] = ()
    sections: Collection[str] = SECTIONS
    shifts: Shifts = SHIFTS
    nearness: Nearness = Nearness()
    time_limit: float | None = None
    today: date | None = None
    #: The fit that gave every trade's model, if its quotes are known; and why it may be wrong.
    fit: Calibration | None = None
    cautions: Sequence[str] = ()


class Report(NamedTuple):
    request: Request
    total: Row
    sections: dict[str, Section]
    #: The columns of the trades' section that hold the book's labels, by their headers.
    labels: dict[str, str]
    #: What may not be as meant; and what is left out of a number, or missed its tolerance.
    warnings: list[str]
    problems: list[str]


def _listed(title: str, columns: Sequence[str], rows: Iterable[Row]) -> Section:
    listed = list(rows)
    return Section(title, columns, listed.__iter__, len(listed))


def _revalued(book: Sequence[Entry], request: Request, workers: Workers) -> list[Outcome]:
    unpriced = UnsupportedError(UNPRICED)
    outcomes: list[Outcome] = [
        e.trade if isinstance(e.trade, InputError) else unpriced for e in book
    ]
    valid = [k for k, each in enumerate(outcomes) if each is unpriced]
    tasks = sharing.tasks(((book[k].trade, book[k].tol) for k in valid), request.time_limit)
    shifts = request.shifts if {"ladder", "group_ladders"} & {*request.sections} else Shifts()
    workers.advance(len(book) - len(valid))
    run = functools.partial(revaluation.run, shifts)
    workers.each(run, tasks, lambda place, outcome: outcomes.__setitem__(valid[place], outcome))
    return outcomes


def _members(groups: dict[str, list[str]]) -> Iterator[tuple[Row, list[int]]]:
    for column, names in groups.items():
        members = collections.defaultdict(list)
        for k, name in enumerate(names):
            members[name].append(k)
        yield from (({"by": column, "name": name}, own) for name, own in members.items())


def _remarks(totals: Totals, k: int) -> tuple[list[str], list[str]]:
    """On one holding: the problems, and then the warnings."""
    entry, unit = totals.book[k], totals.outcomes[k]
    if not isinstance(unit, Unit):
        return [str(unit)], []
    trade: Any = entry.trade
    problems = [f"the error is {unit.error:.1e} a unit, above tol"] * (not unit.converged)
    warnings = cautions(*trade)
    if not volatility.has_one(trade[1]):
        warnings.append("a chain has no volatility or spot to move, so its ladder is flat")
    return problems + [unit.remark] * bool(unit.remark), warnings


def _near(totals: Totals, request: Request) -> list[Row]:
    """Breaches first, then levels by their distance, and then dates."""
    rows = []
    for entry, unit, names in zip(totals.book, totals.outcomes, totals.assets, strict=True):
        if not isinstance(unit, Unit):
            continue
        trade: Any = entry.trade
        claim = claim_of(trade[0], -math.inf)
        for event in events.near(claim, trade[2], unit.assets[SPOTS], request.nearness):
            days, today = round(365 * event.time, 6), request.today
            cells = (
                *(event.kind, "|".join(names) if event.asset is None else names[event.asset]),
                *(event.level, event.spot, event.distance, days),
                *(today and (today + timedelta(round(days))).isoformat(), event.state),
            )
            own = {"name": entry.name, "quantity": entry.quantity}
            rows.append(own | dict(zip(_OF_EVENTS, cells, strict=True)))
    return sorted(
        rows, key=lambda x: (not x["state"], x["level"] is None, abs(x["distance"] or 0), x["days"])
    )


def _quotes(totals: Totals, fit: Calibration, workers: Workers, problems: list[str]) -> Section:
    pairs = zip(totals.book, totals.outcomes, strict=True)
    priced = [entry for entry, unit in pairs if isinstance(unit, Unit)]
    risk, left_out = quotes.by_quote(priced, fit, workers)
    problems += (
        f"{priced[k].name}: {priced[k].at(f'it is not in the risk by quote: {why}')}"
        for k, why in left_out.items()
    )
    table = {name: each.tolist() for name, each in fit.quotes.items() if name != "weight"}
    table["vega"] = (risk + 0.0).tolist()
    table["missing"] = [len(totals.book) - len(priced) + len(left_out)] * risk.size
    rows = (dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True))
    return _listed("By quote", list(table), rows)


def _trades(totals: Totals, labels: dict[str, str], messages: dict[int, str]) -> Section:
    referenced = ["reference"] * any(entry.reference is not None for entry in totals.book)

    def rows() -> Iterator[Row]:
        for k, entry in enumerate(totals.book):
            row: Row = {"name": entry.name, "quantity": entry.quantity}
            row |= {column: entry.labels[header] for header, column in labels.items()}
            row |= dict.fromkeys(referenced, entry.reference)
            yield row | totals.of_holding(k) | {"message": messages.get(k, "")}

    columns = ["name", *labels.values(), "quantity", "price", *referenced, *NUMBERS]
    return Section("By trade", [*columns, "status", "message"], rows, len(totals.book))


def _label_columns(headers: Iterable[str]) -> dict[str, str]:
    """A label keeps its header, unless the report has a column of that name."""
    taken = {*_SUMS, *_CELLS, *_OF_EVENTS, "section", "by", "name", "quantity", "price"}
    taken |= {"reference", "line", "expiry", "strike", "option", "implied_vol"}
    return {each: f"{each} (book)" if each in taken - {"underlying"} else each for each in headers}


def report(book: Sequence[Entry], request: Request, workers: Workers) -> Report:
    """`book` has one price in each entry, as `holdings` gives it."""
    groups = holdings.groupings(book, request.by)
    totals = Totals(book, _revalued(book, request, workers))
    everything, shifts, fit = range(len(book)), request.shifts, request.fit
    total = {"name": "total"} | totals.of(everything)
    problems, warnings, messages = list[str](), list(request.cautions), dict[int, str]()
    for k, entry in enumerate(book):
        own = _remarks(totals, k)
        for lines, sentences in zip((problems, warnings), own, strict=True):
            lines += (f"{entry.name}: {entry.at(sentence)}" for sentence in sentences)
        if any(own):
            messages[k] = "; ".join(own[0] + own[1])
    if "unconverted" in total["message"]:
        warnings.append("the book has several currencies, and the total adds them as they are")
    laddered = {name: groups[name] for name in groups if request.by}
    for name in [name for name in laddered if len(set(laddered[name])) > _MAX_LADDERS]:
        count = counted(len(set(laddered.pop(name))), "group")
        warnings.append(f"{name} has {count}, so they have no ladders of their own")
    labels = _label_columns(book[0].labels)
    makers: dict[str, Callable[[], Section | None]] = {
        "total": lambda: _listed("Total", ["name", *_SUMS], [total]),
        "groups": lambda: _listed(
            "By group", ["by", "name", *_SUMS], (x | totals.of(own) for x, own in _members(groups))
        ),
        "underlyings": lambda: _listed(
            "By underlying",
            ["name", "spot", "delta", "gamma", "vega", "cash_delta", "trades"],
            totals.by_underlying(),
        ),
        "ladder": lambda: _listed("Ladder", _CELLS, totals.ladder(everything, shifts)),
        "group_ladders": lambda: _listed(
            "Ladders by group",
            ["by", "name", *_CELLS],
            (x | cell for x, own in _members(laddered) for cell in totals.ladder(own, shifts)),
        ),
        "quotes": lambda: None if fit is None else _quotes(totals, fit, workers, problems),
        "near": lambda: _listed("Near", ["name", "quantity", *_OF_EVENTS], _near(totals, request)),
        "trades": lambda: _trades(totals, labels, messages),
    }
    sections = {name: makers[name]() for name in SECTIONS if name in request.sections}
    made = {name: each for name, each in sections.items() if each is not None}
    return Report(request, total, made, labels, warnings, problems)
