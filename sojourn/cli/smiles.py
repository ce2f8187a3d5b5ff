"""From a file's quotes to a market, and to the implied volatilities that are fitted."""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.calibration import black, parity
from sojourn.calibration import quotes as screening
from sojourn.cli.reading.quotes import Chain
from sojourn.errors import InputError
from sojourn.market import Curve, Market, accrued

# A quote whose bid and ask are this many points of volatility apart counts half.
_WIDE = 0.02


class Smiles(NamedTuple):
    market: Market
    #: The columns for `calibrate`.
    quotes: dict[str, Array]
    #: For each reason, the lines that were set aside for it.
    set_aside: dict[str, list[int]]
    notes: list[str]


def _quoted(columns: dict[str, Any]) -> tuple[str, ...]:
    """Which columns to fit. Prices come first: a vendor's volatility rests on its own rates."""
    if "option" in columns:
        if {"bid", "ask"} <= set(columns) and (columns["bid"] > 0).any():
            return "bid", "ask"
        if "price" in columns:
            return ("price",)
    if "implied_vol" not in columns:
        raise InputError("has no quote with a price, a bid and an ask, or an implied volatility")
    return ("implied_vol",)


def _curve(name: str, columns: dict[str, Any], given: float | None) -> float | Curve | None:
    if given is not None or name not in columns:
        return given
    known = np.isfinite(columns[name]) & (columns["expiry"] > 0)
    try:
        return Curve(columns["expiry"][known], columns[name][known])
    except InputError:
        raise InputError(f"{name} must be the same for all quotes of one expiry") from None


def _pairs(columns: dict[str, Any]) -> list[parity.Pairs]:
    low, high = (columns[name] for name in (_quoted(columns) * 2)[:2])
    good = (low > 0) & (low <= high) & (columns["expiry"] > 0) & (columns["strike"] > 0)
    found = []
    for expiry in np.unique(columns["expiry"][good]).tolist():
        calls, puts = (
            np.flatnonzero(good & (columns["expiry"] == expiry) & (columns["option"] == k))
            for k in (1, 0)
        )
        strikes, i, j = np.intersect1d(
            columns["strike"][calls], columns["strike"][puts], return_indices=True
        )
        gaps = ((low + high)[calls[i]] - (low + high)[puts[j]]) / 2
        spreads = np.hypot((high - low)[calls[i]], (high - low)[puts[j]]) / 2
        found += [parity.Pairs(expiry, strikes, gaps, spreads)] * bool(strikes.size)
    return found


def _span(curve: float | Curve, pairs: list[parity.Pairs]) -> str:
    rates = [accrued(curve, each.expiry) / each.expiry for each in pairs]
    return " to ".join(dict.fromkeys(f"{rate:.2%}" for rate in (min(rates), max(rates))))


def _market(
    chain: Chain, spot: float | None, given: list[float | None], notes: list[str]
) -> Market:
    columns = chain.columns
    spots = np.unique([each for each in columns.get("spot", []) if np.isfinite(each)])
    if spot is None and spots.size > 1:
        raise InputError(f"spot must be the same in every row; got {spots[0]:g} and {spots[-1]:g}")
    spot = spot if spot is not None else float(spots[0]) if spots.size else chain.spot
    rate, dividend_yield = (
        _curve(name, columns, each)
        for name, each in zip(("rate", "dividend_yield"), given, strict=True)
    )
    pairs = [] if _quoted(columns) == ("implied_vol",) else _pairs(columns)
    if pairs and (rate is None or dividend_yield is None or spot is None):
        market = parity.implied_market(pairs, spot, rate)
        implied = "forwards" if rate is not None else "forwards and discount factors"
        if dividend_yield is not None and spot is not None:
            market = Market(spot, market.rate, dividend_yield)
        rates, yields = (_span(each, pairs) for each in (market.rate, market.dividend_yield))
        notes.append(
            f"{implied} are implied by put-call parity, at {len(pairs)} of the expiries: "
            f"rates {rates}, dividend yields {yields}"
        )
        notes += [f"with no --spot, it is taken as {market.spot:.6g}"] * (spot is None)
        return market
    if spot is None or rate is None:
        missing = " and ".join(
            name for name, each in (("--spot", spot), ("--rate", rate)) if each is None
        )
        raise InputError(
            f"has no calls and puts at the same strikes to imply a forward from; give {missing}"
        )
    notes += ["no dividend yield is given, so it is taken as 0"] * (dividend_yield is None)
    return Market(spot, rate, dividend_yield or 0.0)


def _volatilities(usable: screening.Quotes, prices: Array) -> Array:
    room = np.minimum(usable.assets, usable.cash)
    time_values = np.clip(prices - usable.intrinsic(), 1e-12 * room, (1 - 1e-12) * room)
    return black.deviation(time_values, usable.assets, usable.cash) / np.sqrt(usable.expiries)


def prepare(
    chain: Chain, spot: float | None, rates: list[float | None], least_days: float
) -> Smiles:
    """`rates` are the rate and the dividend yield, where the user gives them."""
    notes: list[str] = []
    columns, market, quoted = (
        chain.columns,
        _market(chain, spot, rates, notes),
        _quoted(chain.columns),
    )
    if quoted == ("price",) and "bid" in columns:
        notes.append("no quote has a bid, so the last prices are fitted")
    wanted = ("strike", "expiry", "option", "weight", *quoted)
    table = {name: columns[name] for name in wanted if name in columns}
    if "option" in table:
        table["option"] = np.select(
            [table["option"] == 1, table["option"] == 0], ["call", "put"], ""
        )
    usable, reasons = screening.read(table, None, market)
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
    return Smiles(market, {name: column[kept] for name, column in table.items()}, set_aside, notes)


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
