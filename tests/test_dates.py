from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

import sojourn as sj

CALENDAR = sj.Calendar("2027-01-15")


@pytest.mark.parametrize(
    ("day_count", "start", "end", "years"),
    [
        ("Actual/365 (Fixed)", "2027-11-01", "2028-05-01", 182 / 365),
        ("act/360", "2027-11-01", "2028-05-01", 182 / 360),
        ("ACT/ACT ISDA", "2027-11-01", "2028-05-01", 61 / 365 + 121 / 366),
        ("ACT/ACT", "2027-12-31", "2030-01-01", 2 + 1 / 365),
        ("30/360", "2027-02-28", "2027-08-31", 183 / 360),
        ("30E/360", "2027-02-28", "2027-08-31", 182 / 360),
        ("30/360", "2027-01-31", "2027-03-31", 60 / 360),
        ("30/360", "2027-08-31", "2028-02-29", 179 / 360),
        ("BUS/252", "2027-12-23", "2028-01-04", 7 / 252),
    ],
)
def test_day_counts(day_count, start, end, years):
    forth, back = (sj.Calendar(day, day_count, ["2027-12-24"]) for day in (start, end))
    assert forth.years(end) == pytest.approx(years, abs=1e-15)
    assert back.years(start) == -forth.years(end)


def test_every_kind_of_date():
    late = datetime(2028, 1, 15, 23, 30, tzinfo=timezone(timedelta(hours=-5)))
    kinds = [date(2028, 1, 15), late, "2028-01-15", "2028-01-15T09:00Z", "20280115", "1Y", "365d"]
    kinds += [np.datetime64("2028-01-15T10", "ns"), pd.Timestamp("2028-01-15", tz=UTC)]
    assert [CALENDAR.years(each) for each in kinds] == [1.0] * 9
    assert CALENDAR.years(kinds).tolist() == [1.0] * 9
    index = pd.to_datetime(["2027-01-15", "2028-01-15"])
    for days in (
        index,
        pd.Series(index.tz_localize("Asia/Tokyo")),
        index.values,
        list(index.values),
    ):
        assert CALENDAR.years(days).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("arguments", "days"),
    [
        ({"end": "2027-08-31", "every": "3M"}, "02-28 05-31 08-31"),
        ({"end": "7M", "every": "3M"}, "04-15 07-15 08-15"),
        ({"end": "2027-06-30", "every": "3M", "month_end": True}, "03-31 06-30"),
        ({"end": "2027-08-31", "every": "3M", "roll": "following"}, "03-01 05-31 08-31"),
        ({"end": "2027-08-31", "every": "3M", "roll": "modified following"}, "02-26 05-31 08-31"),
        ({"end": "1Y", "every": "3M", "start": "2026-07-15"}, "01-15 04-15 07-15"),
        ({"end": "2027-01-21", "every": "1B"}, "01-19 01-20 01-21"),
    ],
)
def test_schedules(arguments, days):
    schedule = sj.Calendar("2027-01-15", holidays=["2027-01-18"]).schedule(**arguments)
    assert " ".join(f"{day:%m-%d}" for day in schedule) == days


def test_a_contract_from_dates():
    calendar = sj.Calendar(date(2027, 1, 15), "30/360")
    dates = calendar.years(calendar.schedule("1Y", "3M"))
    option = sj.Bermudan(sj.Put(100), calendar.years("2028-01-15"), dates)
    assert option == sj.Bermudan(sj.Put(100), 1.0, [0.25, 0.5, 0.75, 1.0])


@pytest.mark.parametrize(
    "bad", ["01/02/2027", "2027-02-30", 0.5, None, pd.NaT, np.datetime64("NaT"), [[1], 2]]
)
def test_what_is_no_date(bad):
    with pytest.raises(sj.InputError, match=r"^dates must be a date"):
        CALENDAR.years(bad)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("day_count", lambda: sj.Calendar("2027-01-15", "ACT/364")),
        ("valuation_date", lambda: sj.Calendar(np.datetime64("2027-01"))),
        ("every", lambda: CALENDAR.schedule("1Y", "0M")),
        ("every", lambda: CALENDAR.schedule("1Y", "1W", month_end=True)),
        ("end", lambda: CALENDAR.schedule("2026-01-01", "1M")),
        ("roll", lambda: CALENDAR.schedule("1Y", "1M", roll="next")),
        ("a term", lambda: CALENDAR.years("99999Y")),
    ],
)
def test_bad_arguments_are_named(name, call):
    with pytest.raises(sj.InputError, match=f"^{name} must"):
        call()
