"""Numbers with their errors, and tables of them, as text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


def rounded(value: float, error: float) -> tuple[str, str]:
    """The error rounded up to one digit, and the value down to that digit."""
    if error == 0:
        return f"{value:.12g}", "0"
    place = math.floor(math.log10(error))
    digit = math.ceil(error / 10.0**place - 1e-9) if place > -300 else 1
    if digit == 10:
        digit, place = 1, place + 1
    decimals = min(max(-place, 0), 15)
    return f"{round(value, decimals) + 0.0:.{decimals}f}", f"{digit}e{place:+03d}"


def show(value: Any, error: Any) -> str:
    """A number ± its error, or an array of them."""
    if np.ndim(value) == 0:
        return " ± ".join(rounded(value, error))
    places = np.arange(value.size).reshape(value.shape)
    each: Any = {"int": lambda k: show(value.flat[k], error.flat[k])}
    return np.array2string(places, separator=", ", formatter=each)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Rows as columns of text: the first to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(
            (str.rjust if k else str.ljust)(cell, width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
