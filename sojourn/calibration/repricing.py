"""One implied volatility by a search over prices on chains, for what no formula covers.

The secant method runs on Black's volatility of the time value, which is nearly the volatility
itself. So three or four prices do, and only the last of an American's needs a tight tolerance.
"""

import functools
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import SMALL
from sojourn.calibration import black
from sojourn.calibration.quotes import present_values
from sojourn.contracts import American, Bermudan, Call
from sojourn.contracts.claim import SAME_TIME
from sojourn.market import Market, drops, forward, knots
from sojourn.models import BlackScholes
from sojourn.pricing.arguments import make_job
from sojourn.pricing.job import VALUE
from sojourn.pricing.reductions import value as valuation

#: No σ·√T above this is sought: a price is then within 1e-8 of its limit. Nor is a volatility
#: above the second figure, which `BlackScholes` refuses.
MAX_DEVIATION, MAX_VOLATILITY = 12.0, 100.0
#: A time value below this share of the larger of spot and strike is rounding.
NO_TIME_VALUE = 1e-12
#: A volatility reprices to this share of that scale, and of the time value; but never to less than
#: the third share of the scale, which a chain cannot reach.
_TOL, _TIME_VALUE_TOL, _TIGHTEST = 1e-8, 1e-4, 1e-11
#: An American costs about a twentieth as much at this multiple of the tolerance.
_LOOSER = 300.0
#: A slope is taken between prices that differ by this many tolerances, which leaves it good to 3%.
_CLEAR = 30.0
#: A loose price this share below the volatility gives the slope that saves a second tight one.
_PROBE = 0.02
#: A last step is taken unchecked if the slope's error moves the price by less than this share of
#: the tolerance. The search also ends once the bracket is as narrow as the second share.
_UNCHECKED, _NARROWEST = 0.3, 1e-9
#: Until the volatility is bracketed, a step multiplies or divides it by at most this.
_MAX_FACTOR = 3.0
#: Where a put's price falls with volatility, these σ·√T are tried in turn at this tolerance.
_SCANNED, _SCAN_TOL = np.geomspace(0.02, MAX_DEVIATION, 16), 1e-7


class OutOfRangeError(Exception):
    """Its arguments are the price at zero volatility, and that at the highest if it is known."""


class _Trial(NamedTuple):
    sigma: float
    #: The price less the quote, that price's error, and Black's volatility of its time value.
    excess: float
    error: float
    black: float


def tolerance(time_value: Any, scale: Any) -> Array:
    """The error in price that an implied volatility may leave."""
    return np.maximum(np.minimum(_TOL * scale, _TIME_VALUE_TOL * time_value), _TIGHTEST * scale)


def waiting_pays(call: bool, market: Market, expiry: float) -> bool:
    """Whether, dated dividends aside, what exercise brings never earns more than what it costs."""
    rates = market.dividend_yield, market.rate
    received, paid = rates if call else rates[::-1]
    times = 0.0, *knots(market, expiry)
    return all(forward(received, t) <= min(forward(paid, t), 0.0) for t in times)


def _on_dates(contract: Any, market: Market) -> Any:
    """An American call as a Bermudan, if it is only ever exercised just before a dividend."""
    expiry = contract.expiry
    if not (isinstance(contract, American) and isinstance(contract.payoff, Call)):
        return contract
    if contract.payment is not None:  # Exercise just before expiry then avoids the wait.
        return contract
    # An exercise date comes before a dividend at the same time.
    dates = {min(time, expiry) for time, _ in drops(market, expiry + SAME_TIME)}
    simpler = waiting_pays(True, market, expiry)
    return Bermudan(contract.payoff, expiry, sorted({*dates, expiry})) if simpler else contract


def _black(contract: Any, market: Market) -> Callable[[float], float]:
    """A rising function of the time value, which is close to the volatility that gives it."""
    asset, discount = present_values(market, contract.expiry)
    cash = contract.payoff.strike * discount
    asset = asset if asset > 0 else cash  # The dividends exceed the spot. Any scale will do.
    most, root = min(asset, cash), math.sqrt(contract.expiry)

    def volatility(time_value: float) -> float:
        # Early exercise can be worth more than any European, so large values are squeezed.
        share = max(time_value / math.hypot(time_value, most), SMALL)
        return (
            black.deviation([most * min(share, 1 - NO_TIME_VALUE)], [asset], [cash]).item() / root
        )

    return volatility


def _slope(latest: _Trial, trials: list[_Trial]) -> tuple[float, float]:
    """Of Black's volatility, from the trial that gives the least relative error; and that error."""
    secants = []
    for trial in trials:
        noise, change = trial.error + latest.error, abs(trial.excess - latest.excess)
        if (distance := trial.sigma - latest.sigma) and change > _CLEAR * noise:
            secants.append((distance, (trial.black - latest.black) / distance, noise / change))
    secants.sort(key=lambda secant: abs(secant[0]))
    if not secants or secants[0][1] <= 0:
        return 1.0, 1.0
    best = secants[0][1], 1.0
    for (near, slope, noise), (far, other, _) in pairwise(secants):
        if slope > 0 and near != far:
            bend = abs((other / slope - 1) * near / (far - near))
            best = min(best, (slope, 2 * bend + noise), key=lambda each: each[1])
    return best


def _safeguarded(sigma: float, moved: float, low: float, high: float, stalled: float) -> float:
    """The secant's proposal, unless it leaves the bracket or the last step did not halve the miss.

    `stalled` is then that step's length. An open bracket takes ever longer steps.
    """
    if stalled and (low == 0 or high == math.inf):
        way = 1 if high == math.inf else -1
        return sigma + way * max(way * (moved - sigma), _MAX_FACTOR * stalled)
    return moved if low < moved < high and not stalled else (low + high) / 2


def _first_crossing(excess: Callable[[float], float], expiry: float) -> float | None:
    """A dividend that can exceed the price makes a put concave there, so its price may fall."""
    from scipy.optimize import brentq

    for low, high in pairwise([0.0, *(_SCANNED / math.sqrt(expiry)).clip(max=MAX_VOLATILITY)]):
        if excess(high) < 0:
            return float(brentq(excess, low, high, rtol=_SCAN_TOL))
    return None


def volatility(value: float, contract: Any, market: Market) -> float:
    """The volatility at which a call or put with one strike is worth `value`."""
    contract, scale = _on_dates(contract, market), max(float(market.spot), contract.payoff.strike)

    @functools.cache
    def priced(sigma: float, tol: float) -> tuple[float, float]:
        estimate = valuation(make_job(contract, BlackScholes(sigma), market, tol)[0])
        return estimate.values.item(VALUE, 0), estimate.errors.item(VALUE, 0)

    least = priced(0.0, scale)[0]
    if value - least < -NO_TIME_VALUE * scale:
        if market.dividends and not isinstance(contract.payoff, Call):
            tol = _SCAN_TOL * scale
            crossing = _first_crossing(lambda s: priced(s, tol)[0] - value, contract.expiry)
            if crossing is not None:
                return crossing
        raise OutOfRangeError(least, None)
    if value - least <= (NO_TIME_VALUE * scale if least > 0 else 0.0):
        return 0.0
    highest = min(MAX_DEVIATION / math.sqrt(contract.expiry), MAX_VOLATILITY)
    as_black, tight = _black(contract, market), float(tolerance(value - least, scale))
    target, trials = as_black(value - least), list[_Trial]()
    sigma = min(target, highest)

    def attempt(sigma: float, tol: float) -> _Trial:
        worth, error = priced(sigma, tol)
        trials.append(_Trial(sigma, worth - value, error, as_black(worth - least)))
        return trials[-1]

    for tol in (_LOOSER * tight, tight) if isinstance(contract, American) else (tight,):
        low, high, before, stride = 0.0, math.inf, math.inf, 0.0
        while high - low > _NARROWEST * sigma:
            latest = attempt(sigma, tol)
            if latest.excess < 0 and sigma == highest:
                if tol == tight or -latest.excess > latest.error:
                    raise OutOfRangeError(least, value + latest.excess)
                break
            low, high = (sigma, high) if latest.excess < 0 else (low, sigma)
            slope, slope_error = _slope(latest, trials)
            moved, miss = sigma + (target - latest.black) / slope, abs(latest.excess)
            if 2 * miss > value - least:  # The price may be flat up to a kink in between.
                slope_error = 1.0
            settled = miss * slope_error <= _UNCHECKED * min(tol, value - least)
            if not settled:
                moved = _safeguarded(sigma, moved, low, high, stride * (miss > before / 2))
            moved = min(max(moved, sigma / _MAX_FACTOR), sigma * _MAX_FACTOR, highest)
            sigma, before, stride = moved, miss, abs(moved - sigma)
            if settled or sigma < _NARROWEST:
                break
        if tol > tight:
            attempt(sigma * (1 - _PROBE), tol)
    return sigma
