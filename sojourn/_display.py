"""Numbers with their errors, and tables of them, as text or HTML."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

#: A notebook shows this many rows from each end of a long array.
_EDGE_ROWS = 10


def rounded(value: float, error: float) -> tuple[str, str]:
    """The error rounded up to one digit, and the value down to that digit."""
    if error == 0:
        return f"{value:.12g}", "0"
    if not math.isfinite(error):
        return f"{value:.3g}", str(error)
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


def html_table(rows: Sequence[Sequence[str]], caption: str = "") -> str:
    """Rows as an HTML table, the first being its headings. All of their text is escaped."""

    def line(tag: str, row: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(str(cell))}</{tag}>' for cell in row)}</tr>"

    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    head = "".join(line("th", row) for row in rows[:1])
    body = "".join(line("td", row) for row in rows[1:])
    return f"<table>{title}<thead>{head}</thead><tbody>{body}</tbody></table>"


class Valued:
    """A base for results with a `value` and an `error`, which then serve as their value.

    ``float(result)`` and ``f"{result:.4f}"`` take the value, and a notebook shows a table.
    """

    __slots__ = ()
    value: Any
    error: Any

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(
                f"only one price converts to a float, and this {type(self).__name__} holds "
                f"{np.size(self.value):,}; use its .value"
            )
        return float(np.ravel(self.value)[0])

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __format__(self, specification: str) -> str:
        if not specification:
            return str(self)
        if np.ndim(self.value) == 0:
            return format(self.value, specification)
        each: Any = {"float_kind": lambda number: format(number, specification)}
        return np.array2string(self.value, separator=", ", formatter=each)

    def _columns(self) -> dict[str, tuple[Any, Any]]:
        """By heading, numbers in the shape of `value`, and their errors or None."""
        return {"value": (self.value, self.error)}

    def _caption(self) -> str:
        return type(self).__name__

    def _repr_html_(self) -> str:
        columns, shape = self._columns(), np.shape(self.value)

        def cells(place: tuple[Any, ...]) -> list[str]:
            return [
                f"{np.asarray(values)[place]:.6g}"
                if errors is None
                else show(np.asarray(values)[place], np.asarray(errors)[place])
                for values, errors in columns.values()
            ]

        if not shape:
            lines = [list(pair) for pair in zip(columns, cells(()), strict=True)]
            return html_table([["", "estimate ± error"], *lines], self._caption())
        size = math.prod(shape)
        cut = size > 2 * _EDGE_ROWS + 1
        shown = [*range(_EDGE_ROWS), *range(size - _EDGE_ROWS, size)] if cut else range(size)
        places = [np.unravel_index(k, shape) for k in shown]
        lines = [[", ".join(map(str, place)), *cells(place)] for place in places]
        lines[_EDGE_ROWS:_EDGE_ROWS] = [["…"] * (1 + len(columns))] * cut
        return html_table([["", *columns], *lines], self._caption())
