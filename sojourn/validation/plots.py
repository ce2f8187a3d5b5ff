"""Matplotlib, which is an extra."""

from typing import Any

from sojourn.errors import UnsupportedError


def figure(panels: int = 1) -> Any:
    """A figure with this many axes side by side. It needs no screen, and pyplot never sees it."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise UnsupportedError("plots need Matplotlib: pip install matplotlib") from error
    made = Figure(figsize=(5.2 * panels, 3.9), layout="constrained")
    made.subplots(1, panels)
    return made
