"""Matplotlib, which is an extra."""

from typing import Any

from sojourn.errors import UnsupportedError


def figure(panels: int = 1, across: int = 2, inches: tuple[float, float] = (5.2, 3.9)) -> Any:
    """A figure with this many axes, in rows. It needs no screen, and pyplot never sees it."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise UnsupportedError("plots need Matplotlib: pip install matplotlib") from error
    down = -(-panels // across)
    made = Figure(figsize=(inches[0] * across, inches[1] * down), layout="constrained")
    for k in range(panels):
        made.add_subplot(down, across, k + 1)
    return made
