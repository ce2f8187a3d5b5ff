"""A file of option quotes as a `Chain`, with an account of how each part of it was read."""

import contextlib
import re
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.calibration import deltas
from sojourn.calibration.forwards import Chain, Given
from sojourn.calibration.quotes import MAX_QUOTES, check_one_underlying
from sojourn.errors import InputError
from sojourn.files import text
from sojourn.files.cells import Cells
from sojourn.files.quotes import context, headers, scales, shapes, symbols
from sojourn.files.quotes.headers import WAYS, Column
from sojourn.files.quotes.layout import Layout, listing_of, too_many
from sojourn.files.quotes.values import Values, day_of
from sojourn.files.sheets import key
from sojourn.files.text import Settings

#: The spots in the rows may differ by this share, as when recorded minutes apart.
_SPOT_SCATTER = 0.005
#: Shares of the spot are in percent if their median is above this.
_IN_PERCENT = 10.0
_LATEST = "the latest in"


def _where(column: Column, value: Any) -> str:
    return column._replace(written=str(value)).option(column.written).replace("column", "where", 1)


class _Reader:
    def __init__(self, path: Path, layout: Layout, settings: Settings) -> None:
        self.name, self.layout, self.settings = path.stem, layout, settings
        self.table, self.listing, self.others = listing_of(text.load(path), layout, settings)
        if not (records := self.listing.records):
            raise InputError("has no row with a strike or a price in it")
        if len(records) > MAX_QUOTES:
            raise too_many(len(records))
        self.titles = [shapes.text_of(row) for row in self.table.titles]
        self.remarks = [*self.titles, *self.listing.remarks.values()]
        texts = [cell for record in records for cell, _ in record.values() if isinstance(cell, str)]
        texts += [day for each in self.remarks for day in symbols.DATE.findall(each[:1000])]
        self.cells = Cells(settings, texts, self.table.delimiter, self.table.epoch)
        if not self.cells.order and any(map(context.AMERICAN_CLOCK.search, self.remarks)):
            self.cells.order = "mdy"
        self.values = Values(self.listing, self.cells)
        self.in_matrix = "row" not in self.listing.shape
        #: For each name that is used: where it is from if not a column, and any remark on it.
        self.used: dict[str, str] = {}
        self.sources: dict[str, str] = {}
        by_position = any(r["symbol"][1].side for r in records if "symbol" in r)
        titles = self.table.titles if by_position else []
        self.title_spot, self.title_day = context.by_position(titles, self.cells)

    def check_one_underlying(self) -> None:
        for name in ("underlying", "symbol"):
            if not self.values.has(name) or (column := self.values.source(name)).side:
                continue
            written = self.values.written(name)
            # A symbol that is not an option's sets aside its own row, if that needs it.
            roots = [each.root for each in map(symbols.parse, written) if each] or written
            try:
                check_one_underlying(roots, numbered=name == "underlying")
            except InputError as error:
                raise InputError(f"{error}, as with {_where(column, roots[0])}") from None

    def _days(self, name: str) -> list[date]:
        days = {day_of(name, cell, self.cells) for cell in self.values.written(name)}
        return sorted(day for day in days if day is not None)

    def _latest_trade(self) -> date | None:
        """A time of day alone is a trade of a later day than those with a date."""
        if any(re.match(r"\d\d?:\d\d", str(cell)) for cell in self.values.written("traded")):
            return None
        if days := self._days("traded"):
            self.used["valuation_date"] = ""
            self.sources["valuation_date"] = f"{_LATEST} {self.values.source('traded').written}"
            self.settings.notes.append(
                f"the valuation date is taken to be {days[-1]}, the latest trade's"
            )
        return days[-1] if days else None

    def today(self) -> date | None:
        given = self.settings.today
        if len(days := self._days("valuation_date")) > 1:
            raise InputError(
                f"has quotes from {days[0]} to {days[-1]}; keep one day's, as with "
                + _where(self.values.source("valuation_date"), given or days[-1])
            )
        if given is not None:
            if (stated := self.title_day or (days[0] if days else given)) != given:
                self.settings.notes.append(
                    f"the quotes are of {stated}, but are taken as of {given}"
                )
            return given
        finders: tuple[tuple[str, Callable[[], date | None]], ...] = (
            ("the title", lambda: self.title_day),
            ("", lambda: days[0] if days else None),
            ("the title or footer", lambda: context.as_of(self.remarks, self.cells)),
            ("", self._latest_trade),
            ("the file's name", lambda: context.beside_expiry(self.name, self.cells)),
        )
        for source, find in finders:
            if (day := find()) is not None:
                self.used["valuation_date"] = str(day)
                self.sources |= {"valuation_date": source} if source else {}
                return day
        return None

    def expiries(self) -> Array:
        values, given = self.values, self.layout.expiry
        if values.has("expiry") or values.has("days"):
            if given is not None:
                raise InputError(
                    "states its expiries, so --expiry must be left out; to fit one of them, give "
                    "--where HEADER=VALUE"
                )
            self.used |= {name: "" for name in ("expiry", "days") if values.has(name)}
            if values.settle_whole_expiries():
                self.used["expiry"] = "in days"
            self._note_weekends(values.written("expiry"))
            return values.expiries()
        source = "--expiry"
        if given is None:
            if (written := context.expiry(self.titles, self.name, self.cells)) is None:
                raise headers.missing(["expiry"], self.table, self.others)
            given, source = written
            self.settings.notes.append(
                f"the expiry is taken to be {given}, from {source}; if it is not, give --expiry"
            )
        self.used["expiry"], self.sources["expiry"] = str(given), source
        self._note_weekends([given])
        return np.full(len(values.lines), self.cells.time("expiry", given))

    def _note_weekends(self, written: list[Any]) -> None:
        """Listed options in the United States were dated the Saturday after they ended, to 2015."""
        days = set()
        for cell in written:
            with contextlib.suppress(InputError):  # Its row says so.
                days.add(day_of("expiry", cell, self.cells))
        if not self.crypto and (weekend := sorted(d for d in days if d and d.weekday() >= 5)):
            self.settings.notes.append(
                f"{len(weekend)} of the expiries fall on a weekend, the first on {weekend[0]}. If "
                "trading ends before that, short expiries get too low a volatility; correct the "
                "dates, or give --min-days"
            )

    @property
    def crypto(self) -> bool:
        parsed = map(symbols.parse, self.values.written("symbol")[:10])
        return any(symbol is not None and symbol.crypto for symbol in parsed)

    def quotes(self) -> dict[str, Array]:
        """The columns that say what each option is, and what it is quoted at."""
        values = self.values
        columns = {"line": np.array(values.lines), "expiry": self.expiries()}
        prices = values.quoted()
        level = next((n for n in ("strike", "pillar") if values.has(n)), "moneyness")
        if values.has("moneyness") and values.source("moneyness").rank < 0:
            level = "moneyness"
        wanted = [level, "weight", "forward", *(("option", "exercise") if prices else ())]
        for name in filter(values.has, wanted):
            columns |= {} if name == "pillar" else {name: values.column(name)}
            self.used[name] = ""
        self.used |= dict.fromkeys(prices, "")
        if values.has("implied_vol"):
            columns["implied_vol"], points = values.volatilities(not prices, self.in_matrix)
            self.used["implied_vol"] = "only as a check" if prices else "in points" * points
        elif not prices:
            absent = [name for name in ("option", "bid", "ask") if not values.has(name)]
            raise headers.missing(absent, self.table, self.others)
        if not (prices or values.has("option")) and any(values.has(way[0]) for way in WAYS[:-1]):
            self.settings.notes.append(
                "no column says call or put, so the volatilities are fitted and not the prices; "
                "or give --column option=HEADER"
            )
        if "price" in prices and values.has("bid"):
            self.settings.notes.append(
                "no quote has a bid and an ask, so the last prices are fitted"
            )
        if "mid" in prices and values.has("price"):
            self.settings.notes.append("the mids are fitted, and not the last prices")
        return {"strike": np.full(len(values.lines), np.nan)} | columns | prices

    def market(self, columns: dict[str, Array], given: Given) -> float | None:
        """The file's spot. Its forwards, rates and yields join the `columns`."""
        values, spot = self.values, None
        self._forwards_of_coin()
        if values.has("forward"):
            columns["forward"], self.used["forward"] = values.column("forward"), ""
        for name in (name for name in Given._fields if getattr(given, name) is None):
            if values.has(name):
                columns[name], self.used[name] = values.column(name), ""
                continue
            number = context.labelled(self.table.titles, name, self.cells)
            if (number := self.title_spot or number if name == "spot" else number) is not None:
                columns[name] = np.full(len(values.lines), number)
                self.used[name], self.sources[name] = f"{number:.8g}", "the title"
        if (spots := columns.pop("spot", np.zeros(0))).size and (spots := spots[spots > 0]).size:
            if np.ptp(spots) > _SPOT_SCATTER * spots.min():
                raise InputError(
                    f"spot must be the same in every row; got {spots.min():g} and {spots.max():g}. "
                    f"Give --spot, or {values.source('spot').option('forward')} if it is that"
                )
            spot = float(np.median(spots))
            self.used["spot"] = f"{spot:.8g}" + ", the median" * bool(np.ptp(spots))
        return spot

    def _forwards_of_coin(self) -> None:
        """On a crypto exchange an option's underlying is the future of its expiry."""
        if self.values.has("forward"):
            return
        spots = [self.values.source("spot")] if self.values.has("spot") else []
        futures = [c for c in (*spots, *self.others) if key(c.label) == "underlyingprice"]
        indexed = any(re.match("index|estimated", key(each.label)) for each in spots)
        if not futures or futures[0].rank < 0 or not (self.crypto or indexed):
            return
        column, rows = futures[0]._replace(name="forward"), dict(self.table.rows)
        for line, record in zip(self.listing.lines, self.listing.records, strict=True):
            if futures[0] in spots:
                record.pop("spot", None)
            record |= shapes.cells_of(rows[line], [column])

    def settle_units(self, columns: dict[str, Array], level: float | None) -> bool:
        """Settle the units of the strikes. Returns whether the prices are in coin."""
        priced = "option" in columns
        if self.in_matrix and "strike" in self.used:
            scales.check_not_prices(columns)
        if priced and scales.kinds_exchanged(columns):
            if not self.listing.by_place:
                raise InputError(
                    "has calls whose prices rise with the strike, or puts whose prices fall; "
                    "are the two exchanged, or is another column the price?"
                )
            columns["option"] = 1 - columns["option"]
            self.used["option"] = "exchanged, as the prices show"
            self.settings.notes.append(
                "the sides are exchanged: a call's price falls with the strike, and a put's rises"
            )
        if scales.in_thousandths(columns, level, self.crypto):
            columns["strike"], self.used["strike"] = columns["strike"] / 1000, "divided by 1,000"
        elif not priced and scales.share_of_spot(columns, level):
            if not self.in_matrix:
                option = self.values.source("strike").option("moneyness")
                raise InputError(
                    f"has strikes far from the spot of {level:g}; if they are shares of it, give "
                    + option
                )
            columns["moneyness"] = columns["strike"]
            self.used["strike"] = "as shares of the spot, which is not among them"
        if "moneyness" in columns:
            shares = columns["moneyness"]
            if (shares <= 0).any():
                raise InputError("moneyness must be the strike over the spot, which is above 0")
            columns["moneyness"] = shares / (100 if np.nanmedian(shares) > _IN_PERCENT else 1)
            self.used |= (
                {"moneyness": "the strike over the spot"} if "moneyness" in self.used else {}
            )
        coin = priced and scales.in_coin(columns, level, self.crypto)
        if coin:
            self.used |= {name: "in coin" for way in WAYS[:-1] for name in way if name in columns}
            # What an exchange gives as the rate is the coin's, which does not discount cash.
            columns.pop("rate", None)
            self.used.pop("rate", None)
        return coin

    def reading(self) -> list[tuple[str, str]]:
        """Pairs of a name and where it was read from. It also notes what was not read."""
        rows, places = [("layout", self.listing.shape)], set()
        if self.sources.get("valuation_date", "").startswith(_LATEST):
            places.add(self.values.source("traded").place)
        for name, remark in self.used.items():
            own = dict.fromkeys(r[name][1] for r in self.listing.records if name in r)
            places |= {each.place for each in own}
            written = [
                (each.written or f"#{each.place + 1}") + f" ({each.side})" * bool(each.side)
                for each in own
            ]
            source = self.sources.get(name) or _listed(list(dict.fromkeys(written)), 8)
            rows.append((name, source + f": {remark}" * bool(remark)))
        for name in ("symbol", "underlying"):
            if self.values.has(name) and (column := self.values.source(name)).place not in places:
                rows.append((name, f"{column.written}: only as a check"))
                places.add(column.place)
        unread = [each for k, each in enumerate(self.table.header) if each and k not in places]
        rows += [("not read", _listed(list(dict.fromkeys(unread)), 60))] * bool(unread)
        strange = [c for c in self.others if c.place not in places and not headers.is_idle(c)]
        if strange:
            written = list(dict.fromkeys(each.written for each in strange))
            self.settings.notes.append(f"these columns are not read: {_listed(written, 30)}")
        if remarks := self.listing.remarks:
            rows.append(("no quote in", f"line {_listed(list(map(str, remarks)), 8)}"))
        return rows


def _listed(words: list[str], most: int) -> str:
    return ", ".join(words[:most]) + ", ..." * (len(words) > most)


def read(path: Path, layout: Layout, settings: Settings, given: Given) -> Chain:
    reader = _Reader(path, layout, settings)
    reader.check_one_underlying()
    reader.cells.today = reader.today()
    columns = reader.quotes()
    for k, record in enumerate(reader.listing.records):
        if "symbol" in record and "strike" not in record:
            wrong = check.reject("symbol", "that of an option", record["symbol"][0])
            reader.values.unread.setdefault(k, str(wrong))
    spot = reader.market(columns, given)
    ahead = columns.get("forward", np.zeros(0))
    level = (
        given.spot or spot or (float(np.median(ahead[ahead > 0])) if (ahead > 0).any() else None)
    )
    coin, unread = reader.settle_units(columns, level), reader.values.unread
    if "pillar" in reader.used:
        columns, unread = deltas.smiles(columns, reader.values.pillars(), unread)
    return Chain(columns, unread, spot, reader.cells.today, coin, reader.reading())
