"""Signs that a fit is not what it seems, each as a sentence for the user."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.calibration.parity import Pairs
from sojourn.calibration.quotes import Quotes, dropped_by
from sojourn.market import Market, accrued

#: A spot may be this far from the one that the first forward gives, since it is seldom recorded at
#: the same instant; and further by this much a year, for an error in the yield.
_SPOT_SLACK, _YIELD_SLACK = 0.002, 0.02
#: With one expiry and no yield given, any yield up to this is believed.
_PLAUSIBLE_YIELD = 0.1
#: Parity is bent if its curvature is this many standard errors over all expiries, and somewhere
#: this share of the strike. Middles of European SPX quotes sag by half of that, and Americans at a
#: rate of 2% by twice. Five strikes leave two degrees of freedom for the error.
_BEND_SCORE, _BEND_SIZE, _BEND_STRIKES = 5.0, 5e-4, 5
#: A column disagrees with the market if it moves a forward by more than this share.
_COLUMN_SLACK = 1e-3
#: A parameter is at a limit within this share of it, or this distance from a limit near zero.
_LIMIT_SHARE, _LIMIT_DISTANCE = 1e-3, 1e-6

AMERICAN = (
    "the options look American, but are fitted as European: early exercise distorts the rates "
    "and forwards from parity, and raises the volatilities"
)


def spot_against(times: Array, prepaid: Array, market: Market, yield_known: bool) -> list[str]:
    """Whether the spot is the one that the prepaid forwards at these `times` lead back to."""
    if prepaid.min() <= 0:
        return []
    first, slack = float(times[0]), _YIELD_SLACK
    if yield_known:
        paid = accrued(market.dividend_yield, first)
    elif times.size > 1:
        paid = first * float(np.median(-np.diff(np.log(prepaid)) / np.diff(times)))
    else:
        paid, slack = 0.0, _PLAUSIBLE_YIELD
    implied = dropped_by(market, first).before(prepaid[0] * math.exp(paid))
    if abs(math.log(implied / float(market.spot))) <= _SPOT_SLACK + slack * first:
        return []
    effect = "the fit" if yield_known else "theta, and any trade that depends on the path,"
    return [
        f"the spot of {market.spot:.6g} disagrees with the quotes' forwards, which imply "
        f"{implied:.6g}; unless a dividend explains that, {effect} will be wrong"
    ]


def _bend(pairs: Pairs) -> tuple[float, float]:
    """The curvature of call − put in standard errors, and its sag as a share of the strike."""
    money = pairs.strikes[np.abs(pairs.gaps).argmin()]
    x, noise = pairs.strikes / money - 1, np.hypot(pairs.spreads / money, 1e-4)
    design = np.vander(x, 3) / noise[:, None]
    target = pairs.gaps / money / noise
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ target
    # Middles scatter by at least a twentieth of the spread, through rounding to a tick.
    scatter = max(np.linalg.norm(target - design @ coefficients) / math.sqrt(x.size - 3), 0.05)
    curvature = float(coefficients[0])
    return curvature / float(scatter * np.linalg.norm(inverse[0])), curvature * np.ptp(x) ** 2 / 4


def parity_bend(pairs: list[Pairs]) -> float:
    """The greatest sag of call − put as a share of the strike, or 0 if it may well be a line.

    For Europeans it is one. An American premium bends its far end.
    """
    bends = np.array([_bend(each) for each in pairs if each.strikes.size >= _BEND_STRIKES])
    if not bends.size:
        return 0.0
    scores, sags = bends.T
    bent = abs(scores.sum()) > _BEND_SCORE * math.sqrt(scores.size)
    sag = float((sags * np.sign(scores.sum())).max())
    return sag if bent and sag > _BEND_SIZE else 0.0


def early_exercise(pairs: list[Pairs]) -> list[str]:
    return [AMERICAN] * (parity_bend(pairs) > 0)


def columns_against(table: dict[str, Array], quotes: Quotes, market: Market) -> list[str]:
    """The columns that restate the market, and differ from it."""
    times, places = np.unique(quotes.expiries, return_inverse=True)
    sentences = []
    for name in ("spot", "forward", "rate", "zero_rate", "dividend_yield"):
        if name not in table:
            continue
        stated = table[name][quotes.rows]
        if name in ("spot", "forward"):
            with np.errstate(all="ignore"):  # A strike or a spot may be zero.
                forwards = quotes.assets / quotes.cash * quotes.strikes
                gaps = stated / (market.spot if name == "spot" else forwards) - 1
        else:
            curve = market.dividend_yield if name == "dividend_yield" else market.rate
            totals = np.array([accrued(curve, time) for time in times.tolist()])
            gaps = stated * quotes.expiries - totals[places]
        if (np.abs(gaps) > _COLUMN_SLACK).any():
            sentences.append(f"the column {name} disagrees with the market, which is what is used")
    return sentences


def at_limits(model: Any, fixed: Collection[str] = ()) -> list[str]:
    """The fitted parameters that are at an end of the model's own range."""
    ends = []
    for name, value in model._parameters().items():
        least, most = model._range(name)
        # A parameter with no natural scale may be tiny without being near zero.
        room = _LIMIT_DISTANCE if math.isfinite(most) or least else 0.0
        near = (
            math.isfinite(end) and abs(value - end) <= max(_LIMIT_SHARE * abs(end), room)
            for end in (least, most)
        )
        ends += [f"{name} = {value:.6g}"] * (name not in fixed and any(near))
    if not ends:
        return []
    return [
        f"the fit is degenerate, with {' and '.join(ends)} at the model's limit; prices of other "
        "contracts may be far off. Fix a parameter, or choose another model"
    ]
