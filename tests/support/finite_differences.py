"""A plain implicit solver on a uniform grid, for cases that have no formula."""

import numpy as np
from scipy.linalg import solve_banded


def implicit(payoff, sigma, market, expiry, low, high, cells, steps, rebate=None, american=False):
    """Today's value at the spot, which must be a node. Dividends must fall on time steps.

    `rebate` makes `low` a knock-out barrier; otherwise the ends keep their payoff.
    """
    s, dt = np.linspace(low, high, cells + 1), expiry / steps
    h, drift = s[1] - s[0], market.rate - market.dividend_yield
    drops = {round(time / dt): cash for time, cash in market.dividends}
    v = payoff(s)
    if rebate is not None:
        v[0] = rebate
    for k in range(steps, 0, -1):
        if k in drops:
            v = np.interp(s - drops[k], s, v)
        diffusion, flow = (sigma(s, (k - 0.5) * dt) * s / h) ** 2 / 2, drift * s / (2 * h)
        down, up = dt * (diffusion - flow), dt * (diffusion + flow)
        down[[0, -1]] = up[[0, -1]] = 0
        middle = 1 + down + up + dt * market.rate
        middle[0] = 1 if rebate is not None else middle[0]
        if american:
            v = np.maximum(v, payoff(s))
        v = solve_banded((1, 1), [-np.roll(up, 1), middle, -np.roll(down, -1)], v)
    return float(np.interp(market.spot, s, np.maximum(v, payoff(s)) if american else v))


def extrapolated(*problem, cells, steps, **options):
    """With the first-order error in time and the second-order one in space removed."""
    coarse = implicit(*problem, cells, steps, **options)
    return (4 * implicit(*problem, 2 * cells, 4 * steps, **options) - coarse) / 3
