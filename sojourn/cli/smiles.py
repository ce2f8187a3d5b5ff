"""From a file's quotes to the implied volatilities that are fitted."""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.calibration import black
from sojourn.calibration import quotes as screening
from sojourn.cli import forwards
from sojourn.cli.reading.quotes import Chain
from sojourn.errors import InputError
from sojourn.market import Market

# A quote whose bid and ask are this many points of volatility apart counts half.
_WIDE = 0.02


class Smiles(NamedTuple):
    market: Market
    #: The columns for `calibrate`.
    quotes: dict[str, Array]
    #: For each reason, the lines that were set aside for it.
    set_aside: dict[str, list[int]]
    notes: list[str]
    warnings: list[str]


def _volatilities(usable: screening.Quotes, prices: Array) -> Array:
    room = np.minimum(usable.assets, usable.cash)
    time_values = np.clip(prices - usable.intrinsic(), 1e-12 * room, (1 - 1e-12) * room)
    return black.deviation(time_values, usable.assets, usable.cash) / np.sqrt(usable.expiries)


def prepare(
    chain: Chain, spot: float | None, rates: list[float | None], least_days: float
) -> Smiles:
    """`rates` are the rate and the dividend yield, where the user gives them."""
    columns, quoted = chain.columns, forwards.quoted(chain.columns)
    market, notes, warnings = forwards.market(chain, spot, *rates)
    if quoted == ("mid",) and "price" in columns:
        notes.append("the mids are fitted, and not the last prices")
    if quoted == ("price",) and "bid" in columns:
        notes.append("no quote has a bid, so the last prices are fitted")
    wanted = ("strike", "expiry", "option", "weight", *quoted)
    table = {name: columns[name] for name in wanted if name in columns}
    if "option" in table:
        table["option"] = np.select(
            [table["option"] == 1, table["option"] == 0], ["call", "put"], ""
        )
    usable, reasons = screening.screen(screening.columns(table, None), market)
    volatilities, weights = usable.targets, usable.weights.copy()

    def refuse(bad: Any, reason: str) -> None:
        for row in usable.rows[bad].tolist():
            reasons.setdefault(row, reason)

    refuse(usable.expiries * 365 < least_days - 1e-9, f"expiry is under --min-days {least_days:g}")
    if not usable.in_volatility:
        volatilities = _volatilities(usable, usable.targets)
        # Far from the money a tick moves the volatility most, so a quote counts as its vega does.
        distances = np.log(usable.assets / usable.cash) / (volatilities * np.sqrt(usable.expiries))
        weights *= np.exp(-(distances**2) / 2)
        others = set(
            zip(*(columns[n].tolist() for n in ("expiry", "strike", "option")), strict=True)
        )
        twins = zip(
            usable.expiries.tolist(),
            usable.strikes.tolist(),
            (1.0 - usable.calls).tolist(),
            strict=True,
        )
        paired = np.array([twin in others for twin in twins], bool)
        refuse(paired & (usable.intrinsic() > 0), "in the money, where the other kind is quoted")
        refuse(usable.targets - usable.intrinsic() < 1e-7 * usable.assets, "it has no time value")
    if "bid" in quoted:
        low, high = (_volatilities(usable, columns[name][usable.rows]) for name in quoted)
        weights /= 1 + ((high - low) / _WIDE) ** 2
    reasons |= chain.unread
    kept, set_aside = ~np.isin(usable.rows, list(reasons)), dict[str, list[int]]()
    for row, reason in sorted(reasons.items()):
        set_aside.setdefault(reason.partition("; got")[0], []).append(int(columns["line"][row]))
    if not kept.any():
        raise InputError(f"has no quote that can be fitted: {'; '.join(list(set_aside)[:5])}")
    table = {
        "strike": usable.strikes,
        "expiry": usable.expiries,
        "implied_vol": volatilities,
        "weight": weights,
    }
    table = {name: column[kept] for name, column in table.items()}
    return Smiles(market, table, set_aside, notes, warnings)


def figure(smiles: Smiles, fit: Any) -> Any:
    """A panel for each of up to 16 expiries, with the quotes as dots and the model as a line."""
    from sojourn.validation import plots

    strikes, expiries, quoted = (
        smiles.quotes[n][fit.rows] for n in ("strike", "expiry", "implied_vol")
    )
    times = np.unique(expiries)
    times = times[np.unique(np.linspace(0, times.size - 1, 16).round().astype(int))]
    made = plots.figure(times.size, min(times.size, 4), (3.4, 2.6))
    for axes, time in zip(made.axes, times.tolist(), strict=True):
        rows = np.flatnonzero(expiries == time)
        rows = rows[np.argsort(strikes[rows])]
        axes.plot(strikes[rows], 100 * quoted[rows], ".", label="quotes")
        axes.plot(strikes[rows], 100 * fit.fitted[rows], label=type(fit.model).__name__)
        axes.set_title(f"{365 * time:.0f} days")
    made.axes[0].legend()
    made.supxlabel("strike")
    made.supylabel("implied volatility, %")
    return made
