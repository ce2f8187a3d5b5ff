"""A file's quotes as they are fitted, with their market and an account of how they were read."""

from datetime import date
from typing import Any

import numpy as np

from sojourn._display import html_table
from sojourn.calibration.implied import implied_volatility
from sojourn.calibration.quotes import present_values
from sojourn.contracts import Call, European, Put
from sojourn.market import Market

#: Another market's forward disagrees with the quotes' if it is further off than this share.
_FORWARD_SLACK = 0.005


def lines_text(lines: list[int]) -> str:
    listed = list(dict.fromkeys(lines))
    return f"line {', '.join(map(str, listed[:8]))}{', ...' * (len(listed) > 8)}"


class QuoteTable(dict[str, Any]):
    """What `read_quotes` returns: a dict of columns, with a row for each quote that can be fitted.

    The columns are ``line``, ``expiry``, ``strike``, ``implied_vol`` and ``weight``. Quotes of
    prices also have ``option`` and ``price``, which is European and in cash; and any ``bid`` and
    ``ask``, with ``bid_vol`` and ``ask_vol``.

    Attributes
    ----------
    market : Market
        From the options given, the file, and put-call parity.
    valuation_date : date or None
    reading
        Pairs of a name and the part of the file that it was read from.
    notes, warnings
        Sentences on what was assumed, and on what is probably wrong.
    set_aside
        For each reason, the lines of the quotes that were left out for it.
    """

    def __init__(
        self,
        columns: dict[str, Any],
        market: Market,
        valuation_date: date | None,
        reading: list[tuple[str, str]],
        notes: list[str],
        warnings: list[str],
        set_aside: dict[str, list[int]],
    ) -> None:
        super().__init__(columns)
        self.market, self.valuation_date, self.reading = market, valuation_date, reading
        self.notes, self.warnings, self.set_aside = notes, warnings, set_aside

    def _in(self, market: Market) -> tuple[dict[str, Any], list[str]]:
        """The columns and the warnings in this market, where prices have other volatilities."""
        if market == self.market or "price" not in self:
            return self, self.warnings
        rows = zip(self["option"], self["strike"], self["expiry"], strict=True)
        options = [European((Call if kind == "call" else Put)(k), t) for kind, k, t in rows]
        volatilities = implied_volatility(self["price"], options, market, errors="nan")
        times = np.unique(self["expiry"]).tolist()
        own, other = (
            np.array([np.divide(*present_values(each, time)) for time in times])
            for each in (self.market, market)
        )
        gap = float(np.abs(other / own - 1).max())
        sentence = f"the market's forwards are up to {gap:.1%} from those of the quotes' own market"
        return self | {"implied_vol": volatilities}, [sentence] * (gap > _FORWARD_SLACK)

    def _title(self) -> str:
        expiries = np.unique(self["expiry"]).size
        day = f" on {self.valuation_date}" * (self.valuation_date is not None)
        count = (
            f"{len(self['expiry']):,} quotes at {expiries} expir{'ies' if expiries > 1 else 'y'}"
        )
        return f"{count}{day}, spot {self.market.spot:.8g}"

    def _rows(self) -> list[tuple[str, str]]:
        return [
            *self.reading,
            *(("note", each) for each in self.notes),
            *(("warning", each) for each in self.warnings),
            *(
                ("set aside", f"{len(lines):,}: {reason} ({lines_text(lines)})")
                for reason, lines in self.set_aside.items()
            ),
        ]

    def __repr__(self) -> str:
        return "\n".join([self._title(), *(f"  {name:16}{text}" for name, text in self._rows())])

    def _repr_html_(self) -> str:
        return html_table([("name", "read from"), *self._rows()], self._title())
