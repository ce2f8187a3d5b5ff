"""A fit's residuals by expiry, as rows of text."""

from datetime import timedelta
from typing import Any

import numpy as np

#: Quotes with more expiries than this are shown in as many groups of neighbours.
_MOST_ROWS = 60


def caption(fit: Any) -> str:
    unit = "points of volatility" if fit._problem.quotes.in_volatility else "units of price"
    return f"Residuals by expiry, model less quote, in {unit}"


def _expiry(fit: Any, time: float) -> str:
    days = 365 * time
    if fit.valuation_date is None or abs(days - round(days)) > 1e-6:
        return f"{time:.4g}y"
    return str(fit.valuation_date + timedelta(round(days)))


def by_expiry(fit: Any, inside: Any = None) -> list[list[str]]:
    """The first row is the headings. `inside` says which quotes are within bid and ask."""
    quotes = fit._problem.quotes
    scale, form = (100, ".3f") if quotes.in_volatility else (1, ".4g")
    rows = [["expiry", "days", "quotes", "mean", "rms", "worst", "at strike"]]
    rows[0] += ["in spread"] * (inside is not None)
    times = np.unique(quotes.expiries)
    for group in np.array_split(times, min(times.size, _MOST_ROWS)):
        own = np.flatnonzero((quotes.expiries >= group[0]) & (quotes.expiries <= group[-1]))
        misses = scale * fit.residuals[own]
        worst = np.abs(misses).argmax()
        figures = misses.mean(), np.sqrt(np.mean(misses**2)), misses[worst]
        rows.append(
            [
                "to " * (group.size > 1) + _expiry(fit, float(group[-1])),
                f"{365 * group[-1]:.0f}",
                f"{own.size:,}",
                *(format(each, f"z{form}") for each in figures),
                f"{quotes.strikes[own[worst]]:.6g}",
                *([] if inside is None else [f"{inside[own].mean():.0%}"]),
            ]
        )
    return rows
