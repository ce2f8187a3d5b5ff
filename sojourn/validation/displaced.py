"""Europeans under Bachelier's model and the displaced lognormal, in closed form."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.claim import SAME_TIME, Claim, Term
from sojourn.contracts.payments import Fixed, TwoLines
from sojourn.errors import UnsupportedError
from sojourn.market import NO_DROP, Market, accrued, carry, drops, knots
from sojourn.models import Bachelier, Displaced
from sojourn.pricing.arguments import broadcast

_COVERED = (
    "closed forms cover European calls, puts, digitals and cash, with sigma and expiry above 0: "
    "under Bachelier in any market, and under Displaced with no dated dividends if either the "
    "shift is 0 or the dividend_yield equals the rate. Use price() for the rest"
)


def normal_law(market: Market, expiry: float) -> tuple[Any, float]:
    """The mean of Bachelier's price at expiry, and its variance for a sigma of 1."""
    paid = dict(drops(market, expiry + SAME_TIME))
    mean, variance = market.spot, 0.0
    for start, end in pairwise([0.0, *sorted({*paid, *knots(market, expiry), expiry})]):
        growth, drop = carry(market, end) - carry(market, start), paid.get(end, NO_DROP)
        fresh = (end - start) * (math.expm1(2 * growth) / (2 * growth) if growth else 1.0)
        mean = drop.after(mean * math.exp(growth))
        variance = drop.kept**2 * (variance * math.exp(2 * growth) + fresh)
    return mean, variance


def _beyond(model: Bachelier | Displaced, market: Market, expiry: float, strikes: Any) -> Any:
    """For below the strike and then above it: the probability, and the mean of S − strike there."""
    from scipy.special import ndtr

    if isinstance(model, Bachelier):
        mean, variance = normal_law(market, expiry)
        deviation = model.sigma * math.sqrt(variance)
        d = (mean - strikes) / deviation
        bump = deviation * np.exp(-d * d / 2) / math.sqrt(2 * math.pi)
        return [(ndtr(w * d), (mean - strikes) * ndtr(w * d) + w * bump) for w in (-1, 1)]
    drifts = any(carry(market, time) for time in (*knots(market, expiry), expiry))
    if drops(market, expiry + SAME_TIME) or (model.shift and drifts):
        raise UnsupportedError(_COVERED)
    forward = market.spot * math.exp(carry(market, expiry)) + model.shift
    deviation, levels = model.sigma * math.sqrt(expiry), strikes + model.shift
    with np.errstate(divide="ignore"):
        d = np.log(forward / np.maximum(levels, 0.0)) / deviation - deviation / 2
    return [
        (ndtr(w * d), forward * ndtr(w * (d + deviation)) - levels * ndtr(w * d)) for w in (-1, 1)
    ]


def european(claim: Claim, model: Bachelier | Displaced, market: Market) -> float | Array:
    payoff, plain = claim.final, claim.terms() <= {Term.LAG}
    if not (plain and claim.expiry and model.sigma and isinstance(payoff, TwoLines | Fixed)):
        raise UnsupportedError(_COVERED)
    shape = broadcast({"strike": payoff.strikes, "spot": market.spot})
    if isinstance(payoff, Fixed):
        means = np.full(shape, payoff.amount)
    else:
        (below, short), (above, excess) = _beyond(model, market, claim.expiry, payoff.strikes)
        at_zero, rise, at_strike, slope = payoff.lines()
        means = (at_zero + rise * payoff.strikes) * below + rise * short
        means = means + at_strike * above + slope * excess
    values = math.exp(-accrued(market.rate, claim.paid_at(claim.expiry))) * means
    return values if shape else float(values)
