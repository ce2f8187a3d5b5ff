"""A user's Lévy exponent: its values where the formula overflows, its strip, and its check."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn._checks import Array
from sojourn.errors import InputError

Exponent = Callable[[Any], Any]

#: The strip's ends are sought on these steps, each 2% longer than the last, and then more finely.
_OUTWARDS, _BETWEEN = np.append(0.0, np.geomspace(1e-3, 1e7, 1150)), np.linspace(0.0, 1.0, 200)
#: Rounding in a formula is taken to be below this share of its value, plus this much.
_NOISE = 1e-9
#: An exponent and a density may differ by this share, which is well above the quadrature's error.
_MISMATCH = 0.01
#: They are compared at these frequencies, which the listed jumps resolve, in units of one over a
#: typical jump. That counts as at least the second figure.
_FREQUENCIES, _LEAST_JUMP = np.array([0.0, 0.3, 1.0, 3.0]), 1e-3


def _values(name: str, exponent: Exponent, s: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return np.array(np.broadcast_to(exponent(s), s.shape), complex)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"{name} must take an array of complex numbers; got {error!r}") from error


def sample(name: str, exponent: Exponent, s: Any) -> Any:
    """The exponent at `s`. Where a cosh or the like overflows, it goes on as a line."""
    points = np.array(s, complex).ravel()
    values = _values(name, exponent, points)
    values[(points == 0) & np.isnan(values)] = 0.0  # A formula may be 0/0 there.
    left = np.flatnonzero(~np.isfinite(values) & (points.imag != 0))
    share = 1.0
    while left.size:
        share /= 2
        if share * np.abs(points[left].imag).max() < 1:
            raise InputError(f"{name} must be finite at s = {points[left[0]]:.4g}")
        near, nearer = (points[left].real + 1j * k * points[left].imag for k in (share, share / 2))
        last, before = _values(name, exponent, near), _values(name, exponent, nearer)
        with np.errstate(invalid="ignore"):
            values[left] = last + (last - before) * 2 * (1 / share - 1)
        left = left[~np.isfinite(values[left])]
    return values.reshape(np.shape(s))[()]


def _convex_up_to(exponent: Exponent, points: Array) -> int:
    """How many of these real points, from the first, have real values on a convex curve."""
    values = exponent(points + 0j)
    with np.errstate(all="ignore"):
        noise, widths = _NOISE * (1 + np.abs(values)), np.abs(np.diff(points))
        good = np.isfinite(values) & (np.abs(values.imag) <= noise)
        good[2:] &= np.diff(np.diff(values.real) / widths) >= -noise[2:] / widths[1:]
    return points.size if good.all() else int(good.argmin())


def strip(exponent: Exponent) -> tuple[float, float]:
    """The real s between which a cumulant is finite.

    Past that, its formula has a pole or a branch point, and so stops being real or convex.
    """
    ends = []
    for way in (-1, 1):
        count = _convex_up_to(exponent, steps := way * _OUTWARDS)
        if count == steps.size:
            ends.append(way * math.inf)
            continue
        first, last = steps[max(count - 2, 0)], steps[count]
        steps = first + (last - first) * _BETWEEN
        ends.append(float(steps[max(_convex_up_to(exponent, steps) - 2, 0)]))
    return ends[0], ends[1]


def check_agree(
    names: tuple[str, str], exponent: Exponent, y: Array, rates: Array, small: float
) -> None:
    """Refuse an exponent that is not that of log-jumps `y` at these `rates`.

    `small` is the variance of the jumps that are too small to list.
    """
    deviation = math.sqrt(rates @ np.minimum(y * y, 1.0) + small)
    typical = math.sqrt(rates @ np.minimum(y**4, 1.0)) / (deviation or 1.0)
    s = 1j * _FREQUENCIES / max(typical, _LEAST_JUMP)
    # The real part is free of any drift, and so is the imaginary part of a second difference.
    expected = np.expm1(np.outer(s, y)) @ rates + small * s * s / 2
    gaps = exponent(s) - expected
    gaps -= s * gaps[1].imag / s[1].imag
    allowed = _MISMATCH * np.abs(expected.real).max() + _NOISE
    if not (np.abs(gaps) <= allowed).all():
        k = int(np.abs(gaps).argmax())
        raise InputError(
            f"{names[0]} and {names[1]} must describe the same jumps, with any diffusion left to "
            f"diffusion_volatility; at s = {s[k]:.3g} the first gives {expected[k] + gaps[k]:.4g}, "
            f"and the second {expected[k]:.4g}"
        )
