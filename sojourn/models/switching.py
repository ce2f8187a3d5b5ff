"""Models in which a finite chain switches the price between Lévy regimes."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.chains.layered import Layering, check_size
from sojourn.chains.rates import conservative_generator
from sojourn.models.base import OneFactor
from sojourn.models.laws import MarkovAdditive
from sojourn.models.process import Modulation, Process, Regimes, remembering
from sojourn.solvers import matrices

MAX_REGIMES = 100
# Rounding grows with the number of switches.
_MAX_RATE = 1e5


class Switches(NamedTuple):
    generator: Array
    #: The move of the log price at each switch.
    shifts: Array
    #: Lévy models.
    regimes: Sequence[Any]
    start: int

    def compensation(self) -> Array:
        """The growth that the moves at switches give the price in each regime."""
        return (self.generator * np.expm1(self.shifts)).sum(axis=1)


class Switching(MarkovAdditive):
    @property
    @abstractmethod
    def _switches(self) -> Switches: ...

    def _process(self) -> Process:
        process = super()._process()
        process.regimes = remembering(self._regimes)
        return process

    def _regimes(self) -> Regimes:
        generator, shifts, regimes, start = switches = self._switches
        processes = [each._process() for each in regimes]
        return Regimes(generator, shifts, switches.compensation(), processes, start)

    def _cost(self) -> float:
        return 3000.0 + 5 * len(self._switches.regimes) ** 3

    def _rounding(self, time: float) -> float:
        return 10 + time * float(np.abs(self._switches.generator).max())

    def _factors(self) -> Array:
        return np.arange(float(len(self._switches.regimes)))

    def _layering(self, prices: Array, factors: Array | None) -> Layering:
        if factors is not None:
            raise check.reject("factors", "None for a model that has its own states", factors)
        generator, shifts, regimes, _ = self._switches
        jumpers = [each if getattr(each, "jump_rate", 1.0) else None for each in regimes]
        check_size(prices.size, len(regimes), any(jumpers))
        returns = np.expm1(shifts)
        variances = (generator * returns**2).sum(axis=1) + [
            each._constant() ** 2 for each in regimes
        ]
        variances = np.broadcast_to(variances, (prices.size - 2, variances.size))
        return Layering(self._factors(), generator, lambda j, k: returns[j, k], variances, jumpers)

    def _own(self, s: Any) -> Any:
        """Each regime's exponent for a year, in a column."""
        return np.stack([each._exponent(s, 0.0, 1.0) for each in self._switches.regimes], axis=1)

    def _exponent(self, s: Any, start: float, end: float) -> Any:
        generator, shifts, *_ = switches = self._switches
        result = np.zeros((s.size, *generator.shape), s.dtype)
        j, k = np.nonzero(generator)
        result[:, j, k] = generator[j, k] * np.exp(np.outer(s, shifts[j, k]))
        own = self._own(s + 0j) - np.outer(s, switches.compensation())
        np.einsum("fjj->fj", result)[:] += own if np.iscomplexobj(s) else own.real
        return (end - start) * result

    def _modulation(self, grid: Any, level: int) -> Modulation:
        switches = self._switches
        return Modulation(np.eye(len(switches.regimes))[switches.start], self._exponent)

    def _characteristic(self, s: Any, time: float) -> Any:
        start, result = self._switches.start, np.empty((2, s.size), complex)
        batch = max(1, 500_000 // self._switches.generator.size)
        for first in range(0, s.size, batch):
            exponent = self._exponent(s[first : first + batch], 0.0, time)
            laws = matrices.exponentials(exponent).sum(axis=2)
            change = (exponent[:, start] * laws).sum(axis=1) / time
            result[:, first : first + batch] = laws[:, start], change
        return result

    def _cumulant(self, powers: Array, price: float, time: float) -> Array:
        switches = self._switches
        largest = np.max([each._cumulant(powers, price, time) for each in switches.regimes], axis=0)
        finite = (largest < 1e6) & (np.abs(powers) * np.abs(switches.shifts).max() < 10)
        result = np.full(powers.size, np.inf)
        exponent = self._exponent(powers[finite], 0.0, time)
        result[finite] = matrices.log_row_sums(exponent, switches.start)
        return result

    def _variance(self, price: float, time: float) -> float:
        """The regimes' variances, weighted by the time that the chain expects to spend in each."""
        switches, size = self._switches, len(self._switches.regimes)
        system = np.zeros((1, size + 1, size + 1))
        system[0, :size, :size] = time * switches.generator
        system[0, :size, size] = [each._variance(price, time) for each in switches.regimes]
        return max(float(matrices.exponentials(system)[0, switches.start, size]), 0.0)


@dataclass(frozen=True, eq=False)
class RegimeSwitching(Frozen, Switching):
    """The price follows one of the Lévy models `regimes`, as a hidden chain switches between them.

    Parameters
    ----------
    generator : square matrix
        Entry (i, j) is the yearly rate of switching from regime i to j. Rows sum to zero.
    regimes : sequence of models
        `BlackScholes`, `Merton`, `Kou`, `VarianceGamma`, `NIG` or `CGMY`.
    start : int
        Today's regime, counted from 0.

    Its parameters, in `greeks` and `calibrate`, have names such as ``"generator[0, 1]"`` and
    ``"regimes[1].sigma"``.
    """

    generator: Any
    regimes: Sequence[OneFactor]
    start: int = 0

    def __post_init__(self) -> None:
        regimes = self.regimes
        if not isinstance(regimes, Sequence | np.ndarray) or not 0 < len(regimes) <= MAX_REGIMES:
            raise check.reject("regimes", f"a sequence of 1 to {MAX_REGIMES} Lévy models", regimes)
        for k, each in enumerate(regimes):
            if not (isinstance(each, OneFactor) and each._additive() and each.stationary):
                raise check.reject(f"regimes[{k}]", "a Lévy model, such as BlackScholes(0.2)", each)
        generator = conservative_generator(self.generator, len(regimes), "regimes").toarray()
        if generator.max() > _MAX_RATE:
            raise check.reject(
                "generator", f"of rates up to {_MAX_RATE:g} a year", float(generator.max())
            )
        self._set("regimes", tuple(regimes))
        self._set("generator", tuple(map(tuple, generator.tolist())))
        self._set("start", check.count("start", self.start, 0, len(regimes) - 1))

    def _parts(self) -> Sequence[OneFactor]:
        return self.regimes

    @property
    def _switches(self) -> Switches:
        generator = np.array(self.generator)
        regimes = [each._additive() for each in self.regimes]
        return Switches(generator, np.zeros_like(generator), regimes, self.start)

    def _places(self) -> dict[str, tuple[int, Any]]:
        """For each parameter: a row and column of the generator, or a regime and its own name."""
        pairs = [(j, k) for j, row in enumerate(self.generator) for k in range(len(row)) if j != k]
        return {f"generator[{j}, {k}]": (j, k) for j, k in pairs} | {
            f"regimes[{j}].{name}": (j, name)
            for j, each in enumerate(self.regimes)
            for name in each._parameters()
        }

    def _parameters(self) -> dict[str, float]:
        return {
            name: getattr(self.regimes[j], k) if isinstance(k, str) else self.generator[j][k]
            for name, (j, k) in self._places().items()
        }

    def _range(self, name: str) -> tuple[float, float]:
        j, k = self._places()[name]
        return self.regimes[j]._range(k) if isinstance(k, str) else (0.0, _MAX_RATE)

    def _updated(self, values: dict[str, Any]) -> Self:
        places, generator = self._places(), np.array(self.generator)
        changes: list[dict[str, Any]] = [{} for _ in self.regimes]
        for name, value in values.items():
            j, k = places[name]
            (changes[j] if isinstance(k, str) else generator[j])[k] = value
        np.fill_diagonal(generator, 0.0)
        np.fill_diagonal(generator, -generator.sum(axis=1))
        regimes = [each._updated(own) for each, own in zip(self.regimes, changes, strict=True)]
        return dataclasses.replace(self, generator=generator, regimes=regimes)

    def _sample(self, prices: Array, time: float) -> Array:
        return np.min([each._sample(prices, time) for each in self.regimes], axis=0)

    def _core(self, price: float, time: float) -> float:
        return min(float(each._core(price, time)) for each in self._switches.regimes)

    def _jump_size(self) -> float:
        return min(float(each._jump_size()) or math.inf for each in self._switches.regimes)
