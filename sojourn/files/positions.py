"""What `read_book` returns: trades that `price_many` takes, with their names and quantities."""

from typing import Any, Self

import numpy as np

from sojourn._checks import Array
from sojourn._display import aligned, html_table

#: A longer book is shown by this many of its first trades.
_SHOWN = 20


class Position(tuple[Any, Any, Any]):
    """A ``(contract, model, market)`` tuple, with what else its book says of it.

    Attributes
    ----------
    name : str
    quantity : float
        The units held, which are negative in a short position.
    reference, tol : float or None
        The book's own price, and its tolerance, for one unit.
    labels : dict
        The text in each column that is kept for grouping.
    """

    name: str
    quantity: float
    reference: float | None
    tol: float | None
    labels: dict[str, str]

    def __new__(
        cls,
        trade: Any,
        name: str = "",
        quantity: float = 1.0,
        reference: float | None = None,
        tol: float | None = None,
        labels: dict[str, str] | None = None,
    ) -> Self:
        self = super().__new__(cls, trade)
        self.name, self.quantity, self.reference, self.tol = name, quantity, reference, tol
        self.labels = labels or {}
        return self

    @property
    def contract(self) -> Any:
        return self[0]

    @property
    def model(self) -> Any:
        return self[1]

    @property
    def market(self) -> Any:
        return self[2]

    def __repr__(self) -> str:
        return f"<Position {self.name!r}: {self.quantity:.12g} of {super().__repr__()}>"


class Book(list[Position]):
    """A list of positions, in the file's order."""

    @property
    def names(self) -> list[str]:
        return [each.name for each in self]

    @property
    def quantities(self) -> Array:
        return np.array([each.quantity for each in self])

    def _rows(self) -> list[list[str]]:
        labels = list(self[0].labels) if self else []
        body = (
            [each.name, f"{each.quantity:,.12g}", *(type(part).__name__ for part in each[:2])]
            + [each.labels.get(name, "") for name in labels]
            for each in self[:_SHOWN]
        )
        return [["name", "quantity", "contract", "model", *labels], *body]

    def _rest(self) -> str:
        return f"… and {len(self) - _SHOWN:,} more" * (len(self) > _SHOWN)

    def __repr__(self) -> str:
        rows = [[repr(x)[1:-1] for x in row] for row in self._rows()]  # With no control codes.
        return f"{aligned(rows)}\n{self._rest()}".rstrip()

    def _repr_html_(self) -> str:
        return html_table(self._rows()) + self._rest()
