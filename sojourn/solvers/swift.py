"""SWIFT: expectations through Shannon wavelets (Ortiz-Gracia and Oosterlee).

On a grid of spacing 2⁻ᵐ, the coefficients of a density in the scaling functions sinc(2ᵐx − k) are
the inverse transform of its characteristic function, cut off at the frequency 2ᵐπ. An expectation
is their convolution with the payoff's coefficients, which one pair of FFTs gives at every point.

If the characteristic function has not died out by then, as an unbounded density's never does, a
sharp cut would ring across the whole grid. A smooth one keeps the error beside the singularity.
"""

import numpy as np

from sojourn._checks import Array


def frequencies(points: int, spacing: float) -> Array:
    return 2 * np.pi * np.fft.rfftfreq(points, spacing)


def taper(band: Array) -> Array:
    """One over most of the band, falling smoothly to rounding error at its edge."""
    return np.exp(-36.0 * (band / band[-1]) ** 16)


def convolve(values: Array, transform: Array) -> Array:
    """Each periodic row of `values`, averaged over the law with this characteristic function."""
    spectrum = np.fft.rfft(values)
    spectrum *= transform
    return np.fft.irfft(spectrum, values.shape[-1])
