"""Matplotlib, which is an extra."""

import functools
import io
from typing import Any

from sojourn.errors import UnsupportedError


def _png(figure: Any) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return stream.getvalue()


def figure(panels: int = 1, across: int = 2, inches: tuple[float, float] = (5.2, 3.9)) -> Any:
    """A figure with this many axes, in rows. It needs no screen, and pyplot never sees it."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise UnsupportedError("plots need Matplotlib: pip install matplotlib") from error
    down = -(-panels // across)
    made: Any = Figure(figsize=(inches[0] * across, inches[1] * down), layout="constrained")
    for k in range(panels):
        made.add_subplot(down, across, k + 1)
    # A notebook learns to draw figures only from pyplot, so this one draws itself.
    made._repr_png_ = functools.partial(_png, made)
    return made
