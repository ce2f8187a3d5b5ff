"""Exact prices on two Black-Scholes assets, by a quadrature over one of them.

Given the final price of that outer asset, the inner one is lognormal and the payoff is a few lines
in it, which have Black's formula. Barriers on the outer asset multiply that by the probability that
its bridge avoids them (Heynen and Kat). A barrier on each takes a second quadrature.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import brentq
from scipy.special import ndtr

from sojourn._checks import Array
from sojourn.contracts.claim import NEVER, Knock, Term
from sojourn.contracts.payments import Digital, Fixed, Vanilla
from sojourn.errors import UnsupportedError
from sojourn.market import Curve, joined
from sojourn.models import BlackScholes
from sojourn.models.process import required
from sojourn.validation import bridges
from sojourn.validation.trade import Trade

_COVERED = (
    "on several assets, closed forms cover two under BlackScholes, with sigma and expiry above 0, "
    "no cash dividends, and a call, put or digital of their spread, basket, best or worst: "
    "Europeans; and with flat rates and no dated dividends, continuous barriers that do not change "
    "and pay no rebate at the hit, either all on one asset, or one on each at a correlation within "
    "±0.9999. Use price() or monte_carlo() for the rest"
)
#: Nearer to ±1, a wedge has hundreds of images.
_MAX_WEDGE_RHO = 0.9999
#: Beyond this deviation of a log price, the prices within reach overflow.
_MAX_DEVIATION = 12.0
#: In deviations: a normal tail beyond the first is below 1e-17, and panels begin this wide.
_REACH, _WIDTH = 8.5, 2.5
#: Panels shrink by this ratio towards a break, where the integrand may turn within a thin layer.
_GRADING = 5.0
#: The thinnest panel at first, and the size of a panel's last Legendre terms at which it is kept,
#: as a share of the payoff's. The error is far below that. A wedge's points cost 100 times more.
_FINE, _WEDGE = (1e-12, 1e-13), (5e-2, 1e-7)
_MAX_PANELS = 4000
#: A point of a wedge that adds less than this share of the payoff's size is left out.
_LEAST_TERM = 1e-13

_POINTS, _WEIGHTS = legendre.leggauss(16)
_LAST_TERMS = _WEIGHTS[:, None] * legendre.legvander(_POINTS, 15)[:, -2:] * [14.5, 15.5]
_INNER_POINTS, _INNER_WEIGHTS = legendre.leggauss(10)


class _Asset(NamedTuple):
    """Its final price is median·exp(deviation·z), for a standard normal z."""

    median: float
    deviation: float
    weight: float
    #: The z of the spot, and those of its barriers.
    start: float
    lower: float
    upper: float

    @classmethod
    def of(cls, trade: Trade, weight: float, knock: Knock) -> "_Asset":
        expiry = trade.claim.expiry
        deviation = trade.model.sigma * math.sqrt(expiry)
        median = trade.spot * joined(trade.dividends.values()).kept
        median *= math.exp(trade.growth(0.0, expiry) - deviation**2 / 2)
        with np.errstate(divide="ignore"):
            places = np.log(np.array([trade.spot, knock.lower, knock.upper]) / median) / deviation
        return cls(median, deviation, weight, *places.tolist())

    def price(self, z: Any) -> Any:
        return self.median * np.exp(self.deviation * z)

    @property
    def barriers(self) -> list[float]:
        return [z for z in (self.lower, self.upper) if math.isfinite(z)]


def _density(z: Array) -> Array:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _offsets(thinnest: float) -> Array:
    return thinnest * _GRADING ** np.arange(math.ceil(math.log(_WIDTH / thinnest, _GRADING)))


def _integral(function: Callable[[Array], Array], edges: Array, tol: float) -> float:
    """By Gauss's rule on panels, each of which is halved until a polynomial fits it."""
    middles, halves, total, used = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2, 0.0, 0
    while middles.size:
        if (used := used + middles.size) > _MAX_PANELS:
            raise UnsupportedError("the closed form's quadrature does not converge; use price()")
        points = middles[:, None] + halves[:, None] * _POINTS
        values = halves[:, None] * function(points.ravel()).reshape(points.shape)
        rough = ~(np.abs(values @ _LAST_TERMS).sum(axis=1) <= tol)
        total += float((values[~rough] @ _WEIGHTS).sum())
        middles, halves = middles[rough], halves[rough] / 2
        middles, halves = np.append(middles - halves, middles + halves), np.tile(halves, 2)
    return total


def _crossings(
    terms: Sequence[tuple[float, float]], level: float, low: float, high: float
) -> list[float]:
    """Where a·exp(p·z) + b·exp(q·z) meets the level, and where it turns, perhaps just short."""
    (a, p), (b, q) = terms

    def gap(z: float) -> float:
        return a * math.exp(p * z) + b * math.exp(q * z) - level

    turns = [math.log(-b * q / (a * p)) / (p - q)] if a * p * b * q < 0 and p != q else []
    turns = [z for z in turns if low < z < high]
    spans = itertools.pairwise([low, *turns, high])
    return turns + [brentq(gap, x, y, xtol=1e-15) for x, y in spans if gap(x) * gap(y) < 0]


class _Pair:
    """A payoff with one strike, of the sum (`way` = 0), the larger (1) or the smaller (−1)."""

    def __init__(self, inner: _Asset, outer: _Asset, rho: float, way: int, payoff: Any) -> None:
        self.inner, self.outer, self.rho, self.way, self.payoff = inner, outer, rho, way, payoff
        self.strike = payoff.strikes
        #: Given the outer z, the inner is rho·z + root·y, for a standard normal y.
        self.root = math.sqrt((1 - rho) * (1 + rho))
        forwards = sum(abs(x.weight) * x.price(x.deviation / 2) for x in (inner, outer))
        self.size = payoff.size(float(forwards) + abs(self.strike))

    def _paid(self, inner: Array, outer: Array) -> Array:
        """At these z of each."""
        own, other = (x.weight * x.price(z) for x, z in ((self.inner, inner), (self.outer, outer)))
        way = self.way
        return self.payoff(way * np.maximum(way * own, way * other) if way else own + other)

    def _cuts(self, z: Array) -> Array:
        """For each outer z, a row of the y at which the payoff breaks."""
        inner, other = self.inner, self.outer.weight * self.outer.price(z)
        terms = [other, np.full(z.size, self.strike)] if self.way else [self.strike - other]
        ratios = np.column_stack(terms) * (1 / (inner.weight * inner.median) if inner.weight else 0)
        with np.errstate(divide="ignore"):
            places = np.log(ratios.clip(0.0)) / inner.deviation
        return np.sort(places - self.rho * z[:, None], axis=1) / self.root

    def _mean(self, z: Array) -> Array:
        """Of the payoff, given the outer z."""
        if isinstance(self.payoff, Fixed) or not self.root:
            return self._paid(self.rho * z, z)
        inner, spread = self.inner, self.inner.deviation * self.root
        edges = np.pad(self._cuts(z), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        edges = edges.clip(-2 * _REACH, 2 * _REACH + spread)
        centres = self.rho * z[:, None]
        own = inner.weight * inner.price(centres + self.root * (edges[:, 1:] + edges[:, :-1]) / 2)
        other = self.outer.weight * self.outer.price(z[:, None])
        # On each piece, the number that is paid on is a constant, plus the inner term if it counts.
        counts = self.way * own >= self.way * other
        constant = other * ~counts if self.way else other
        masses = np.diff(ndtr(edges))
        forward = inner.weight * inner.price(centres) * math.exp(spread**2 / 2)
        means = constant * masses + counts * forward * np.diff(ndtr(edges - spread))
        low, rise, high, slope = self.payoff.lines()
        above = high * masses + slope * (means - self.strike * masses)
        pieces = np.where(
            constant + counts * own >= self.strike, above, low * masses + rise * means
        )
        return pieces.sum(axis=1)

    def _mean_in_strip(self, z: Array) -> Array:
        start, lower, upper = self.outer[3:]
        return self._mean(z) * bridges.in_strip(z - start, lower - start, upper - start)

    def _mean_in_wedge(self, z: Array) -> Array:
        assets, centres = (self.inner, self.outer), self.rho * z[:, None]
        levels = [asset.barriers[0] for asset in assets]
        sides = [1 if asset.upper == math.inf else -1 for asset in assets]
        start: Any = [abs(asset.start - x) for asset, x in zip(assets, levels, strict=True)]
        low, high = -_REACH, _REACH + self.inner.deviation * self.root
        wall = (levels[0] - centres) / self.root
        # Next to a barrier, survival turns within the inverse of the start's distance from it.
        graded = wall + sides[0] * _offsets(min(_WEDGE[0], self.root / max(start)))
        even = np.linspace(low, high, math.ceil((high - low) / _WIDTH) + 1) + 0 * wall
        edges = np.sort(np.hstack([even, wall, graded, self._cuts(z)]).clip(low, high), axis=1)
        middles, halves = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges) / 2
        pays = self._paid(centres + self.root * middles, z[:, None]) != 0
        rows, panels = np.nonzero(pays & (halves > 0) & (sides[0] * (middles - wall) > 0))
        y = middles[rows, panels, None] + halves[rows, panels, None] * _INNER_POINTS
        inner, outer = np.broadcast_arrays(centres[rows] + self.root * y, z[rows, None])
        terms = _density(y) * self._paid(inner, outer) * halves[rows, panels, None]
        kept = np.abs(terms) * _density(outer) > _LEAST_TERM * self.size
        ends = np.abs(inner[kept] - levels[0]), np.abs(outer[kept] - levels[1])
        terms[kept] *= bridges.in_wedge(start, ends, self.rho * sides[0] * sides[1])
        return np.bincount(rows, (terms * kept) @ _INNER_WEIGHTS, z.size).astype(float)

    def _breaks(self, low: float, high: float) -> list[float]:
        """The outer z at which the inner's median or barrier meets a break of the payoff."""
        inner, outer, none = self.inner, self.outer, (0.0, 0.0)
        own = inner.weight * inner.median, inner.deviation * self.rho
        other = outer.weight * outer.median, outer.deviation
        equations = [((other, none), self.strike), *[((own, none), self.strike)] * abs(self.way)]
        for term in (own, *((inner.weight * inner.price(z), 0.0) for z in inner.barriers)):
            opposed = ((-term[0], term[1]), other), 0.0
            equations.append(opposed if self.way else ((term, other), self.strike))
        breaks = [z for equation in equations for z in _crossings(*equation, low, high)]
        return breaks + [z / self.rho for z in inner.barriers if self.rho] + outer.barriers

    def value(self) -> float:
        """The mean of the payoff on the paths that touch no barrier."""
        inner, outer = self.inner, self.outer
        tilts = 0.0, outer.deviation, self.rho * inner.deviation
        low, high = max(min(tilts) - _REACH, outer.lower), min(max(tilts) + _REACH, outer.upper)
        if low >= high or not all(x.lower < x.start < x.upper for x in (inner, outer)):
            return 0.0
        mean, (thinnest, tol) = self._mean_in_strip, _FINE
        if inner.barriers:
            mean, (thinnest, tol) = self._mean_in_wedge, _WEDGE
            thinnest = min(thinnest, self.root, 1 / abs(outer.start - outer.barriers[0]))
        offsets = _offsets(thinnest)
        graded = np.add.outer(self._breaks(low, high), [0.0, *offsets, *-offsets])
        even = np.linspace(low, high, math.ceil((high - low) / _WIDTH) + 1)
        edges = np.union1d(even, graded.clip(low, high))
        return _integral(lambda z: _density(z) * mean(z), edges, tol * self.size)


def _covered(trade: Trade) -> bool:
    claim, watched = trade.claim, [x for x in trade.claim.knock.each if x.barriers]
    if not (
        len(trade.assets) == 2
        and claim.terms() <= {Term.CONTINUOUS_BARRIER, Term.KNOCK_IN, Term.LAG}
        and isinstance(claim.payoff, Vanilla | Digital | Fixed)
        and not (claim.knock.at_hit and claim.rebate_size())
    ):
        return False
    for asset in trade.assets:
        market, drop = asset.market, joined(asset.dividends.values())
        curved = isinstance(market.rate, Curve) or isinstance(market.dividend_yield, Curve)
        if not isinstance(asset.model, BlackScholes) or drop.cash or (watched and (curved or drop)):
            return False
        if not 0 < asset.model.sigma * math.sqrt(claim.expiry) <= _MAX_DEVIATION:
            return False
    single = all(len(knock.barriers) == 1 for knock in watched)
    return len(watched) < 2 or (single and abs(trade.model._matrix()[0, 1]) <= _MAX_WEDGE_RHO)


def prices(trade: Trade) -> Array:
    """One for each strike."""
    if not _covered(trade):
        raise UnsupportedError(_COVERED)
    claim, rho = trade.claim, float(trade.model._matrix()[0, 1])
    way, weights, _ = required(claim.combination)

    def mean(payoff: Any, knocks: Sequence[Knock] = ()) -> float:
        assets = map(_Asset.of, trade.assets, required(weights).tolist(), knocks or [NEVER] * 2)
        inner, outer = sorted(assets, key=lambda asset: len(asset.barriers))
        return _Pair(inner, outer, rho, way, payoff).value()

    payoffs = [claim.payoff.with_strikes(x) for x in np.ravel(claim.payoff.strikes).tolist()]
    values = np.array([mean(payoff, claim.knock.each) for payoff in payoffs])
    if claim.knocks_in:
        values = np.array([mean(payoff) for payoff in payoffs]) - values
    if rebate := float(claim.rebate(0.0)):
        untouched = mean(Fixed(1.0), claim.knock.each)
        values += rebate * (untouched if claim.knocks_in else 1 - untouched)
    return trade.due() * values
