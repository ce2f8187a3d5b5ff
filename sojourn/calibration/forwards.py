"""The market for a file of quotes: from the options given, its columns, or put-call parity."""

from datetime import date
from typing import Any, NamedTuple

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.calibration import diagnostics, parity
from sojourn.errors import InputError
from sojourn.market import Curve, Market, accrued

#: The forwards in one expiry's rows may differ by this share, as when recorded seconds apart.
_FORWARD_SCATTER = 0.002
#: A forward in coin is the median of what this many strikes give; and a `Curve` holds no rate above
#: the second figure.
_NEAREST, _FASTEST_GROWTH = 5, 10.0


class Chain(NamedTuple):
    """A file's quotes, as numbers."""

    #: For each quote its "line", "strike", "expiry" and any other columns, with NaN for an empty
    #: cell. Prices come with "option", which is 1 for a call and 0 for a put.
    columns: dict[str, Any]
    #: For the position of each quote that cannot be read, why not.
    unread: dict[int, str]
    spot: float | None
    today: date | None
    #: Whether the prices are in units of the underlying.
    in_coin: bool
    #: Pairs of a name and where it was read from.
    reading: list[tuple[str, str]]


class Given(NamedTuple):
    """What the user says of the market."""

    spot: float | None
    rate: float | Curve | None
    dividend_yield: float | Curve | None


class Inferred(NamedTuple):
    market: Market
    notes: list[str]
    warnings: list[str]
    #: Whether its rate, and its yield, rest on parity.
    free: tuple[bool, bool] = (False, False)


def quoted(columns: dict[str, Any]) -> tuple[str, ...]:
    """The columns that are fitted."""
    names = [name for name in ("bid", "ask", "mid", "price") if name in columns]
    return tuple(names) or ("implied_vol",)


def middles(columns: dict[str, Any]) -> Array:
    """NaN where a bid is zero or above its ask."""
    names = quoted(columns)
    low, high = columns[names[0]], columns[names[-1]]
    return np.where((low > 0) & (low <= high), (low + high) / 2, np.nan)


def pairs(columns: dict[str, Any]) -> list[parity.Pairs]:
    if (names := quoted(columns)) == ("implied_vol",):
        return []
    return parity.paired(*(columns[n] for n in ("expiry", "strike", "option", names[0], names[-1])))


def _curve(name: str, columns: dict[str, Any], given: Any) -> float | Curve | None:
    if given is not None or name not in columns:
        return given
    known = np.isfinite(columns[name]) & (columns["expiry"] > 0)
    try:
        return Curve(columns["expiry"][known], columns[name][known])
    except InputError:
        raise InputError(
            f"{name} must be the same for all quotes of one expiry; or give "
            f"--{name.replace('_', '-')}"
        ) from None


def _stated_forwards(columns: dict[str, Any], rate: float | Curve) -> tuple[Array, Array]:
    """The expiries, and today's value of the column's forward for each."""
    expiries, forwards = columns["expiry"], columns["forward"]
    times, prepaid = np.unique(expiries[expiries > 0]), []
    for time in times.tolist():
        own = forwards[(expiries == time) & np.isfinite(forwards)]
        if not own.size or own.min() <= 0 or np.ptp(own) > _FORWARD_SCATTER * own.min():
            raise InputError(
                "forward must be one number above 0 for all quotes of an expiry; "
                f"at {365 * time:.0f} days it is not. To do without it, give --ignore HEADER"
            )
        prepaid.append(np.median(own) * np.exp(-accrued(rate, time)))
    if not prepaid:
        raise InputError("has no quote with an expiry after today")
    return times, np.array(prepaid)


def _span(curve: float | Curve, times: Array) -> str:
    rates = [accrued(curve, time) / time for time in times.tolist()]
    return " to ".join(dict.fromkeys(f"{rate:.2%}" for rate in (min(rates), max(rates))))


def _spot(chain: Chain, given: Given) -> float | None:
    spot = chain.spot if given.spot is None else given.spot
    return None if spot is None else check.number("spot", spot, **check.PRICE_RANGE)


def market(chain: Chain, given: Given) -> Inferred:
    columns, both, notes, spot = chain.columns, pairs(chain.columns), [], _spot(chain, given)
    rate = _curve("rate", columns, given.rate)
    paid = _curve("dividend_yield", columns, given.dividend_yield)
    if (stated := "forward" in columns) and given.dividend_yield is not None:
        raise InputError(
            "has a column of forwards, so --dividend-yield must be left out, or that column named "
            "in --ignore"
        )
    if not both and (rate is None or (spot is None and not stated)):
        absent = (("--spot", spot is None and not stated), ("--rate", rate is None))
        blank = np.isnan(columns["strike"]).sum() if "option" in columns else 0
        cause = f", since {blank:,} of its quotes have no strike" * bool(blank)
        raise InputError(
            f"has no calls and puts at the same strikes to imply a forward from{cause}; "
            f"give {' and '.join(name for name, lacking in absent if lacking)}"
        )
    free = rate is None, bool(both) and paid is None and not stated
    rate = parity.implied_rate(both) if rate is None else rate
    if stated:
        times, prepaid = _stated_forwards(columns, rate)
        notes += ["the forwards are used, and not the dividend yields"] * (paid is not None)
    elif both:
        times, prepaid = (
            np.array([each.expiry for each in both]),
            parity.prepaid_forwards(both, rate),
        )
    else:
        assert spot is not None
        if paid is None:
            name = "foreign rate" if "delta" in columns else "dividend yield"
            notes.append(f"no {name} is given, so it is taken as 0; or give --dividend-yield")
        return Inferred(Market(spot, rate, paid or 0.0), notes, [])
    if paid is not None and not stated:
        paid_first = accrued(paid, float(times[0]))
        result = Market(spot or float(prepaid[0] * np.exp(paid_first)), rate, paid)
    else:
        result = parity.market_through(times, prepaid, spot, rate)
    if implied := ["forwards"] * free[1] + ["discount factors"] * free[0]:
        notes.append(
            f"{' and '.join(implied)} are implied by put-call parity, at {len(both)} of the "
            f"expiries: rates {_span(rate, times)}, "
            f"dividend yields {_span(result.dividend_yield, times)}"
        )
    if spot is None:
        return Inferred(result, [*notes, _taken(result)], [], free)
    warnings = diagnostics.spot_against(times, prepaid, result, result.dividend_yield is paid)
    return Inferred(result, notes, warnings, free)


def _taken(result: Market) -> str:
    return f"with no --spot, it is taken as {result.spot:.6g}"


def _coin_forwards(columns: dict[str, Any]) -> tuple[Array, Array]:
    """The expiries and their forwards. In coin, call − put = 1 − strike/forward."""
    if "forward" in columns:
        return _stated_forwards(columns, 0.0)
    both = [each for each in pairs(columns) if (each.gaps < 1).all()]
    near = [np.abs(each.gaps).argsort()[:_NEAREST] for each in both]
    ahead = [np.median((p.strikes / (1 - p.gaps))[k]) for p, k in zip(both, near, strict=True)]
    return np.array([each.expiry for each in both]), np.array(ahead)


def in_cash(chain: Chain, given: Given) -> tuple[Chain, Inferred]:
    """A chain in coin with its prices in cash, and its market.

    A price in coin is a share of today's value of the coin delivered at expiry. Unless a rate or a
    yield is given the coin earns nothing, so that its forwards give the rate of the cash.
    """
    columns, spot, rate = chain.columns, _spot(chain, given), given.rate
    paid = _curve("dividend_yield", columns, given.dividend_yield)
    times, ahead = _coin_forwards(columns)
    notes = []
    if not times.size and (rate is None or spot is None):
        raise InputError("has prices in coin, but no forwards; give --spot and --rate")
    level = spot or float(ahead[0])
    growths = np.log(ahead / level) / times
    if rate is None:
        yields = np.array([accrued(paid or 0.0, time) / time for time in times.tolist()])
        if (np.abs(growths) > _FASTEST_GROWTH).any():
            raise InputError(f"the quotes give forwards that do not fit a spot of {level:g}")
        result = Market(level, Curve(times, growths + yields), paid or 0.0)
        notes.append(f"the rates of {_span(result.rate, times)} are those that give the forwards")
    elif paid is None and times.size:
        discounts = np.exp([-accrued(rate, time) for time in times.tolist()])
        result = parity.market_through(times, ahead * discounts, level, rate)
    else:
        result = Market(level, rate, paid or 0.0)
    expiries, places = np.unique(np.nan_to_num(columns["expiry"]), return_inverse=True)
    worth = level * np.exp([-accrued(result.dividend_yield, t) for t in expiries.tolist()])
    prices = {name: columns[name] * worth[places] for name in quoted(columns)}
    notes += [_taken(result)] * (spot is None)
    return chain._replace(columns=columns | prices), Inferred(result, notes, [])
