"""Bounded least squares by SciPy's trust-region method, with a test that it ended at a minimum."""

from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.calibration.frequencies import transformed
from sojourn.calibration.valuation import Valuation
from sojourn.errors import UnsupportedError
from sojourn.models.base import Asset

#: The search starts afresh while a step in one parameter promises to remove the first share of the
#: sum of squares. If that no longer helps and the promise exceeds the second, it has stalled.
_RESTART_GAIN, _STALLED_GAIN = 1e-4, 0.05
#: No minimum is claimed if the model's prices are less accurate than this share of the spot.
_MAX_PRICE_ERROR = 1e-4
#: Nor if quotes with this share of the weight are worth too little for their slope to be seen.
_MAX_LOST_WEIGHT = 0.01
#: A parameter moves on a logarithmic scale beyond a knee. For a positive one that is this share of
#: its start; for one of either sign it is the second figure, above most exponents and volatilities.
_POSITIVE_KNEE, _SIGNED_KNEE = 1e-3, 3.0
#: That is for a parameter that may exceed this, and so has no natural scale.
_UNBOUNDED = 1e8
#: The search's own coordinate for such a parameter stays below this, so that its sinh is finite.
_MAX_COORDINATE = 600.0


class _Axes(NamedTuple):
    """The search's coordinates: asinh(parameter/knee) where `bent`, and else the parameter.

    A volatility such as σ·S^β keeps its level only along a curve in (σ, β), and a trust region
    takes hundreds of steps to follow that. In log σ the curve is a line.
    """

    bent: Any
    knees: Array

    @classmethod
    def of(cls, start: Asset, names: list[str]) -> "_Axes":
        # Under a transform the price's level plays no part.
        local, values = transformed(start) is None, start._parameters()
        ranges, point = np.array([start._range(n) for n in names]), [values[n] for n in names]
        positive = (ranges[:, 0] >= 0) & np.greater(point, 0)
        knees = np.where(positive, np.multiply(_POSITIVE_KNEE, point), _SIGNED_KNEE)
        return cls(local & (ranges[:, 1] > _UNBOUNDED), knees)

    def coordinates(self, parameters: Array) -> Array:
        return np.where(self.bent, np.arcsinh(parameters / self.knees), parameters)

    def parameters(self, point: Array) -> Array:
        bounded = point.clip(-_MAX_COORDINATE, _MAX_COORDINATE)
        return np.where(self.bent, self.knees * np.sinh(bounded), point)

    def slopes(self, parameters: Array) -> Array:
        """Of each parameter by its coordinate."""
        return np.where(self.bent, np.hypot(self.knees, parameters), 1.0)


class Search:
    def __init__(
        self, start: Asset, ranges: dict[str, tuple[float, float]], valuation: Valuation
    ) -> None:
        self.start, self.names, self.valuation = start, list(ranges), valuation
        self.limits, self.axes = np.array(list(ranges.values())).T, _Axes.of(start, self.names)
        quotes = valuation.quotes
        # In units that do not depend on the currency, since one test of convergence is absolute.
        self.scales = np.sqrt(quotes.weights / quotes.weights.max())
        self.scales /= 1.0 if quotes.in_volatility else valuation.size
        self._latest: Array | None = None

    def _model(self, point: Array) -> Asset:
        values = self.axes.parameters(point).clip(*self.limits).tolist()
        return self.start._updated(dict(zip(self.names, values, strict=True)))

    def _residuals(self, point: Array) -> Array:
        first, self._latest = self._latest is None, point.copy()
        try:
            return self.scales * (
                self.valuation.evaluate(self._model(point)) - self.valuation.targets
            )
        except (ValueError, UnsupportedError):
            if first:
                raise
            return np.full(self.scales.size, np.inf)  # The optimiser then takes a shorter step.

    def _jacobian(self, point: Array) -> Array:
        if self._latest is None or not np.array_equal(point, self._latest):
            self._residuals(point)
        slopes = self.axes.slopes(self.axes.parameters(point))
        return self.scales[:, None] * self.valuation.jacobian() * slopes

    def _promise(self, end: Any) -> float:
        """The share of the sum of squares that one parameter could still remove, beyond noise."""
        values = self.axes.parameters(end.x)
        slopes = self.axes.slopes(values)
        gradient, curvatures = end.grad / slopes, ((end.jac / slopes) ** 2).sum(axis=0) + TINY
        steps = np.clip(-gradient / curvatures, *(self.limits - values))
        # The linear model is trusted only for a move that is small beside the parameter.
        reach = 0.1 * np.abs(values) + 1e-3
        steps = steps.clip(-reach, reach)
        gain = float((-steps * (2 * gradient + steps * curvatures)).max())
        noise = self.scales * self.valuation.slopes * self.valuation.errors
        return float((gain - noise @ noise) / (2 * end.cost + TINY))

    def run(self, most: int) -> tuple[Asset, str]:
        """The best model within `most` evaluations, and why it is no minimum if it is not."""
        from scipy.optimize import least_squares

        values = self.start._parameters()
        point = self.axes.coordinates(np.array([values[name] for name in self.names]))
        left, cost = most, np.inf
        while True:
            end = least_squares(
                self._residuals,
                point,
                self._jacobian,
                self.axes.coordinates(self.limits),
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
        valuation, weights = self.valuation, self.valuation.quotes.weights
        if (worst := valuation.errors.max()) > _MAX_PRICE_ERROR * valuation.size:
            return f"the model's prices are only accurate to {worst:.1e} at these parameters"
        if weights[lost := valuation.lost()].sum() > _MAX_LOST_WEIGHT * weights.sum():
            return (
                f"the model gives {np.count_nonzero(lost)} of the quotes no time value. Start from "
                "a more volatile one, or leave out quotes that are very far from the money"
            )
        return ""
