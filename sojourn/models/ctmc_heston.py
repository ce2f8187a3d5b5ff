"""Heston's model with a finite chain for its variance."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.chains import variance
from sojourn.chains.moments import birth_death
from sojourn.models.diffusions import BlackScholes
from sojourn.models.heston import Heston, SquareRoot
from sojourn.models.laws import Bands
from sojourn.models.switching import Switches, Switching
from sojourn.solvers import banded, matrices

MAX_VARIANCE_STATES = 1000
# Below this the moves of the price fade out, so that the model is continuous at xi = 0.
_MIN_XI = 1e-3
# Frequencies × states in one batch of matrices, which then stays in the cache.
_BATCH_ENTRIES = 10_240
# The tolerances of `banded`, whose errors are a thousand times smaller. A price's transform is good
# to rounding. A fit divides it by |s|², so for an error of 1e-10 there the second figure times |s|
# will do, and the third for its gradient.
_TOL, _FIT_TOL, _GRADIENT_TOL = 1e-10, 3e-8, 1e-5


@dataclass(frozen=True, eq=False)
class CTMCHeston(SquareRoot, Switching):
    """Heston's model with the variance replaced by a chain (Leitao, Kirkby and Ortiz-Gracia).

    The log price moves by rho/xi times each step of the variance, and otherwise as a Brownian
    motion with variance (1 − rho²)·v. Prices are this model's own, and tend to `Heston`'s as
    `states` grows.

    Parameters
    ----------
    v0, kappa, theta, xi, rho
        As in `Heston`.
    states : int
    grid : {"tavella-randall", "uniform", "mijatovic-pistorius", "lo-skindilias"}
    """

    states: int = 40
    grid: str = "tavella-randall"

    def _cost(self) -> float:
        # With no Brownian part, high frequencies oscillate undamped and take many steps.
        return 1500.0 * self.states / max(1 - self.rho**2, 0.02)

    def _rounding(self, time: float) -> float:
        return 100.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("states", check.count("states", self.states, 3, MAX_VARIANCE_STATES))
        check.choice("grid", self.grid, variance.GRIDS)

    def _nudged(self, name: str, value: Any) -> Self:
        """The variance starts from the same state, so that derivatives are smooth."""
        moved = self._updated({name: value})
        moved._set("_place", self._chain[1] if moved.v0 else 0)
        return moved

    @functools.cached_property
    def _chain(self) -> tuple[Array, int]:
        place = getattr(self, "_place", None)
        mean = self.theta if self.kappa else self.v0
        return variance.states(self.grid, self._coefficients, self.v0, mean, self.states, place)

    @functools.cached_property
    def _moves(self) -> tuple[Array, Array, Array]:
        """Rates and the log price's moves, as bands by row, and the variance that those leave."""
        values = self._chain[0]
        drift, noise = self._coefficients(values)
        down, up = birth_death(values, drift, noise**2)
        rates, steps = np.array([down, -down - up, up]), np.zeros((3, values.size))
        steps[0, 1:], steps[2, :-1] = -np.diff(values), np.diff(values)
        # This slope is rho/xi where the chain has Heston's variance. Where a wide spacing forces
        # more on it, as when xi is near 0, the covariance with the price is still Heston's.
        spread = (rates * steps**2).sum(axis=0)
        # Steps far wider than the variance's own spread are rare, and must not become crashes.
        wide = max(self.kappa, 0.2) * (steps**2).max(axis=0)
        own = max(self.xi, _MIN_XI) ** 2 * values
        slope = self.rho * self.xi * values / np.max([spread, own, wide], axis=0)
        return rates, slope * steps, np.maximum(values - slope**2 * spread, 0.0)

    @functools.cached_property
    def _switches(self) -> Switches:
        rates, shifts, variances = self._moves
        generator, moves = (
            np.diag(bands[0, 1:], -1) + np.diag(bands[1]) + np.diag(bands[2, :-1], 1)
            for bands in (rates, shifts)
        )
        regimes = [BlackScholes(min(v**0.5, 100.0))._additive() for v in variances.tolist()]
        return Switches(generator, moves, regimes, self._chain[1])

    def _own(self, s: Any) -> Any:
        return np.outer(s * (s - 1) / 2, self._moves[2])

    def _factors(self) -> Array:
        return self._chain[0]

    def _tilts(self, s: Any) -> Any:
        """exp(s·shift) for each move. The diagonal has none."""
        tilts = np.ones((s.size, 3, self.states), s.dtype)
        tilts[:, ::2] = np.exp(s[:, None, None] * self._moves[1][::2])
        return tilts

    def _growth(self) -> Array:
        """What the moves add to the price's drift in each state."""
        rates, shifts, _ = self._moves
        return (rates * np.expm1(shifts)).sum(axis=0)

    def _bands(self, s: Any, time: Any, tilts: Any = None) -> Any:
        """Of the matrices whose exponentials hold the transform. `time` may have one for each s."""
        bands = self._moves[0] * (self._tilts(s) if tilts is None else tilts)
        bands[:, 1] += self._own(s) - np.outer(s, self._growth())
        bands *= np.reshape(time, (-1, 1, 1))
        return bands

    def _batches(self, s: Any, time: Any) -> Iterator[tuple[Any, Array]]:
        times, size = np.broadcast_to(time, s.shape), max(_BATCH_ENTRIES // self.states, 1)
        return ((s[k : k + size], times[k : k + size]) for k in range(0, max(s.size, 1), size))

    def _row_sums(self, s: Any, time: Any, tol: Callable[[Any], Array]) -> Any:
        parts = (
            banded.row_sums(self._bands(part, times), self._chain[1], tol(part))
            for part, times in self._batches(s, time)
        )
        return np.hstack(list(parts))

    def _characteristic(self, s: Any, time: float) -> Any:
        return self._row_sums(s, time, lambda part: np.full(part.size, _TOL)) / [[1.0], [time]]

    def _laws(self, bands: Bands) -> Any:
        return self._row_sums(bands.s, bands.times, lambda part: _FIT_TOL * np.abs(part))[0]

    def _gradients(self, names: Sequence[str], laws: Any, bands: Bands) -> Any:
        """One adjoint solve, and differences of the chain's coefficients alone."""
        changes = []
        for _, move, size in self._bumps(names):
            moved = move(size)
            own, other = (*self._moves, self._growth()), (*moved._moves, moved._growth())
            changes.append([(b - a).ravel() / size for a, b in zip(own, other, strict=True)])
        by_rate, by_shift, by_variance, by_growth = map(np.array, zip(*changes, strict=True))
        by_shift *= self._moves[0].ravel()
        parts = []
        for s, times in self._batches(bands.s, bands.times):
            tilts = self._tilts(s)
            tols = _GRADIENT_TOL * np.abs(s)
            slopes = banded.row_sum_gradients(self._bands(s, times, tilts), self._chain[1], tols)
            tilted, diagonal = (slopes * tilts).reshape(s.size, -1).T, slopes[:, 1].T
            drift = (
                by_shift @ tilted - by_growth @ diagonal + (s - 1) / 2 * (by_variance @ diagonal)
            )
            parts.append(times * (by_rate @ tilted + s * drift))
        return np.hstack(parts)

    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        finite = np.abs(powers) * np.abs(self._moves[1]).max() < 10
        result = np.full(powers.size, np.inf)
        result[finite] = matrices.log_growth(self._bands(powers[finite], time), self._chain[1])
        return result

    def _variance(self, price: float, time: float) -> float:
        return self._mean(time) * time

    def _core(self, price: float, time: float) -> float:
        return Heston(self.v0, self.kappa, self.theta, self.xi, self.rho)._core(price, time)

    def _jump_size(self) -> float:
        return float(np.abs(self._moves[1][:, self._chain[1]]).max()) / 4 or math.inf
