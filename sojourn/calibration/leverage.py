"""The leverage under which Heston's variance gives a local volatility's Europeans.

By Gyöngy's theorem it is σ(S, t)/√E[v | S]. It is constant in each of a few periods, where that
mean is taken over the period's time as well, so each price gets its whole local variance. The
mean depends on the leverage, so a period is stepped until the two agree.

Where the density is too small to show the mean, the mean is continued level.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.calibration.joint import Joint, carried, in_stages
from sojourn.chains.spectral import Feature, graded
from sojourn.contracts.claim import SAME_TIME
from sojourn.errors import UnsupportedError
from sojourn.market import Market, carry, drops, joined
from sojourn.models import Heston, HestonLocalVol, LocalVol, surfaces
from sojourn.models.surfaces import Surface

#: The first period is this share of the local volatility's first, and each later one ends at most
#: the second figure's times as late as it begins.
_FIRST_PERIOD, _PERIOD_GROWTH = 0.1, 1.4
#: A dividend shifts E[v | S] along the price, so this many of the largest end a period, if they
#: take over the second share of the price. An end within the third share of its time gives way.
_MOST_DIVIDENDS, _LEAST_DIVIDEND, _BESIDE_DIVIDEND = 60, 2e-3, 0.1
#: Standard deviations that lay out the fit are rounded to a power of this, so that a small change
#: in the local volatility leaves the layout as it is.
_ROUNDED = 2**0.25
#: Knots reach this many standard deviations from the forward, and elements the second figure's.
_KNOT_REACH, _REACH = 6.0, 12.0
#: The gap between knots at the forward, in standard deviations, and its growth with the distance.
_KNOT_GAP, _KNOT_GROWTH = 0.35, 0.2
#: An element's size at the forward, in standard deviations; and over the local volatility's knots,
#: in their gaps. Both grow with the distance by the last figure.
_AT_FORWARD, _OVER_KNOTS, _GROWTH = 0.5, 3.0, 0.5
#: Those about the point from which the law starts are this share of that size.
_AT_SPOT = 0.5
#: No element over those knots is below this many standard deviations, which bounds their number.
_SMALLEST = 0.3
#: The price of a slope in log E[v | S], per standard deviation. It prevails over the density where
#: that is below about this.
_LEVELLING = 1e-5
#: A density counts for what it has above this many times the largest negative one, a ripple,
#: within the second figure's nodes, which are an element's.
_RIPPLE, _NEARBY = 2.0, 4
#: Dividends leave at least this share of the forward, as far as the layout goes.
_LEAST_LEFT = 0.05
#: A period is done when its log leverage moves by less than this in the mean square, or after the
#: second figure's tries; and a try moves it by at most the third.
_SETTLED, _MAX_TRIES, _LONGEST_MOVE = 1e-3, 12, 1.0
#: The log leverage is kept within this of 0, which only a variance of next to nothing would pass.
_LARGEST = 30.0
#: A leverage is usually within a tenth of this of its smiles. Past it, the user is told.
_FAITHFUL = 2.5e-3


class _Period(NamedTuple):
    start: float
    end: float
    #: Which of the local volatility's holds it.
    source: int
    #: Just before its end: the log of the forward over the spot, and the standard deviation.
    centre: float
    deviation: float


def _rounded(variance: float) -> float:
    """Its root, as a power of `_ROUNDED`."""
    return _ROUNDED ** round(math.log(variance, _ROUNDED) / 2)


def _centre(market: Market, time: float) -> float:
    """The log of the forward over the spot."""
    paid = joined(drop.deflated(math.exp(carry(market, t))) for t, drop in drops(market, time))
    return carry(market, time) + math.log(max(paid.after(market.spot) / market.spot, _LEAST_LEFT))


def _periods(sigma: Surface, market: Market) -> Iterator[_Period]:
    spot, start, variance = float(market.spot), 0.0, 0.0
    shares = [(1 - drop.after(spot) / spot, time) for time, drop in drops(market, sigma.times[-1])]
    dividends = [t for share, t in sorted(shares)[-_MOST_DIVIDENDS:] if share > _LEAST_DIVIDEND]
    for source, expiry in enumerate(sigma.times):
        first = start or _FIRST_PERIOD * expiry
        count = math.ceil(math.log(expiry / first, _PERIOD_GROWTH))
        ends = np.geomspace(first, expiry, count + 1)[bool(start) :].tolist()
        own = [time for time in dividends if start + SAME_TIME < time < expiry - SAME_TIME]
        kept = [t for t in ends[:-1] if all(abs(t - time) > _BESIDE_DIVIDEND * t for time in own)]
        for end in sorted([*kept, *own, expiry]):
            centre = _centre(market, start) + carry(market, end) - carry(market, start)
            variance += sigma([spot * math.exp(centre)], end).item() ** 2 * (end - start)
            yield _Period(start, end, source, centre, _rounded(variance))
            start = end


def _layout(
    periods: list[_Period], sigma: Surface, market: Market
) -> tuple[list[float], list[Feature]]:
    """The pins and the features of the elements for one stage."""
    start, features, spread = periods[0].start, [], 0.0
    size = _AT_FORWARD * periods[0].deviation * (1.0 if start else _AT_SPOT)
    features.append(Feature(centre := _centre(market, start), centre, size, _GROWTH))
    for _, end, source, centre, deviation in periods:
        own, sides = np.log(np.divide(sigma.prices[source], market.spot)), np.array([-1, 1])
        size = max(_OVER_KNOTS * np.ptp(own) / own.size, _SMALLEST * deviation)
        low, high = own[[0, -1]].clip(*centre + _KNOT_REACH * deviation * sides)
        features.append(Feature(low, high, size, _GROWTH))
        for x in (centre, _centre(market, end)):
            features.append(Feature(x, x, _AT_FORWARD * deviation, _GROWTH))
        spread = max(spread, deviation, _rounded(np.median(sigma.values[source]) ** 2 * end))
    low, high = min(each.low for each in features), max(each.high for each in features)
    return [low - _REACH * spread, features[0].low, high + _REACH * spread], features


class _Regression:
    """From a period's integrals to its log leverage's controls, by weighted least squares."""

    def __init__(self, joint: Joint, sigma: Surface, spot: float, period: _Period) -> None:
        self.joint, self.period, (_, end, source, centre, deviation) = joint, period, period
        own, reach = np.log(np.divide(sigma.prices[source], spot)), _KNOT_REACH * deviation
        gap = _KNOT_GAP * deviation
        ends = [x for x in (centre - reach, centre + reach) if not own[0] - gap < x < own[-1] + gap]
        around = [Feature(centre, centre, gap, _KNOT_GROWTH)]
        knots = graded(sorted([*own, *ends]), around, math.inf, (-math.inf, math.inf))
        self.knots = spot * np.exp(knots)
        self.basis = surfaces.weights(self.knots.tolist(), joint.prices)
        #: The log local volatility at the nodes, and its derivative by its own controls.
        self.logs = np.log(sigma(joint.prices, end))
        self.by_local = surfaces.weights(sigma.prices[source], joint.prices)
        fine = np.union1d(knots, (knots[1:] + knots[:-1]) / 2)
        prices, roots = spot * np.exp(fine), np.sqrt(_LEVELLING * deviation / np.diff(fine))
        self.slopes, local_slopes = (
            roots[:, None] * np.diff(surfaces.weights(each, prices), axis=0)
            for each in (self.knots.tolist(), sigma.prices[source])
        )
        self.levelling = self.slopes.T @ local_slopes
        self.local, self.weights = np.log(sigma.values[source]), joint.widths

    def weigh(self, integrals: Array) -> Array:
        """Take the weights from these integrals. Returns log E[v | S], or 0 where it has none."""
        widths, totals = self.joint.widths, integrals.sum(axis=1, keepdims=True)
        troughs = np.pad(np.maximum(-integrals / widths, 0.0), ((0, 0), (_NEARBY, _NEARBY)))
        ripples = sliding_window_view(troughs, 2 * _NEARBY + 1, axis=1).max(axis=2)
        clear = (integrals - _RIPPLE * ripples * widths).clip(0)
        if not ((totals > 0).all() and clear.min(axis=0).sum() > 0):
            raise UnsupportedError(
                f"no leverage fits by time {self.period.end:g}, since the joint law is too "
                "sharp; a Heston with a smaller xi or |rho|, or a larger v0, would fit"
            )
        self.weights = (clear / totals).min(axis=0)
        self.integrals = np.where(self.weights > 0, integrals, 1.0)
        return np.log(self.integrals[1] / self.integrals[0])

    def controls(self, means: Array, local: Array) -> Array:
        """They are linear in the log means and the local controls, which may have columns."""
        weighted = self.basis.T * self.weights
        given = weighted @ (self.by_local @ local - means / 2) + self.levelling @ local
        normal = weighted @ self.basis + self.slopes.T @ self.slopes
        return np.asarray(np.linalg.solve(normal, given), float)

    def respond(self, masses: Array, controls: Array, local: Array) -> tuple[Array, Array]:
        """The controls' derivatives, and the later masses with theirs.

        The masses' further columns and the columns of `local` are derivatives by the same inputs.
        """
        count, leverage = masses.shape[2], np.exp(self.basis @ controls)
        masses = np.pad(masses, ((0, 0), (0, 0), (0, controls.size)))
        masses, integrals = self.joint.across(masses, *self.period[:2], leverage, self.basis)
        self.weigh(integrals[..., 0])
        means = np.diff(integrals / self.integrals[..., None], axis=0)[0]
        feedback = self.controls(means[:, count:], np.zeros((len(local), controls.size)))
        direct = self.controls(means[:, 1:count], local)
        slopes: Array = np.asarray(np.linalg.solve(np.eye(controls.size) - feedback, direct), float)
        masses[..., 1:count] += masses[..., count:] @ slopes
        return slopes, masses[..., :count]


class _Fit:
    def __init__(self, local: LocalVol, heston: Heston, market: Market) -> None:
        if not isinstance(sigma := local.sigma, Surface):
            raise check.reject("local", "a LocalVol that holds a fitted surface", local)
        if not heston._mean(_FIRST_PERIOD * sigma.times[0]):
            raise check.reject("under", "a Heston with v0 or kappa·theta above 0", heston)
        self.heston, spot, periods = heston, float(market.spot), list(_periods(sigma, market))
        self.regressions: list[_Regression] = []
        for stage in in_stages([period.end for period in periods]):
            own = [periods[k] for k in stage]
            joint = Joint(heston, market, own[-1].end, *_layout(own, sigma, market))
            self.regressions += [_Regression(joint, sigma, spot, period) for period in own]

    def _settle(self, own: _Regression, masses: Array, controls: Array) -> tuple[Array, Array]:
        """The controls that reproduce themselves, by Anderson's mixing; and the later masses."""
        tried, misses = [], []
        for _ in range(_MAX_TRIES):
            leverage = np.exp(own.basis @ controls)
            later, integrals = own.joint.across(masses, *own.period[:2], leverage)
            miss = own.controls(own.weigh(integrals[..., 0]), own.local) - controls
            tried.append(controls)
            misses.append(miss)
            seen = np.sqrt(own.weights) * (misses @ own.basis.T)
            if np.linalg.norm(seen[-1]) < _SETTLED:
                break
            mix = np.linalg.lstsq((seen[-1] - seen[:-1]).T, seen[-1], rcond=1e-3)[0]
            aims = np.add(tried, misses)
            move = aims[-1] - mix @ (aims[-1] - aims[:-1]) - controls
            controls = controls + move.clip(-_LONGEST_MOVE, _LONGEST_MOVE)
        return tried[-1], later

    def surface(self) -> Surface:
        joint, values = self.regressions[0].joint, []
        masses, first = joint.start, self.heston._mean(self.regressions[0].period.end)
        means = np.full(joint.prices.size, math.log(first))
        for own in self.regressions:
            if own.joint is not joint:
                masses = carried(masses, joint.stepper, own.joint.stepper)
                means, joint = np.interp(own.joint.prices, joint.prices, means), own.joint
            controls, masses = self._settle(own, masses, own.controls(means, own.local))
            means = 2 * (own.logs - own.basis @ controls)
            values.append(np.exp(controls.clip(-_LARGEST, _LARGEST)).tolist())
        times = [own.period.end for own in self.regressions]
        return Surface(times, [own.knots.tolist() for own in self.regressions], values)


def fit_leverage(local: LocalVol, heston: Heston, market: Market) -> HestonLocalVol:
    """The model with this Heston's variance whose Europeans are those of `local`."""
    leverage = _Fit(local, heston, market).surface()
    return HestonLocalVol(heston.v0, heston.kappa, heston.theta, heston.xi, heston.rho, leverage)


def shortfall(misses: Array, weights: Array) -> list[str]:
    """A warning, if the quotes' volatilities are this far from those of the local volatility."""
    if (miss := math.sqrt(np.average(misses**2, weights=weights))) <= _FAITHFUL:
        return []
    return [
        f"the leverage misses the local volatility's smiles by {1e4 * miss:.0f} basis points; a "
        "Heston with a smaller xi or |rho|, or a larger kappa·theta, would follow them better"
    ]


def responses(model: HestonLocalVol, local: LocalVol, market: Market, until: float) -> list[Array]:
    """For each period of a fitted leverage that begins before `until`, the derivatives of its log
    values by those of `local`, with a column for each up to the period that holds it."""
    fit = _Fit(local, Heston(model.v0, model.kappa, model.theta, model.xi, model.rho), market)
    surface = model.leverage
    assert isinstance(surface, Surface)
    joint, source, result = fit.regressions[0].joint, -1, []
    masses = joint.start
    for own, values, _ in zip(fit.regressions, surface.values, surface.spans(until), strict=False):
        if own.joint is not joint:
            masses, joint = carried(masses, joint.stepper, own.joint.stepper), own.joint
        if own.period.source != source:
            masses, source = (
                np.pad(masses, ((0, 0), (0, 0), (0, own.local.size))),
                own.period.source,
            )
        units = np.eye(masses.shape[2] - 1)[-own.local.size :]
        slopes, masses = own.respond(masses, np.log(values), units)
        result.append(slopes)
    return result
