"""From a file's quotes to the implied volatilities that are fitted, and their market."""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.calibration import black, deltas, diagnostics, early_exercise, forwards
from sojourn.calibration import quotes as screening
from sojourn.calibration.forwards import Chain, Given, Inferred
from sojourn.calibration.quote_table import QuoteTable
from sojourn.errors import InputError
from sojourn.market import accrued

#: A quote whose bid and ask are this many points of volatility apart counts half.
_WIDE = 0.02
#: Vendors' rates and day counts move their volatilities, but not by this factor.
_APART = 1.3
#: A spot beyond all strikes by this factor is probably in other units.
_FAR = 3.0
#: Options that look American are taken to be, if that leaves at most this share of the bend.
_BEND_LEFT = 0.5
#: No currency has had a rate this low.
_LOWEST_RATE = -0.02


class Conventions(NamedTuple):
    """Each is None unless the user gives it."""

    exercise: str | None = None
    delta: str | None = None
    atm: str | None = None


def _volatilities(usable: screening.Quotes, prices: Array) -> Array:
    room = np.minimum(usable.assets, usable.cash)
    time_values = np.clip(prices - usable.intrinsic(), 1e-12 * room, (1 - 1e-12) * room)
    return black.deviation(time_values, usable.assets, usable.cash) / np.sqrt(usable.expiries)


def _as_european(chain: Chain, given: Given, exercise: str | None) -> tuple[Chain, Inferred]:
    """The chain without any early exercise, and its market."""
    columns, inferred = chain.columns, forwards.market(chain, given)
    stated = exercise is not None or "exercise" in columns
    if exercise is None and stated:
        early = columns["exercise"] == 1
    else:
        bend = diagnostics.parity_bend(forwards.pairs(columns))
        early = np.full(columns["line"].size, exercise == "american" or (not stated and bend > 0))
    if not early.any():
        last = float(np.nanmax(columns["expiry"], initial=1e-9))
        if inferred.free[0] and (rate := accrued(inferred.market.rate, last) / last) < _LOWEST_RATE:
            inferred.warnings.append(
                f"put-call parity gives a rate of {rate:.1%}, as it does for stale quotes and for "
                "American options; give --rate, or --exercise american"
            )
        said = "European" if stated else "European, as far as parity shows; or --exercise american"
        return chain._replace(reading=[*chain.reading, ("style", said)]), inferred
    columns, lost = early_exercise.removed(columns, early, inferred.market, inferred.free)
    if not stated and diagnostics.parity_bend(forwards.pairs(columns)) > _BEND_LEFT * bend:
        inferred.warnings.append(
            "call less put is not a line in the strike, and early exercise does not explain it; "
            "the quotes are fitted as European, unless --exercise american is given"
        )
        return chain, inferred
    reason = "it is worth no more than its exercise, which says nothing of volatility"
    chain = chain._replace(
        columns=columns,
        unread=dict.fromkeys(lost.tolist(), reason) | chain.unread,
        reading=[*chain.reading, ("style", "American, with the early exercise removed")],
    )
    inferred = forwards.market(chain, given)
    if not stated:
        inferred.notes.append(
            "the options look American, so their early exercise is removed; if they are not, give "
            "--exercise european"
        )
    return chain, inferred


def _settled(chain: Chain, given: Given, conventions: Conventions) -> tuple[Chain, Inferred]:
    """The chain with its strikes, and with any prices European and in cash; and its market."""
    columns, by_delta = chain.columns, "delta" in chain.columns
    if not by_delta and (conventions.delta or conventions.atm):
        raise InputError("is not quoted by delta, so --delta and --atm must be left out")
    if "moneyness" in columns:
        if (spot := given.spot or chain.spot) is None:
            raise InputError("has strikes as shares of the spot; give --spot")
        chain = chain._replace(columns=columns | {"strike": spot * columns["moneyness"]})
    if chain.in_coin:
        if conventions.exercise == "american":
            raise InputError("has prices in coin, which can be read only as European")
        return forwards.in_cash(chain, given)
    if "option" in columns:
        return _as_european(chain, given, conventions.exercise)
    inferred = forwards.market(chain, given)
    if conventions.exercise == "american":
        inferred.notes.append("--exercise has no effect on volatilities, which are fitted as given")
    if by_delta:
        delta, atm = conventions.delta or "spot", conventions.atm or "straddle"
        strikes = deltas.strikes(columns, inferred.market, delta, atm)
        lost = np.flatnonzero(np.isnan(strikes) & (columns["expiry"] > 0)).tolist()
        said = f"{delta} deltas (--delta), ATM at {deltas.AT_THE_MONEY[atm]} (--atm)"
        chain = chain._replace(
            columns=columns | {"strike": strikes},
            unread=dict.fromkeys(lost, "no strike has its delta and volatility") | chain.unread,
            reading=[*chain.reading, ("strike", f"from {said}; any butterfly is the smile's")],
        )
    return chain, inferred


def _signs(table: dict[str, Array], stated: Array | None, spot: float) -> list[str]:
    """That a column, a unit or a date was misread."""
    sentences, strikes = [], table["strike"]
    if not strikes.min() / _FAR < spot < strikes.max() * _FAR:
        sentences.append(
            f"the strikes, from {strikes.min():g} to {strikes.max():g}, are far from the spot of "
            f"{spot:g}; are they in the same units?"
        )
    if stated is not None and (known := stated > _WIDE).any():
        ratio = float(np.median(table["implied_vol"][known] / stated[known]))
        if not 1 / _APART < ratio < _APART:
            sentences.append(
                f"the prices give volatilities {ratio:.2g} times the file's own; check the expiry, "
                "the valuation date and the units of the prices"
            )
    return sentences


def prepare(chain: Chain, given: Given, conventions: Conventions, least_days: float) -> QuoteTable:
    chain, (market, notes, warnings, _) = _settled(chain, given, conventions)
    columns, quoted = chain.columns, forwards.quoted(chain.columns)
    table: dict[str, Any] = {
        name: columns[name] for name in ("strike", "expiry", "weight", *quoted) if name in columns
    }
    if "option" in columns:
        kinds = columns["option"]
        table["option"] = np.select([kinds == 1, kinds == 0], ["call", "put"], "")
    usable, reasons = screening.screen(screening.columns(table, None), market)
    volatilities, weights = usable.targets, usable.weights.copy()

    def refuse(bad: Any, reason: str) -> None:
        for row in usable.rows[bad].tolist():
            reasons.setdefault(row, reason)

    refuse(usable.expiries * 365 < least_days - 1e-9, f"expiry is under --min-days {least_days:g}")
    prices, bands = {}, None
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
        prices = {"option": table["option"][usable.rows], "price": usable.targets}
    if "bid" in quoted:
        prices |= {name: columns[name][usable.rows] for name in quoted}
        bands = {f"{name}_vol": _volatilities(usable, prices[name]) for name in quoted}
        weights /= 1 + ((bands["ask_vol"] - bands["bid_vol"]) / _WIDE) ** 2
    reasons |= chain.unread
    kept, set_aside = ~np.isin(usable.rows, list(reasons)), dict[str, list[int]]()
    for row, reason in sorted(reasons.items()):
        set_aside.setdefault(reason.partition("; got")[0], []).append(int(columns["line"][row]))
    if not kept.any():
        examples = {reason.partition("; got")[0]: reason for reason in reasons.values()}
        raise InputError(f"has no quote that can be fitted: {'; '.join([*examples.values()][:5])}")
    table = {
        "line": columns["line"][usable.rows],
        "expiry": usable.expiries,
        "strike": usable.strikes,
        "implied_vol": volatilities,
        "weight": weights,
    }
    table = {name: column[kept] for name, column in (table | prices | (bands or {})).items()}
    stated = (
        columns["implied_vol"][usable.rows[kept]] if prices and "implied_vol" in columns else None
    )
    warnings += _signs(table, stated, float(market.spot))
    return QuoteTable(table, market, chain.today, chain.reading, notes, warnings, set_aside)
