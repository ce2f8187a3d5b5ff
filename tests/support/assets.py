"""Seeded random trades on several assets. Each is a contract, a model, markets and a tolerance."""

import math

import numpy as np

import sojourn as sj


def _correlation(rng):
    """A third of them are next to an end of the range."""
    ends = (rng.uniform(-0.95, -0.85), rng.uniform(0.9, 0.99))
    return ends[rng.integers(2)] if rng.random() < 1 / 3 else rng.uniform(-0.95, 0.99)


def _assets(rng, count=2):
    """The expiry, the volatilities and the markets. Some volatilities are the same."""
    expiry, rate = math.exp(rng.uniform(math.log(0.05), math.log(5))), rng.uniform(-0.01, 0.08)
    sigmas = rng.uniform(0.08, 0.6, count)
    sigmas[1] = sigmas[0] if rng.random() < 0.2 else sigmas[1]
    spots = 100 * np.exp(rng.normal(0, 0.5, count) * sigmas * min(expiry, 1) ** 0.5)
    return expiry, sigmas, [sj.Market(spot, rate, rng.uniform(0, 0.06)) for spot in spots]


def _payoff(rng, markets, deviation):
    """With the size of its value."""
    count, kind = len(markets), rng.integers(4)
    weights = rng.uniform(0.2, 1, count) * np.append(1, rng.choice([1, 1, -1], count - 1))

    def combined(inner):
        if kind < 2:
            return (sj.BestOf, sj.WorstOf)[kind](inner)
        return sj.Spread(inner) if kind == count == 2 else sj.Basket(inner, weights)

    today = float(combined(sj.Payoff(lambda number: number))([m.spot for m in markets]))
    strike = today + 70 * min(deviation, 0.5) * rng.normal()
    inner = rng.choice([sj.Call, sj.Put, sj.Call, sj.Put, sj.DigitalCall, sj.DigitalPut])
    return combined(inner(strike)), 100 if inner in (sj.Call, sj.Put) else 1


def _level(rng, market, deviation, way):
    return market.spot * math.exp(way * min(deviation, 0.6) * rng.uniform(0.05, 2))


def exact(seed):
    """A European or a continuous barrier on two Black-Scholes assets."""
    rng = np.random.default_rng([18, seed])
    expiry, sigmas, markets = _assets(rng)
    deviations = sigmas * expiry**0.5
    payoff, size = _payoff(rng, markets, deviations.mean())
    model = sj.MultiAsset([sj.BlackScholes(x) for x in sigmas], _correlation(rng))
    tol = size * 10 ** rng.uniform(-6.3, -4)
    if seed % 2:
        return sj.European(payoff, expiry), model, markets, tol
    sides = {-1: [None, None], 1: [None, None]}
    first, way = rng.integers(2), rng.choice([-1, 1])
    second = [(1 - first, rng.choice([-1, 1])), (first, -way), None][rng.choice([0, 0, 1, 2])]
    for k, side in filter(None, [(first, way), second]):
        sides[side][k] = _level(rng, markets[k], deviations[k], side)
    knock = rng.choice(["out", "out", "in"]).item()
    return sj.Barrier(payoff, expiry, sides[-1], sides[1], knock), model, markets, tol


def dated(seed, count=2):
    """A Bermudan, a dated barrier or a phoenix; some with CEV assets or with cash dividends."""
    rng = np.random.default_rng([19, count, seed])
    expiry, sigmas, markets = _assets(rng, count)
    deviations, dates = sigmas * expiry**0.5, int(rng.integers(2, 13))
    models = [sj.BlackScholes(x) for x in sigmas]
    if seed % 5 == 3:
        models[0] = sj.CEV(sigmas[0] * 100 ** (1 - (beta := rng.uniform(0, 0.9))), beta)
    if seed % 5 == 4:
        first, paid = markets[0], [(expiry * rng.uniform(0.1, 0.9), rng.uniform(0.5, 4))]
        markets[0] = sj.Market(first.spot, first.rate, first.dividend_yield, paid)
    loadings = rng.uniform(0.2, 0.97, count)
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    model = sj.MultiAsset(models, _correlation(rng) if count == 2 else matrix)
    payoff, size = _payoff(rng, markets, deviations.mean())
    if seed % 3 == 0:
        contract = sj.Bermudan(payoff, expiry, dates)
    elif seed % 3 == 1:
        lower = [_level(rng, *pair, -1) for pair in zip(markets, deviations, strict=True)]
        contract = sj.Barrier(
            payoff, expiry, lower, monitoring=dates, rebate=size * (seed % 2) / 50
        )
    else:
        times = expiry * (np.arange(dates) + rng.uniform(0.05, 1)) / dates
        barrier, protection = np.exp(-np.sort(rng.uniform(0.2, 1.2, 2)) * deviations.mean())
        watched = ("expiry", times)[seed % 2]
        terms = 1.0, 0.02, [100] * count, barrier, True, protection, watched
        contract, size = sj.Autocallable(times, *terms), 1
    return contract, model, markets, size * 10 ** rng.uniform(-5.3, -4) * 5 ** (count - 2)
