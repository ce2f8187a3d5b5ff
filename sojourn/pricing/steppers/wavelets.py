"""Shannon wavelets on a uniform grid: SWIFT.

A step back in time multiplies the values' transform by the characteristic function. With a hidden
state that is a matrix for each frequency (Leitao, Kirkby and Ortiz-Gracia, 2019).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._floats import ROUNDING, TICKS
from sojourn.chains.mesh import Mesh
from sojourn.models.process import required
from sojourn.pricing.grids import atoms
from sojourn.pricing.grids.domain import Domain
from sojourn.pricing.grids.jump_spacing import JumpSpacing
from sojourn.pricing.grids.spacing import MAX_BREAKS
from sojourn.pricing.job import Job, Scenario
from sojourn.pricing.steppers.base import Discretisation
from sojourn.pricing.steppers.jumps import JumpStepper, Layout, blind_to
from sojourn.solvers import matrices, swift

#: Limits on wavelets × layers for one strike, on wavelets × layers², and on the bytes kept.
_MAX_WAVELETS, _MAX_MATRIX_ENTRIES, _KEPT_BYTES = 2_000_000, 25_000_000, 250e6
#: A transform that is above this at the highest frequencies is tapered, against ringing.
_DEAD = 1e-10
#: A payoff that grows faster than these powers of the price, up and down, is too large where a
#: periodic grid wraps around. A line has 1 and 0, and the rest allows for the estimate's error.
_MAX_POWERS = 1.05, 0.3
#: The tails may cost this share of the tolerance. Below the second figure's share of the value's
#: size, rounding is the limit on any grid.
_TAIL_SHARE, _TIGHTEST = 0.1, 1e-11
#: A step's cost grows with this power of the strikes, since they share its transform.
_STRIKES_POWER = 0.75
#: The first scale need have no more wavelets than these for a narrow core: with few dates, with
#: more, and whatever the range. For a near miss the limit is on wavelets × passes.
_FEW_DATES, _FEW_DATES_CELLS, _MANY_DATES_CELLS, _MAX_CELLS, _MISS_WORK = 8, 2048, 256, 20_000, 2e5
#: Matrices are exponentiated this many frequencies at a time, until all are below the second
#: figure, which is lost in the rounding of the first.
_BATCH, _VANISHED = 64, 1e-17


def suit(job: Job, domain: Domain) -> bool:
    """Whether a periodic grid can hold the payoff, and the tails to a tenth of the tolerance."""
    bounded = domain.powers[0] <= _MAX_POWERS[0] and domain.powers[1] <= _MAX_POWERS[1]
    least = domain.truncation_error / _TAIL_SHARE
    return bounded and not least > job.tightest() > _TIGHTEST * domain.size


class Wavelets(JumpStepper):
    """The grid wraps around, so the part of a value that grows with the price is moved exactly."""

    solver, samples_barriers = "swift", False

    def __init__(
        self, grids: Discretisation, scenario: Scenario, states: Array, level: int
    ) -> None:
        super().__init__(grids, scenario, states, level)
        #: The states below this one stand for a price of zero.
        self.floor = int(states.searchsorted(self.domain.low)) if self.domain.margin else 0
        self.shape, cells = states / states[-1], states.size - 1
        self.band = swift.frequencies(cells, math.log(states[-1] / states[0]) / cells)
        self._kept: dict[Any, Any] = {}

    @staticmethod
    def fits(grids: Discretisation, states: int, layers: int) -> bool:
        most = _MAX_WAVELETS / len(grids.payoff.tables) ** _STRIKES_POWER
        return states * layers <= min(most, _MAX_MATRIX_ENTRIES / layers)

    @classmethod
    def layout(
        cls, job: Job, domain: Domain, ends: tuple[float, float], breaks: Sequence[float]
    ) -> Layout:
        """Uniform grids, whose states are the centres of wavelets at ever finer scales."""
        spacing, dates, law = JumpSpacing(job, domain), domain.claim.dates(), job.process.law
        width, deviation = math.log(ends[1] / ends[0]), min(domain.deviation, 0.5)
        smoothed = law.step_core if dates.size else law.core
        core = min(smoothed(spacing.first, spacing.gaps(dates)[0]), deviation)
        # A density that the first scales cannot resolve is left to refinement.
        most: float = _FEW_DATES_CELLS if dates.size < _FEW_DATES else _MANY_DATES_CELLS
        most = min(max(most, 4 * width / deviation), _MAX_CELLS)
        slope = min(1 / core if core else math.inf, most / width)
        steps = domain.claim.payoff.jumps_among(breaks[:MAX_BREAKS])
        if miss := atoms.nearest_miss(job, domain, dates, steps):
            passes = max(dates.size, 5, int(job.rows.max()) + 1)
            slope = max(slope, min(1 / miss.distance, _MISS_WORK / (width * passes)))
        pins = spacing.pins(*ends, breaks)[:1] or [(spacing.first, 0.0)]
        mesh = Mesh.build(*ends, spacing.origin, slope, (), pins)
        quick = (k << max(0, math.ceil(math.log2(mesh.cells / k))) for k in (1, 3, 5))
        return Layout(mesh._replace(cells=min(quick)), blind_to(miss, spacing, mesh))

    @classmethod
    def amend(cls, grids: Discretisation) -> None:
        """The error falls faster than any power, once any atom is resolved."""
        atom = grids.convergence.caution > 1
        grids.convergence = grids.convergence._replace(powers=(), spare=atom, swings=atom)

    def _exponent(self, start: float, end: float, drift: float, rate: float) -> Any:
        s, span = 1j * self.band, end - start
        times = (0.0, span) if self.process.stationary else (start, end)
        return required(self.process.increments).exponent(s, *times) + span * (s * drift - rate)

    def _transform(self, start: float, end: float, drift: float, rate: float) -> Any:
        key = (round((end - start) * TICKS), rate, drift)
        transform = self._kept.get(key)
        if transform is None:
            transform = np.exp(self._exponent(start, end, drift, rate))
            if np.abs(transform[-1 - transform.size // 8 :]).max() > _DEAD:
                transform *= swift.taper(self.band)
            transform = swift.Convolution(transform)
            if self.process.stationary and len(self._kept) < 8:
                self._kept[key] = transform
            self.work += 10 * self.shape.size
        return transform

    def _symbol(self, drift: float, rate: float) -> Any:
        """The transform of today's generator."""
        first = self.first_stretch()
        symbol = self._exponent(0.0, first, drift, rate) * swift.taper(self.band) / first
        return swift.Convolution(symbol)

    def _convolve(self, values: Array, transform: Any) -> Array:
        return transform(values)

    def _apply(self, values: Array, transform: Any, gain: float) -> Array:
        linear = self.spread(self.gather(values[:, -1:])) * self.shape
        rest = (values - linear)[:, :-1]
        if not self.error:
            # Paths that leave at one end meet the values at the other.
            self.error = (ROUNDING + self.domain.probability) * float(np.abs(rest).max())
        result = linear * gain
        result[:, :-1] += self._convolve(rest, transform)
        return result

    def advance(self, values: Array, start: float, end: float) -> None:
        rate, drift = self.carry((start + end) / 2)
        transform = self._transform(start, end, drift, rate)
        at_zero = values[:, :1] * math.exp(-rate * (end - start))
        values[:] = self._apply(values, transform, math.exp((drift - rate) * (end - start)))
        values[:, : self.floor] = at_zero
        self.steps += 1
        self.work += 2 * values.size + 1000

    def decay(self, values: Array) -> Array:
        rate, drift = self.carry(0.0)
        return self.gather(-self._apply(values, self._symbol(drift, rate), drift - rate))


class LayeredWavelets(Wavelets):
    def __init__(
        self, grids: Discretisation, scenario: Scenario, states: Array, level: int
    ) -> None:
        super().__init__(grids, scenario, states, level)
        self.modulation = required(self.process.transform).modulation(grids.factor, level)
        self.weights, self.layers = self.modulation.weights, self.modulation.weights.size

    def _transform(self, start: float, end: float, drift: float, rate: float) -> Any:
        span, layers = end - start, self.layers
        law = self._kept.get(key := (round(span * TICKS), self.process.period(start, end)))
        if self.modulation.dated is not None:
            law = self.modulation.dated(1j * self.band, start, end)
            law *= swift.taper(self.band)[:, None, None]
        elif law is None:
            law = np.zeros((self.band.size, layers, layers), complex)
            for first in range(0, len(law), _BATCH):
                part = slice(first, first + _BATCH)
                law[part] = matrices.exponentials(
                    self.modulation.exponent(1j * self.band[part], start, end)
                )
                self.work += _BATCH * (layers**3 // 4 + 200)
                if first and np.abs(law[part]).max() < _VANISHED and self.grids.jumpless:
                    break
            if np.abs(law[-1 - len(law) // 8 :]).max() > _DEAD:
                law *= swift.taper(self.band)[:, None, None]
            if (len(self._kept) + 1) * law.nbytes <= _KEPT_BYTES:
                self._kept[key] = law
        self.work += law.size // 10
        return law, np.exp(span * (1j * self.band * drift - rate))

    def _convolve(self, values: Array, transform: Any) -> Array:
        law, factor = transform
        spectra = np.fft.rfft(values).reshape(-1, self.layers, len(law)) * factor
        moved = (law @ np.ascontiguousarray(spectra.T)).T.reshape(len(values), -1)
        return np.fft.irfft(moved, values.shape[-1])

    def _symbol(self, drift: float, rate: float) -> Any:
        s = 1j * self.band
        symbol = self.modulation.exponent(s, 0.0, first := self.first_stretch()) / first
        np.einsum("fjj->fj", symbol)[:] += (s * drift - rate)[:, None]
        return symbol, swift.taper(self.band)
