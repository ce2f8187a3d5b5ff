"""Step and Parisian options with one barrier under Black-Scholes, by Laplace transforms in time.

After Girsanov's change of measure the log price is a Brownian motion W, which is measured here from
the barrier, with the clock running below it.
"""

import math

import numpy as np
from scipy.special import comb, erfcx

from tests.support.quadrature import _rule


def _nodes(time, shift, terms=24, damping=20.0):
    """Abate and Whitt's Euler method, for a function that grows like exp(shift·time) at most.

    Returns where its transform is wanted, in the upper half-plane, and the weights there.
    """
    k = np.arange(terms + 15)
    shares = np.append(np.ones(terms), comb(14, np.arange(15))[::-1].cumsum()[::-1] / 2**14)
    shares[0] = 0.5
    weights = math.exp(shift * time + damping / 2) / time * (-1.0) ** k * shares
    return shift + (damping / 2 + 1j * math.pi * k) / time, weights


def _invert(transform, *settings):
    nodes, weights = _nodes(*settings)
    return (weights @ transform(nodes)).real


class _Walk:
    def __init__(self, contract, model, market):
        way, level = (1, contract.lower) if contract.lower else (-1, contract.upper)
        sigma, self.expiry = model.sigma, contract.expiry
        self.drift = way * ((market.rate - market.dividend_yield) / sigma - sigma / 2)
        self.start = way * math.log(market.spot / level) / sigma
        self.scale = math.exp(-(market.rate + self.drift**2 / 2) * self.expiry)
        strike = getattr(contract.payoff, "strike", level)
        self.kink = way * math.log(strike / level) / sigma
        self.reach = (9 + (abs(self.drift) + sigma) * self.expiry**0.5) * self.expiry**0.5
        self.shift = (abs(self.drift) + sigma) ** 2 / 2
        self.paid = lambda w: (
            np.exp(self.drift * (w - self.start)) * contract.payoff(level * np.exp(way * sigma * w))
        )

    def ends(self, *cuts, finest):
        """Points for the walk's end, crowded at the cuts, and their weights times the payoff."""
        near = finest * 2.0 ** np.arange(9)
        cuts = [self.kink, *np.add.outer(cuts, [0, *near, *-near]).ravel()]
        low, high = min(self.start, 0) - self.reach, max(self.start, 0) + self.reach
        points, weights = _rule(low, high, set(cuts), self.expiry**0.5 / 4)
        return points, weights * self.paid(points)

    def plain(self, starts, time):
        points, paid = self.ends(finest=1.0)
        if time < self.expiry / 30:
            points, weights = _rule(points[0], points[-1], [self.kink], time**0.5)
            paid = weights * self.paid(points)
        gaps = np.subtract.outer(starts, points)
        return np.exp(-(gaps**2) / (2 * time)) @ paid / math.sqrt(2 * math.pi * time)

    def killed(self, z, rate, points):
        """Green's function from the start, with killing at `rate` below the barrier."""
        above, below = np.sqrt(2 * z)[..., None], np.sqrt(2 * (z + rate))[..., None]
        own, other = (above, below) if self.start >= 0 else (below, above)
        here, there = abs(self.start), np.abs(points)
        same = np.exp(-own * np.abs(here - there))
        same += (own - other) / (own + other) * np.exp(-own * (here + there))
        across = 2 / (own + other) * np.exp(-own * here - other * there)
        return np.where((points >= 0) == (self.start >= 0), same / own, across)


def step(contract, model, market):
    walk = _Walk(contract, model, market)
    points, paid = walk.ends(0, walk.start, finest=min(walk.expiry, 1 / contract.rate) ** 0.5 / 50)
    value = _invert(lambda z: walk.killed(z, contract.rate, points) @ paid, walk.expiry, walk.shift)
    return walk.scale * value


def _cumulative_out(walk, left):
    """The value is smooth in the time allowed on each side of the barrier, so both are inverted."""
    rest = walk.expiry - left
    points, paid = walk.ends(0, walk.start, finest=min(left, rest) ** 0.5 / 20)
    above, weights = _nodes(rest, walk.shift, 8, 19.0)
    above, weights = np.append(above, above.conj()), np.tile(weights, 2) / 2

    def over_rest(below):
        plain = walk.killed(below, 0.0, points) @ paid
        return weights @ (
            (walk.killed(above, below - above, points) @ paid - plain) / (below - above)
        )

    return _invert(lambda z: np.array([over_rest(each) for each in z]), left, walk.shift, 8, 19.3)


def _unbroken_in(walk, delay, left):
    """Chesney, Jeanblanc and Yor: the walk knocks √delay times a Rayleigh variable below."""
    root = math.sqrt(delay)
    points, paid = walk.ends(0, finest=root / 8)

    def arrival(a):
        """∫ Rayleigh(r)·exp(−a·|point + √delay·r|) dr, for each a and point."""
        u, y = a[:, None] * root, -points / root
        tail, near = math.sqrt(math.pi / 2) * u, np.exp(-(y.clip(0) ** 2) / 2)
        beyond = near * (1 - tail * erfcx((y.clip(0) + u) / 2**0.5)) * np.exp(u * y.clip(max=0))
        within = np.exp(-u * y.clip(0)) * (1 - tail * erfcx(u / 2**0.5))
        gap = (u - y.clip(0)) / 2**0.5
        way = np.where(gap.real < 0, -1, 1)
        mirrored = 2 * np.exp(np.where(way < 0, u * u / 2 - u * y, -np.inf))
        within -= near - tail * (mirrored + way * near * erfcx(way * gap))
        return beyond + within

    def fresh(start, time):
        def transform(z):
            a = np.sqrt(2 * z)
            u = a * root
            # Ψ(u)·exp(−z·delay), which puts the origin of time at the earliest knock.
            psi = np.exp(-z * delay) * (1 - math.sqrt(math.pi / 2) * u * erfcx(u / 2**0.5))
            psi += math.sqrt(2 * math.pi) * u
            return np.exp(-a * start) / psi / a * (arrival(a) @ paid)

        return _invert(transform, time - delay, walk.shift, 60) if time > delay else 0.0

    if walk.start >= 0:
        return fresh(walk.start, walk.expiry)
    depth, spread = -walk.start, math.sqrt(left)
    ends, weights = _rule(-depth - 9 * spread, 0, [], spread / 2)
    stays = np.exp(-((ends + depth) ** 2) / (2 * left)) * -np.expm1(2 * ends * depth / left)
    stayed = weights * stays @ walk.plain(ends, walk.expiry - left) / math.sqrt(2 * math.pi * left)
    if (last := min(left, walk.expiry - delay)) <= 0:
        return stayed
    # By the time at which today's stay ends, in a variable that is dense at both ends.
    angles, weights = _rule(0, math.pi / 2, [0.01, 0.03, 0.1, 0.3], 0.7)
    times, weights = last * np.sin(angles) ** 2, last * weights * np.sin(2 * angles)
    density = depth * np.exp(-(depth**2) / (2 * times)) / np.sqrt(2 * math.pi * times**3)
    return stayed + weights * density @ [fresh(0.0, walk.expiry - time) for time in times]


def parisian(contract, model, market):
    walk, left = _Walk(contract, model, market), contract.delay - contract.elapsed
    plain = walk.plain(walk.start, walk.expiry)
    if contract.cumulative:
        out = _cumulative_out(walk, left)
    else:
        out = plain - _unbroken_in(walk, contract.delay, left)
    return walk.scale * float(out if contract.knock == "out" else plain - out)
