"""Greeks times quantities, added up where that has a meaning."""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.files import columns
from sojourn.files.book import Entry
from sojourn.models.subclasses import process_of
from sojourn.risk import holdings
from sojourn.risk.revaluation import DELTAS, GAMMAS, SPOTS, VEGAS, Outcome, Shifts, Unit

Row = dict[str, Any]
NUMBERS = ("value", "error", "delta", "gamma", "theta", "vega", "rho", "cash_delta", "cash_gamma")
_BY_ASSET = ("delta", "gamma", "vega", "cash_delta")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Totals:
    def __init__(self, book: Sequence[Entry], outcomes: Sequence[Outcome]) -> None:
        self.book, self.outcomes = book, outcomes
        #: A row of `NUMBERS` for each holding, and the names of its assets. A failed one has none.
        self.numbers = np.zeros((len(book), len(NUMBERS)))
        self.assets: list[tuple[str, ...]] = []
        #: The models, by identity, whose state is a rate or a chain's, and not a spot.
        self._on_states: dict[int, bool] = {}
        self._currency = holdings.header_among(book[0], columns.CURRENCIES)
        header, names = holdings.header_among(book[0], columns.UNDERLYINGS), dict[Any, Any]()
        for k, (entry, unit) in enumerate(zip(book, outcomes, strict=True)):
            if not isinstance(unit, Unit):
                self.assets.append(())
                continue
            label = "" if header is None else entry.labels[header]
            which = label, tuple(unit.assets[SPOTS].tolist()), self.is_on_states(entry)
            if which not in names:
                names[which] = tuple(holdings.names_of_assets(*which))
            self.assets.append(names[which])
            spots, (deltas, vegas) = self._spots(entry, unit), unit.assets[[DELTAS, VEGAS]]
            gammas = unit.assets[GAMMAS:]
            self.numbers[k] = (
                *(unit.value, math.copysign(unit.error, entry.quantity), deltas[0], gammas[0, 0]),
                *(unit.theta, vegas.sum(), unit.rho, deltas @ spots, spots @ gammas @ spots),
            )
        self.numbers *= np.array([entry.quantity for entry in book])[:, None]

    def is_on_states(self, entry: Entry) -> bool:
        model = entry.trade[1]  # type: ignore[index]
        if id(model) not in self._on_states:
            self._on_states[id(model)] = process_of(model).states is not None
        return self._on_states[id(model)]

    def _spots(self, entry: Entry, unit: Unit) -> Array:
        """What each spot moves by for each 1 of the ladder's shift."""
        return np.abs(unit.assets[SPOTS]) * (not self.is_on_states(entry))

    def of_holding(self, k: int) -> Row:
        """On several assets, delta is a list and gamma a list of rows."""
        entry, unit = self.book[k], self.outcomes[k]
        if not isinstance(unit, Unit):
            return {"price": None, **dict.fromkeys(NUMBERS), "status": "failed"}
        row: Row = dict(zip(NUMBERS, (self.numbers[k] + 0.0).tolist(), strict=True))
        if len(self.assets[k]) > 1:
            held = entry.quantity * unit.assets + 0.0
            row |= {"delta": held[DELTAS].tolist(), "gamma": held[GAMMAS:].tolist()}
        return {"price": unit.value, **row, "status": "ok" if unit.converged else "not converged"}

    def of(self, members: Sequence[int]) -> Row:
        """Delta and gamma are None unless all the holdings are on one and the same underlying."""
        units = [each for k in members if isinstance(each := self.outcomes[k], Unit)]
        failed, missed = len(members) - len(units), sum(not each.converged for each in units)
        sums = map(math.fsum, self.numbers[members].T.tolist())
        row: Row = {name: x + 0.0 if units else None for name, x in zip(NUMBERS, sums, strict=True)}
        underlyings = {self.assets[k] for k in members} - {()}
        if sum(map(len, underlyings)) > 1:
            row |= {"delta": None, "gamma": None}
        problems = [f"without {counted(failed, 'failed trade')}"] * bool(failed)
        problems += [f"with {counted(missed, 'trade')} not converged"] * bool(missed)
        if (header := self._currency) is not None:
            currencies = sorted({self.book[k].labels[header].upper() for k in members} - {""})
            problems += [f"adds {', '.join(currencies[:5])} unconverted"] * (len(currencies) > 1)
        status = "incomplete" if failed else "not converged" if missed else "ok"
        counts = {"trades": len(members), "failed": failed, "not_converged": missed}
        return row | counts | {"status": status, "message": "; ".join(problems)}

    def by_underlying(self) -> Iterator[Row]:
        """A trade on several assets counts under each. Gammas across two of them are left out."""
        parts: dict[str, list[list[float]]] = collections.defaultdict(list)
        spots: dict[str, set[float]] = collections.defaultdict(set)
        for entry, unit, names in zip(self.book, self.outcomes, self.assets, strict=True):
            if isinstance(unit, Unit):
                own, moves = unit.assets.tolist(), self._spots(entry, unit).tolist()
                for j, name in enumerate(names):
                    delta = own[DELTAS][j]
                    greeks = delta, own[GAMMAS + j][j], own[VEGAS][j], delta * moves[j]
                    parts[name].append([entry.quantity * x for x in greeks])
                    spots[name].add(own[SPOTS][j])
        for name, rows in parts.items():
            sums = (math.fsum(column) + 0.0 for column in zip(*rows, strict=True))
            spot = spots[name].pop() if len(spots[name]) == 1 else None
            yield {"name": name, "spot": spot, **dict(zip(_BY_ASSET, sums, strict=True))} | {
                "trades": len(rows)
            }

    def ladder(self, members: Sequence[int], shifts: Shifts) -> Iterator[Row]:
        """A trade that has no price in a cell stays at today's value there, and is `missing`."""
        change, error, missing = np.zeros((3, len(shifts.volatilities), len(shifts.spots)))
        for k in members:
            if isinstance(unit := self.outcomes[k], Unit):
                gaps, quantity = np.isnan(unit.ladder[0]), self.book[k].quantity
                change += quantity * np.where(gaps, 0.0, unit.ladder[0] - unit.value)
                error += abs(quantity) * np.where(gaps, unit.error, unit.ladder[1])
                missing += gaps
            else:
                missing += 1
        today = math.fsum(self.numbers[members, 0].tolist())
        for i, j in np.ndindex(change.shape):
            yield {
                "spot_shift": shifts.spots[j],
                "vol_shift": shifts.volatilities[i],
                "value": today + change.item(i, j),
                "error": error.item(i, j),
                "change": change.item(i, j),
                "missing": int(missing[i, j]),
            }
