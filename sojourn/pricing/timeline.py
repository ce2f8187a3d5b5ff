"""The times at which backward induction pauses."""

from collections.abc import Iterator, Sequence

from sojourn._checks import Array
from sojourn.contracts.terms import SAME_TIME

#: A time, whether it is one of the contract's dates, and the cash dividend paid then.
Stop = tuple[float, bool, float]


def stops(
    expiry: float, dates: Array, knots: Sequence[float], dividends: Sequence[tuple[float, float]]
) -> Iterator[Stop]:
    """From expiry down to today, both included. Times that differ by rounding make one stop.

    The dates are read in place, so memory does not grow with their number.
    """
    others = sorted([(0.0, 0.0), *((time, 0.0) for time in knots), *dividends])
    time, left = expiry, dates.size
    while True:
        dated, cash = False, 0.0
        edge = max(time - SAME_TIME, time / 2)
        while left and dates.item(left - 1) >= edge:
            dated, left = True, left - 1
        while others and others[-1][0] >= edge:
            cash += others.pop()[1]
        yield time, dated, cash
        if time == 0:
            return
        time = max(others[-1][0], dates.item(left - 1) if left else 0.0)


def gaps(
    expiry: float, dates: Array, dividends: Sequence[tuple[float, float]]
) -> tuple[float, float, float]:
    """The shortest stretch between events, the first, and the last."""
    shortest = first = last = later = expiry
    for time, _, _ in stops(expiry, dates, (), dividends):
        if time < later:
            last = later - time if later == expiry else last
            first, shortest = later - time, min(shortest, later - time)
        later = time
    return shortest, first, last
