"""A local volatility `Surface` by penalised least squares, with all its periods fitted together.

The misfit is in Black's volatilities. Quotes hold noise and arbitrage, so the curvature of the
log volatility in the log price is penalised, and so is its change from one period to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.calibration.dupire import Dupire
from sojourn.calibration.surface import Surface as Valuation
from sojourn.errors import InputError
from sojourn.models import surfaces

#: The most expiries, periods, and knots in a period. They bound the time and memory of a fit.
_MAX_EXPIRIES, _MAX_PERIODS, _MAX_KNOTS = 400, 30, 25
#: Knots are at least this many standard deviations apart, and periods this share of their end.
_LEAST_GAP, _LEAST_PERIOD = 0.1, 0.02
#: Volatilities that lay out the fit are rounded to a power of this.
_ROUNDED = 2**0.5
#: A quote with no bid and ask is taken to be good to this much volatility.
_NOISE = 1e-3
#: The misfit, in units of that noise, that is worth one unit of curvature in standard deviations;
#: and one unit of change between periods.
_CURVATURE, _CHANGE = 0.17, 0.5
#: The fit aims this share of the spread inside the bid and the ask. Each such margin that it falls
#: short by counts as one unit of noise; the second figure is the least margin, in volatility.
_MARGIN, _LEAST_MARGIN = 0.1, 1e-4
#: The surface stays within these volatilities; or further out, within these multiples of the quotes.
_LIMITS, _ROOM = (0.01, 3.0), (0.2, 5.0)
#: A local volatility rises further in the wings than the implied one, by about this factor.
_WINGS = 1.5
#: The search ends once a step would lower the cost by less than this share of it, plus one.
_SETTLED = 1e-5
#: The coarser level's derivatives do until a step gains less than this share.
_NEARLY_SETTLED = 3e-3
#: The most steps, and the most that one may move a log volatility.
_MAX_STEPS, _LONGEST_STEP = 120, 1.0


class Smoothed(NamedTuple):
    surface: surfaces.Surface
    converged: bool
    #: The derivative of the logarithm of each of its values by each quote's volatility.
    response: Array


def _knots(strikes: Array, deviation: float) -> Array:
    """At the strikes and between them; or if those are many, fewer that are dense where they are."""
    logs, kept = np.log(np.unique(strikes)), list[float]()
    places = np.linspace(0, logs.size - 1, min(2 * logs.size - 1, _MAX_KNOTS))
    for x in np.interp(places, np.arange(logs.size), logs).tolist():
        if not kept or x - kept[-1] >= _LEAST_GAP * deviation:
            kept.append(x)
    return np.exp(kept)


def _periods(expiries: Array) -> list[float]:
    if (times := np.unique(expiries)).size > _MAX_EXPIRIES:
        raise InputError(f"quotes must have at most {_MAX_EXPIRIES} expiries; got {times.size:,}")
    times = times[np.append(np.diff(times) > _LEAST_PERIOD * times[1:], True)]
    count = min(times.size, _MAX_PERIODS)
    return times[np.linspace(times.size - 1, 0, count).round().astype(int)[::-1]].tolist()


class Smoother:
    def __init__(self, valuation: Valuation, bands: Array | None) -> None:
        """The `bands` are each quote's bid and ask, as volatilities."""
        self.valuation, quotes, targets = valuation, valuation.quotes, valuation.targets
        self.counted = counted = quotes.weights > 0
        self.times = _periods(quotes.expiries[counted])
        widest = (targets * valuation.roots)[counted].max() / math.sqrt(self.times[-1])
        levels = [*np.quantile(targets[counted], [0, 0.5]), widest]
        # Rounded, so that a small move of a quote changes neither the knots nor the penalty.
        low, typical, high = _ROUNDED ** np.round(np.emath.logn(_ROUNDED, levels))
        places = np.searchsorted(self.times, quotes.expiries)
        self.members = [np.flatnonzero(counted & (places == k)) for k in range(len(self.times))]
        self.deviations = [typical * math.sqrt(time) for time in self.times]
        strikes = (quotes.strikes[own] for own in self.members)
        self.prices = list(map(_knots, strikes, self.deviations))
        self.dupire = Dupire(quotes, valuation.market, self.times, self.prices, (low, _WINGS * high))
        self.limits = np.log([min(_LIMITS[0], _ROOM[0] * low), max(_LIMITS[1], _ROOM[1] * typical)])
        self.penalty, spreads = self._penalty(), 0.0 if bands is None else bands[1] - bands[0]
        self.scales = np.sqrt(quotes.weights / quotes.weights[counted].mean())
        self.scales /= np.maximum(spreads / 2, _NOISE)
        self.margins = np.maximum(_MARGIN * spreads, _LEAST_MARGIN)
        self.aims = None if bands is None else bands + np.outer([1, -1], _MARGIN * spreads)

    def _penalty(self) -> Array:
        """The matrix of its quadratic form in the controls."""
        ends, rows = self.dupire.ends, []
        for k, (prices, deviation) in enumerate(zip(self.prices, self.deviations, strict=True)):
            own, gaps = np.eye(prices.size, ends[-1], ends[k]), np.diff(np.log(prices)) / deviation
            spans = (gaps[1:] + gaps[:-1])[:, None] / 2
            bends = np.diff(np.diff(own, axis=0) / gaps[:, None], axis=0) / np.sqrt(spans)
            rows.append(_CURVATURE * bends)
            if k:
                own[:, ends[k - 1] : ends[k]] -= surfaces.weights(self.prices[k - 1], prices)
                rows.append(_CHANGE * own)
        matrix = np.vstack(rows)
        return np.asarray(matrix.T @ matrix)

    def _start(self) -> Array:
        """Each period's implied volatilities."""
        quotes, targets, parts = self.valuation.quotes, self.valuation.targets, []
        for own, prices in zip(self.members, self.prices, strict=True):
            own = own[quotes.strikes[own].argsort()]
            parts.append(np.interp(prices, quotes.strikes[own], targets[own]))
        return np.log(np.concatenate(parts)).clip(*self.limits)

    def _misfit(self, controls: Array) -> tuple[float, Array, Array]:
        """Half the cost; and the misfit's slope and curvature in each quote's volatility.

        Outside the spread the cost rises steeply and then as a line, so one stale quote cannot
        drag the others out of theirs.
        """
        fitted, self.slopes = self.valuation._quoted(self.dupire.time_values(controls))
        residuals = self.scales * (fitted - self.valuation.targets)
        cost = (residuals @ residuals + controls @ self.penalty @ controls) / 2
        pulls, stiffness = self.scales * residuals, self.scales**2
        if self.aims is not None:
            outside = self.counted * (fitted - fitted.clip(*self.aims)) / self.margins
            lengths = np.hypot(1, outside)
            cost, pulls = cost + (lengths - 1).sum(), pulls + outside / lengths / self.margins
            stiffness = stiffness + (outside != 0) / lengths / self.margins**2
        return float(cost), pulls, stiffness

    def run(self) -> Smoothed:
        """Levenberg and Marquardt's method. A control that presses on a limit stays there."""
        controls, damping, exact, converged = self._start(), 1.0, False, False
        cost, pulls, stiffness = self._misfit(controls)
        for _ in range(_MAX_STEPS):
            jacobian = self.slopes[:, None] * self.dupire.jacobian(exact)
            gradient = pulls @ jacobian + self.penalty @ controls
            hessian = jacobian.T @ (stiffness[:, None] * jacobian) + self.penalty
            free = controls != np.where(gradient > 0, *self.limits)
            hessian, unit = hessian[np.ix_(free, free)], np.eye(free.sum())
            while True:
                step = np.zeros(controls.size)
                step[free] = -np.linalg.solve(hessian + damping * unit, gradient[free])
                step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
                promise = -float(gradient @ step) / 2 / (cost + 1)
                if promise < _SETTLED:
                    break
                trial = self._misfit(moved := (controls + step).clip(*self.limits))
                if trial[0] < cost:
                    break
                damping = 8 * damping + TINY
            if promise >= _SETTLED:
                controls, (cost, pulls, stiffness), damping = moved, trial, damping / 4
            elif converged := exact:
                break
            else:
                (cost, pulls, stiffness), damping = self._misfit(controls), min(damping, 1.0)
            exact = exact or promise < _NEARLY_SETTLED
        response = np.zeros((controls.size, pulls.size))
        response[free] = np.linalg.solve(hessian + _SETTLED * unit, jacobian.T[free] * stiffness)
        values = np.split(np.exp(controls), self.dupire.ends[1:-1])
        return Smoothed(surfaces.Surface(self.times, self.prices, values), converged, response)
