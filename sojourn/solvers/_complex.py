"""Complex functions for kernels. Numba's own guard against overflow, at three times the cost."""

import math

from sojourn._compile import helper


@helper
def norm(z: complex) -> float:
    """The square of the modulus."""
    return z.real * z.real + z.imag * z.imag


@helper
def inverse(z: complex) -> complex:
    scale = 1.0 / norm(z)
    return complex(z.real * scale, -z.imag * scale)


@helper
def sqrt(z: complex) -> complex:
    large = math.sqrt(0.5 * (math.sqrt(norm(z)) + abs(z.real)))
    small = 0.5 * abs(z.imag) / large if large else 0.0
    if z.real >= 0.0:
        return complex(large, math.copysign(small, z.imag))
    return complex(small, math.copysign(large, z.imag))


@helper
def exp(z: complex) -> complex:
    size = math.exp(z.real)
    return complex(size * math.cos(z.imag), size * math.sin(z.imag))


@helper
def log(z: complex) -> complex:
    return complex(0.5 * math.log(norm(z)), math.atan2(z.imag, z.real))
