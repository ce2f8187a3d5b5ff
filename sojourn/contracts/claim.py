"""`Claim`: all that pricing and simulation know of a contract.

A claim is one phase of a small automaton. It has a final payment, rights to take that early, a set
of prices where it is killed and what it turns into there, and dated rules on one running number.
"""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn.chains.state_grids import Choices
from sojourn.contracts.payments import NOTHING, TIE, Fixed, Payment
from sojourn.contracts.statistics import Average, Extremum, Recurrence, Statistic, Sum
from sojourn.errors import InputError

#: Times closer than this many years (3 milliseconds) differ only by rounding.
SAME_TIME = 1e-10
#: States of a rule that are closer than this share of the largest differ only by rounding.
SAME_STATE = 1e-12
NO_DATES = np.empty(0)


class Term(StrEnum):
    """What a claim may have beyond a final payment. A method states those that it honours."""

    CONTINUOUS_BARRIER = "continuous monitoring"
    DATED_BARRIER = "dated monitoring"
    KNOCK_IN = "a knock-in"
    AMERICAN = "American exercise"
    BERMUDAN = "Bermudan exercise"
    RULE = "a dated rule"
    AVERAGE = "an average"
    SUM = "a sum over returns"
    RECURRENCE = "a Recursion"
    EXTREMUM = "an extremum"
    BOND = "a bond as the underlying"


_STATISTICS = {
    Average: Term.AVERAGE,
    Sum: Term.SUM,
    Recurrence: Term.RECURRENCE,
    Extremum: Term.EXTREMUM,
}


class Knock(NamedTuple):
    """The claim is killed at or beyond these prices."""

    lower: float = 0.0
    upper: float = math.inf
    #: When that is checked; None is at all times.
    dates: Array | None = None
    #: What is then paid: at the hit, or else at expiry.
    rebate: Payment = NOTHING
    at_hit: bool = False
    #: The claim that it turns into, in place of a rebate.
    into: "Claim | None" = None

    @property
    def barriers(self) -> list[float]:
        return [price for price in (self.lower, self.upper) if 0 < price < math.inf]

    @property
    def absorbing(self) -> bool:
        """Whether nothing beyond the barriers matters, so that a grid may end on them."""
        return self.dates is None and self.into is None

    def hits(self, prices: Any) -> Any:
        """Whether each price is at or beyond a barrier."""
        return (prices >= self.upper) | ((prices <= self.lower) & (self.lower > 0))

    def widened(self) -> "Knock":
        """Also taking in a chain's state which only rounding keeps off a barrier."""
        return self._replace(lower=self.lower * (1 + TIE), upper=self.upper * (1 - TIE))


NEVER = Knock()


def not_among(listed: Array, states: Array) -> Array:
    """Those `states` that more than rounding keeps off the increasing `listed` ones."""
    nearest = listed[((listed[1:] + listed[:-1]) / 2).searchsorted(states)]
    return states[np.abs(nearest - states) > 4 * SAME_STATE * np.abs(listed).max()]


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

    def check_states(self, time: float, following: Array) -> None:
        """Refuse next states that are not among those declared."""
        if self.states is not None and (wrong := not_among(self.states, following)).size:
            raise InputError(
                "rule must return a next state that is one of states, or stay at start if there "
                f"are neither states nor bounds; it gives {wrong[0]:g} at time {time:g}"
            )


class Bond(NamedTuple):
    """Payments in order of time, the last of which is the face."""

    times: Array
    amounts: Array
    #: Whether it stands for a rate of interest, and so must be free of default.
    riskless: bool = False


class Claim(NamedTuple):
    #: What it pays at `expiry` if it is still alive.
    final: Payment
    expiry: float
    knock: Knock = NEVER
    #: When the holder may take that payment early; None is at all times.
    rights: Array | None = NO_DATES
    rule: Rule | None = None
    #: What the payment is a function of, in place of the price: a statistic of its path, or a bond.
    statistic: Statistic | None = None
    bond: Bond | None = None
    #: The typical size of that, if it is not a price.
    typical: float | None = None
    #: Whether it pays the issuer's recovery on default.
    pays_recovery: bool = False

    @property
    def payoff(self) -> Payment:
        """The final payment of the last phase, which holds the strikes."""
        return (self.knock.into or self).final

    @property
    def exercise(self) -> Array | None:
        """The rights of the last phase."""
        return (self.knock.into or self).rights

    @property
    def american(self) -> bool:
        return (self.knock.into or self).rights is None

    @property
    def has_barrier(self) -> bool:
        return self.knock.lower > 0 or self.knock.upper < math.inf

    @property
    def knocks_in(self) -> bool:
        return self.knock.into is not None

    @property
    def rebate(self) -> Payment:
        """What is paid in place of the payoff: by a knock-out if hit, by a knock-in if not."""
        return self.final if self.knocks_in else self.knock.rebate

    @property
    def outline(self) -> Payment:
        """The payment by which tolerances and grids are sized."""
        return (self.knock.into or self).final if self.rule is None else self.rule.outline

    @property
    def nonnegative(self) -> bool:
        return self.outline.nonnegative and self.rebate.nonnegative

    def terms(self) -> set[Term]:
        terms = set() if self.knock.into is None else {Term.KNOCK_IN, *self.knock.into.terms()}
        if self.has_barrier:
            terms.add(Term.CONTINUOUS_BARRIER if self.knock.dates is None else Term.DATED_BARRIER)
        if self.rights is None or self.rights.size:
            terms.add(Term.AMERICAN if self.rights is None else Term.BERMUDAN)
        if self.rule is not None:
            terms.add(Term.RULE)
        if self.statistic is not None:
            terms.add(_STATISTICS[type(self.statistic)])
        if self.bond is not None:
            terms.add(Term.BOND)
        return terms

    def dates(self) -> Array:
        """Those on which a barrier is checked, the holder may exercise, or the rule acts."""
        dates = NO_DATES
        for own in (self.knock.dates, self.exercise, self.rule and self.rule.dates):
            if own is not None and own.size:
                dates = np.union1d(dates, own) if dates.size else own
        return dates

    def rebate_size(self) -> float:
        if type(rebate := self.rebate) is Fixed:
            return abs(rebate.amount)
        return float(np.abs(rebate(self.knock.barriers)).max())

    def scale(self, spot: float) -> float:
        """The size that the default tolerance is a fraction of."""
        return max(self.outline.scale(self.typical or abs(spot) or 1.0), self.rebate_size()) or 1.0

    def without_barrier(self) -> "Claim":
        """The option that is knocked in or out."""
        return self.knock.into or self._replace(knock=NEVER)

    def as_knock_out(self) -> "Claim":
        """For a knock-in, the knock-out of the same option that pays the same rebate at expiry."""
        return self.without_barrier()._replace(
            knock=self.knock._replace(rebate=self.final, into=None)
        )

    def with_option(self, **fields: Any) -> "Claim":
        """With these fields changed in the last phase."""
        if (into := self.knock.into) is None:
            return self._replace(**fields)
        return self._replace(knock=self.knock._replace(into=into.with_option(**fields)))

    def with_strikes(self, strikes: float | Array) -> "Claim":
        return self.with_option(final=self.payoff.with_strikes(strikes))
