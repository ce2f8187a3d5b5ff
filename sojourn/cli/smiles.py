"""From a file's quotes to the implied volatilities that are fitted."""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.calibration import black
from sojourn.calibration import quotes as screening
from sojourn.cli import forwards
from sojourn.errors import InputError
from sojourn.files.quotes import Chain
from sojourn.market import Market
from sojourn.models.surfaces import Surface

# A quote whose bid and ask are this many points of volatility apart counts half.
_WIDE = 0.02
#: A surface is drawn this factor beyond its knots.
_AROUND = 1.05


class Smiles(NamedTuple):
    market: Market
    #: The columns for `calibrate`.
    quotes: dict[str, Array]
    #: For each reason, the lines that were set aside for it.
    set_aside: dict[str, list[int]]
    notes: list[str]
    warnings: list[str]
    #: Each quote's line in the file; and its bid and ask as volatilities, if it has them.
    lines: Any
    bands: Array | None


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
    spreads, bands = {}, None
    if "bid" in quoted:
        spreads = {name: columns[name][usable.rows] for name in (*quoted, "option")}
        bands = np.array([_volatilities(usable, spreads[name]) for name in quoted])
        weights /= 1 + ((bands[1] - bands[0]) / _WIDE) ** 2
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
    table = {name: column[kept] for name, column in (table | spreads).items()}
    lines, bands = columns["line"][usable.rows[kept]], None if bands is None else bands[:, kept]
    return Smiles(market, table, set_aside, notes, warnings, lines, bands)


def within_spreads(smiles: Smiles, fit: Any) -> Any:
    assert smiles.bands is not None
    low, high = smiles.bands[:, fit.rows]
    return (low <= fit.fitted) & (fit.fitted <= high)


def _draw_surface(axes: Any, name: str, surface: Surface) -> None:
    low, high = min(map(min, surface.prices)), max(map(max, surface.prices))
    edges = np.geomspace(low / _AROUND, high * _AROUND, 200)
    values = [surface(np.sqrt(edges[1:] * edges[:-1]), time) for time in surface.times]
    days = 365 * np.append(0.0, surface.times)
    axes.figure.colorbar(axes.pcolormesh(edges, days, values, norm="log"), format="%.2g")
    axes.set(title=name, ylabel="days")


def figure(smiles: Smiles, fit: Any) -> Any:
    """A panel for each of up to 16 expiries, with the quotes as dots and the model as a line.

    One more shows any fitted surface.
    """
    from sojourn.validation import plots

    strikes, expiries, quoted = (
        smiles.quotes[n][fit.rows] for n in ("strike", "expiry", "implied_vol")
    )
    times = np.unique(expiries)
    times = times[np.unique(np.linspace(0, times.size - 1, 16).round().astype(int))]
    named = (("local volatility", "sigma"), ("leverage", "leverage"))
    held = {name: getattr(fit.model, field, None) for name, field in named}
    surfaces = {name: each for name, each in held.items() if isinstance(each, Surface)}
    made = plots.figure(panels := times.size + len(surfaces), min(panels, 4), (3.4, 2.6))
    for name, surface in surfaces.items():
        _draw_surface(made.axes[panels - 1], name, surface)
    for axes, time in zip(made.axes, times.tolist(), strict=False):
        rows = np.flatnonzero(expiries == time)
        rows = rows[np.argsort(strikes[rows])]
        axes.plot(strikes[rows], 100 * quoted[rows], ".", label="quotes")
        axes.plot(strikes[rows], 100 * fit.fitted[rows], label=type(fit.model).__name__)
        axes.set_title(f"{365 * time:.0f} days")
    made.axes[0].legend()
    made.supxlabel("strike")
    made.supylabel("implied volatility, %")
    return made
