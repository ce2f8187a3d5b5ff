"""Carry values back in time by a matrix of characteristic functions."""

from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.models.laws import Modulation
from sojourn.pricing.generator import Generator
from sojourn.pricing.jumps.fourier import Fourier
from sojourn.solvers import matrices, swift

_KEPT_BYTES = 250e6


class MatrixFourier(Fourier):
    def __init__(self, generator: Generator, modulation: Modulation) -> None:
        super().__init__(generator)
        self.modulation = modulation
        self._laws: dict[int, Any] = {}

    def _transform(self, start: float, end: float, drift: float, rate: float) -> Any:
        span, layers = end - start, self.generator.layers
        law = self._laws.get(key := round(span * 1e13))
        if self.modulation.dated is not None:
            law = self.modulation.dated(1j * self.band, start, end)
            law *= swift.taper(self.band)[:, None, None]
        elif law is None:
            law = np.zeros((self.band.size, layers, layers), complex)
            for first in range(0, len(law), 64):
                part = slice(first, first + 64)
                law[part] = matrices.exponentials(
                    self.modulation.exponent(1j * self.band[part], 0.0, span)
                )
                self.work += 64 * (layers**3 // 4 + 200)
                if first and np.abs(law[part]).max() < 1e-17 and self.generator.plan.jumpless:
                    break
            if np.abs(law[-1 - len(law) // 8 :]).max() > 1e-10:
                law *= swift.taper(self.band)[:, None, None]
            if (len(self._laws) + 1) * law.nbytes <= _KEPT_BYTES:
                self._laws[key] = law
        self.work += law.size // 10
        return law, np.exp(span * (1j * self.band * drift - rate))

    def _convolve(self, values: Array, transform: Any) -> Array:
        law, factor = transform
        spectra = np.fft.rfft(values).reshape(-1, self.generator.layers, len(law)) * factor
        moved = (law @ np.ascontiguousarray(spectra.T)).T.reshape(len(values), -1)
        return np.fft.irfft(moved, values.shape[-1])

    def _symbol(self, drift: float, rate: float) -> Any:
        s = 1j * self.band
        symbol = self.modulation.exponent(s, 0.0, 1.0)
        np.einsum("fjj->fj", symbol)[:] += (s * drift - rate)[:, None]
        return symbol, swift.taper(self.band)
