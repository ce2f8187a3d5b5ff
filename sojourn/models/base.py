"""The base classes of models: their parameters, and a price that diffuses."""

import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn._overrides import built_in
from sojourn.errors import InputError, UnsupportedError
from sojourn.models.process import Law, Process

# Small enough for a one-sided difference, large enough to stand clear of rounding.
_BUMP = 1e-6
#: Where a promise of ``stationary`` is tested: prices as multiples of the spot, and times as shares
#: of the expiry that no regular schedule falls on.
_PROBE_PRICES, _PROBE_TIMES = np.array([0.95, 1.0, 1.05]), (0.013, 0.41, 0.987)
#: A parameter whose range ends below the first figure has a natural scale, and may be next to 0
#: without being on a tiny one. Its size counts as at least the second, or as the third if it is 0.
_BOUNDED, _LEAST_SIZE, _ZERO_SIZE = 1e8, 1e-3, 0.1
#: A move goes downwards unless there is room for this many of it upwards.
_ROOM = 1000
#: A stationary function gives the same at all times, to this share, which allows for its rounding.
_UNCHANGED = 1e-12


def _numbers(model: object) -> dict[str, Any]:
    """Its public numbers. Private ones may be what it has worked out and kept."""
    values = getattr(model, "__dict__", {}).items()
    return {k: v for k, v in values if isinstance(v, int | float) and not k.startswith("_")}


class Model:
    """A process whose real-valued attributes are its parameters."""

    _ranges: ClassVar[dict[str, tuple[float, float]]] = {}

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _parts(self) -> Iterable["Model"]:
        """The models that this one is made of."""
        return ()

    def _as_defined(self) -> Any:
        """See `subclasses.as_defined`, for code that cannot import it."""
        from sojourn.models.subclasses import as_defined

        return as_defined(self)

    def _check_rebuilds(self) -> None:
        """A parameter is moved by making the model again, which must change nothing else."""
        if built_in(type(self)):
            return
        try:
            same = _numbers(self._updated({})) == _numbers(self)
        except TypeError:
            same = False
        if not same:
            raise UnsupportedError(
                f"{self._name} is not the same model when it is made again from its fields, so its "
                "parameters cannot be moved; let its __init__ and __post_init__ keep them as given"
            )

    def _bumps(
        self, names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Callable[[float], Self], float]]:
        """For each parameter: its name, the model with it moved by any amount, and a small one."""
        self._check_rebuilds()
        for name, value in self._parameters().items():
            if names is not None and name not in names:
                continue

            def move(amount: float, name: str = name, value: float = value) -> Any:
                return self._nudged(name, value + amount)

            least = _LEAST_SIZE if self._range(name)[1] <= _BOUNDED else 0.0
            size = _BUMP * (max(abs(value), least) if value else _ZERO_SIZE)
            try:
                move(_ROOM * size)
            except ValueError:  # The parameter sits at its upper bound.
                size = -size
            yield name, move, size

    def _loses_mean(self) -> bool:
        """Whether the discounted price is known to be a local martingale and no true one."""
        return False

    def _range(self, name: str) -> tuple[float, float]:
        """The values that a parameter may take, whatever the others are."""
        return self._ranges.get(name, (-math.inf, math.inf))

    def _searched(self, name: str, low: float, high: float, size: float) -> tuple[float, float]:
        """The part of a parameter's range that a fit to prices of this size need search."""
        return low, high

    def _parameters(self) -> dict[str, float]:
        if dataclasses.is_dataclass(self):
            fields = [field for field in dataclasses.fields(self) if field.init]
            names = [field.name for field in fields if field.type not in (int, "int")]
        else:
            names = list(vars(self))
        values = {name: getattr(self, name) for name in names if not name.startswith("_")}
        return {
            name: float(value)
            for name, value in values.items()
            if isinstance(value, int | float | np.floating) and not isinstance(value, bool)
        }

    def _updated(self, values: dict[str, Any]) -> Self:
        if dataclasses.is_dataclass(self):
            return dataclasses.replace(self, **values)
        model = copy.copy(self)
        for name, value in values.items():
            setattr(model, name, value)
        return model

    def _nudged(self, name: str, value: Any) -> Self:
        """The model with one parameter moved a little, for a derivative."""
        return self._updated({name: value})


class Dynamics(Model, ABC):
    """A model that pricing takes. Its methods give the defaults of a `Process`'s fields."""

    stationary: bool = False
    # Whether the volatility is known to have no kinks, so that none need be searched for.
    _smooth = False
    # Whether the log price's increments do not depend on the price.
    _state_free = False
    # Whether the price is a forward, which does not grow with the rate.
    _forward = False

    def _process(self) -> Process:
        return Process(
            *(self, self._name, self._sample, self._constant(), self._drift, self._check_at),
            *(self._law(), self.stationary, self._smooth, self._forward),
        )

    def _may_be_negative(self) -> bool:
        return False

    def _translated(self, offset: float) -> Process:
        """The process of the price plus `offset`, for a model that has a `Signed` part."""
        raise NotImplementedError

    def _law(self) -> Law:
        return Law.normal(self._sample)

    @abstractmethod
    def _sample(self, prices: Array, time: float) -> Array:
        """The volatility of returns, jumps aside; a typical one if it is random."""

    def _constant(self) -> float | None:
        """The volatility, if it is the same at every price and time."""
        return None

    def _drift(self, time: float) -> float:
        """The growth in the log price by `time` that offsets the mean of its jumps."""
        return 0.0

    def _check(self, expiry: float) -> None:
        """Raise an `InputError` if the model has no martingale up to `expiry`."""

    def _check_at(self, spot: float, expiry: float) -> None:
        self._check(expiry)


class Asset(Dynamics):
    """A model of an asset's price."""

    def _additive(self) -> Any:
        """The model as one with independent increments, or None."""
        return None


class OneFactor(Asset):
    """A Markov process for the price alone."""

    # What an error message calls the volatility.
    _label = "volatility"

    @abstractmethod
    def volatility(self, prices: Array, time: float) -> ArrayLike:
        """The volatility of returns at an array of prices."""

    def _sample(self, prices: Array, time: float) -> Array:
        values = check.sample(self._label, self.volatility, prices, time)
        if values.min() < 0:
            at = values.argmin()
            raise InputError(
                f"{self._label} must return volatilities >= 0; "
                f"got {values[at]:g} at price {prices[at]:g} and time {time:g}"
            )
        return values

    def _check_at(self, spot: float, expiry: float) -> None:
        """Also refuse a user's volatility that is seen to break its promise to ignore the time."""
        self._check(expiry)
        if self._smooth or not self.stationary:
            return
        try:
            first, *later = (self._sample(spot * _PROBE_PRICES, t * expiry) for t in _PROBE_TIMES)
        except InputError:  # It need only be defined where the contract lives.
            return
        if not np.allclose(later, first, rtol=_UNCHANGED, atol=0):
            raise InputError(f"stationary must be False, since {self._label} changes with time")


class Diffusion(OneFactor):
    """Base class for dS/S = (r − q) dt + volatility(S, t) dW, absorbed at zero.

    A subclass defines `volatility`, and sets ``stationary = True`` if that ignores the time.
    Make it a dataclass, and `greeks` differentiates by each of its float fields.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Displaced(Diffusion):
    ...     sigma: float
    ...     shift: float
    ...     stationary = True
    ...
    ...     def volatility(self, prices, time):
    ...         return self.sigma * (1 + self.shift / prices)
    """
