"""Path-dependent contracts on a price that has no noise to speak of."""

import math

import numpy as np

from sojourn._checks import Array
from sojourn.contracts.accumulators import Average, Extremum, Sum
from sojourn.contracts.terms import SAME_TIME, Terms
from sojourn.market import Market, accrued, carry, forward, knots
from sojourn.pricing.job import BUMPS, DELTA, THETA, VALUE, Estimate, Job

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def _value(job: Job, terms: Terms, market: Market, spot: float, lift: float = 1.0) -> float:
    path, expiry, dividends = terms.path, terms.expiry, job.dividends
    assert path is not None
    times = path.times
    if times is None:
        paydays = [time for time, _ in dividends]
        times = np.unique([0.0, expiry, *knots(market, expiry), *paydays])
        if isinstance(path, Average) and expiry:
            halves = np.diff(times)[:, None] / 2
            path = path._replace(weights=(halves * _WEIGHTS / expiry).ravel())
            times = (times[:-1, None] + halves * (1 + _NODES)).ravel()
        elif isinstance(path, Average):
            path = path._replace(weights=np.ones(1))
        else:
            times = np.append(times, np.subtract(paydays, 3 * SAME_TIME))

    def price(time: float) -> float:
        paid = sum(
            cash * math.exp(-carry(market, day))
            for day, cash in dividends
            if day <= time + SAME_TIME
        )
        return max(spot * lift - paid, 1e-300) * math.exp(carry(market, time))

    prices: Array = np.array([price(time) for time in times.tolist()])
    if isinstance(path, Average):
        result = path.of(spot, prices)
    elif isinstance(path, Extremum):
        result = path.way * (path.way * np.append(prices, path.level or spot)).max()
        if path.floating:
            return abs(result - price(expiry)) * math.exp(-accrued(market.rate, expiry))
    else:
        returns = np.diff(np.log(np.append(spot, prices)))
        result = (
            path.term(returns).sum() if isinstance(path, Sum) else path.of(returns[:, None])[0, 0]
        )
    return float(terms.payoff(result)) * math.exp(-accrued(market.rate, expiry))


def estimate(job: Job) -> Estimate:
    values, errors = np.zeros((2, job.quantities, job.spots.size))
    market = job.scenarios[0].market
    rate, drift = (
        forward(market.rate, 0.0),
        forward(market.rate, 0.0) - forward(market.dividend_yield, 0.0),
    )
    for e, (terms, spot) in enumerate(job.elements()):
        below, value, above = (
            _value(job, terms, market, spot * move) for move in (1 - 1e-6, 1, 1 + 1e-6)
        )
        values[VALUE, e], values[DELTA, e] = value, (above - below) / (2e-6 * spot)
        # If time passes and the spot stays, every later price loses that instant's growth.
        lifted = _value(job, terms, market, spot, 1 + 1e-7)
        values[THETA, e] = rate * value - drift * (lifted - value) / 1e-7
        errors[VALUE, e] = 1e-13 * abs(value) + 1e-5 * abs(above - below)
        for row, scenario in enumerate(job.scenarios[1:], BUMPS):
            values[row, e] = (_value(job, terms, scenario.market, spot) - value) / scenario.size
    return Estimate(values, errors, "none")
