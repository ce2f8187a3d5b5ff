"""Backward induction: the one loop over dates.

V(t−) = event(V(t+)) on each date, and V(start) = exp((end − start)·A)·V(end) between two dates.
It knows no model and no contract: the caller says what values are, and how they move.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from sojourn._budget import paced
from sojourn._checks import Array
from sojourn.contracts.claim import SAME_TIME
from sojourn.market import NO_DROP, Drop

V = TypeVar("V")
_LEFT, _TIME = operator.attrgetter("left"), operator.itemgetter(0)


class Stop(NamedTuple):
    """A time at which the induction pauses, and what happens then."""

    time: float
    #: The dividend.
    drop: Drop
    #: Whether it is one of a barrier's dates, and one of the holder's.
    check: bool
    exercise: bool
    #: Its position among the fixings of a rule or statistic, or −1.
    fixing: int
    #: About this many stops are still to come, or 0 if that is not known.
    left: int = 0


def timeline(
    expiry: float,
    knots: Sequence[float] = (),
    dividends: Sequence[tuple[float, Drop]] = (),
    checks: Array | None = None,
    rights: Array | None = None,
    fixings: Array | None = None,
    start: float = 0.0,
) -> Iterator[Stop]:
    """From expiry down to today, both included. Times that differ by rounding make one stop.

    With a later `start` it ends there, just after whatever happens then.

    The dividends are in order of time. The dates are read in place, so memory does not grow with
    their number.
    """
    others, time = [(0.0, NO_DROP), *dividends], expiry
    if knots:
        others = sorted(others + [(knot, NO_DROP) for knot in knots], key=_TIME)
    #: For each list of dates: its place, the list, and the position of the latest still to come.
    cursors: list[list[Any]] = []
    for k, own in enumerate((checks, rights, fixings)):
        if own is not None and own.size:
            cursors.append([k, own, own.size - 1])
    while True:
        edge, drop, met = max(time - SAME_TIME, time / 2), NO_DROP, [-1, -1, -1]
        while others and others[-1][0] >= edge:
            if (earlier := others.pop()[1]) is not NO_DROP:
                drop = earlier.then(drop)
        following, left = others[-1][0] if others else 0.0, len(others)
        for cursor in cursors:
            k, dates, at = cursor
            while at >= 0 and (date := dates.item(at)) >= edge:
                met[k], at = at, at - 1
            cursor[2] = at
            if at + 2 > left:  # Its dates, and today.
                left = at + 2
            if at >= 0 and date > following:
                following = date
        yield Stop(time, drop, met[0] >= 0, met[1] >= 0, met[2], left)
        if time == 0:
            return
        if start and following <= start + SAME_TIME:
            yield Stop(start, NO_DROP, False, False, -1)
            return
        time = following


def roll_back(
    stops: Iterator[Stop],
    values: V,
    apply_event: Callable[[V, Stop], V],
    step_back: Callable[[V, float, float], V],
    skip_dates: Callable[[V, Stop], int] | None = None,
) -> V:
    """Take `values` from just after the first stop to just before the last.

    `step_back` gets a start and an end. `skip_dates` may take the values across the stops before
    one at once, in place, and says how many. It is abandoned once it clearly cannot finish in time.
    """
    stop = next(stops)
    values, one_step = apply_event(values, stop), stop.left == 1
    later = stop.time

    def unskipped(stop: Stop, skip: Callable[[V, Stop], int]) -> Iterator[Stop]:
        nonlocal later
        while True:
            for _ in range(skip(values, stop)):
                later = next(stops).time
            if (following := next(stops, None)) is None:
                return
            yield (stop := following)

    rest = stops if skip_dates is None else unskipped(stop, skip_dates)
    for stop in rest if one_step or skip_dates else paced(rest, _LEFT):
        values, later = apply_event(step_back(values, stop.time, later), stop), stop.time
    return values


def over_periods(times: Array, values: V, period: Callable[[V, int, float, float], V]) -> V:
    """`roll_back` for a statistic whose term needs both ends of a period.

    `period` gets the position of the fixing that ends it, its start and its end.
    """

    def step_back(marked: tuple[V, int], start: float, end: float) -> tuple[V, int]:
        return period(*marked, start, end), -1

    def mark(marked: tuple[V, int], stop: Stop) -> tuple[V, int]:
        return marked[0], stop.fixing

    return roll_back(timeline(float(times[-1]), fixings=times), (values, -1), mark, step_back)[0]
