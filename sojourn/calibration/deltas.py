"""Smiles that are quoted by delta, as in foreign exchange, and the strikes that they stand for.

At each delta the call's volatility is ATM + BF + RR/2 and the put's ATM + BF − RR/2, so the
butterfly is the smile's own strangle. With φ = 1 for a call and −1 for a put, the forward delta is
φ·Φ(φ·d₁), or φ·(K/F)·Φ(φ·d₂) if it is adjusted for a premium paid in the foreign currency. A spot
delta is that times the foreign discount factor.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.calibration.quotes import present_values
from sojourn.errors import InputError
from sojourn.market import Market

DELTAS = ("spot", "forward", "spot-adjusted", "forward-adjusted")
AT_THE_MONEY = {"straddle": "the delta-neutral straddle", "forward": "the forward"}
#: In the column "delta", these stand for at the money by the convention, and at the forward.
_ATM, _ATM_FORWARD = 0.0, math.inf
#: d₂ is sought within this many standard deviations.
_REACH = 12.0


def smiles(
    columns: dict[str, Array], pillars: Sequence[Any], unread: dict[int, str]
) -> tuple[dict[str, Array], dict[int, str]]:
    """The columns with a row for each strike, and its signed "delta"; and the rows that are unread.

    Each of the `pillars` has a kind, a delta and a side. A bid and an ask give their middle.
    """
    values, expiries = columns["implied_vol"], columns["expiry"].tolist()
    quotes: dict[tuple[float, str, float], dict[str, int]] = {}
    for row, pillar in enumerate(pillars):
        if row not in unread and math.isfinite(expiries[row] + values[row]):
            sides = quotes.setdefault((expiries[row], pillar.kind, pillar.delta), {})
            if sides.setdefault(pillar.side, row) != row:
                first, second = (int(columns["line"][k]) for k in (sides[pillar.side], row))
                raise InputError(
                    f"quotes one delta of one expiry twice, in lines {first} and {second}; "
                    "choose rows with --where HEADER=VALUE, or columns with --ignore HEADER"
                )
    middles = {
        place: float(values[[sides[""]] if "" in sides else list(sides.values())].mean())
        for place, sides in quotes.items()
    }
    points = [(row, _ATM, math.nan, reason) for row, reason in unread.items()]
    for (time, kind, delta), value in middles.items():
        row = min(quotes[time, kind, delta].values())
        level = middles.get((time, "atm", 0.0), middles.get((time, "atmf", 0.0)))
        if kind not in ("rr", "bf"):
            signed = {"atm": _ATM, "atmf": _ATM_FORWARD, "call": delta, "put": -delta}[kind]
            points.append((row, signed, value, ""))
        elif level is None or not {(time, "rr", delta), (time, "bf", delta)} <= middles.keys():
            points.append(
                (row, delta, math.nan, "a wing needs its ATM, risk reversal and butterfly")
            )
        elif kind == "rr":
            wings = level + middles[time, "bf", delta]
            points += [(row, sign * delta, wings + sign * value / 2, "") for sign in (-1, 1)]
    result = {name: column[[each[0] for each in points]] for name, column in columns.items()}
    result["delta"], result["implied_vol"] = np.reshape([p[1:3] for p in points], (-1, 2)).T
    return result, {k: each[3] for k, each in enumerate(points) if each[3]}


def _adjusted(size: float, sign: float, deviation: float) -> float:
    """log(K/F). A call's adjusted delta rises and falls with the strike; this is the higher."""
    from scipy.optimize import brentq
    from scipy.special import log_ndtr

    def excess(d2: float) -> float:
        return float(-deviation * (d2 + deviation / 2) + log_ndtr(sign * d2) - math.log(size))

    def slope(d2: float) -> float:
        return math.exp(-d2 * d2 / 2 - log_ndtr(d2)) / math.sqrt(2 * math.pi) - deviation

    high = brentq(slope, -_REACH, _REACH) if sign > 0 > slope(_REACH) * slope(-_REACH) else _REACH
    if excess(-_REACH) * excess(high) > 0:
        return math.nan
    return float(-deviation * (brentq(excess, -_REACH, high, xtol=1e-14) + deviation / 2))


def strikes(columns: dict[str, Array], market: Market, convention: str, atm: str) -> Array:
    """NaN where no strike has the delta."""
    from scipy.special import ndtri

    result, adjusted = np.full(columns["delta"].size, math.nan), convention.endswith("adjusted")
    rows = zip(*(columns[n].tolist() for n in ("delta", "expiry", "implied_vol")), strict=True)
    for k, (delta, time, volatility) in enumerate(rows):
        if not (time > 0 and 0 < (deviation := volatility * math.sqrt(time)) < _REACH):
            continue
        asset, discount = present_values(market, time)
        size = abs(delta) * (float(market.spot) / asset if convention.startswith("spot") else 1.0)
        sign = math.copysign(1.0, delta)
        if delta in (_ATM, _ATM_FORWARD):
            neutral = delta == _ATM and atm == "straddle"
            log = neutral * (-1 if adjusted else 1) * deviation**2 / 2
        elif adjusted:
            log = _adjusted(size, sign, deviation)
        else:
            log = deviation * (deviation / 2 - sign * float(ndtri(size))) if size < 1 else math.nan
        result[k] = asset / discount * math.exp(log)
    return result
