import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxvol as jv

DAYS = pd.to_datetime(["2024-03-07", "2024-03-08", "2024-03-11", "2024-03-12"])


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS[::-1],
        DAYS.to_numpy(),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        list(DAYS.date),
        list(DAYS.strftime("%Y-%m-%d")),
        pd.Series(DAYS),
        pd.Series([4.0, 3, 2, 1], DAYS),
        pl.Series(DAYS.to_numpy()),
        # New York's clocks changed on the Sunday between.
        (DAYS + pd.Timedelta("16h")).tz_localize("America/New_York"),
    ],
)
def test_calendar_days_however_the_dates_are_given(dates):
    assert jv.time_gaps(dates).tolist() == [1, 3, 1]


def test_gaps_line_up_with_returns_and_bridge_missing_prices():
    prices = pd.DataFrame({"a": [1, np.nan, 2, 3], "b": [np.nan, 1, 2, 3]}, DAYS)
    gaps, returns = jv.time_gaps(prices), jv.to_returns(prices)
    assert gaps.index.equals(returns.index)
    assert gaps.to_dict("list") == {"a": [4, 1], "b": [3, 1]}


def test_prices_held_as_objects_are_not_taken_for_dates():
    prices = pd.Series(100.0, DAYS)
    assert jv.time_gaps(prices.astype(object)).equals(jv.time_gaps(prices))


def test_intraday_stamps_count_the_time_that_elapsed():
    stamps = pd.to_datetime(["2024-03-10 01:00", "2024-03-10 01:30", "2024-03-10 03:30"])
    stamps = stamps.tz_localize("America/New_York")
    assert jv.time_gaps(stamps).tolist() == pytest.approx([1 / 48, 1 / 24])
    for unit in ("h", "60min", datetime.timedelta(hours=1)):
        assert jv.time_gaps(stamps, unit=unit).tolist() == [0.5, 1]


@pytest.mark.parametrize(
    ("dates", "unit", "message"),
    [
        (DAYS[[0, 1, 1]], "1D", "repeats the date 2024-03-08"),
        (DAYS.insert(1, pd.NaT), "1D", "no date at position 1"),
        (DAYS[:1], "1D", "at least 2"),
        ([1.0, 2.0, 4.0], "1D", "no dates"),
        (pd.Series([1.0, 2.0]), "1D", "no dates"),
        (DAYS, 1, "length of time"),
        (DAYS, "1", "length of time"),
        (DAYS, "-1D", "length of time"),
        (DAYS, "fortnight", "length of time"),
    ],
)
def test_bad_input(dates, unit, message):
    with pytest.raises(jv.InputError, match=message):
        jv.time_gaps(dates, unit=unit)
