"""A local volatility `Surface` by penalised least squares, with all its periods fitted together.

The misfit is in Black's volatilities. Quotes hold noise and arbitrage, so the curvature of the
log volatility in the log price is penalised, and so is its change from one period to the next.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.calibration.dupire import Dupire
from sojourn.calibration.quotes import thinned
from sojourn.calibration.valuation import Valuation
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
#: The surface stays within these volatilities, or else within these multiples of the quotes'.
_LIMITS, _ROOM = (0.01, 3.0), (0.2, 5.0)
#: A local volatility rises further in the wings than the implied one, by about this factor.
_WINGS = 1.5
#: The search ends once a step would lower the cost by less than this share of it, plus one.
_SETTLED = 1e-5
#: The coarser level's derivatives do until a step gains less than this share.
_NEARLY_SETTLED = 3e-3
#: The most steps, and the most that one may move a log volatility.
_MAX_STEPS, _LONGEST_STEP = 120, 1.0
#: A step that succeeds divides the damping by this, and one that fails multiplies it by twice that.
_EASED = 4.0
#: A control this near a limit is at it, but for the rounding of its exponential.
_AT_LIMIT = 1e-12


class Smoothed(NamedTuple):
    surface: surfaces.Surface
    converged: bool


class _Misfit(NamedTuple):
    cost: float
    #: For each quote: the derivative of its volatility by its price; and the cost's first two
    #: by that volatility. Between those is the curvature of a parabola above the cost.
    slopes: Array
    pulls: Array
    secants: Array
    curvatures: Array


def _knots(strikes: Array, deviation: float) -> Array:
    """At the strikes and between them; or fewer of the same density, if those are many."""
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
    return thinned(times, _MAX_PERIODS)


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
        self.dupire = Dupire(
            quotes, valuation.market, self.times, self.prices, (low, _WINGS * high)
        )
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

    def _misfit(self, controls: Array) -> _Misfit:
        """With spreads, the cost rises steeply outside each. It then goes on as a line, so that one
        stale quote cannot drag the others far."""
        fitted, slopes = self.valuation.quoted(self.dupire.time_values(controls))
        gaps, scales = np.array([fitted - self.valuation.targets]), np.array([self.scales])
        costs, lengths = (scales * gaps) ** 2 / 2, np.ones(gaps.shape)
        if self.aims is not None:
            outside = self.counted * (fitted - fitted.clip(*self.aims))
            gaps = np.vstack([gaps, outside])
            scales = np.vstack([scales, (outside != 0) / self.margins])
            lengths = np.hypot(1, scales * gaps)
            costs = lengths - 1
        cost, secants = costs.sum() + controls @ self.penalty @ controls / 2, scales**2 / lengths
        terms = secants * gaps, secants, secants / lengths**2
        return _Misfit(float(cost), slopes, *(each.sum(axis=0) for each in terms))

    def _hessian(self, jacobian: Array, curvatures: Array, free: Any) -> Array:
        """Gauss and Newton's."""
        hessian = jacobian.T @ (curvatures[:, None] * jacobian) + self.penalty
        return np.asarray(hessian[np.ix_(free, free)])

    def run(self) -> Smoothed:
        """Levenberg and Marquardt's method. A control that presses on a limit stays there."""
        controls, damping, exact, converged = self._start(), 1.0, False, False
        misfit = self._misfit(controls)
        for _ in range(_MAX_STEPS):
            jacobian = misfit.slopes[:, None] * self.dupire.jacobian(controls, exact)
            gradient = misfit.pulls @ jacobian + self.penalty @ controls
            free = controls != np.where(gradient > 0, *self.limits)
            hessian, unit = self._hessian(jacobian, misfit.secants, free), np.eye(free.sum())
            while True:
                step = np.zeros(controls.size)
                step[free] = -np.linalg.solve(hessian + damping * unit, gradient[free])
                step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
                if not (promise := -float(gradient @ step) / 2 / (misfit.cost + 1)) >= _SETTLED:
                    break
                trial = self._misfit(moved := (controls + step).clip(*self.limits))
                if trial.cost < misfit.cost:
                    controls, misfit, damping = moved, trial, max(damping / _EASED, _SETTLED)
                    break
                damping *= 2 * _EASED
            if converged := exact and promise < _SETTLED:
                break
            if not exact and promise < _NEARLY_SETTLED:
                exact, damping = True, min(damping, 1.0)
        values = [row.tolist() for row in np.split(np.exp(controls), self.dupire.ends[1:-1])]
        surface = surfaces.Surface(self.times, [row.tolist() for row in self.prices], values)
        return Smoothed(surface, converged)

    def response(self, surface: surfaces.Surface) -> Array:
        """For a `surface` from `run`: the derivative of the logarithm of each of its values by each
        quote's volatility."""
        if list(map(len, surface.values)) != list(map(len, self.prices)):
            raise InputError("the surface is not the one that its quotes give; fit them again")
        controls = np.log(np.concatenate(surface.values))
        misfit = self._misfit(controls)
        jacobian = misfit.slopes[:, None] * self.dupire.jacobian(controls, True)
        gradient = misfit.pulls @ jacobian + self.penalty @ controls
        free = np.abs(controls - np.where(gradient > 0, *self.limits)) > _AT_LIMIT
        hessian = self._hessian(jacobian, misfit.curvatures, free) + _SETTLED * np.eye(free.sum())
        response = np.zeros(jacobian.T.shape)
        response[free] = np.linalg.solve(hessian, jacobian.T[free] * misfit.curvatures)
        return response
