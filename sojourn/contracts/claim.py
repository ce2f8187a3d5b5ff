"""`Claim`: all that pricing and simulation know of a contract.

A claim is one phase of a small automaton. It has a final payment, rights to take that early, a set
of prices where it is killed and what it turns into there, and dated rules on one running number.
The set may change in stages, and a clock on the time spent in it may put off the killing.
"""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from sojourn._checks import Array
from sojourn._floats import TINY
from sojourn.contracts.combination import Combination
from sojourn.contracts.payments import NOTHING, TIE, Fixed, Payment
from sojourn.contracts.rule import Rule
from sojourn.contracts.statistics import Average, Extremum, Recurrence, Statistic, Sum
from sojourn.errors import InputError

#: Times closer than this many years (3 milliseconds) differ only by rounding.
SAME_TIME = 1e-10
NO_DATES = np.empty(0)
#: A lower barrier of 0 is none, so one at a price of zero is stated as this.
AT_ZERO = TINY


class Term(StrEnum):
    """What a claim may have beyond a final payment. A method states those that it honours."""

    CONTINUOUS_BARRIER = "continuous monitoring"
    DATED_BARRIER = "dated monitoring"
    KNOCK_IN = "a knock-in"
    AMERICAN = "American exercise"
    BERMUDAN = "Bermudan exercise"
    RULE = "a dated rule"
    OVERRULED = "exercise, a rebate or a knock that its rule has no state for"
    AVERAGE = "an average"
    SUM = "a sum over returns"
    RECURRENCE = "a Recursion"
    EXTREMUM = "an extremum"
    BOND = "a bond as the underlying"
    STAGES = "a barrier with a window or steps"
    CLOCK = "a clock on the time beyond a barrier"
    COMPOUND = "a contract as the underlying"
    LAG = "a payment after expiry"


_STATISTICS = {
    Average: Term.AVERAGE,
    Sum: Term.SUM,
    Recurrence: Term.RECURRENCE,
    Extremum: Term.EXTREMUM,
}


class Stage(NamedTuple):
    """A barrier as `Knock` states it, from the end of the stage before up to and including `end`.

    If it is watched at all times, a price that begins the stage beyond it is killed at once.
    """

    end: float
    lower: float = 0.0
    upper: float = math.inf
    dates: Array | None = None


class Clock(NamedTuple):
    """Counts the time at or beyond a barrier. A hit kills nothing; the payoff gets its `weight`."""

    #: One of these is given: the count that kills, the rate of decay, or the loss for each year.
    delay: float = math.inf
    rate: float = 0.0
    slope: float = 0.0
    #: Whether only the longest unbroken stay beyond one barrier counts.
    resets: bool = False
    #: The count today.
    elapsed: float = 0.0
    #: Whether it counts the time between the barriers instead. Only a reduction asks for that.
    inside: bool = False

    @property
    def quickest(self) -> float:
        """The shortest time over which the weight changes much."""
        return min(self.delay - self.elapsed, 1 / self.rate if self.rate else math.inf)

    def weight(self, counts: Any) -> Any:
        decay = np.exp(-self.rate * counts) * (1 - self.slope * counts)
        return decay * (counts < self.delay - SAME_TIME)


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
    #: If the barriers change with time, all stages up to expiry. The fields above are the first's.
    stages: tuple[Stage, ...] = ()
    clock: Clock | None = None
    #: On several assets: the barriers, dates and stages of each, in place of those above. A hit by
    #: any of them kills.
    each: "tuple[Knock, ...]" = ()

    def in_stages(self, stages: Sequence[Stage]) -> "Knock":
        _, lower, upper, dates = stages[0]
        several = tuple(stages) if len(stages) > 1 else ()
        return self._replace(lower=lower, upper=upper, dates=dates, stages=several)

    def schedule(self, expiry: float) -> tuple[Stage, ...]:
        return self.stages or (Stage(expiry, self.lower, self.upper, self.dates),)

    def check_spots(self, spots: Array) -> None:
        """A ladder of spots may run across the barrier, and so stop the clock for some."""
        if self.clock and self.clock.resets and self.clock.elapsed and not self.hits(spots).any():
            raise InputError(
                f"elapsed must be 0 while the spot, {spots[0]:g}, is not beyond a barrier, since "
                f"the clock has then been reset; got {self.clock.elapsed:g}"
            )

    @property
    def barriers(self) -> list[float]:
        levels = (self.lower, self.upper) if self.lower else (self.upper,)
        return [price for price in levels if price < math.inf]

    @property
    def absorbing(self) -> bool:
        """Whether nothing beyond the barriers matters, so that a grid may end on them."""
        return self.dates is None and self.into is None and self.clock is None

    def hits(self, prices: Any) -> Any:
        """Whether each price is at or beyond a barrier."""
        return (prices >= self.upper) | ((prices <= self.lower) & (self.lower != 0))

    def sides(self, prices: Any) -> Any:
        """−1 at or below the lower barrier, 1 at or above the upper, and else 0."""
        return np.where(prices >= self.upper, 1, -1) * self.hits(prices)

    def widened(self, share: float = TIE) -> "Knock":
        """Also taking in a chain's state which only rounding keeps off a barrier."""
        stages = [
            stage._replace(lower=stage.lower * (1 + share), upper=stage.upper * (1 - share))
            for stage in self.schedule(0.0)
        ]
        return self.in_stages(stages)


NEVER = Knock()


class Bond(NamedTuple):
    """Payments in order of time, the last of which is the face."""

    times: Array
    amounts: Array
    #: Whether it stands for a rate of interest, and so must be free of default. The claim's payoff
    #: is then the value at expiry of an amount that is due with the face.
    riskless: bool = False


class Claim(NamedTuple):
    #: What it pays at `expiry` if it is still alive.
    final: Payment
    expiry: float
    knock: Knock = NEVER
    #: When the holder may take that payment early; None is at all times.
    rights: Array | None = NO_DATES
    #: It pays in place of `final`, which is then nothing. A date's barrier is checked before it.
    rule: Rule | None = None
    #: What the payment is a function of, in place of the price: a statistic of its path, a bond, or
    #: the value of a claim that is watched and exercised only from this one's expiry on.
    statistic: Statistic | None = None
    bond: Bond | None = None
    underlying: "Claim | None" = None
    #: The typical size of that, if it is not a price.
    typical: float | None = None
    #: Whether it pays the issuer's recovery on default.
    pays_recovery: bool = False
    #: When what is due at expiry is paid, if that is later. A rebate at a hit is not put off.
    payment: float | None = None
    #: Further claims that are held with it.
    legs: "tuple[Claim, ...]" = ()
    #: For one stage of a longer claim: when it begins; and unless it is the last, the prices at
    #: which the value that follows it has a kink.
    start: float = 0.0
    follows: Sequence[float] | None = None
    #: On several assets: how their prices make the one that the payments and the rule read. The
    #: rule then gives its `breaks`, and its cash is linear between them.
    combination: Combination | None = None

    @property
    def horizon(self) -> float:
        """The last time at which the price matters."""
        return self.expiry if self.underlying is None else self.underlying.horizon

    def paid_at(self, time: float) -> float:
        """When the rule's cash of this date is paid, or a payoff that falls due at this time."""
        early = time < self.expiry and not (self.rule and self.rule.deferred)
        return time if early else self.payment or self.expiry

    @property
    def payoff(self) -> Payment:
        """The final payment of the last phase, which holds the strikes."""
        if self.rule is not None and self.rule.restruck is not None:
            return self.rule.outline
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
        knock = self.knock
        return knock.lower != 0 or knock.upper < math.inf or bool(knock.stages or knock.each)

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
        return self.rule is None and self.outline.nonnegative and self.rebate.nonnegative

    @property
    def floats(self) -> bool:
        """Whether it pays an average times the payoff of the final price over that average."""
        return isinstance(self.statistic, Average) and self.statistic.floating

    def terms(self) -> set[Term]:
        terms = set() if self.knock.into is None else {Term.KNOCK_IN, *self.knock.into.terms()}
        if self.knock.clock is not None:
            terms.add(Term.CLOCK)
        elif self.has_barrier:
            for knock in self.knock.each or (self.knock,):
                for _, lower, upper, dates in knock.schedule(self.expiry):
                    if lower or upper < math.inf:
                        terms.add(Term.CONTINUOUS_BARRIER if dates is None else Term.DATED_BARRIER)
                if knock.stages:
                    terms.add(Term.STAGES)
        if self.rights is None or self.rights.size:
            terms.add(Term.AMERICAN if self.rights is None else Term.BERMUDAN)
        if self.rule is not None:
            terms.add(Term.RULE)
            endless = self.has_barrier and (self.rule.ended is None or self.rebate_size())
            if endless or self.rights is None or self.rights.size:
                terms.add(Term.OVERRULED)
        if self.statistic is not None:
            terms.add(_STATISTICS[type(self.statistic)])
        if self.bond is not None:
            terms.add(Term.BOND)
        if self.underlying is not None:
            terms |= {Term.COMPOUND, *self.underlying.terms()}
        if self.payment is not None:
            terms.add(Term.LAG)
        for leg in self.legs:
            terms |= leg.terms()
        return terms

    @property
    def levels(self) -> Sequence[float]:
        """The prices at which the value may break on a date, other than its barriers."""
        return (self.follows or ()) if self.rule is None else self.rule.levels

    def dates(self) -> Array:
        """When a barrier is checked, the holder may exercise, the rule acts or a stage begins."""
        dates = np.array([self.start]) if self.start else NO_DATES
        later = [stage.dates for stage in self.knock.stages[1:]]
        later += [stage.dates for own in self.knock.each for stage in own.schedule(self.expiry)]
        for own in (self.knock.dates, self.exercise, self.rule and self.rule.dates, *later):
            if own is not None and own.size:
                dates = np.union1d(dates, own) if dates.size else own
        return dates

    def rebate_size(self) -> float:
        if type(rebate := self.rebate) is Fixed:
            return abs(rebate.amount)
        stages = (Knock(*stage[1:]) for stage in self.knock.schedule(self.expiry))
        return float(np.abs(rebate([x for each in stages for x in each.barriers])).max(initial=0))

    def scale(self, spot: float) -> float:
        """The size that the default tolerance is a fraction of."""
        if self.floats:
            return abs(spot) * self.outline.scale(1.0) or 1.0
        return max(self.outline.scale(self.typical or abs(spot) or 1.0), self.rebate_size()) or 1.0

    def without_barrier(self) -> "Claim":
        """The option that is knocked in or out."""
        if self.knock.into is None:
            return self._replace(knock=NEVER)
        return self.knock.into._replace(payment=self.payment)

    def as_knock_out(self) -> "Claim":
        """For a knock-in, the knock-out of the same option that pays the same rebate at expiry."""
        return self.without_barrier()._replace(
            knock=self.knock._replace(rebate=self.final, into=None)
        )

    def by_parity(self) -> "list[tuple[float, Claim]]":
        """Multiples of claims that add up to it: its legs, and in = plain − out + rebate."""
        own, rights = [(1.0, self._replace(legs=()))], self.exercise
        if self.knocks_in and rights is not None and not rights.size:
            own = [(1.0, self.without_barrier()), (-1.0, self.as_knock_out())]
            own += [(1.0, self._replace(knock=NEVER))] * bool(self.rebate_size())
        return own + [part for leg in self.legs for part in leg.by_parity()]

    def with_option(self, **fields: Any) -> "Claim":
        """With these fields changed in the last phase."""
        if (into := self.knock.into) is None:
            return self._replace(**fields)
        return self._replace(knock=self.knock._replace(into=into.with_option(**fields)))

    def combining(self, combination: Combination, **fields: Any) -> "Claim":
        """With this combination, and these other fields, in every phase and leg."""
        into = self.knock.into and self.knock.into.combining(combination, **fields)
        legs = tuple(leg.combining(combination, **fields) for leg in self.legs)
        knock = self.knock._replace(into=into)
        return self._replace(knock=knock, legs=legs, combination=combination, **fields)

    def with_strikes(self, strikes: float | Array) -> "Claim":
        if self.rule is not None and self.rule.restruck is not None:
            return self._replace(rule=self.rule.restruck(strikes))
        return self.with_option(final=self.payoff.with_strikes(strikes))

    def after(self, time: float) -> "Claim":
        """Without its dates up to this time. It is still valued from today."""

        def later(dates: Array | None) -> Any:
            return None if dates is None else dates[dates > time + SAME_TIME]

        stages = []
        for stage in self.knock.schedule(self.expiry):
            if stage.end > time + SAME_TIME:
                watched = (dates := later(stage.dates)) is None or dates.size
                stages.append(stage._replace(dates=dates) if watched else Stage(stage.end))
        return self._replace(
            knock=self.knock.in_stages(stages),
            rule=self.rule and self.rule._replace(dates=later(self.rule.dates), tallies=NO_DATES),
            legs=tuple(leg.after(time) for leg in self.legs),
        ).with_option(rights=later(self.exercise))
