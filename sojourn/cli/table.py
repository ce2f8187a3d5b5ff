"""Results as a table on the terminal."""

from collections.abc import Sequence

import numpy as np

from sojourn._display import rounded
from sojourn.pricing.result import Result

_HEADINGS = ("trade", "value", "error", "delta", "gamma", "theta", "reference")


def rows(name: str, result: Result, reference: float | None) -> list[list[str]]:
    """One row for each element of the result."""
    found = []
    columns = (
        result.value,
        result.error,
        result.converged,
        result.delta,
        result.gamma,
        result.theta,
    )
    for place in np.ndindex(np.shape(result.value)):
        value, error, converged, *greeks = (np.asarray(column)[place].item() for column in columns)
        digits, bound = rounded(value, error)
        label = f"{name} {list(place)}" if place else name
        row = [label, digits, bound if converged else f"{bound} > tol"]
        row += [f"{greek + 0.0:.5g}" for greek in greeks]
        found.append(row if reference is None else [*row, f"{reference:.12g}"])
    return found


def show(body: Sequence[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for heading in _HEADINGS[: max(6, *map(len, body))]:
        table.add_column(heading, justify="left" if heading == "trade" else "right", no_wrap=True)
    # A narrow terminal may wrap a line, but must never cut a number short.
    console = Console(width=10_000, highlight=False)
    for row in body:
        cells = (cell.encode(console.encoding, "replace").decode(console.encoding) for cell in row)
        table.add_row(*map(Text, cells))  # As Text, a trade's name is never read as markup.
    console.print(table)
