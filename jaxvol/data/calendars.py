"""Extend the dates of a series into the future, where they follow a calendar."""

from functools import partial

import pandas as pd

from jaxvol.data.tables import Table, row_keys

_Step = str | pd.offsets.BaseOffset | pd.Timedelta
_MONTHLY = ("ME", "MS", "BME", "BMS", "3ME", "3MS", "12ME", "12MS")
_DAY = pd.Timedelta(days=1)
# The pattern is read from so many rows of daily or slower data, or days of faster data.
_ROWS, _DAYS = 260, 15


def next_dates(table: Table, last: int, count: int) -> pd.Index | None:
    """Return the ``count`` dates after row ``last``, or None if the earlier ones show no pattern.

    Daily rows with none on a weekend go on in business days, whose holidays are not known. Intraday
    bars go on in the trading hours that the last days share.
    """
    dates = row_keys(table)[: last + 1]
    if not isinstance(dates, pd.PeriodIndex):
        return _following_stamps(dates, count) if isinstance(dates, pd.DatetimeIndex) else None
    length = (dates[-1] + 1).start_time - dates[-1].start_time
    if (length >= _DAY and dates.freqstr != "D") or (length == _DAY and len(dates) < 5):
        return pd.period_range(dates[-1] + 1, periods=count)
    stamps = _following_stamps(dates.to_timestamp(), count)
    return None if stamps is None else stamps.to_period(dates.freqstr)


def _following_stamps(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """Return the ``count`` time stamps after these, or None if they are too few or irregular."""
    if len(dates) < 5:
        return None
    if dates[-_ROWS:].normalize().has_duplicates:
        return _following_bars(dates, count)
    step = dates.freq or _infer_step(dates[-_ROWS:])
    return None if step is None else _at_regular_steps(dates, count, step)


def _at_regular_steps(dates: pd.DatetimeIndex, count: int, step: _Step) -> pd.DatetimeIndex:
    """Return the ``count`` dates that follow the last one at intervals of ``step``."""
    return pd.date_range(dates[-1], periods=count + 1, freq=step, unit=dates.unit)[1:]


def _infer_step(dates: pd.DatetimeIndex) -> _Step | None:
    """Return the pandas frequency that generates these dates, or None if there is none."""
    clock = dates.tz_localize(None)
    gaps = clock[1:] - clock[:-1]
    daily = (clock - clock.normalize()).nunique() == 1
    if daily and pd.Series(gaps).median() == _DAY and dates.day_of_week.max() < 5:
        return "B"
    steps: list[_Step] = [dates[1] - dates[0]]
    if daily:
        steps = [pd.DateOffset(days=gaps[0].days), *_MONTHLY]
    regular = partial(pd.date_range, dates[0], periods=len(dates), unit=dates.unit)
    return next((step for step in steps if dates.equals(regular(freq=step))), None)


def _following_bars(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """Return the next ``count`` intraday stamps, or None if the trading hours are unclear.

    Less than a day of bars cannot show whether the market ever closes.
    """
    dates = dates[dates >= dates[-1].normalize() - _DAYS * _DAY]
    gaps = dates[1:] - dates[:-1]
    if gaps.nunique() == 1:
        following = _at_regular_steps(dates, count, gaps[0])
        weekdays = {*range(5), *dates.day_of_week}
        known = dates[-1] - dates[0] >= _DAY and weekdays.issuperset(following.day_of_week)
        return following if known else None
    clock = dates.tz_localize(None)
    days = clock.normalize()
    *earlier, today = (list(clock[days == day] - day) for day in days.unique())
    if not earlier:
        return None
    # The first day may begin late, and the last may not be over.
    session = max([*earlier, today], key=len)
    first_fits = earlier[0] == session[-len(earlier[0]) :]
    last_fits = today == session[: len(today)]
    if not (first_fits and last_fits and all(day == session for day in earlier[1:])):
        return None
    open_days, span = {*days.day_of_week}, days[-1] - days[0]
    if max(open_days) < 5 and span < 14 * _DAY:
        open_days = {*range(5)}
    elif span < 6 * _DAY:
        return None
    coming = pd.date_range(days[-1], periods=7 * (count // len(session) + 2))
    coming = coming[coming.day_of_week.isin(open_days)]
    bars = (coming.to_numpy()[:, None] + pd.TimedeltaIndex(session).to_numpy()).ravel()
    stamps = pd.DatetimeIndex(bars[len(today) :][:count]).as_unit(dates.unit)
    stamps = stamps.tz_localize(dates.tz, ambiguous="NaT", nonexistent="NaT")
    return None if stamps.hasnans else stamps
