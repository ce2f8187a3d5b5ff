"""The protocol for a price whose volatility depends on a second, diffusing factor."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn._floats import SMALL
from sojourn.chains.factor import INWARDS, USUAL_FINENESS, FactorGrid, Operators, reach, span
from sojourn.chains.factor_basis import FactorBasis
from sojourn.chains.layered import Layering, check_size
from sojourn.chains.moments import birth_death
from sojourn.errors import InputError
from sojourn.models.additive import Levy
from sojourn.models.laws import Tailed
from sojourn.models.process import Factor, Layers, Process, remembering

_CELLS = 4
#: Distances from the floor as shares of a typical one: where the coefficients show their powers,
#: and within which a range is as well taken down to the floor.
_BESIDE_FLOOR, _NEAR_FLOOR = np.array([1e-7, 2e-7]), 0.1
#: A variance of the noise within this of the first power of that distance is a square root's.
_LIKE_A_ROOT = 0.02
#: A weight's power is β − 1 between these βs. Below, the floor as good as absorbs; above, the
#: density vanishes there so fast that a smooth grid does as well.
_LEAST_FELLER, _MOST_FELLER = 1e-3, 4.0
#: Beside a floor the weight peaks as low as the factor goes with probability exp(−this).
_LIKELY = 0.7
#: A drift is strong if by expiry it goes this many standard deviations of the noise.
_STRONG_DRIFT = 2.0
#: Above the first Péclet number a grid's stencils lean. Past the second, a factor that falls to
#: its floor carries ripples that one polynomial does not damp, and its error swings slowly.
_CARRIED, _SWEPT_DOWN = 20.0, 40.0


class TwoFactor(Tailed):
    """Base class for a price S and a factor y that drives its volatility.

        dS/S = (r − q) dt + volatility(S, y) dW, absorbed at zero
        dy = factor_drift(y) dt + factor_volatility(y) dZ, with dW·dZ = rho dt

    A subclass defines those three functions of arrays, `factor_start` and `rho`. The factor stays
    at or above `factor_floor`, which is 0 unless set; ``-math.inf`` lets it take any value.
    It may add `price_jumps`.
    Make the subclass a dataclass, and `greeks` and `calibrate` work on each of its float fields.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Garch(TwoFactor):
    ...     v0: float
    ...     kappa: float
    ...     theta: float
    ...     xi: float
    ...     rho: float
    ...
    ...     def factor_start(self):
    ...         return self.v0
    ...
    ...     def factor_drift(self, factors):
    ...         return self.kappa * (self.theta - factors)
    ...
    ...     def factor_volatility(self, factors):
    ...         return self.xi * factors
    ...
    ...     def volatility(self, prices, factors):
    ...         return factors**0.5
    """

    rho: float
    factor_floor: ClassVar[float] = 0.0

    _ranges: ClassVar = {"rho": (-1.0, 1.0)}

    @abstractmethod
    def factor_start(self) -> float:
        """Today's value of the factor."""

    @abstractmethod
    def factor_drift(self, factors: Array) -> ArrayLike:
        """The factor's drift at an array of its values."""

    @abstractmethod
    def factor_volatility(self, factors: Array) -> ArrayLike:
        """The coefficient of dZ at an array of the factor's values."""

    @abstractmethod
    def volatility(self, prices: Array, factors: Array) -> ArrayLike:
        """The volatility of returns, at arrays of prices and factors of the same shape."""

    def price_jumps(self) -> Any:
        """A `Levy` model with no diffusion, whose jumps add to the log price. By default None."""
        return None

    def _process(self) -> Process:
        TwoFactor._check(self, 0.0)
        process, factor = super()._process(), self._at(0.0)._factor()
        if self._is_changing():
            today = factor.operators

            def at(time: float) -> Factor:
                frozen = self._at(time)
                own = frozen._factor()
                # A change of leverage leaves the factor's own operators as they are.
                return own._replace(operators=today) if type(frozen) is type(self) else own

            factor = factor._replace(span=self._span, grid=self._factor_grid, feller=self._feller)
            factor = factor._replace(basis=self._factor_basis, at=at)
        process.factor, process.changes = factor, self._changes()
        return process

    def _at(self, time: float) -> "TwoFactor":
        """The model with its coefficients frozen at this time."""
        return self

    def _is_changing(self) -> bool:
        return type(self)._at is not TwoFactor._at

    def _changes(self) -> Sequence[float] | None:
        """As in `Process`."""
        return None

    def _factor(self) -> Factor:
        jumps = self.price_jumps()
        return Factor(
            *(self.rho, self.factor_start(), self._volatilities, self._coefficients, self._span),
            *(self._factor_grid, self._factor_basis, remembering(self._operators), self._feller),
            None if jumps is None else jumps._process(),
        )

    def _check(self, expiry: float) -> None:
        check.number("rho", getattr(self._at(0.0), "rho", None), least=-1, most=1)
        floor = self.factor_floor if self.factor_floor > -math.inf else None
        check.number("factor_start()", self.factor_start(), least=floor)
        if (jumps := self.price_jumps()) is not None:
            if not isinstance(jumps, Levy) or jumps._as_defined() is not jumps or jumps._constant():
                raise check.reject(
                    "price_jumps()", "None, or a Levy model with no diffusion", jumps
                )
            jumps._check(expiry)

    def _coefficients(self, factors: Array) -> tuple[Array, Array]:
        return (
            check.sample("factor_drift", self.factor_drift, factors, of="factor"),
            check.sample("factor_volatility", self.factor_volatility, factors, of="factor"),
        )

    def _volatilities(self, prices: Array, factors: Array) -> Array:
        """A row for each price. A negative one turns the correlation round."""
        grids = np.meshgrid(prices, factors, indexing="ij")
        try:
            with np.errstate(all="ignore"):
                raw = np.asarray(self.volatility(grids[0].ravel(), grids[1].ravel()), float)
            values = np.broadcast_to(raw, grids[0].size).reshape(grids[0].shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"volatility must return one number for each price and factor; got {error!r}"
            ) from error
        if np.isnan(values).any():
            i, j = np.argwhere(np.isnan(values))[0]
            raise InputError(
                f"volatility must return numbers; got nan at price {prices[i]:g} "
                f"and factor {factors[j]:g}"
            )
        return values.clip(-1e8, 1e8)

    def _span(self, time: float, exponent: float) -> tuple[float, float]:
        start, floor = self.factor_start(), self.factor_floor
        return span(self._coefficients, start, floor, time, exponent, not self._smooth)

    def _typical(self, prices: Array, time: float, exponent: float) -> Array:
        """Volatilities across the factor's range."""
        return np.abs(self._volatilities(prices, np.linspace(*self._span(time, exponent), 9)))

    def _sample(self, prices: Array, time: float) -> Array:
        return np.median(self._typical(prices, max(time, 1e-6), 0.1), axis=1)

    def _variance(self, price: float, time: float) -> float:
        jumps, sigmas = self.price_jumps(), self._typical(np.array([price]), time, 0.1)
        return float((sigmas**2).mean()) * time + (jumps._variance(price, time) if jumps else 0.0)

    def _jump_size(self) -> float:
        jumps = self.price_jumps()
        return jumps._jump_size() if jumps and getattr(jumps, "jump_rate", 1.0) else math.inf

    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        """A bound, from the largest volatility within reach."""
        largest = float(self._typical(np.array([price]), time, 20.0).max())
        bound, jumps = largest**2 * time / 2 * (powers * (powers - 1)).clip(0), self.price_jumps()
        return bound if jumps is None else bound + jumps._cumulant(powers, price, time)

    def _core(self, price: float, time: float) -> float:
        sigmas = self._typical(np.array([price]), time, 0.3)
        return max(float(sigmas.min()), 0.1 * float(sigmas.mean())) * math.sqrt(time)

    def _factor_scale(self, expiry: float) -> tuple[float, float]:
        """A typical distance from the floor, and one below which values hardly vary."""
        low, high = (end - self.factor_floor for end in self._span(expiry, 0.3))
        typical = max(self.factor_start() - self.factor_floor, high / 4)
        return typical, max(low, typical / 10) / 4

    def _factor_grid(self, expiry: float, exponent: float, fineness: float) -> FactorGrid:
        (low, high), start = self._span(expiry, exponent), self.factor_start()
        floor = self.factor_floor
        if floor == -math.inf:
            room = max(0.1 * (high - low), 0.05 * abs(start), 1e-3)
            low, high = min(low, start - room), max(high, start + room)
            return FactorGrid(low, high, start, low - 3 * (high - low), _CELLS + 1)
        typical, small = self._factor_scale(expiry)
        low, high = floor + (low - floor) / 1.15, floor + 1.15 * max(high - floor, typical)
        origin = floor - max(fineness * small, 1e-12 * (high - floor))
        width = math.asinh(math.log((high - origin) / (low - origin)) / 6)
        # Where the factor's drift outweighs its noise, the stencils lean, and lose an order.
        carried = abs(self._peclet(high - low)) > _CARRIED
        cells = max(_CELLS + carried, math.ceil(6.5 * width))
        return FactorGrid(low, high, floor + typical, origin, cells)

    def _peclet(self, length: float) -> float:
        """The factor's drift against its noise, at its start and over this length."""
        drift, noise = self._coefficients(np.array([self.factor_start()]))
        return float(drift[0]) * length / (float(noise[0]) ** 2 + SMALL)

    def _factor_basis(self, expiry: float, exponent: float, barrier: bool) -> Layers:
        grid = self._factor_grid(expiry, exponent, USUAL_FINENESS)
        return self._basis_within(grid, expiry, barrier)

    def _basis_within(self, grid: FactorGrid, expiry: float, barrier: bool) -> Layers:
        """A polynomial, unless it would be singular at the floor or have a layer at an end.

        Its ends reflect. Against a strong drift that leaves a layer too thin for its nodes, where
        the grid's one-sided stencils leave none.
        """
        (low, high, centre, origin), floor = grid[:4], self.factor_floor
        drift, noise = self._coefficients(np.array([low, high]))
        strong = np.abs(drift) * math.sqrt(expiry) > _STRONG_DRIFT * np.abs(noise)
        if floor > -math.inf and low - floor < _NEAR_FLOOR * (centre - floor):
            distances = (centre - floor) * _BESIDE_FLOOR
            pull, spread = self._coefficients(floor + distances)
            variances = spread**2 + SMALL
            power, feller = math.log2(variances[1] / variances[0]), 2 * distances * pull / variances
            swept = self._peclet(high - low) < -_SWEPT_DOWN
            if power < 1 - _LIKE_A_ROOT or (strong[1] and drift[1] > 0) or swept:
                return grid
            if power < 1 + _LIKE_A_ROOT and -_LEAST_FELLER < feller[0] < _MOST_FELLER:
                # The weight is too small at the top for a layer there to matter.
                power = max(float(feller[0]), _LEAST_FELLER) - 1
                likely = self._span(expiry, _LIKELY)[0]
                return FactorBasis(floor, high, origin, centre, power, likely, barrier)
        if strong.any():
            return grid
        return FactorBasis(low, high, origin, centre, None, self.factor_start(), barrier)

    def _feller(self, expiry: float) -> float:
        """The power of ε in the probability of being within ε of a floor that it gets near."""
        if self.factor_floor == -math.inf:
            return math.inf
        typical = self._factor_scale(expiry)[0]
        path = self.factor_floor + (self.factor_start() - self.factor_floor) * INWARDS
        if reach(self._coefficients, path, expiry, 6.0) - self.factor_floor > 0.02 * typical:
            return math.inf
        drift, noise = self._coefficients(np.array([self.factor_floor + 1e-4 * typical]))
        return max(2e-4 * typical * float(drift[0]) / (float(noise[0]) ** 2 + 1e-300), 0.0)

    def _layering(self, prices: Array, factors: Array | None) -> Layering:
        if factors is None or factors[0] < self.factor_floor:
            allowed = f"the grid of this model's second factor, at or above {self.factor_floor:g}"
            raise check.reject("factors", allowed, factors)
        check_size(prices.size, factors.size, self.price_jumps() is not None)
        (drift, noise) = self._coefficients(factors)
        sigmas = self._volatilities(prices[1:-1], factors)
        (down, up), squares = birth_death(factors, drift, noise**2), np.diff(factors) ** 2
        spread = down * np.append(0.0, squares) + up * np.append(squares, 0.0)
        slopes = self.rho * sigmas * noise / np.maximum(spread, noise**2 + 1e-300)
        return Layering(
            factors,
            np.diag(down[1:], -1) + np.diag(up[:-1], 1) - np.diag(down + up),
            lambda j, k: slopes[:, j] * (factors[k] - factors[j]),
            sigmas**2,
            [self.price_jumps()] * factors.size,
        )

    def _operators(self, grid: Layers, level: int) -> Operators:
        return grid.operators(self._coefficients, self.factor_start(), level)
