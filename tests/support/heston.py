"""Heston prices by quadrature and by a sine series, from the textbook characteristic function."""

import math

import numpy as np

import sojourn as sj

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def _period(m, s, time, later=0.0):
    """A and B in E[(S/F)^s·exp(later·v)] = exp(A + B·v0), in Albrecher and others' form."""
    b = m.kappa - m.rho * m.xi * s
    d = np.sqrt(b * b - m.xi**2 * s * (s - 1))
    small = s * (s - 1) / (b + d)
    g, e = m.xi**2 * (small - later) / (b + d - m.xi**2 * later), np.exp(-d * time)
    log = m.kappa * m.theta * (small * time - 2 / m.xi**2 * np.log((1 - g * e) / (1 - g)))
    if isinstance(m, sj.Bates):
        mean = math.expm1(m.jump_mean + m.jump_std**2 / 2)
        sizes = np.expm1(s * m.jump_mean + (s * m.jump_std) ** 2 / 2)
        log += time * m.jump_rate * (sizes - s * mean)
    return log, small + (later - small) * e * (1 - g) / (1 - g * e)


def weighted(m, s, gap, weights):
    """E[exp(s·Σ weight·R)] over the log returns R of equal periods, less the forward's."""
    total, later = 0.0, 0.0
    for weight in weights[::-1]:
        log, later = _period(m, weight * s, gap, later)
        total = total + log
    return np.exp(total + m.v0 * later)


def transform(m, s, time):
    """E[(S/F)^s]."""
    return weighted(m, s, time, [1.0])


def _rule(law, turning):
    """Points s = ½ + iu and weights, up to where `law` has died. Phases turn at this rate."""
    top = 10.0
    while abs(law(0.5 + 1j * top)) > 1e-14 * top and top < 1e6:
        top *= 1.3
    edges = np.union1d(np.geomspace(0.1, top, 60), np.linspace(0, top, 50 + int(top * turning / 8)))
    half = np.diff(edges)[:, None] / 2
    return 0.5 + 1j * (edges[:-1, None] + half * (1 + _NODES)), half * _WEIGHTS


def _least(law, k):
    """E[min(Z, k)] and P(Z > k) by Lewis's integral, where `law` gives E[Z^s]."""
    s, weights = _rule(law, abs(math.log(k)) + 0.3)
    terms = weights * law(s) * k ** (1 - s) / (s * math.pi)
    return (terms / (1 - s)).real.sum(), terms.real.sum() / k


def european(contract, model, market):
    """Calls, puts and digitals by Lewis's integral."""
    payoff, expiry = contract.payoff, contract.expiry
    forward = market.spot * math.exp((market.rate - market.dividend_yield) * expiry)
    least, above = _least(lambda s: transform(model, s, expiry), payoff.strike / forward)
    least *= forward
    if isinstance(payoff, sj.Call | sj.Put):
        value = (forward if isinstance(payoff, sj.Call) else payoff.strike) - least
    else:
        value = payoff.amount * (above if isinstance(payoff, sj.DigitalCall) else 1 - above)
    return math.exp(-market.rate * expiry) * value


def double_barrier(contract, model, market):
    """With no correlation and no drift, the price is a Brownian motion on the variance's clock."""
    assert model.rho == 0
    assert market.rate == market.dividend_yield
    payoff, expiry, lower = contract.payoff, contract.expiry, contract.lower
    width, x = math.log(contract.upper / lower), math.log(market.spot / lower)
    count = 8
    while abs(transform(model, 0.5 + 1j * math.pi * count / width, expiry)) > 1e-14:
        count *= 2
    k = math.pi / width * np.arange(1, count + 1)
    kink = min(max(math.log(getattr(payoff, "strike", lower) / lower), 0.0), width)
    total = 0.0
    for a, b in ((0.0, kink), (kink, width)):
        if b > a:  # The payoff is a line on each side of the strike.
            prices = lower * np.exp([0.7 * a + 0.3 * b, 0.3 * a + 0.7 * b])
            slope = np.diff(payoff(prices))[0] / np.diff(prices)[0]
            for size, power in (
                (payoff(prices[0]) - slope * prices[0], -0.5),
                (slope * lower, 0.5),
            ):
                z = power + 1j * k
                total = total + size * ((np.exp(z * b) - np.exp(z * a)) / z).imag
    terms = total * np.sin(k * x) * transform(model, 0.5 + 1j * k, expiry).real
    return math.exp(x / 2 - market.rate * expiry) * 2 / width * terms.sum()


def single_barrier(contract, model, market):
    """A down-and-out call or an up-and-out put. With no correlation or drift, by reflection."""
    (payoff, expiry), level = (contract.payoff, contract.expiry), contract.lower or contract.upper
    mirror = (sj.Put if isinstance(payoff, sj.Call) else sj.Call)(level**2 / payoff.strike)
    plain, mirrored = (european(sj.European(p, expiry), model, market) for p in (payoff, mirror))
    return plain - payoff.strike / level * mirrored


def lookback(contract, model, market):
    """A floating put. Likewise, it is a call at the money and a put on the log price X."""
    call = european(sj.European(sj.Call(market.spot), contract.expiry), model, market)
    s, weights = _rule(lambda s: transform(model, s, contract.expiry), 0.3)
    above = (weights * transform(model, s, contract.expiry) / s**2).real.sum() / math.pi
    kept = -math.expm1(-model.kappa * contract.expiry) / model.kappa
    mean = -(model.theta * contract.expiry + (model.v0 - model.theta) * kept) / 2
    return call + market.spot * math.exp(-market.rate * contract.expiry) * (above - mean)


def geometric_asian(contract, model, market):
    count, expiry = contract.fixings, contract.expiry
    weights, gap = np.arange(count, 0, -1) / count, expiry / count
    scale = market.spot * math.exp((market.rate - market.dividend_yield) * gap * weights.sum())
    strike, call = contract.payoff.strike, isinstance(contract.payoff, sj.Call)
    least = scale * _least(lambda s: weighted(model, s, gap, weights), strike / scale)[0]
    mean = scale * weighted(model, 1 - 1e-14 + 0j, gap, weights).real
    return math.exp(-market.rate * expiry) * ((mean if call else strike) - least)


def cliquet(contract, model, market):
    """With no global limits it is a sum of spreads, each on a return that starts later."""
    gap, total = contract.expiry / contract.fixings, 0.0
    growth = math.exp((market.rate - market.dividend_yield) * gap)
    for n in range(contract.fixings):

        def law(s, n=n):
            log, later = _period(model, s, gap)
            before, first = _period(model, 0j * s, n * gap, later)
            return np.exp(log + before + model.v0 * first)

        limits = contract.local_floor, contract.local_cap
        low, high = (_least(law, (1 + limit) / growth)[0] for limit in limits)
        total += contract.local_floor + growth * (high - low)
    return math.exp(-market.rate * contract.expiry) * total
