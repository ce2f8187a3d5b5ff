"""What is allowed in a trade but probably not meant: an input with no effect, or a past knock."""

import math
from typing import Any

import numpy as np

from sojourn.contracts.base import claim_of
from sojourn.contracts.claim import AT_ZERO, SAME_TIME, Claim
from sojourn.errors import warn
from sojourn.market import Market, drops
from sojourn.models.process import Process, required
from sojourn.models.subclasses import process_of


def cautions(contract: Any, model: Any, market: Any = None) -> list[str]:
    """A sentence for each. The arguments have been checked."""
    return _sentences(claim_of(contract, -math.inf), process_of(model), market)


def caution(claim: Claim, process: Process, market: Any) -> None:
    for sentence in _sentences(claim, process, market):
        warn(sentence)


def _sentences(claim: Claim, process: Process, market: Market | None) -> list[str]:
    if process.states is not None:
        unused = [] if market is None else _unused(process, market, claim.expiry)
        return unused + _breached(claim, process.states.starts(market and market.spot), market)
    assert market is not None
    if process.assets is not None:
        pairs = enumerate(zip(claim.knock.each, market, strict=False))  # type: ignore[call-overload]
        own = (
            (k, claim._replace(knock=x._replace(into=claim.knock.into)), m) for k, (x, m) in pairs
        )
        return [f"in market[{k}] {said}" for k, one, m in own for said in _breached(one, m.spot, m)]
    sentences = _breached(claim, market.spot, market)
    if process.is_forward and market.dividend_yield not in (0.0, market.rate):
        sentences.append(f"dividend_yield has no effect: the spot of {process.name} is a forward")
    return sentences


def _unused(process: Process, market: Market, expiry: float) -> list[str]:
    states = required(process.states)
    names = ["rate"] * (states.own_rates and market.rate != 0)
    names += ["dividend_yield"] * (market.dividend_yield != 0)
    for name in ("dividends", "proportional_dividends"):
        names += [name] * any(time <= expiry + SAME_TIME for time, _ in getattr(market, name))
    if not states.listed:
        # A market must have some spot, so only one that could be meant as the rate is questioned.
        spot = market.spot
        names += ["spot"] * bool(np.ndim(spot) or (spot < 1 and spot != states.starts(None)))
    unused = " or ".join(names)
    sentence = f"{process.name} has dynamics of its own, and does not use the market's {unused}"
    return [sentence] if names else []


def _breached(claim: Claim, spot: Any, market: Market | None) -> list[str]:
    """A ladder of spots that runs across the barrier is no mistake."""
    knock = claim.knock
    if not claim.has_barrier or (knock.clock and knock.clock.elapsed < knock.clock.delay):
        return []
    if knock.dates is not None:
        paying = market is not None and drops(market, SAME_TIME)
        if knock.dates[0] > 0 or paying:
            return []
    hit = knock.hits(spot)
    if not (hit if isinstance(spot, float) else hit.all()):
        return []
    first = float(np.ravel(spot)[0])
    side, level = ("upper", knock.upper) if first >= knock.upper else ("lower", knock.lower)
    level = 0.0 if level == AT_ZERO else level
    return [
        f"the spot, {first:g}, has already breached the {side} barrier, {level:g}, so the trade is "
        f"priced as knocked {'in' if claim.knocks_in else 'out'}"
    ]
