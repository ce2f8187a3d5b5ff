"""SWIFT: expectations through Shannon wavelets (Ortiz-Gracia and Oosterlee).

On a grid of spacing 2⁻ᵐ, the coefficients of a density in the scaling functions sinc(2ᵐx − k) are
the inverse transform of its characteristic function, cut off at the frequency 2ᵐπ. An expectation
is their convolution with the payoff's coefficients, which one pair of FFTs gives at every point.

If the characteristic function has not died out by then, as an unbounded density's never does, a
sharp cut would ring across the whole grid. A smooth one keeps the error beside the singularity.
"""

import functools
import math
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn._compile import kernel


def frequencies(points: int, spacing: float) -> Array:
    return np.arange(points // 2 + 1, dtype=float) * (2 * np.pi / (points * spacing))


def taper(band: Array) -> Array:
    """One over most of the band, falling smoothly to rounding error at its edge."""
    fourth = np.square(np.square(band / band[-1]))
    return np.exp(-36.0 * np.square(np.square(fourth)))


class Convolution:
    """Averages periodic values over the law with this characteristic function."""

    def __init__(self, transform: Any) -> None:
        self.transform, self.size = transform, 2 * (transform.size - 1)
        self._packed: Any = None

    def row(self, values: Array) -> Array:
        """For one row. FFTPACK's routine does both transforms in one call, and in half the time."""
        if self._packed is None:
            real, imaginary = (
                part.repeat(2)[1:-1] / self.size
                for part in (self.transform.real, self.transform.imag)
            )
            imaginary[::2] *= -1
            imaginary[[0, -1]] = 0.0
            self._packed = _fused(), real, imaginary
        fused, real, imaginary = self._packed
        return (
            self._each(values)
            if fused is None or values.size != self.size
            else fused(values, real, imaginary)
        )

    def _each(self, values: Array) -> Array:
        spectrum = np.fft.rfft(values)
        spectrum *= self.transform
        return np.fft.irfft(spectrum, values.shape[-1])

    def __call__(self, values: Array) -> Array:
        return self.row(values[0])[None] if len(values) == 1 else self._each(values)


@functools.cache
def _fused() -> Any:
    try:
        from scipy.fftpack.convolve import convolve_z
    except ImportError:  # SciPy calls that package legacy.
        return None
    return convolve_z


@kernel
def sums(terms: Any, spacing: float, logs: Array) -> Array:
    """Re Σ terms[j, c]·exp(−i·(j + ½)·spacing·x) for each column c, and each x in `logs`."""
    count, columns = terms.shape
    result, phases = np.zeros((columns, logs.size)), np.empty((4, logs.size))
    cos, sin, turn_cos, turn_sin = phases[0], phases[1], phases[2], phases[3]
    for j in range(count):
        for e in range(logs.size if j % 256 == 0 else 0):  # Afresh, before rounding builds up.
            angle = spacing * logs[e]
            cos[e], sin[e] = math.cos((j + 0.5) * angle), math.sin((j + 0.5) * angle)
            turn_cos[e], turn_sin[e] = math.cos(angle), math.sin(angle)
        for c in range(columns):
            real, imaginary, row = terms[j, c].real, terms[j, c].imag, result[c]
            for e in range(logs.size):
                row[e] += real * cos[e] + imaginary * sin[e]
        for e in range(logs.size):
            cos[e], sin[e] = (
                cos[e] * turn_cos[e] - sin[e] * turn_sin[e],
                sin[e] * turn_cos[e] + cos[e] * turn_sin[e],
            )
    return result
