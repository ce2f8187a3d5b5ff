"""Calendar dates as times in years, by the usual day counts."""

import calendar
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from sojourn import _checks as check
from sojourn.errors import InputError

_TERM = re.compile(r"(\d{1,6}) ?([BDWMY])", re.IGNORECASE)
_MONTHS, _DAYS = {"M": 1, "Y": 12}, {"D": 1, "W": 7}
#: NumPy's names for the ways in which a date moves off a weekend or a holiday.
_ROLLS = {
    "following": "following",
    "modified following": "modifiedfollowing",
    "preceding": "preceding",
}
#: No contract takes more dates than this.
_MAX_DATES = 100_000
_A_DATE = "a date, such as datetime.date(2027, 3, 31) or '2027-03-31'"


def _thirty(start: date, end: date, european: bool) -> float:
    first = min(start.day, 30)
    last = min(end.day, 30) if european or first == 30 else end.day
    return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360


def _actual(start: date, end: date) -> float:
    def gone(day: date) -> float:
        return (day - date(day.year, 1, 1)).days / (365 + calendar.isleap(day.year))

    return end.year - start.year + (gone(end) - gone(start))


#: From a date, a later one and the holidays: the years between the two.
_DAY_COUNTS: dict[str, Callable[[date, date, Any], float]] = {
    "ACT/365F": lambda start, end, _: (end - start).days / 365,
    "ACT/360": lambda start, end, _: (end - start).days / 360,
    "30/360": lambda start, end, _: _thirty(start, end, european=False),
    "30E/360": lambda start, end, _: _thirty(start, end, european=True),
    "ACT/ACT": lambda start, end, _: _actual(start, end),
    "BUS/252": lambda start, end, off: int(np.busday_count(start, end, holidays=off)) / 252,
}
#: Their other names, in capitals and with only letters and digits.
_SPELLINGS = {
    **{name.replace("/", ""): name for name in _DAY_COUNTS},
    **dict.fromkeys(("ACT365", "ACT365FIXED"), "ACT/365F"),
    "30360BONDBASIS": "30/360",
    "30E360EUROBONDBASIS": "30E/360",
    "ACTACTISDA": "ACT/ACT",
    "BUSINESS252": "BUS/252",
}


def year_fraction(
    start: date, end: date, day_count: str = "ACT/365F", holidays: Sequence[date] = ()
) -> float:
    """The years from one date to another, which are negative if that is earlier."""
    if end < start:
        return 0.0 - year_fraction(end, start, day_count, holidays)
    return _DAY_COUNTS[day_count](start, end, holidays)


def _day(name: str, given: Any, allowed: str = _A_DATE) -> date:
    day = given
    if isinstance(given, str):
        try:
            day = datetime.fromisoformat(given.strip())
        except ValueError:
            raise check.reject(name, allowed, given) from None
    elif isinstance(given, np.datetime64) and np.datetime_data(given.dtype)[0] not in "YMW":
        day = given.astype("datetime64[D]").item()
    if not isinstance(day, date) or day != day:  # A missing date in pandas differs from itself.
        raise check.reject(name, allowed, given)
    return date(day.year, day.month, day.day)


def _entries(given: Any) -> Any:
    """An array in which each date is as it was given."""
    if hasattr(given, "dtype"):
        return np.asarray(given)
    return np.array(sorted(given, key=str) if isinstance(given, set | frozenset) else given, object)


def _term(text: Any) -> tuple[int, str] | None:
    match = _TERM.fullmatch(text.strip()) if isinstance(text, str) else None
    return (int(match[1]), match[2].upper()) if match else None


@dataclass(frozen=True)
class Calendar:
    """A valuation date and a day count, which turn dates into the years that contracts take.

    A date is a `datetime.date`, ISO text, or a NumPy or pandas date. One with a time of day counts
    as its own calendar day.

    Parameters
    ----------
    valuation_date : date
        Today, which is time 0.
    day_count : {"ACT/365F", "ACT/360", "30/360", "30E/360", "ACT/ACT", "BUS/252"}
        30/360 is the bond basis, and ACT/ACT is ISDA's. Rates and volatilities are then per year
        of this count.
    holidays : sequence of dates
        The days, besides Saturdays and Sundays, that are not business days.

    Examples
    --------
    >>> calendar = Calendar("2027-01-15", "30/360")
    >>> calendar.years("2027-07-15")
    0.5
    >>> calendar.years(calendar.schedule("2028-01-15", every="3M")).tolist()
    [0.25, 0.5, 0.75, 1.0]
    """

    valuation_date: Any
    day_count: str = "ACT/365F"
    holidays: Any = ()

    def __post_init__(self) -> None:
        spelling = re.sub(r"[^A-Z\d]", "", str(self.day_count).upper().replace("ACTUAL", "ACT"))
        if spelling not in _SPELLINGS:
            raise InputError(f"day_count must be {check.one_of(self.day_count, _DAY_COUNTS)}")
        holidays = {_day("each of holidays", each) for each in _entries(self.holidays).flat}
        object.__setattr__(self, "valuation_date", _day("valuation_date", self.valuation_date))
        object.__setattr__(self, "day_count", _SPELLINGS[spelling])
        object.__setattr__(self, "holidays", tuple(sorted(holidays)))

    def years(self, dates: Any) -> Any:
        """The time of a date, or an array of them for a sequence. A past date's is negative.

        A term such as ``"10D"``, ``"2W"``, ``"6M"``, ``"1Y"`` or ``"5B"`` (business days) stands
        for the date that long after the valuation date.
        """
        today, entries = self.valuation_date, _entries(dates)
        days = (self._date("dates", each, today) for each in entries.flat)
        times = [year_fraction(today, day, self.day_count, self.holidays) for day in days]
        return np.reshape(times, entries.shape) if entries.ndim else times[0]

    def schedule(
        self,
        end: Any,
        every: str,
        *,
        start: Any = None,
        roll: str | None = None,
        month_end: bool = False,
    ) -> list[date]:
        """Regular dates after `start`, up to and including `end`. Past ones are left out.

        They are counted forward from `start`, so that the last period may be short. With a date
        for `end` and no `start` they are counted back from `end`, and the first may be.

        Parameters
        ----------
        end : date or term
            A term runs from `start`.
        every : term
            Such as ``"3M"``, ``"1W"``, or ``"1B"`` for each business day.
        start : date, optional
            By default the valuation date.
        roll : {None, "following", "modified following", "preceding"}
            Where a date moves if it is not a business day. By default it stays.
        month_end : bool
            Whether each date before `end` is the last of its month.
        """
        count, unit = _term(every) or (0, "")
        if not count:
            raise check.reject("every", "a term such as '1B', '1W', '3M' or '1Y'", every)
        if check.flag("month_end", month_end) and unit not in _MONTHS:
            raise check.reject("every", "in months or years with month_end", every)
        check.choice("roll", roll, (None, *_ROLLS))
        first = self.valuation_date if start is None else _day("start", start)
        last = self._date("end", end, first)
        if last <= first or last < self.valuation_date:
            raise check.reject("end", f"after {max(first, self.valuation_date)}", str(last))
        anchor, way = (last, -1) if start is None and not _term(end) else (first, 1)
        steps = (self._moved(anchor, way * count * k, unit, month_end) for k in itertools.count(1))
        inner = itertools.takewhile(lambda day: first < day < last, steps)
        days = [*itertools.islice(inner, _MAX_DATES), last]
        if len(days) > _MAX_DATES:
            raise check.reject("every", f"long enough for at most {_MAX_DATES:,} dates", every)
        if roll is not None:
            way_off: Any = _ROLLS[roll]
            days = np.busday_offset(days, 0, way_off, holidays=self.holidays).tolist()
        return sorted({day for day in days if day > first and day >= self.valuation_date})

    def _date(self, name: str, given: Any, origin: date) -> date:
        if (term := _term(given)) is not None:
            return self._moved(origin, *term)
        return _day(name, given, f"{_A_DATE}, or a term such as '3M'")

    def _moved(self, day: date, count: int, unit: str, month_end: bool = False) -> date:
        try:
            if unit in _DAYS:
                return day + timedelta(count * _DAYS[unit])
            if unit in _MONTHS:
                year, month = divmod(12 * day.year + day.month - 1 + count * _MONTHS[unit], 12)
                length = calendar.monthrange(year, month + 1)[1]
                return date(year, month + 1, length if month_end else min(day.day, length))
            # From a day off, the first step ends on the nearest business day.
            off: Any = "preceding" if count > 0 else "following"
            moved = np.busday_offset(day, count, off, holidays=self.holidays)
            return date.fromisoformat(str(moved))
        except (OverflowError, ValueError):
            raise InputError(f"a term must end by the year 9999; got {count}{unit}") from None
