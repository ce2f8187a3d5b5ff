"""`Rule`: what a claim pays on its dates, and how that moves the one number that it carries."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains.state_grids import Choices
from sojourn.contracts.payments import Payment
from sojourn.errors import InputError

#: States of a rule that are closer than this share of the largest differ only by rounding.
SAME_STATE = 1e-12
_NO_TALLIES = np.empty(0)


def not_among(listed: Array, states: Array) -> Array:
    """Those `states` that more than rounding keeps off the increasing `listed` ones."""
    nearest = listed[((listed[1:] + listed[:-1]) / 2).searchsorted(states)]
    return states[np.abs(nearest - states) > 4 * SAME_STATE * np.abs(listed).max()]


class Target(NamedTuple):
    """A rule's state adds up gains, until it reaches the state that ends the claim."""

    #: The price beyond which a date has a gain, and whether that is above (1) or below (−1).
    gains_from: tuple[float, int]
    #: (prices, z) ↦ the Laplace transform of a date's cash, in what is left of the target.
    cash: Callable[[Array, Array], Array]


class Rule(NamedTuple):
    """On each date the holder takes one of the `choices`, which pays cash and moves the state."""

    dates: Array
    choices: Choices
    start: float
    #: The values that the state can take; or, if it varies freely, the range of those that matter.
    states: Array | None
    bounds: tuple[float, float] | None
    #: Prices at which the choices jump or kink.
    levels: Sequence[float]
    #: A payment of about the size of the cash, and that grows with the price as the cash does.
    outline: Payment
    #: A next state that ends the claim, and so needs no value. It is not among the `states`.
    ended: float | None = None
    #: (time, a column of states) ↦ all prices at which the choices break, if that is known. They
    #: then break at no state for all prices at once.
    breaks: Callable[[float, Array], Any] | None = None
    #: strikes ↦ the same rule with these in its `outline`. It is followed for one at a time.
    restruck: Callable[[Any], "Rule"] | None = None
    #: Whether all its cash is due at expiry, and whether it has one state and all dates are alike.
    deferred: bool = False
    repeats: bool = False
    #: States from which it pays 1 if it is called on each date in turn, and then one from which it
    #: pays 1 at expiry if it repays less than its notional. Their values give those probabilities.
    tallies: Array = _NO_TALLIES
    target: Target | None = None
    #: Whether the value may have steps that stay at the `levels`.
    jumps: bool = True

    def goes_on(self, following: Array) -> Array:
        """The next states, less those that end the claim."""
        return following if self.ended is None else following[following != self.ended]

    def check_states(self, time: float, following: Array) -> None:
        """Refuse next states that are not among those declared."""
        following = self.goes_on(following)
        if self.states is not None and (wrong := not_among(self.states, following)).size:
            raise InputError(
                "rule must return a next state that is one of states, or stay at start if there "
                f"are neither states nor bounds; it gives {wrong[0]:g} at time {time:g}"
            )
