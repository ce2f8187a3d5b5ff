"""Barriers under Kou's model, by Kou and Wang's Laplace transform in the expiry.

Between a barrier and the strike, the transform is a particular solution plus multiples of
exp(βx), for the four roots β of G(β) = rate + α. It is continuous at each break, smooth at the
strike, and consistent with the exponential jumps across either. Abate and Whitt's Euler sum
inverts it to about 1e-8.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.polynomial import Polynomial
from scipy.stats import binom

import sojourn as sj


def _line(payoff, price, spot):
    """The payoff around `price`, as coefficients of 1 and exp(x) for x = log(S / spot)."""
    slope = float(payoff(price * (1 + 1e-6)) - payoff(price)) / (price * 1e-6)
    return float(payoff(price)) - round(slope) * price, round(slope) * spot


def _transform(alpha, payoff, lower, upper, rebate, model, market):
    up, down, rate, spot = model.eta_up, model.eta_down, market.rate, market.spot
    odds = model.jump_rate * model.p_up, model.jump_rate * (1 - model.p_up)
    drift = (
        rate
        - market.dividend_yield
        - model.sigma**2 / 2
        - odds[0] / (up - 1)
        + odds[1] / (down + 1)
    )
    b = Polynomial([0, 1])
    local = model.sigma**2 / 2 * b**2 + drift * b - model.jump_rate - rate - alpha
    quartic = local * (up - b) * (down + b) + odds[0] * up * (down + b) + odds[1] * down * (up - b)
    roots = sorted(quartic.roots(), key=lambda root: root.real)
    low, high = math.log(lower / spot) if lower else -math.inf, math.log((upper or math.inf) / spot)
    strikes = [math.log(k / spot) for k in np.ravel(getattr(payoff, "strike", ()))]
    edges = [low, *(k for k in strikes if low < k < high), high]
    # Each region's terms are (β, the x at which exp(βx) is scaled to 1, its coefficient if known).
    regions = [[(0.0, 0.0, rebate)]]
    for a, c in pairwise(edges):
        inside = (a + c) / 2 if math.isfinite(a + c) else min(max(0.0, a + 1), c - 1)
        constant, slope = _line(payoff, spot * math.exp(inside), spot)
        terms = [
            (0.0, 0.0, constant / (alpha + rate)),
            (1.0, 0.0, slope / (alpha + market.dividend_yield)),
        ]
        terms += [(root, a, None) for root in roots[:2] if math.isfinite(a)]
        regions.append(terms + [(root, c, None) for root in roots[2:] if math.isfinite(c)])
    regions.append(regions[0])
    flat = [(k, *term) for k, region in enumerate(regions) for term in region]
    conditions = [np.ones_like, lambda s: 1 / (down + s), lambda s: 1 / (up - s), lambda s: s]
    rows = []
    for k, edge in enumerate(edges):
        chosen = {0: (0, 1), len(edges) - 1: (0, 2)}.get(k, range(4)) if math.isfinite(edge) else ()
        rows += [
            [
                (1 if at == k else -1) * conditions[c](beta) * np.exp(beta * (edge - origin))
                if at - k in (0, 1)
                else 0
                for at, beta, origin, _ in flat
            ]
            for c in chosen
        ]
    free = np.array([term[3] is None for term in flat])
    weights = np.array([term[3] or 0 for term in flat], complex)
    if rows:
        system = np.array(rows, complex)
        weights[free] = np.linalg.solve(system[:, free], -system @ weights)
    here = int(np.searchsorted(edges, 0.0))
    return sum(
        w * np.exp(-beta * origin)
        for w, (at, beta, origin, _) in zip(weights, flat, strict=True)
        if at == here
    )


def transform_price(contract, model, market):
    expiry, payoff, rebate = contract.expiry, contract.payoff, contract.rebate
    at_hit = contract.knock == "out" and contract.rebate_at != "expiry"

    def value(lower, upper):
        alphas = (23 + 2j * math.pi * np.arange(76)) / (2 * expiry)
        paid = rebate / (alphas if at_hit else alphas + market.rate)
        terms = [
            _transform(a, payoff, lower, upper, p, model, market).real
            for a, p in zip(alphas, paid, strict=True)
        ]
        sums = np.cumsum(terms * (-1.0) ** np.arange(76)) - terms[0] / 2
        return math.exp(11.5) / expiry * float(sums[60:] @ binom.pmf(range(16), 15, 0.5))

    out = value(contract.lower, contract.upper)
    if isinstance(contract, sj.Barrier) and contract.knock == "in":
        return value(None, None) - out + rebate * math.exp(-market.rate * expiry)
    return out
