"""Dated contracts under Black-Scholes, by repeated integration against the normal density.

Each date's value is held at the points of a composite Gauss rule that is cut at its kinks and
jumps. Nothing here is shared with the chains.
"""

import math
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

import sojourn as sj

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def _rule(low, high, cuts, width):
    edges = [low, *sorted(cut for cut in cuts if low < cut < high), high]
    panels = [np.linspace(a, b, math.ceil((b - a) / width) + 1)[:-1] for a, b in pairwise(edges)]
    edges = np.append(np.concatenate(panels), high)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def _density(x, points, mean, deviation):
    """The banded matrix of transition densities from each of `x` to each of `points`."""
    reach = (9 + deviation) * deviation
    first, last = (np.searchsorted(points, x + mean + side) for side in (-reach, reach))
    starts = np.append(0, np.cumsum(last - first))
    rows = np.repeat(np.arange(x.size), last - first)
    columns = first[rows] + np.arange(starts[-1]) - starts[rows]
    z = (points[columns] - x[rows] - mean) / deviation
    data = np.exp(-z * z / 2) / (deviation * math.sqrt(2 * math.pi))
    return sparse.csr_array((data, columns, starts), shape=(x.size, points.size))


def _times(dates, expiry):
    return (
        [expiry * i / dates for i in range(1, dates)] + [expiry]
        if isinstance(dates, int)
        else list(dates)
    )


def _log_discount(rate, time):
    return math.log(rate.discount(time)) if isinstance(rate, sj.Curve) else -rate * time


def integrate(contract, model, market, refinement=1):
    """A European, a Bermudan or a discrete barrier, with curves and cash dividends."""
    expiry, payoff, sigma = contract.expiry, contract.payoff, model.sigma
    barrier = isinstance(contract, sj.Barrier)
    if barrier and contract.knock == "in":
        out = sj.Barrier(**{**vars(contract), "knock": "out", "rebate_at": "expiry"})
        plain = integrate(sj.European(payoff, expiry), model, market)
        rebate = contract.rebate * math.exp(_log_discount(market.rate, expiry))
        return plain - integrate(out, model, market) + rebate
    dates = _times(contract.monitoring if barrier else getattr(contract, "dates", 1), expiry)
    cash = dict(market.dividends)
    times = sorted({0.0, expiry, *dates, *cash})
    lower, upper = (
        (contract.lower or -1.0, contract.upper or math.inf) if barrier else (-1.0, math.inf)
    )
    deviation = sigma * math.sqrt(expiry)

    def growth(time):
        return _log_discount(market.dividend_yield, time) - _log_discount(market.rate, time)

    reach = (8 + deviation / 2) * deviation
    low = market.spot * math.exp(min(map(growth, times)) - reach) - sum(cash.values())
    low = math.log(max(low, 1e-11))
    high = math.log(market.spot) + max(map(growth, times)) + reach
    width = min(2 * sigma * math.sqrt(np.diff(times).min()), 2.0) / refinement
    kinks = [*np.ravel(getattr(payoff, "strike", ())), *getattr(payoff, "kinks", ())]
    held, matrices = payoff, {}
    for start, end in reversed(list(pairwise(times))):
        drop, dated = cash.get(end, 0.0), end in dates
        value, cuts = held, list(kinks) if end == expiry else []
        if dated and barrier:
            paid = end if contract.rebate_at != "expiry" else expiry
            scale = math.exp(_log_discount(market.rate, paid) - _log_discount(market.rate, end))
            value, cuts = (
                _knocked(value, contract.rebate, scale, lower, upper),
                [*cuts, lower, upper],
            )
        exercise = dated and isinstance(contract, sj.Bermudan)
        if exercise and end < expiry:
            value, cuts = _exercised(value, payoff, [*cuts, *kinks], low, high, width)
        if drop:
            value, cuts = _dropped(value, drop, math.exp(low)), [cut + drop for cut in (0, *cuts)]
            if exercise:
                value, cuts = _exercised(value, payoff, [*cuts, *kinks], low, high, width)
        step = sigma * math.sqrt(end - start)
        mean = growth(end) - growth(start) - step**2 / 2
        # Wide enough for a step from any price that the next rule uses.
        pad = 0.0 if not cash else (9 + step) * step + abs(mean)
        logs = [math.log(cut) for cut in cuts if 0 < cut < math.inf]
        points, weights = _rule(low - pad, high, logs, width)
        discount = math.exp(_log_discount(market.rate, end) - _log_discount(market.rate, start))
        held = _expectation(
            points, discount * weights * value(np.exp(points)), mean, step, matrices
        )
    return float(held(np.array([market.spot]))[0])


def _expectation(points, masses, mean, step, matrices):
    def held(prices):
        key = (round(mean, 13), round(step, 13), prices.tobytes(), points.tobytes())
        if key not in matrices:
            matrices.clear()
            matrices[key] = _density(np.log(prices), points, mean, step)
        return matrices[key] @ masses

    return held


def _knocked(value, rebate, scale, lower, upper):
    def knocked(prices):
        paid = scale * (rebate(prices) if callable(rebate) else rebate)
        return np.where((prices <= lower) | (prices >= upper), paid, value(prices))

    return knocked


def _dropped(value, cash, floor):
    return lambda prices: value(np.maximum(prices - cash, floor))


def _exercised(value, payoff, cuts, low, high, width):
    def gap(prices):
        return value(np.atleast_1d(prices)) - payoff(np.atleast_1d(prices))

    near = [cut * side for cut in cuts if cut > 0 for side in (1 - 1e-12, 1 + 1e-12)]
    prices = np.sort(np.append(np.exp(np.arange(low, high, width / 4)), near))
    gaps = gap(prices)
    crossings = np.flatnonzero(
        (gaps[:-1] * gaps[1:] < 0) & (np.abs(np.diff(gaps)) > 1e-11 * prices[1:])
    )
    roots = [brentq(lambda price: gap(price)[0], *prices[k : k + 2]) for k in crossings]
    return lambda prices: np.maximum(value(prices), payoff(prices)), [*cuts, *roots]
