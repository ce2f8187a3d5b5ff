"""What is allowed in a trade but probably not meant: an input with no effect, or a past knock."""

from typing import Any

import numpy as np

from sojourn.contracts.terms import SAME_TIME, Terms
from sojourn.errors import warn
from sojourn.market import Market
from sojourn.models.discounting import Discounting


def cautions(contract: Any, model: Any, market: Market | None = None) -> list[str]:
    """A sentence for each. The arguments have been checked."""
    terms = contract._terms()
    if isinstance(model, Discounting):
        unused = [] if market is None else _unused(model, market, terms.expiry)
        return unused + _breached(terms, model._starts(market and market.spot), market)
    assert market is not None
    sentences = _breached(terms, market.spot, market)
    if model._forward and market.dividend_yield not in (0.0, market.rate):
        sentences.append(f"dividend_yield has no effect: the spot of {model._name} is a forward")
    return sentences


def caution(contract: Any, model: Any, market: Market | None) -> None:
    for sentence in cautions(contract, model, market):
        warn(sentence)


def _unused(model: Any, market: Market, expiry: float) -> list[str]:
    names = ["rate"] * (model._own_rates and market.rate != 0)
    names += ["dividend_yield"] * (market.dividend_yield != 0)
    names += ["dividends"] * any(time <= expiry + SAME_TIME for time, _ in market.dividends)
    if not hasattr(model, "states"):
        # A market must have some spot, so only one that could be meant as the rate is questioned.
        spot = market.spot
        names += ["spot"] * bool(np.ndim(spot) or (spot < 1 and spot != model._starts(None)))
    unused = " or ".join(names)
    return [
        f"{model._name} has dynamics of its own, and does not use the market's {unused}"
    ] * bool(names)


def _breached(terms: Terms, spot: Any, market: Market | None) -> list[str]:
    """A ladder of spots that runs across the barrier is no mistake."""
    if not terms.has_barrier or terms.bond is not None or terms.path is not None:
        return []
    if terms.monitoring is not None:
        paying = market is not None and any(time < SAME_TIME for time, _ in market.dividends[:1])
        if terms.monitoring[0] > 0 or paying:
            return []
    hit = terms.beyond(spot)
    if not (hit if isinstance(spot, float) else hit.all()):
        return []
    first = float(np.ravel(spot)[0])
    side, level = ("upper", terms.upper) if first >= terms.upper else ("lower", terms.lower)
    return [
        f"the spot, {first:g}, has already breached the {side} barrier, {level:g}, so the trade is "
        f"priced as knocked {'in' if terms.knock_in else 'out'}"
    ]
