"""A fit's smiles as a picture, and its residuals as a file."""

import csv
from typing import IO, Any

import numpy as np

from sojourn.calibration.fit import Calibration
from sojourn.calibration.quote_table import QuoteTable
from sojourn.models.surfaces import Surface

#: A surface is drawn this factor beyond its knots.
_AROUND = 1.05


def within_spreads(quotes: QuoteTable, fit: Calibration) -> Any:
    """For each fitted quote; or None, if they have no bids and asks."""
    if "bid_vol" not in quotes:
        return None
    return (quotes["bid_vol"][fit.rows] <= fit.fitted) & (fit.fitted <= quotes["ask_vol"][fit.rows])


def write_residuals(quotes: QuoteTable, fit: Calibration, stream: IO[str]) -> None:
    columns = {name: column[fit.rows] for name, column in quotes.items()} | fit.quotes
    columns["option"] = quotes["option"][fit.rows] if "option" in quotes else columns["option"]
    columns |= {"fitted_vol": fit.fitted, "residual": fit.residuals}
    names = [
        "line",
        "expiry",
        "strike",
        "option",
        "implied_vol",
        "fitted_vol",
        "residual",
        "weight",
    ]
    names += [name for name in ("bid_vol", "ask_vol") if name in columns]
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(names)
    writer.writerows(zip(*(columns[name].tolist() for name in names), strict=True))


def _draw_surface(axes: Any, name: str, surface: Surface) -> None:
    low, high = min(map(min, surface.prices)), max(map(max, surface.prices))
    edges = np.geomspace(low / _AROUND, high * _AROUND, 200)
    values = [surface(np.sqrt(edges[1:] * edges[:-1]), time) for time in surface.times]
    days = 365 * np.append(0.0, surface.times)
    axes.figure.colorbar(axes.pcolormesh(edges, days, values, norm="log"), format="%.2g")
    axes.set(title=name, ylabel="days")


def figure(fit: Calibration) -> Any:
    """A panel for each of up to 16 expiries, with the quotes as dots and the model as a line.

    One more shows any fitted surface.
    """
    from sojourn import _plots

    strikes, expiries, quoted = (fit.quotes[n] for n in ("strike", "expiry", "implied_vol"))
    times = np.unique(expiries)
    times = times[np.unique(np.linspace(0, times.size - 1, 16).round().astype(int))]
    named = (("local volatility", "sigma"), ("leverage", "leverage"))
    held = {name: getattr(fit.model, field, None) for name, field in named}
    surfaces = {name: each for name, each in held.items() if isinstance(each, Surface)}
    made = _plots.figure(panels := times.size + len(surfaces), min(panels, 4), (3.4, 2.6))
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
