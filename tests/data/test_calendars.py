import numpy as np
import pandas as pd
import pytest

from jaxvol.data.calendars import next_dates
from jaxvol.data.tables import as_table

WEEK = pd.bdate_range("2024-03-04", "2024-03-08")


def bars(days, *sessions, step="min"):
    spans = [
        pd.date_range(f"{d.date()} {a}", f"{d.date()} {b}", freq=step)
        for d in days
        for a, b in sessions
    ]
    return pd.DatetimeIndex(np.concatenate(spans))


def following(index, count):
    return next_dates(as_table("y", pd.Series(0.0, index)), len(index) - 1, count)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    "sessions", [[("09:31", "16:00")], [("09:01", "11:30"), ("12:31", "15:00")]]
)
@pytest.mark.parametrize("cut", [0, 100])
def test_bars_go_on_in_the_next_session(zone, sessions, cut):
    """The clocks of New York change on the weekend between."""
    whole = bars(pd.bdate_range("2024-03-04", "2024-03-15"), *sessions).tz_localize(zone)
    end = len(whole) // 2 - cut
    assert following(whole[1:end], 600).equals(whole[end:][:600])


def test_periods_do_too():
    index = bars(WEEK, ("09:31", "16:00")).to_period("min")
    assert following(index, 1)[0] == pd.Period("2024-03-11 09:31", "min")


def test_a_market_that_never_closes_goes_on():
    index = pd.date_range("2024-03-01", periods=24 * 9, freq="h")
    assert following(index[:-40], 40).equals(index[-40:])


@pytest.mark.parametrize(
    "index",
    [
        bars(WEEK[:1], ("09:31", "16:00")),
        bars(WEEK, ("00:00", "23:00"), step="h"),
        bars(WEEK[:4], ("09:31", "16:00")).append(bars(WEEK[4:], ("09:31", "17:00"))),
        bars(WEEK, ("09:31", "16:00")).delete(500),
    ],
    ids=["one session", "no weekend yet", "a longer day", "a missing bar"],
)
def test_there_are_no_dates_where_the_pattern_is_not_known(index):
    assert following(index, 5) is None
