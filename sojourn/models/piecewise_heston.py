"""Heston's model with parameters that are constant in each of several periods."""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.chains.factor import FactorGrid, span
from sojourn.chains.factor_basis import FactorBasis
from sojourn.models import riccati
from sojourn.models.heston import Heston, SquareRoot
from sojourn.models.laws import Bands
from sojourn.models.process import Layers, Modulation, remembering, required
from sojourn.models.stochastic_volatility import StochasticVolatility
from sojourn.models.two_factor import TwoFactor

_NAMES = "kappa", "theta", "xi", "rho"
#: Each period is a stretch of its own in every solve, and has four parameters.
_MAX_PERIODS = 500
#: A stretch belongs to the period that holds this share of the way into it, clear of rounding.
_INTO = 1e-3


@dataclass(frozen=True, eq=False)
class PiecewiseHeston(Frozen, StochasticVolatility):
    """`Heston`, with parameters that change at `times`.

    Parameters
    ----------
    v0 : float
        Today's variance.
    times : increasing sequence
    kappa, theta, xi, rho : float, or one for each of `times`
        Entry i holds up to ``times[i]``, and the last goes on. In `greeks` and `calibrate` each
        entry is a parameter, with a name such as ``"xi[0]"``.

    Examples
    --------
    >>> import sojourn as sj
    >>> model = PiecewiseHeston(0.09, [0.5, 1], 1.5, [0.09, 0.04], [0.8, 0.3], [-0.7, 0.5])
    >>> round(sj.price(sj.European(sj.Put(100), 1.0), model, sj.Market(100, 0.05)).value, 4)
    7.8741
    """

    v0: float
    times: Sequence[float]
    kappa: Any
    theta: Any
    xi: Any
    rho: Any

    stationary = False
    _smooth = True

    def __post_init__(self) -> None:
        self._number("v0", least=0, most=self._range("v0")[1])
        times = check.array("times", self.times, above=0)
        if times.ndim != 1 or not 0 < times.size <= _MAX_PERIODS or (np.diff(times) <= 0).any():
            raise check.reject("times", f"from 1 to {_MAX_PERIODS} increasing times", self.times)
        self._set("times", tuple(times.tolist()))
        table = np.empty((times.size, len(_NAMES)))
        for name, column in zip(_NAMES, table.T, strict=True):
            given, (least, most) = getattr(self, name), self._range(name)
            values = check.number_or_array(name, given, least=least, most=most)
            if np.shape(values) not in ((), times.shape):
                raise check.reject(
                    name, f"a number, or one for each of the {times.size} times", given
                )
            column[:] = values
            self._set(name, tuple(column.tolist()) if np.ndim(values) else float(values))
        self._set("_table", table)

    def factor_start(self) -> float:
        return self.v0

    def factor_drift(self, factors: Array) -> Array:
        """Today's."""
        return self._at(0.0).factor_drift(factors)

    def factor_volatility(self, factors: Array) -> Array:
        """Today's."""
        return self._at(0.0).factor_volatility(factors)

    def volatility(self, prices: Array, factors: Array) -> Array:
        return np.sqrt(factors)

    def log_moment(self, s: Any, time: float) -> Any:
        return self._logarithm(np.array(s, complex).ravel(), time)[0].reshape(np.shape(s))

    def has_moment(self, powers: Array, time: Any) -> Any:
        finite, terms = np.ones(powers.size, bool), np.zeros((2, powers.size), complex)
        for start, end, (kappa, theta, xi, rho) in reversed(list(self._periods(time))):
            finite &= riccati.lasts(powers, end - start, kappa, xi, rho, terms[1].real)
            spans = np.where(finite, end - start, 0.0)
            riccati.extend(powers + 0j, spans, terms, kappa, theta, xi, rho)
        return finite

    def _parameters(self) -> dict[str, float]:
        values = {"v0": self.v0}
        for name in _NAMES:
            own = getattr(self, name)
            listed = isinstance(own, tuple)
            values |= {f"{name}[{k}]": x for k, x in enumerate(own)} if listed else {name: own}
        return values

    def _range(self, name: str) -> tuple[float, float]:
        return SquareRoot._ranges.get(name.partition("[")[0], (-math.inf, math.inf))

    def _updated(self, values: dict[str, Any]) -> Self:
        fields: dict[str, Any] = {}
        for key, value in values.items():
            name, _, place = key.partition("[")
            if place:
                fields.setdefault(name, list(getattr(self, name)))[int(place[:-1])] = value
            else:
                fields[name] = value
        return super()._updated(fields)

    def _changes(self) -> Sequence[float]:
        return self.times[:-1]

    def _at(self, time: float) -> Heston:
        period = bisect.bisect_left(self.times, time, hi=len(self.times) - 1)
        return Heston(self.v0, *vars(self)["_table"][period].tolist())

    def _periods(self, time: float) -> Iterator[tuple[float, float, list[float]]]:
        """The start, the end and the parameters of each, up to `time`."""
        ends = [*self.times[: bisect.bisect_left(self.times, time, hi=len(self.times) - 1)], time]
        return zip([0.0, *ends], ends, vars(self)["_table"].tolist(), strict=False)

    def _logarithm(self, s: Any, time: Any) -> Any:
        """With the derivative by the first period's length, since the others are fixed in time."""
        terms, times = np.zeros((2, s.size), complex), np.broadcast_to(time, s.shape)
        for start, end, parameters in reversed(list(self._periods(float(np.max(time))))):
            riccati.extend(s, np.minimum(times, end) - start, terms, *parameters)
        (level, slope), (kappa, theta, xi, rho) = terms, parameters
        change = s * (s - 1) / 2 - (kappa - rho * xi * s - xi * xi / 2 * slope) * slope
        return np.array([level + self.v0 * slope, kappa * theta * slope + self.v0 * change])

    def _log_moments(self, s: Any, time: float) -> Any:
        return self._logarithm(s, time)[0]

    def _laws(self, bands: Bands) -> Any:
        return np.exp(self._logarithm(bands.s, bands.times)[0])

    def _cost(self) -> float:
        return super()._cost() * (1 + len(self.times)) / 2

    def _modulation(self, grid: Layers | None, level: int) -> Modulation:
        """Its exponent is for a stretch within one period."""
        of_period = remembering(lambda heston: heston._modulation(grid, level))

        def exponent(s: Any, start: float, end: float) -> Any:
            return of_period(self._at(start + _INTO * (end - start))).exponent(s, start, end)

        return Modulation(of_period(self._at(0.0)).weights, exponent)

    def _variance(self, price: float, time: float) -> float:
        mean, total = self.v0, 0.0
        for start, end, (kappa, theta, _, _) in self._periods(time):
            memory = -math.expm1(-kappa * (end - start)) / kappa if kappa else end - start
            total += theta * (end - start - memory) + mean * memory
            mean += (theta - mean) * kappa * memory
        return max(total, 0.0)

    def _sample(self, prices: Array, time: float) -> Array:
        mean = self._variance(1.0, time) / time if time else self.v0
        return np.full(np.shape(prices), math.sqrt(mean))

    def _factor_scale(self, expiry: float) -> tuple[float, float]:
        mean = self._variance(1.0, expiry) / expiry
        rise = sum(own[0] * own[1] * (end - start) for start, end, own in self._periods(expiry))
        return max(self.v0, mean, 1e-12), min(mean, 0.3 * self.v0 + rise / 2)

    def _span(self, time: float, exponent: float) -> tuple[float, float]:
        """Each end under the most noise of any period, and the drift that leads most that way."""
        kappa, theta, xi, _ = np.array([own for _, _, own in self._periods(time)]).T[..., None]

        def reach(extreme: Any) -> tuple[float, float]:
            def coefficients(factors: Array) -> tuple[Array, Array]:
                return extreme(kappa * (theta - factors), axis=0), xi.max() * np.sqrt(factors)

            return span(coefficients, self.v0, 0.0, time, exponent, False)

        return reach(np.min)[0], reach(np.max)[1]

    def _in_each_period(self, expiry: float) -> list[Self]:
        """Copies that have the range of the whole life, and one period's coefficients."""
        whole = self._with("_span", remembering(self._span))
        periods = dict.fromkeys(self._at(end) for _, end, _ in self._periods(expiry))
        return [whole._with("_coefficients", heston._coefficients) for heston in periods]

    def _factor_grid(self, expiry: float, exponent: float, fineness: float) -> FactorGrid:
        copies = self._in_each_period(expiry)
        grids = (TwoFactor._factor_grid(each, expiry, exponent, fineness) for each in copies)
        return max(grids, key=lambda grid: grid.cells)

    def _basis_within(self, grid: FactorGrid, expiry: float, barrier: bool) -> Layers:
        """The polynomial for the period that is most singular at zero, if any is; a grid's error
        would fall slowly there. Otherwise the grid, if any period needs it."""
        copies = self._in_each_period(expiry)
        layers = [TwoFactor._basis_within(each, grid, expiry, barrier) for each in copies]
        bases = [each for each in layers if isinstance(each, FactorBasis)]
        if singular := [basis for basis in bases if basis.power is not None]:
            return min(singular, key=lambda basis: required(basis.power))
        return bases[0] if len(bases) == len(layers) else grid

    def _feller(self, expiry: float) -> float:
        return min(TwoFactor._feller(each, expiry) for each in self._in_each_period(expiry))
