"""Hardy's regime-switching lognormal model, whose regime changes on dates."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.chains.layered import Layering
from sojourn.errors import InputError, UnsupportedError
from sojourn.models.diffusions import BlackScholes
from sojourn.models.process import Modulation, Process
from sojourn.models.switching import MAX_REGIMES, Switches, Switching

_MAX_STEPS = 100_000


@dataclass(frozen=True, eq=False)
class DiscreteRegimeSwitching(Frozen, Switching):
    """Black-Scholes with a volatility that a Markov chain redraws every `step` years.

    Parameters
    ----------
    transitions : square matrix
        Entry (i, j) is the probability that regime j follows regime i. Rows sum to one.
    sigmas : sequence
        Each regime's yearly volatility.
    step : float
    start : int, optional
        The regime of the first step. By default it is drawn from the stationary law.
    """

    transitions: Any
    sigmas: Sequence[float]
    step: float
    start: int | None = None

    stationary = False

    def __post_init__(self) -> None:
        sigmas = check.array("sigmas", self.sigmas, above=0, most=100)
        if sigmas.ndim != 1 or not 0 < sigmas.size <= MAX_REGIMES:
            raise check.reject("sigmas", f"a sequence of 1 to {MAX_REGIMES} numbers", self.sigmas)
        matrix = check.array("transitions", self.transitions, least=0, most=1)
        if matrix.shape != (sigmas.size, sigmas.size):
            raise check.reject("transitions", f"{sigmas.size} by {sigmas.size}", matrix.shape)
        sums = matrix.sum(axis=1)
        if (misses := np.abs(sums - 1)).max() > 2e-3:
            row = int(misses.argmax())
            raise InputError(
                f"transitions must have rows that sum to 1; row {row} has {sums[row]:g}"
            )
        matrix /= np.where(misses > 1e-14, sums, 1.0)[:, None]
        self._set("transitions", tuple(map(tuple, matrix.tolist())))
        self._set("sigmas", tuple(sigmas.tolist()))
        self._number("step", least=1e-6)
        if self.start is not None:
            self._set("start", check.count("start", self.start, 0, sigmas.size - 1))
        elif np.linalg.matrix_rank(matrix - np.eye(sigmas.size), 1e-13) < sigmas.size - 1:
            raise InputError("start must be given, since this chain has several stationary laws")

    def _process(self) -> Process:
        process = super()._process()
        process.has_generator = False
        return process

    def _check(self, expiry: float) -> None:
        if expiry > _MAX_STEPS * self.step:
            raise check.reject("expiry", f"at most {_MAX_STEPS:,} of the model's steps", expiry)

    def _parameters(self) -> dict[str, float]:
        return {f"sigmas[{k}]": sigma for k, sigma in enumerate(self.sigmas)}

    def _range(self, name: str) -> tuple[float, float]:
        return 1e-8, 100.0

    def _updated(self, values: dict[str, Any]) -> Self:
        return super()._updated({"sigmas": list((self._parameters() | values).values())})

    def _weights(self) -> Array:
        """The law of the first step's regime."""
        size = len(self.sigmas)
        if self.start is not None:
            return np.eye(size)[self.start]
        system = np.vstack([np.transpose(self.transitions) - np.eye(size), np.ones(size)])
        return np.maximum(np.linalg.lstsq(system, np.eye(size + 1)[-1])[0], 0.0)

    def _spans(self, start: float, end: float) -> list[tuple[float, bool]]:
        """The stretches between these times, each with whether the regime is redrawn at its end."""
        first, last = (math.floor(time / self.step + 1e-9) for time in (start, end))
        edges = np.clip([start, *(self.step * np.arange(first + 1, last + 1)), end], start, end)
        return [(span, k < last - first) for k, span in enumerate(np.diff(edges).tolist())]

    @property
    def _switches(self) -> Switches:
        """Between dates nothing switches."""
        still = np.zeros((len(self.sigmas),) * 2)
        regimes = [BlackScholes(sigma)._additive() for sigma in self.sigmas]
        return Switches(still, still, regimes, self.start or 0)

    def _own(self, s: Any) -> Any:
        return np.outer(s * (s - 1) / 2, np.square(self.sigmas))

    def _back(self, s: Any, start: float, end: float, later: Any) -> Any:
        """E[exp(s·ΔX)·later[s, regime at end, column] | regime at start]."""
        own, matrix = self._own(s)[:, :, None], np.array(self.transitions)
        for span, redrawn in reversed(self._spans(start, end)):
            later = np.exp(span * own) * (matrix @ later if redrawn else later)
        return later

    def _modulation(self, grid: Any, level: int) -> Modulation:
        identity = np.eye(len(self.sigmas))
        dated = functools.partial(self._back, later=identity)
        return Modulation(self._weights(), self._exponent, dated)

    def _characteristic(self, s: Any, time: float) -> Any:
        laws = self._back(s, 0.0, time, np.ones((len(self.sigmas), 1)))[:, :, 0] * self._weights()
        return laws.sum(axis=1), (self._own(s) * laws).sum(axis=1)

    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        """A bound, from the worst regime."""
        return time * self._own(powers).max(axis=1)

    def _variance(self, price: float, time: float) -> float:
        law, total = self._weights(), 0.0
        for span, _ in self._spans(0.0, time):
            law, total = law @ self.transitions, total + span * float(law @ np.square(self.sigmas))
        return total

    def _sample(self, prices: Array, time: float) -> Array:
        return np.full(np.shape(prices), min(self.sigmas))

    def _layering(self, prices: Array, factors: Array | None) -> Layering:
        raise UnsupportedError(f"{self._name} has no generator, as RegimeSwitching has")
