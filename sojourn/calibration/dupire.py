"""The quotes' values under a `Surface`, and their derivatives by each of its control values.

It is the forward solve on two fixed levels, so the values are smooth in the controls. A period's
derivatives are further rows from that period on, and share each step's factorisation.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.calibration.call_curves import CallCurve
from sojourn.calibration.forward import ForwardSolve
from sojourn.calibration.quotes import Quotes
from sojourn.market import Market, carry
from sojourn.models import BlackScholes, surfaces

#: With their weights in Richardson's extrapolation. That is within a tenth of a basis point.
_LEVELS = {8: -1 / 3, 16: 4 / 3}
#: Far from a minimum, this level's derivatives lead as well.
_COARSE = 6
#: The states move with the forward. On level 4 they take a step for each move of this much.
_GROWTH_STEP = 0.02
#: The range of prices is made for this tolerance, as a share of the spot.
_RANGE_TOL = 1e-6


class Dupire(ForwardSolve):
    """The controls are the logarithms of all periods' `values`, one period after another."""

    controls: Array

    def __init__(
        self,
        quotes: Quotes,
        market: Market,
        times: Sequence[float],
        prices: Sequence[Array],
        volatilities: tuple[float, float],
    ) -> None:
        """The grid resolves the first of the `volatilities`, and has room for the second."""
        model, tol = BlackScholes(volatilities[1]), _RANGE_TOL * float(market.spot)
        super().__init__(model, market, quotes.expiries, quotes.strikes, quotes.calls, tol)
        self.width *= volatilities[0] / volatilities[1]
        self.times, self.prices, self.intrinsic = times, prices, quotes.intrinsic()
        self.ends = np.cumsum([0, *map(len, prices)]).tolist()
        #: For each level and stretch, the matrices from its controls to each step's volatilities.
        self.weights: dict[tuple[int, float], Array] = {}

    def _diffuse(self, curve: CallCurve, start: float, end: float, level: int, moved: Any) -> None:
        growth = carry(self.market, end) - carry(self.market, start)
        period = bisect.bisect_left(self.times, (start + end) / 2, hi=len(self.times) - 1)
        if (level, start) not in self.weights:
            steps = max(level // 4 * math.ceil(abs(growth) / _GROWTH_STEP), 1)
            prices = np.outer(np.exp(growth * (np.arange(steps) + 0.5) / steps), curve.states[1:-1])
            weights = surfaces.weights(self.prices[period], prices.ravel())
            self.weights[level, start] = weights.T.reshape(-1, *prices.shape).swapaxes(0, 1)
        weights, (first, last) = self.weights[level, start], self.ends[period : period + 2]
        own, begun = np.exp(self.controls[first:last] @ weights), last if moved else 0
        slopes = np.zeros((len(own), begun, own.shape[1]))
        if moved:
            slopes[:, first:] = own[:, None] * weights
        curve.diffuse(end - start, math.exp(growth), own, slopes)

    def time_values(self, controls: Array) -> Array:
        self.controls = controls
        values = sum(weight * self._level(level).values[0] for level, weight in _LEVELS.items())
        return values - self.intrinsic

    def jacobian(self, controls: Array, exact: bool) -> Array:
        """Unless it must be `exact`, a coarse level's will do."""
        self.controls = controls
        moved: Any = range(controls.size)
        levels = _LEVELS if exact else {_COARSE: 1.0}
        return np.sum([w * self._level(m, moved).values[1:] for m, w in levels.items()], axis=0).T
