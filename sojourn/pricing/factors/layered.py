"""What the generators of a price and a second factor have in common."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from sojourn._checks import Array
from sojourn.pricing.generator import Generator
from sojourn.pricing.job import Index
from sojourn.solvers import rational


class LayeredGenerator(Generator, ABC):
    """It acts on *packed* values, of shape (rows, states + 1, width).

    The last index is the layer, padded with zeros. The extra state is one unit of rebate.
    """

    width: int
    #: The work done, and the error left by iterations that did not converge.
    work, doubt = 0, 0.0

    @abstractmethod
    def times(self, time: float, packed: Array) -> Array:
        """The killed, discounted generator times the values."""

    @abstractmethod
    def resolvent(
        self, time: float, step: float, frozen: Index | None = None
    ) -> tuple[Callable[[Array], Array], int]:
        """A function that applies (1 − step·generator)⁻¹, and the bytes that it holds.

        At the `frozen` states the generator is taken as zero.
        """

    def exponential(self, time: float, step: float) -> tuple[Callable[[Array], Array], int]:
        """A function that takes one rational step of this length, and the bytes that it holds."""
        resolve, size = self.resolvent(time, rational.GAMMA * step)
        return functools.partial(rational.step, resolve), size

    @abstractmethod
    def _free_variance(self) -> Array:
        """For the inner states and each layer, the price's variance that no factor explains."""

    def diffusion(self) -> Array:
        """The rates down and up that give that variance."""
        states, rates = self.states, np.zeros((2, self.states.size, self.layers))
        gaps = np.abs([states[:-2], states[2:]] / states[1:-1] - 1)
        rates[:, 1:-1] = self._free_variance() / (gaps * gaps.sum(axis=0))[:, :, None]
        return rates

    def pack(self, values: Array, time: float) -> Array:
        packed = np.zeros((len(values) // self.layers, self.states.size + 1, self.width))
        packed[:, :-1, : self.layers] = values.reshape(len(packed), self.layers, -1).swapaxes(1, 2)
        packed[:, -1, : self.layers] = self.rebate_unit(time)
        return packed

    def unpack(self, packed: Array) -> Array:
        return packed[:, :-1, : self.layers].swapaxes(1, 2).reshape(-1, self.states.size)
