"""Carry values back in time by the characteristic function, on a uniform grid."""

import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.models.jump_base import Additive
from sojourn.pricing.generator import Generator
from sojourn.solvers import swift


class Fourier:
    """The grid wraps around, so the part of a value that grows with the price is moved exactly."""

    def __init__(self, generator: Generator) -> None:
        states = generator.states
        self.generator = generator
        self.model: Additive = generator.model._additive()
        self.work = self.steps = 0
        found = generator.plan.survey
        #: The states below this one stand for a price of zero.
        self.floor = int(states.searchsorted(found.low)) if found.margin else 0
        self.shape = states / states[-1]
        self.band = swift.frequencies(
            states.size - 1, math.log(states[-1] / states[0]) / (states.size - 1)
        )
        self._kept: dict[tuple[float, ...], Any] = {}
        #: The error that refinement cannot see.
        self.doubt = 0.0

    def _exponent(self, start: float, end: float, drift: float, rate: float) -> Any:
        s, span = 1j * self.band, end - start
        times = (0.0, span) if self.model.stationary else (start, end)
        return self.model._exponent(s, *times) + span * (s * drift - rate)

    def _transform(self, start: float, end: float, drift: float, rate: float) -> Any:
        key = (round((end - start) * 1e13), rate, drift)
        transform = self._kept.get(key)
        if transform is None:
            transform = np.exp(self._exponent(start, end, drift, rate))
            if np.abs(transform[-1 - transform.size // 8 :]).max() > 1e-10:
                transform *= swift.taper(self.band)
            transform = swift.Convolution(transform)
            if self.model.stationary and len(self._kept) < 8:
                self._kept[key] = transform
            self.work += 10 * self.shape.size
        return transform

    def _symbol(self, drift: float, rate: float) -> Any:
        """The transform of today's generator."""
        first = self.generator.first_stretch()
        symbol = self._exponent(0.0, first, drift, rate) * swift.taper(self.band) / first
        return swift.Convolution(symbol)

    def _convolve(self, values: Array, transform: Any) -> Array:
        return transform(values)

    def _apply(self, values: Array, transform: Any, gain: float) -> Array:
        generator = self.generator
        linear = generator.spread(generator.gather(values[:, -1:])) * self.shape
        rest = (values - linear)[:, :-1]
        if not self.doubt:
            # Paths that leave at one end meet the values at the other.
            self.doubt = (1e-15 + generator.plan.survey.odds) * float(np.abs(rest).max())
        result = linear * gain
        result[:, :-1] += self._convolve(rest, transform)
        return result

    def advance(self, values: Array, start: float, end: float) -> None:
        rate, drift = self.generator.carry((start + end) / 2)
        transform = self._transform(start, end, drift, rate)
        at_zero = values[:, :1] * math.exp(-rate * (end - start))
        values[:] = self._apply(values, transform, math.exp((drift - rate) * (end - start)))
        values[:, : self.floor] = at_zero
        self.steps += 1
        self.work += 2 * values.size + 1000

    def decay(self, values: Array) -> Array:
        """The rate at which today's values change in calendar time."""
        rate, drift = self.generator.carry(0.0)
        return self.generator.gather(-self._apply(values, self._symbol(drift, rate), drift - rate))
