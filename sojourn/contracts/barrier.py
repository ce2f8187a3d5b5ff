"""Barrier options and touches."""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn import _checks as check
from sojourn._checks import Array, Frozen
from sojourn.contracts.base import (
    MAX_EXPIRY,
    Contract,
    Prices,
    as_times,
    check_dates,
    check_level,
    in_order,
)
from sojourn.contracts.baskets import Combined
from sojourn.contracts.claim import NEVER, NO_DATES, SAME_TIME, Claim, Stage
from sojourn.contracts.payments import Fixed, Function
from sojourn.contracts.payoffs import BasePayoff, Cash

#: Each step of a barrier takes a grid of its own.
_MAX_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Steps(Frozen):
    """A level that changes: ``values[i]`` holds up to and including ``times[i]``.

    The last value goes on after the last time.
    """

    times: Sequence[float]
    values: Sequence[float]

    def __post_init__(self) -> None:
        times = check.array("times", self.times, above=SAME_TIME, most=MAX_EXPIRY)
        values = check.array("values", self.values)
        gaps = np.diff(times.ravel())
        if times.ndim != 1 or not 0 < times.size <= _MAX_STEPS or (gaps <= 2 * SAME_TIME).any():
            raise check.reject("times", f"from 1 to {_MAX_STEPS:,} increasing times", self.times)
        if values.shape != times.shape:
            raise check.reject("values", f"one for each of the {times.size} times", self.values)
        self._set("times", tuple(times.tolist()))
        self._set("values", tuple(values.tolist()))


Level = float | Steps | None


def _checked(name: str, level: Any) -> Level:
    return level if isinstance(level, Steps | None) else check_level(name, level)


def _level_at(level: Level, time: float) -> float | None:
    if not isinstance(level, Steps):
        return level
    return level.values[bisect.bisect_left(level.times, time - SAME_TIME, hi=len(level.times) - 1)]


@dataclass(frozen=True, eq=False)
class Barrier(Contract):
    """An option that is knocked out, or in, when the price is at or beyond a barrier.

    Parameters
    ----------
    payoff, expiry
        A no-touch is `Cash` with no rebate; a one-touch is ``Cash(0)`` with one.
    lower, upper : float, Steps or None
        One barrier or both. On several assets each is a list, with an entry for each asset, and
        a hit by any of them knocks.
    knock : {"out", "in"}
    rebate : float, or function of the price at the hit
        A knock-out pays it if hit. A knock-in pays it at expiry if never hit.
    rebate_at : {None, "hit", "expiry"}
        When a knock-out pays its rebate; at the hit by default.
    monitoring : None, int or sequence of times
        None is continuous, and n is ``expiry * i / n`` for i = 1…n.
    exercise : {"european", "american"}
        An American knock-in may be exercised only once it is knocked in.
    window : (start, end), optional
        The barriers are watched only between these times, both included.
    """

    payoff: BasePayoff
    expiry: float
    lower: Level | Sequence[Level] = None
    upper: Level | Sequence[Level] = None
    knock: str = "out"
    rebate: float | Callable[[Array], ArrayLike] = 0.0
    rebate_at: str | None = None
    monitoring: int | Sequence[float] | None = None
    exercise: str = "european"
    _: KW_ONLY
    window: tuple[float, float] | None = None
    payment: float | None = None

    _combines = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("lower", "upper"):
            if isinstance(level := getattr(self, name), list | tuple) or np.ndim(level):
                self._set(name, tuple(_checked(f"{name}[{k}]", x) for k, x in enumerate(level)))
            else:
                self._set(name, _checked(name, level))
        self._check_assets()
        check.choice("knock", self.knock, ("out", "in"))
        check.choice("rebate_at", self.rebate_at, (None, "hit", "expiry"))
        check.choice("exercise", self.exercise, ("european", "american"))
        if not callable(self.rebate):
            self._set("rebate", check.amount("rebate", self.rebate))
        if self.knock == "in":
            reason = "for a knock-in, which pays its rebate if there is no hit"
            if callable(self.rebate):
                raise check.reject("rebate", f"a number {reason}", self.rebate)
            if self.rebate_at == "hit":
                raise check.reject("rebate_at", f"'expiry' or None {reason}", self.rebate_at)
        if self.monitoring is not None:
            self._set("monitoring", check_dates("monitoring", self.monitoring, self.expiry))
        if self.window is not None:
            ends = check.array("window", self.window)
            if ends.shape != (2,) or not 0 <= ends[0] <= ends[1] <= self.expiry + SAME_TIME:
                allowed = f"(start, end), in order, from 0 to the expiry, {self.expiry:g}"
                raise check.reject("window", allowed, self.window)
            self._set("window", tuple(ends.clip(max=self.expiry).tolist()))
        if not all(self._stages(*pair) for pair in self._pairs() if pair != (None, None)):
            raise check.reject("window", "wide enough to hold a date of monitoring", self.window)

    @property
    def _listed(self) -> bool:
        return isinstance(self.lower, tuple) or isinstance(self.upper, tuple)

    def _check_assets(self) -> None:
        several = self._listed or isinstance(self.payoff, Combined)
        for name in ("lower", "upper") if several else ():
            level = getattr(self, name)
            if level is not None and not (isinstance(level, tuple) and len(level) > 1):
                raise check.reject(name, "a list with a level or None for each asset", level)
        if len({len(x) for x in (self.lower, self.upper) if isinstance(x, tuple)}) > 1:
            raise check.reject("upper", "a list as long as lower", self.upper)
        if self._listed and not isinstance(self.payoff, Combined | Cash):
            name = "lower" if isinstance(self.lower, tuple) else "upper"
            allowed = "one level, unless the payoff is a Spread, Basket, BestOf, WorstOf or Cash"
            raise check.reject(name, allowed, getattr(self, name))
        if several and callable(self.rebate):
            raise check.reject("rebate", "a number on several assets", self.rebate)
        if all(pair == (None, None) for pair in self._pairs()):
            in_order(None, None)

    def _pairs(self) -> list[tuple[Level, Level]]:
        """The lower and the upper level of each asset."""
        sides = (x if isinstance(x, tuple) else (x,) for x in (self.lower, self.upper))
        return list(itertools.zip_longest(*sides))

    def _prices(self) -> Iterator[Prices]:
        yield from super()._prices()
        for pair in () if self._listed else self._pairs():
            for name, level in zip(("lower", "upper"), pair, strict=True):
                yield name, level.values if isinstance(level, Steps) else level, False

    def _stages(self, lower: Level, upper: Level) -> list[Stage]:
        def levels_at(time: float) -> tuple[float, float]:
            return in_order(_level_at(lower, time), _level_at(upper, time))

        dates = None if self.monitoring is None else as_times(self.monitoring, self.expiry)
        steps = [t for x in (lower, upper) if isinstance(x, Steps) for t in x.times[:-1]]
        if self.window is None and not steps:
            return [Stage(self.expiry, *levels_at(0.0), dates)]
        first, last = self.window or (0.0, self.expiry)
        if dates is None and last - first <= SAME_TIME:
            dates = np.array([last])
        ends = sorted(
            {first, last, *(t for t in steps if first + SAME_TIME < t < last - SAME_TIME)}
        )
        # Each run of equal levels is a stage, which ends with the last of the run.
        runs = [Stage([*run][-1], *levels) for levels, run in itertools.groupby(ends, levels_at)]
        if dates is not None:
            edges = [first - SAME_TIME, *(run.end + SAME_TIME for run in runs)]
            shares = zip(runs, np.split(dates, dates.searchsorted(edges))[1:-1], strict=True)
            stages = [run._replace(end=own.item(-1), dates=own) for run, own in shares if own.size]
        elif runs[0].end == first:  # A level that ends as the window opens is seen once.
            stages = [runs[0]._replace(dates=np.array([first])), *runs[1:]]
        else:
            stages = [Stage(first)] * (first > SAME_TIME) + runs
        if dates is None and last < self.expiry - SAME_TIME:
            return [*stages, Stage(self.expiry)]
        return stages and [*stages[:-1], stages[-1]._replace(end=self.expiry)]

    def _claim(self) -> Claim:
        rights = None if self.exercise == "american" else NO_DATES
        each = tuple(
            NEVER if pair == (None, None) else NEVER.in_stages(self._stages(*pair))
            for pair in self._pairs()
        )
        knock, given = NEVER._replace(each=each) if self._listed else each[0], self.rebate
        rebate = Function(given, label="rebate") if callable(given) else Fixed(given)
        if self.knock == "in":
            option = Claim(self._payment, self.expiry, rights=rights)
            return Claim(rebate, self.expiry, knock._replace(into=option))
        knock = knock._replace(rebate=rebate, at_hit=self.rebate_at != "expiry")
        return Claim(self._payment, self.expiry, knock, rights)
