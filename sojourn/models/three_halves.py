"""The 3/2 model, whose transform is Carr and Sun's (2007).

With μ = ½ + (κ − ρξs)/ξ², δ = √(μ² + s(1 − s)/ξ²), α = δ − μ and γ = 1 + 2δ,

    E[(S/F)^s] = Γ(γ − α)/Γ(γ)·x^α·M(α, γ, −x),  x = 2κθ / (ξ²·v0·(exp(κθt) − 1)).

At s = 1 that is 1 only if μ ≥ 0 there, which is the condition for a martingale.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sojourn._checks import Array, Frozen
from sojourn.chains.factor import USUAL_FINENESS, FactorGrid, reach
from sojourn.errors import InputError
from sojourn.models.kummer import log_kummer
from sojourn.models.laws import Bands
from sojourn.models.stochastic_volatility import StochasticVolatility

#: The distances in log v at which its range is sought.
_PATH = np.append(0.0, np.geomspace(1e-8, 25.0, 300))
#: A grid is centred in the range that v leaves with probability exp(−this). It goes beyond its
#: whole range by the second figure's factor, which keeps v0 off the ends.
_TYPICAL, _ROOM = 0.3, 1.15
#: A path that gets to the top of a grid has a variance of order 1, and so costs far more than one
#: that leaves a light tail. The range's exponent is raised by this for it.
_TAIL_MARGIN = 3.0
#: With these cells, the coarsest grid has the transform to about 1e-6 of a price.
_FEWEST_CELLS, _CELLS_PER_LENGTH = 5, 2.2
#: The transform's time for one s, in nanoseconds.
_COST = 6000.0
#: Its logarithm is a sum of parts of about this size, plus √x, and has their rounding.
_PARTS = 50.0
#: A shorter time counts as this, which keeps x finite and moves no price by more than rounding.
_SHORTEST = 1e-30


@dataclass(frozen=True, eq=False)
class ThreeHalves(Frozen, StochasticVolatility):
    """dS/S = (r − q) dt + √v dW and dv = kappa·v·(theta − v) dt + xi·v^1.5 dZ, with dW·dZ = rho dt.

    `v0` and `theta` are variances. The price is a martingale only if kappa + xi²/2 ≥ rho·xi, which
    holds whenever rho ≤ 0; other parameters raise an `InputError`.

    Examples
    --------
    >>> import sojourn as sj
    >>> model = ThreeHalves(0.06, 22.84, 0.218, 8.56, -0.99)
    >>> round(sj.price(sj.European(sj.Call(95), 0.5), model, sj.Market(100)).value, 4)
    10.3635
    """

    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    _smooth = True
    # A variance of 0 would stay there, and the transform divides by it and by xi.
    _ranges: ClassVar = {
        "v0": (1e-6, 100.0),
        "kappa": (0.0, 1e4),
        "theta": (0.0, 100.0),
        "xi": (1e-3, 1e3),
        "rho": (-1.0, 1.0),
    }

    def __post_init__(self) -> None:
        for name, (least, most) in ThreeHalves._ranges.items():
            self._number(name, least=least, most=most)
        if self.rho > (most := self.kappa / self.xi + self.xi / 2):
            raise InputError(
                f"rho must be at most kappa/xi + xi/2 = {most:.6g}, or else the price is no "
                f"martingale and its mean falls short of the forward; got {self.rho:g}"
            )

    def factor_start(self) -> float:
        return self.v0

    def factor_drift(self, factors: Array) -> Array:
        return self.kappa * factors * (self.theta - factors)

    def factor_volatility(self, factors: Array) -> Array:
        return self.xi * factors * np.sqrt(factors)

    def volatility(self, prices: Array, factors: Array) -> Array:
        return np.sqrt(factors)

    def _log_coefficients(self, logs: Array) -> tuple[Array, Array]:
        """The drift and the noise of log(v/v0)."""
        v = self.v0 * np.exp(logs)
        return self.kappa * (self.theta - v) - self.xi**2 / 2 * v, self.xi * np.sqrt(v)

    def _span(self, time: float, exponent: float) -> tuple[float, float]:
        """Worked out in log v, where the bound has the right power for the tail, 1 + 2κ/ξ²."""
        low, high = (reach(self._log_coefficients, way * _PATH, time, exponent) for way in (-1, 1))
        return self.v0 * math.exp(low), self.v0 * math.exp(high)

    def _factor_grid(self, expiry: float, exponent: float, fineness: float) -> FactorGrid:
        """In log v. The variance keeps away from 0, so no claim needs states to crowd there."""
        low, high = self._span(expiry, exponent + _TAIL_MARGIN)
        centre = math.sqrt(math.prod(self._span(expiry, _TYPICAL)))
        grid = FactorGrid(low / _ROOM, high * _ROOM, centre, 0.0, _FEWEST_CELLS)
        length = grid._coordinate(grid.high) - grid._coordinate(grid.low)
        return grid._replace(cells=max(_FEWEST_CELLS, math.ceil(_CELLS_PER_LENGTH * length)))

    def _factor_basis(self, expiry: float, exponent: float, barrier: bool) -> FactorGrid:
        """One polynomial diverges, since the coefficients grow by decades along the tail."""
        return self._factor_grid(expiry, exponent, USUAL_FINENESS)

    def _exponents(self, s: Any) -> tuple[Any, Any]:
        """μ, and δ² − μ²."""
        return 0.5 + (self.kappa - self.rho * self.xi * s) / self.xi**2, s * (1 - s) / self.xi**2

    def has_moment(self, powers: Array, time: float) -> Any:
        """A moment that is infinite is so at once."""
        mu, excess = self._exponents(powers)
        square = mu * mu + excess
        return (square >= 0) & (1 + mu + np.sqrt(np.abs(square)) > 0)

    def log_moment(self, s: Any, time: float) -> Any:
        return self._logarithm(s, time)[0]

    def _log_argument(self, time: Any) -> tuple[Any, Any]:
        """log x, and the time in which it falls by 1 at its present rate."""
        from scipy.special import exprel

        growth = self.kappa * self.theta * time
        memory = time * exprel(-growth)
        return np.log(2 / (self.xi**2 * self.v0 * memory)) - growth, memory

    def _logarithm(self, s: Any, time: Any) -> Any:
        mu, excess = self._exponents(np.ravel(s).astype(complex))
        delta = np.sqrt(mu * mu + excess)
        alpha = np.divide(excess, delta + mu, out=delta - mu, where=mu.real > 0)
        logs, memory = self._log_argument(np.maximum(time, _SHORTEST) + np.zeros(mu.size))
        rows = log_kummer(alpha, 1 + 2 * delta, logs)
        rows[1] /= -memory
        return rows.reshape(2, *np.shape(s))

    def _laws(self, bands: Bands) -> Any:
        return np.exp(self._logarithm(bands.s, bands.times)[0])

    def _variance(self, price: float, time: float) -> float:
        """∫v dt where log v follows its drift. Its mean is that over short times and long."""
        speed = self.kappa + self.xi**2 / 2
        logs = math.log(2 * speed / self.xi**2) - self._log_argument(max(time, _SHORTEST))[0]
        return float(np.logaddexp(0.0, logs)) / speed if time else 0.0

    def _cost(self) -> float:
        return _COST

    def _rounding(self, time: float) -> float:
        return _PARTS + math.exp(self._log_argument(max(time, _SHORTEST))[0] / 2)
