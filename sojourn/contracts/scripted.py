"""The user's own contract."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn._checks import Array
from sojourn.contracts.base import Contract, Prices, check_schedule
from sojourn.contracts.claim import Claim
from sojourn.contracts.payments import NOTHING, Function
from sojourn.contracts.rule import Rule
from sojourn.errors import InputError

#: Each state is a row of values on every grid, and each choice a pass over them all.
_MAX_STATES, _MAX_CHOICES, _MAX_LEVELS = 10_000, 100, 1000
#: The size of the cash is sampled on about this many dates and states.
_PROBES = 24
_RETURNS = "rule must return (cash, next_state), or a list of such pairs"


@dataclass(frozen=True, eq=False)
class Scripted(Contract):
    """A contract that carries one number, its state, and follows your rule on each date.

    Parameters
    ----------
    dates : sequence of times
    rule : function of (time, spot, state)
        It gets one time and two arrays that broadcast. It returns ``(cash, next_state)``, or a
        list of such pairs from which the holder takes the best.
    start : float
        The state today.
    states : sequence, optional
        The few values that the state can take.
    bounds : (low, high), optional
        The range of a state that varies freely. With neither, the state must stay at `start`.
    levels : sequence of prices
        Where the rule jumps or kinks.

    Examples
    --------
    A swing option with two rights:

    >>> import numpy as np
    >>> import sojourn as sj
    >>> def swing(time, spot, left):
    ...     use = left > 0
    ...     return [(0.0, left), (use * np.maximum(spot - 100, 0), left - use)]
    >>> option = Scripted([0.25, 0.5, 0.75, 1.0], swing, start=2, states=range(3), levels=[100])
    >>> round(sj.price(option, sj.BlackScholes(0.2), sj.Market(100)).value, 3)
    14.867
    """

    dates: Sequence[float]
    rule: Callable[[float, Array, Array], Any]
    start: float = 0
    states: Sequence[float] | None = None
    bounds: tuple[float, float] | None = None
    levels: Sequence[float] = ()

    def __post_init__(self) -> None:
        self._set("dates", check_schedule(self.dates))
        if not callable(self.rule):
            raise check.reject("rule", "a function of (time, spot, state)", self.rule)
        start = self._number("start", least=-1e100, most=1e100)
        self._set("levels", _distinct("levels", self.levels, _MAX_LEVELS))
        if self.states is not None and self.bounds is not None:
            raise InputError("states and bounds must not both be given")
        if self.states is not None:
            self._set("states", _distinct("states", self.states, _MAX_STATES, most=1e100))
            if start not in self.states:
                raise check.reject("start", "one of states", self.start)
        if self.bounds is not None:
            bounds = check.array("bounds", self.bounds, least=-1e100, most=1e100)
            if bounds.shape != (2,) or bounds[0] >= bounds[1]:
                raise check.reject("bounds", "(low, high), with low below high", self.bounds)
            self._set("bounds", tuple(bounds.tolist()))
            self._number("start", least=bounds[0], most=bounds[1])

    @property
    def expiry(self) -> float:  # type: ignore[override]
        """The last of its dates."""
        return self.dates[-1]

    def _prices(self) -> Iterator[Prices]:
        yield "levels", self.levels, True

    def _choices(self, time: float, spots: Array, states: Array) -> tuple[Array, Array]:
        shape = np.broadcast_shapes(spots.shape, states.shape)
        try:
            with np.errstate(all="ignore"):
                # Copies of one shape, so that the rule may index them or write to them.
                result = self.rule(time, *(each + np.zeros(shape) for each in (spots, states)))
        except MemoryError:
            raise
        except Exception as error:
            message = f"rule must take a time and arrays of spots and states; it raised {error!r}"
            raise InputError(message) from error
        several = isinstance(result, list) or (
            isinstance(result, tuple) and all(isinstance(each, tuple | list) for each in result)
        )
        pairs = result if several else [result]
        if not 0 < len(pairs) <= _MAX_CHOICES:
            raise InputError(f"{_RETURNS}, from 1 to {_MAX_CHOICES}; got {len(pairs)}")
        table = np.empty((2, len(pairs), *shape))
        try:
            for k, pair in enumerate(pairs):
                if not isinstance(pair, tuple | list) or any(map(np.iscomplexobj, pair)):
                    raise TypeError(f"got a {type(pair).__name__} that is no pair of real numbers")
                table[0, k], table[1, k] = pair
        except (TypeError, ValueError) as error:
            raise InputError(f"{_RETURNS}, that broadcast with its arguments: {error}") from None
        if not np.isfinite(table).all():
            bad = ~np.isfinite(table).all(axis=(0, 1))
            spot, state = (np.broadcast_to(each, shape)[bad][0] for each in (spots, states))
            place = f"time {time:g}, spot {spot:g} and state {state:g}"
            raise InputError(f"rule must return finite numbers; it does not at {place}")
        return table[0], table[1]

    def _largest_cash(self, prices: Array) -> Array:
        """Over the dates, on paths that stay at each price and keep to the first or last choice."""
        dates, spots = self.dates, np.tile(prices, (2, 1))
        if self.bounds is None and len(dates) > _PROBES:
            dates = dates[:: -(len(dates) // _PROBES)][::-1]
        states, largest = np.full(spots.shape, float(self.start)), np.zeros(prices.size)
        for time in dates:
            cash, following = self._choices(time, spots, states)
            largest = np.maximum(largest, np.abs(cash).max(axis=(0, 1)))
            states = np.array([following[0, 0], following[-1, 1]])
        if self.states is not None and not largest.any():
            # Such paths may never reach a state that pays, as for an option knocked in below.
            states = np.array(self.states[:: 1 + len(self.states) // _PROBES])[:, None]
            largest = np.abs(self._choices(dates[-1], prices, states)[0]).max(axis=(0, 1))
        return largest

    def _claim(self) -> Claim:
        states = None if self.bounds else np.array(self.states or [self.start])
        outline = Function(self._largest_cash, self.levels, "rule")
        dates = np.array(self.dates)
        rule = Rule(dates, self._choices, self.start, states, self.bounds, self.levels, outline)
        return Claim(NOTHING, self.expiry, rule=rule)


def _distinct(name: str, given: Any, most_values: int, **bounds: float) -> tuple[float, ...]:
    if not hasattr(given, "__len__") or isinstance(given, str) or len(given) > most_values:
        raise check.reject(name, f"a sequence of at most {most_values:,} numbers", given)
    values = check.array(name, list(given), **bounds)
    if values.ndim != 1:
        raise check.reject(name, "a flat sequence of numbers", given)
    return tuple(np.unique(values).tolist())
