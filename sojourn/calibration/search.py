"""Bounded least squares by SciPy's trust-region method, with a test that it ended at a minimum."""

from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.calibration.surface import Surface
from sojourn.errors import UnsupportedError
from sojourn.models.base import Asset

#: The search starts afresh while a step in one parameter promises to remove the first share of the
#: sum of squares. If that no longer helps and the promise exceeds the second, it has stalled.
_RESTART_GAIN, _STALLED_GAIN = 1e-4, 0.05
#: No minimum is claimed if the model's prices are less accurate than this share of the spot.
_MAX_PRICE_ERROR = 1e-4
#: Nor if quotes with this share of the weight are worth too little for their slope to be seen.
_MAX_LOST_WEIGHT = 0.01


class Search:
    def __init__(
        self, start: Asset, ranges: dict[str, tuple[float, float]], surface: Surface
    ) -> None:
        self.start, self.names, self.surface = start, list(ranges), surface
        self.limits = np.array(list(ranges.values())).T
        quotes = surface.quotes
        # In units that do not depend on the currency, since one test of convergence is absolute.
        self.scales = np.sqrt(quotes.weights / quotes.weights.max())
        self.scales /= 1.0 if quotes.in_volatility else float(surface.market.spot)
        self._latest: Array | None = None

    def _model(self, point: Array) -> Asset:
        return self.start._updated(dict(zip(self.names, point.tolist(), strict=True)))

    def _residuals(self, point: Array) -> Array:
        first, self._latest = self._latest is None, point.copy()
        try:
            return self.scales * (self.surface.evaluate(self._model(point)) - self.surface.targets)
        except (ValueError, UnsupportedError):
            if first:
                raise
            return np.full(self.scales.size, np.inf)  # The optimiser then takes a shorter step.

    def _jacobian(self, point: Array) -> Array:
        if self._latest is None or not np.array_equal(point, self._latest):
            self._residuals(point)
        return self.scales[:, None] * self.surface.jacobian()

    def _promise(self, end: Any) -> float:
        """The share of the sum of squares that one parameter could still remove, beyond noise."""
        curvatures = (end.jac**2).sum(axis=0) + 1e-300
        steps = np.clip(-end.grad / curvatures, *(self.limits - end.x))
        # The linear model is trusted only for a move that is small beside the parameter.
        reach = 0.1 * np.abs(end.x) + 1e-3
        steps = steps.clip(-reach, reach)
        gain = float((-steps * (2 * end.grad + steps * curvatures)).max())
        noise = self.scales * self.surface.slopes * self.surface.errors
        return float((gain - noise @ noise) / (2 * end.cost + 1e-300))

    def run(self, most: int) -> tuple[Asset, str]:
        """The best model within `most` evaluations, and why it is no minimum if it is not."""
        from scipy.optimize import least_squares

        point = np.array([self.start._parameters()[name] for name in self.names])
        left, cost = most, np.inf
        while True:
            end = least_squares(
                self._residuals,
                point,
                self._jacobian,
                self.limits,
                x_scale="jac",
                gtol=1e-14,
                ftol=1e-8,
                max_nfev=left,
            )
            gained = end.cost < (1 - _RESTART_GAIN) * cost
            point, left, cost, promise = end.x, left - end.nfev, end.cost, self._promise(end)
            again = gained and promise > _RESTART_GAIN
            if end.status <= 0 or (again and left <= 0):
                advice = "raise that, or start again from this model"
                return self._model(point), f"it used all of max_evaluations={most}; {advice}"
            if not again:
                stalled = "the search stalled on a slope; start from other parameters"
                return self._model(point), stalled * (promise > _STALLED_GAIN)

    def blind_spot(self) -> str:
        """Why the latest prices cannot show a minimum, if they cannot."""
        surface, weights = self.surface, self.surface.quotes.weights
        if (worst := surface.errors.max()) > _MAX_PRICE_ERROR * float(surface.market.spot):
            return f"the model's prices are only accurate to {worst:.1e} at these parameters"
        if weights[lost := surface.lost()].sum() > _MAX_LOST_WEIGHT * weights.sum():
            return (
                f"the model gives {np.count_nonzero(lost)} of the quotes no time value. Start from "
                "a more volatile one, or leave out quotes that are very far from the money"
            )
        return ""
