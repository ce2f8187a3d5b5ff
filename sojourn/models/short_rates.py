"""Short rates that diffuse."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.chains import factor, smooth
from sojourn.chains.moments import birth_death
from sojourn.errors import InputError
from sojourn.models.discounting import Discounting, Lattice, Resolution, one_period
from sojourn.models.markov_chain import MarkovChain

# A rate with no noise still gets a grid this wide.
_NARROWEST = 1e-5
# Past this rate, a bond is worthless within days.
_HIGHEST = 100.0
_MAX_CHAIN = 1_000_000


class ShortRate(Discounting):
    """Base class for a short rate: dr = drift(r) dt + volatility(r) dW, from `r0`.

    A subclass defines those two functions of an array, and has `r0`. The rate stays at or above
    `rate_floor`, if that is set. Make it a dataclass, and `greeks` differentiates by each of its
    float fields.
    """

    r0: float
    rate_floor: ClassVar[float] = -math.inf

    @abstractmethod
    def drift(self, rates: Array) -> ArrayLike:
        """The rate's drift at an array of its values."""

    @abstractmethod
    def volatility(self, rates: Array) -> ArrayLike:
        """The coefficient of dW at an array of the rate's values."""

    def _coefficients(self, rates: Array) -> tuple[Array, Array]:
        return (
            check.sample("drift", self.drift, rates, of="rate"),
            check.sample("volatility", self.volatility, rates, of="rate"),
        )

    def _local_drift(self, rates: Any) -> Any:
        return self._coefficients(np.ravel(rates))[0].reshape(np.shape(rates))

    def _local_variance(self, rates: Any) -> Any:
        return self._coefficients(np.ravel(rates))[1].reshape(np.shape(rates)) ** 2

    def _reversion(self) -> float:
        """κ: how fast the rate reverts, near today's."""
        return max(
            float(self._local_drift(self.r0) - self._local_drift(self.r0 + 1e-4)) / 1e-4, 0.0
        )

    def _memory(self, time: float, speed: float = 1.0) -> float:
        """∫ exp(−speed·κ·t) dt up to `time`."""
        decay = speed * self._reversion() * time
        return time * (-math.expm1(-decay) / decay if decay > 1e-12 else 1.0)

    def _mean(self, time: float) -> float:
        """About where the rate would be with no noise."""
        moved = self.r0 + float(self._local_drift(self.r0)) * self._memory(time)
        return max(moved, (self.r0 + self.rate_floor) / 2)

    def _reach(self, time: float, exponent: float) -> tuple[float, float]:
        """The range that the rate leaves by `time` with probability of about exp(−exponent)."""
        low, high = factor.span(self._coefficients, self.r0, self.rate_floor, time, exponent, True)
        # Discounting gives more weight to the paths on which the rate is low.
        room = float(self._local_variance(low)) * self._memory(time) ** 2 / 2 + _NARROWEST
        return max(low - room, self._lowest(low)), min(high, _HIGHEST) + _NARROWEST

    def _lowest(self, low: float) -> float:
        """How far a grid may go below `low`. A user's functions may not hold on the floor."""
        return (low + self.rate_floor) / 2

    def _line(self, resolution: Resolution) -> smooth.Line:
        gap, expiry, horizon, exponent, level = resolution
        # The range grows with the level, so that refinement also sees what it cuts off.
        low, high = self._reach(horizon, exponent + 2 * math.log(level))
        # The stencils are of lower order at the ends, so the mean's path keeps clear of them.
        margin = abs(self._mean(horizon) - self.r0) / 4
        low, high = max(low - margin, self._lowest(low)), high + margin
        if not gap:
            return smooth.Line(
                low, high, self.r0, min((high - low) / 6, 0.3 / self._memory(horizon))
            )
        first, last = self._reach(expiry, 1.0)
        # The states are even along the mean's path, and fine enough there for the first kink.
        centre, travel = (self.r0 + self._mean(expiry)) / 2, abs(self._mean(expiry) - self.r0)
        spread = math.sqrt(self._local_variance(centre) * self._memory(gap, 2))
        width = max(travel, spread, (last - first) / 3)
        return smooth.Line(low, high, centre, width, fineness=width / max(2 * spread, width / 8))

    def _lattice(self, starts: Array, resolution: Resolution, base: Any) -> Lattice:
        line = base._line(resolution)
        cells = max(2.0 * line.length(), 6) * max(line.fineness, 1.0)
        values = line.states(math.ceil(cells * resolution.level))
        if at_rest := not (base._local_variance(base.r0) or base._local_drift(base.r0)):
            values[np.abs(values - base.r0).argmin()] = base.r0
        generator = smooth.operator(values, self._local_drift(values), self._local_variance(values))
        readers = smooth.reading(values, self.r0).repeat(starts.size, axis=0)
        return one_period(values, generator, readers, values.size)._replace(at_rest=at_rest)

    def _starts(self, spots: Any) -> float:
        floor = self.rate_floor if self.rate_floor > -math.inf else None
        return check.number("r0", getattr(self, "r0", None), least=floor)

    def _generator(self, rates: Array) -> Any:
        """True rates with the local mean and variance, or the least variance possible."""
        from scipy import sparse

        if rates[0] < self.rate_floor:
            raise InputError(
                f"states must be at least {self.rate_floor:g} for this model; got {rates[0]:g}"
            )
        down, up = birth_death(rates, self._local_drift(rates), self._local_variance(rates))
        return sparse.diags_array([down[1:], -down - up, up[:-1]], offsets=[-1, 0, 1], format="csr")

    def chain(self, horizon: float, states: int = 200) -> MarkovChain:
        """A `MarkovChain` that starts at `r0` and has room for the rate until `horizon`.

        It takes what any finite chain takes, and gives Arrow-Debreu prices. Its distance from this
        model is of second order in the spacing, and is no part of a price's `error`.
        """
        if (defined := self._as_defined()) is not self:
            return defined.chain(horizon, states)
        horizon = check.number("horizon", horizon, above=0, most=1000)
        count = check.count("states", states, 5, _MAX_CHAIN)
        line = self._line(Resolution(horizon, horizon, horizon, 3 * math.log(count), 1))
        rates = line.states(count)
        # Bend the grid, smoothly, until a state is on r0.
        wanted = float(np.interp(self.r0, rates, np.arange(count)))
        start = 0 if self.r0 == rates[0] else min(max(round(wanted), 1), count - 2)
        places = np.interp(np.arange(count), [0, start, count - 1], [0, wanted, count - 1])
        rates = np.interp(places, np.arange(count), rates)
        rates[start] = self.r0
        return MarkovChain(rates, self._generator(rates), rates, start=start)


@dataclass(frozen=True, eq=False)
class Affine(Frozen, ShortRate):
    r0: float
    kappa: float
    theta: float
    sigma: float

    def __post_init__(self) -> None:
        for name, (least, most) in self._ranges.items():
            self._number(name, least=least, most=most)

    def drift(self, rates: Array) -> Array:
        return self.kappa * (self.theta - rates)

    def _local_drift(self, rates: Any) -> Any:
        return self.drift(rates)

    def _reversion(self) -> float:
        return self.kappa

    def _mean(self, time: float) -> float:
        return self.r0 * math.exp(-self.kappa * time) + self.kappa * self.theta * self._memory(time)

    def _lowest(self, low: float) -> float:
        return self.rate_floor


class Vasicek(Affine):
    """dr = kappa·(theta − r) dt + sigma dW, from r0. The rate may be negative.

    Examples
    --------
    >>> import sojourn as sj
    >>> round(sj.price(sj.ZeroCouponBond(5.0), Vasicek(-0.005, 0.3, 0.02, 0.01)).value, 5)
    0.96611
    """

    _ranges: ClassVar[dict[str, tuple[float, float]]] = {
        "r0": (-10.0, 10.0),
        "kappa": (0.0, 1000.0),
        "theta": (-10.0, 10.0),
        "sigma": (0.0, 10.0),
    }

    def volatility(self, rates: Array) -> Array:
        return self.sigma + 0 * rates

    def _local_variance(self, rates: Any) -> Any:
        return self.sigma**2 + 0 * rates

    def _reach(self, time: float, exponent: float) -> tuple[float, float]:
        low, high = sorted((self.r0, self._mean(time)))
        room = max(self.sigma * math.sqrt(self._memory(time, 2)), _NARROWEST)
        room *= math.sqrt(2 * exponent)
        # Discounting gives more weight to the paths on which the rate is low.
        return low - room - (self.sigma * self._memory(time)) ** 2 / 2, high + room


class CIR(Affine):
    """dr = kappa·(theta − r) dt + sigma·√r dW, from r0. The Feller condition need not hold.

    Examples
    --------
    >>> import sojourn as sj
    >>> round(sj.price(sj.ZeroCouponBond(0.5), CIR(0.1, 0.1, 0.1, 0.1), tol=1e-9).value, 8)
    0.95124851
    """

    rate_floor = 0.0
    _ranges: ClassVar[dict[str, tuple[float, float]]] = {
        "r0": (0.0, 10.0),
        "kappa": (0.0, 1000.0),
        "theta": (0.0, 10.0),
        "sigma": (0.0, 10.0),
    }

    def volatility(self, rates: Array) -> Array:
        return self.sigma * np.sqrt(rates)

    def _local_variance(self, rates: Any) -> Any:
        return self.sigma**2 * rates

    def _reach(self, time: float, exponent: float) -> tuple[float, float]:
        # The square root of the rate has the constant volatility sigma / 2.
        low, high = sorted((self.r0, self._mean(time)))
        room = self.sigma / 2 * math.sqrt(2 * exponent * self._memory(time))
        least = _NARROWEST * math.sqrt(2 * exponent)
        tilt = low * (self.sigma * self._memory(time)) ** 2 / 2
        bottom = max(math.sqrt(low) - 1.2 * room, 0.0) ** 2 - tilt - least
        return max(bottom, 0.0), (math.sqrt(high) + room) ** 2 + least

    def _line(self, resolution: Resolution) -> smooth.Line:
        line = super()._line(resolution)
        if line.low > 0 or not resolution.gap:
            return line
        # Near zero the rate moves slowly, and a kink there stays sharp.
        scale = self.sigma**2 * self._memory(resolution.gap) / 4 + self._mean(resolution.gap)
        return line._replace(layer=max(scale / 30, _NARROWEST / 10))
