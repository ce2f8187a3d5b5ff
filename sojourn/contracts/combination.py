"""`Combination`: how the prices of several assets make the one number that a claim reads."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sojourn._checks import Array
from sojourn.errors import InputError


class Combination(NamedTuple):
    """The sum of the weighted prices (`way` = 0), the largest of them (1), or the least (−1)."""

    way: int
    #: None is 1 for each asset, however many there are.
    weights: Array | None = None
    #: The argument that says how many there are, for an error message.
    label: str = "weights"

    def of(self, count: int) -> "Combination":
        """With a weight for each of so many assets."""
        if self.weights is None:
            return self._replace(weights=np.ones(count))
        if self.weights.size != count:
            raise InputError(
                f"{self.label} must have one entry for each of the {count} assets; "
                f"got {self.weights.size}"
            )
        return self

    def terms(self, prices: ArrayLike) -> Array:
        """The weighted prices. The last axis runs over the assets."""
        return np.multiply(prices, 1.0 if self.weights is None else self.weights)

    def __call__(self, prices: ArrayLike) -> Array:
        terms = self.terms(prices)
        return self.way * (self.way * terms).max(axis=-1) if self.way else terms.sum(axis=-1)

    def size(self, spots: Array) -> float:
        """The scale of the number near these spots, where a spread may be nothing."""
        own = float(np.abs(self(spots)).max())
        return own if self.way and own else max(own, float(np.abs(self.terms(spots)).max()))
