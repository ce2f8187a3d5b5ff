"""The market for a file of quotes: from the options given, its columns, or put-call parity."""

from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.calibration import diagnostics, parity
from sojourn.errors import InputError
from sojourn.files.quotes import Chain
from sojourn.market import Curve, Market, accrued

#: The forwards in one expiry's rows may differ by this share, as when recorded seconds apart.
_FORWARD_SCATTER = 0.002


def quoted(columns: dict[str, Any]) -> tuple[str, ...]:
    """Which columns to fit. Prices come first: a vendor's volatility rests on its own rates."""
    if "option" in columns:
        if {"bid", "ask"} <= set(columns) and (columns["bid"] > 0).any():
            return "bid", "ask"
        for name in ("mid", "price"):
            if name in columns and (name == "price" or (columns[name] > 0).any()):
                return (name,)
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


def _spot(chain: Chain) -> float | None:
    spots = np.unique([each for each in chain.columns.get("spot", []) if np.isfinite(each)])
    if spots.size > 1:
        raise InputError(f"spot must be the same in every row; got {spots[0]:g} and {spots[-1]:g}")
    return float(spots[0]) if spots.size else chain.spot


def _pairs(columns: dict[str, Any]) -> list[parity.Pairs]:
    if (names := quoted(columns)) == ("implied_vol",):
        return []
    return parity.paired(*(columns[n] for n in ("expiry", "strike", "option", names[0], names[-1])))


def _stated_forwards(columns: dict[str, Any], rate: float | Curve) -> tuple[Array, Array]:
    """The expiries, and today's value of the column's forward for each."""
    expiries, forwards = columns["expiry"], columns["forward"]
    times, prepaid = np.unique(expiries[expiries > 0]), []
    for time in times.tolist():
        own = forwards[(expiries == time) & np.isfinite(forwards)]
        if not own.size or own.min() <= 0 or np.ptp(own) > _FORWARD_SCATTER * own.min():
            raise InputError(
                "forward must be one number above 0 for all quotes of an expiry; "
                f"at {365 * time:.0f} days it is not"
            )
        prepaid.append(np.median(own) * np.exp(-accrued(rate, time)))
    if not prepaid:
        raise InputError("has no quote with an expiry after today")
    return times, np.array(prepaid)


def _span(curve: float | Curve, times: Array) -> str:
    rates = [accrued(curve, time) / time for time in times.tolist()]
    return " to ".join(dict.fromkeys(f"{rate:.2%}" for rate in (min(rates), max(rates))))


def market(chain: Chain, *given: float | None) -> tuple[Market, list[str], list[str]]:
    """With notes and warnings. `given` are the user's spot, rate and dividend yield, or None."""
    columns, pairs, notes = chain.columns, _pairs(chain.columns), []
    spot = _spot(chain) if given[0] is None else given[0]
    spot = None if spot is None else check.number("spot", spot, **check.PRICE_RANGE)
    rate, paid = _curve("rate", columns, given[1]), _curve("dividend_yield", columns, given[2])
    if (stated := "forward" in columns) and given[2] is not None:
        raise InputError("has a column of forwards, so --dividend-yield must be left out")
    if not pairs and (rate is None or (spot is None and not stated)):
        absent = (("--spot", spot is None and not stated), ("--rate", rate is None))
        raise InputError(
            "has no calls and puts at the same strikes to imply a forward from; "
            f"give {' and '.join(name for name, lacking in absent if lacking)}"
        )
    warnings = [diagnostics.AMERICAN] if chain.american else diagnostics.early_exercise(pairs)
    implied = ["discount factors"] * (rate is None)
    rate = parity.implied_rate(pairs) if rate is None else rate
    if stated:
        times, prepaid = _stated_forwards(columns, rate)
        notes += ["the forwards are used, and not the dividend yields"] * (paid is not None)
    elif pairs:
        times, prepaid = (
            np.array([each.expiry for each in pairs]),
            parity.prepaid_forwards(pairs, rate),
        )
    else:
        assert spot is not None
        notes += ["no dividend yield is given, so it is taken as 0"] * (paid is None)
        return Market(spot, rate, paid or 0.0), notes, warnings
    if paid is not None and not stated:
        paid_first = accrued(paid, float(times[0]))
        result = Market(spot or float(prepaid[0] * np.exp(paid_first)), rate, paid)
    else:
        result = parity.market_through(times, prepaid, spot, rate)
        implied = ["forwards"] * (not stated) + implied
    if implied:
        notes.append(
            f"{' and '.join(implied)} are implied by put-call parity, at {len(pairs)} of the "
            f"expiries: rates {_span(rate, times)}, "
            f"dividend yields {_span(result.dividend_yield, times)}"
        )
    if spot is None:
        notes.append(f"with no --spot, it is taken as {result.spot:.6g}")
    else:
        warnings += diagnostics.spot_against(times, prepaid, result, result.dividend_yield is paid)
    return result, notes, warnings
