"""Quotes that no model can match, since they allow a static arbitrage."""

from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.calibration.quotes import Quotes

#: A profit below this share of the asset's value is rounding.
_ROUNDING = 1e-9


def _calls(quotes: Quotes, own: Any, bids: Array, asks: Array) -> tuple[Any, Array, Array, Array]:
    """For one expiry: each quote's place among the strikes; and those strikes, and the best bid and
    ask for a call at each, in units of the forward. A strike of 0 comes first, and is worth 1."""
    strikes, places = np.unique(
        np.append(0.0, quotes.cash[own] / quotes.assets[own]), return_inverse=True
    )
    low, high = np.full(strikes.size, -np.inf), np.full(strikes.size, np.inf)
    np.maximum.at(low, places, np.append(0.0, bids[own] / quotes.assets[own]))
    np.minimum.at(high, places, np.append(0.0, asks[own] / quotes.assets[own]))
    intrinsic = (1 - strikes).clip(0)
    return places[1:], strikes, low + intrinsic, high + intrinsic


def unmatched(quotes: Quotes, bids: Array, asks: Array, calendars: bool) -> dict[int, str]:
    """For each row that is the dear leg of an arbitrage, which kind that is.

    The `bids` and `asks` are time values. `calendars` hold unless there are cash dividends.
    """
    reasons: dict[int, str] = {}
    rows = [np.flatnonzero(quotes.expiries == time) for time in np.unique(quotes.expiries)]
    smiles = [_calls(quotes, own, bids, asks) for own in rows]
    for own, (smile, later) in zip(rows, pairwise([*smiles, None]), strict=True):
        assert smile is not None
        places, strikes, low, high = smile
        shares = np.diff(strikes)[:-1] / (strikes[2:] - strikes[:-2])
        wings = np.pad(high[:-2] + shares * (high[2:] - high[:-2]), 1, constant_values=np.inf)
        limits = {
            "quotes at its strike disagree": high,
            "a call spread that ends at its strike has a negative price": np.append(1, high[:-1]),
            "a butterfly about its strike has a negative price": wings,
        }
        if calendars and later is not None:
            limits["a calendar spread from it has a negative price"] = np.interp(
                strikes, later[1], later[3]
            )
        for reason, limit in limits.items():
            for row in quotes.rows[own[(low > limit + _ROUNDING)[places]]].tolist():
                reasons.setdefault(row, reason)
    return dict(sorted(reasons.items()))
