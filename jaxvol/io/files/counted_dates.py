"""Dates that are written as plain numbers: Unix times, Excel's days, 231220, 202312 or 2023.12.

Such a column could also be a series. Unless its header speaks of time, it is taken for dates only
if it runs through time as dates do.
"""

import datetime
import re
from bisect import bisect_left
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.array_types import Floats, Ints
from jaxvol.errors import InputError
from jaxvol.io.files.cells import JOINT, Column
from jaxvol.io.files.numerals import to_numbers
from jaxvol.io.files.spellings import MONTH, YEAR, is_date

_PLAIN_NUMBER = re.compile(r"-?\d{1,19}(\.\d*)?(e-\d\d?)?")
# 012024 or 01.2024
_MONTH_FIRST = re.compile(r"(?<![\d.])(0[1-9]|1[0-2])\.?((?:19|20)\d\d)(?![\d.])")
# A Unix time since 2008, whose digits show its unit.
_RECENT = re.compile(r"1[2-9]\d{8}(\d{3}){0,3}")
_DAY = 86_400
# How many more digits a Unix time would have in nanoseconds, for seconds, milliseconds and so on.
_UNIX_PLACES = (9, 6, 3, 0)
# Where the year, the month and the day stand among the digits, and the formats that say so.
_DIGIT_ORDERS = {
    6: {"%y%m%d": (4, 2, 0), "%d%m%y": (0, 2, 4), "%m%d%y": (0, 4, 2)},
    8: {"%d%m%Y": (0, 4, 6), "%m%d%Y": (0, 6, 4)},
}


def counts_time(column: Column, *, named: bool, first: bool) -> bool:
    """Tell whether a column of numbers holds dates.

    ``named`` says that its header speaks of time, and ``first`` that it leads the table.
    """
    runs = [_MONTH_FIRST.sub(r"\2\1", cell) for cell in column.runs]
    cells = [cell.removesuffix(".0") for cell in runs if _PLAIN_NUMBER.fullmatch(cell)]
    if not cells or len(cells) < 0.8 * len(runs):
        return False
    numbers = np.array(cells, float)
    steps = np.diff(numbers)
    in_order = len(steps) >= 2 and is_one_way(steps)
    step = float(np.median(np.abs(steps))) if len(steps) else 0.0
    if all(re.fullmatch(MONTH, cell) or is_date(cell) for cell in cells):
        return named or in_order
    if all(re.fullmatch(YEAR, cell) for cell in cells):
        # A count of rows may pass through the years too, but does not end among them.
        last = column.text.rpartition(JOINT)[2].strip()
        is_past = last.isdecimal() and int(last) <= datetime.date.today().year + 1
        return named or (first and in_order and step == 1 and is_past)
    if _is_year_dot_month(numbers):
        return named or (in_order and step < 0.02)
    # A serial number rises by 1 on every row.
    is_plausible = named or (in_order and len(steps) >= 4 and (np.abs(steps) != 1).any())
    if (places := _unix_places(numbers)) is not None:
        unit = 10 ** (9 - places)
        if named:
            return in_order or len({len(cell.partition(".")[0]) for cell in cells}) == 1
        regular = in_order and np.mean(steps / unit % 60 == 0) > 0.8
        is_past = numbers.max() / unit < datetime.datetime.now().timestamp() + 365 * _DAY
        near_1970 = np.abs(numbers).max() < 1e8
        return bool(
            is_past
            and (first or not near_1970)
            and (regular or (is_plausible and step / unit < 2 * _DAY))
        )
    if _are_excel_weekdays(numbers):
        return True
    if not is_plausible or (numbers % 1).any() or np.abs(numbers).max() >= 1e8:
        return False
    # Codes may rise from 100101 as days do, but not all the way down the column.
    with suppress(InputError):
        numbers = numbers if named else _numbers(column)
    return (named or numbers.min() > 1e4) and bool(
        _digit_orders(numbers.astype(np.int64), daily=True)
    )


def is_one_way(steps: Floats | Ints) -> bool:
    """Tell whether nearly all steps have one sign. A long table's dates turn back now and then."""
    return bool(max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.8 * np.count_nonzero(steps))


def counted_dates(column: Column, asked: bool) -> tuple[pd.DatetimeIndex, str] | None:
    """Return a column's dates and a note, if they are Unix times or Excel's count of days.

    ``asked`` says that the user named this column. Otherwise five-digit numbers are taken for
    Excel's days only if that makes them all weekdays.
    """
    cells = [cell.replace(",", ".") for cell in column.runs]
    numbers = np.array(list(filter(_PLAIN_NUMBER.fullmatch, cells)), float)
    if not len(numbers) or 2 * sum(map(is_date, cells)) > len(cells):
        return None
    if (places := _unix_places(numbers)) is not None:
        return _from_unix(column, places), "Unix times"
    if not ((numbers >= 1e4) & (numbers < 1e5)).all() or any(cell[0] == "0" for cell in cells):
        return None
    if not _are_excel_weekdays(numbers):
        if not asked and len(numbers) >= 10 and _digit_orders(numbers.astype(np.int64), daily=True):
            return None  # A workbook drops the zero of 050103.
        if not asked:
            raise column.fault(
                0,
                f"which may be Excel's count of days. Pass date_column={column.name!r} to read "
                "it so, or date_column=False to read no dates.",
            )
    return _from_excel(column), "Excel's count of days"


def respelled(column: Column, day_first: bool | None) -> tuple[Column, str]:
    """Write dates such as 231220 or 2023.12 as 20231220 or 202312, and say how they were read.

    Any other column comes back as it is, with an empty note.
    """
    cells = column.runs
    if not cells or 2 * sum(map(bool, map(_PLAIN_NUMBER.fullmatch, cells))) <= len(cells):
        return column, ""
    if all(map(_MONTH_FIRST.fullmatch, cells)):
        return replace(column, text=_MONTH_FIRST.sub(r"\2\1", column.text)), ""
    if "." in column.text:
        column = replace(column, text=re.sub(r"\.0(?=\0|$)", "", column.text))
    numbers = np.array(list(filter(_PLAIN_NUMBER.fullmatch, cells)), float)
    if _is_year_dot_month(numbers):
        return _written(column, np.round(100 * _numbers(column)).astype(np.int64)), ""
    spelled = sum(is_date(cell) or bool(re.fullmatch(MONTH, cell)) for cell in column.runs)
    width = 6 if numbers.max() < 1e6 else 8
    # One faulty date among sound ones is to be reported as such.
    if spelled >= (0.9 if width == 6 else 0.5) * len(cells) or not 1e4 < numbers.max() < 1e8:
        return column, ""
    whole = _numbers(column).astype(np.int64)
    orders = _digit_orders(whole, daily=False, day_first=day_first)
    if len(orders) > 1:
        choices = " or ".join(f"date_format={form!r}" for form in orders)
        raise column.fault(
            0, f"and the order of its year, month and day is unclear. Pass {choices}."
        )
    if not orders:
        rows = range(1, len(whole) + 1)
        if row := bisect_left(rows, True, key=lambda n: not _digit_orders(whole[:n], daily=False)):
            raise column.fault(row, "which is no date like those above it. Correct it.")
    for form, days in orders.items():
        dates = pd.DatetimeIndex(days)
        written = (10_000 * dates.year + 100 * dates.month + dates.day).to_numpy()
        return _written(column, written), f"dates as {form}"
    return column, ""


def in_latest_century(year: NDArray[np.signedinteger]) -> NDArray[np.signedinteger]:
    """Put years in the latest century that leaves them no later than next year."""
    latest = datetime.date.today().year + 1
    return np.asarray(latest - (latest - year) % 100)


def _numbers(column: Column) -> Floats:
    """Return a column of dates as numbers, and refuse one that is missing."""
    numbers = to_numbers(column, "," if "," in column.text else ".")
    if np.isnan(numbers).any():
        raise column.fault(np.isnan(numbers).argmax(), "where a date is needed. Delete the line.")
    return numbers


def _written(column: Column, numbers: Ints) -> Column:
    return replace(column, text=JOINT.join(map(str, numbers.tolist())))


def _is_year_dot_month(numbers: Floats) -> bool:
    """Tell whether numbers are months as Shiller writes them, with 1871.1 for October."""
    months = np.round(100 * numbers, 6)
    return bool((numbers % 1).all()) and all(re.fullmatch(MONTH, f"{x:.10g}") for x in months)


def _are_excel_weekdays(numbers: Floats) -> bool:
    """Tell whether numbers are weeks of days since 1899-12-30, a Saturday, and none a weekend."""
    days = np.unique(np.floor(numbers))
    within = len(days) >= 10 and days[0] > 1e4 and days[-1] < 6e4
    return bool(within and np.median(np.diff(days)) == 1 and (days % 7 > 1).all())


def _digit_orders(
    numbers: Ints, *, daily: bool, day_first: bool | None = None
) -> dict[str, NDArray[np.datetime64]]:
    """Return the readings of numbers such as 231220 that are dates, and run most evenly in time.

    Each has its format and its days. With ``daily`` they must run one way, about a day apart.
    ``day_first`` is the user's choice, or None.
    """
    if numbers.min() < 100 or numbers.max() >= 10**8:
        return {}
    width = 6 if numbers.max() < 10**6 else 8
    found, lengths, periods = {}, {}, set()
    for form, places in _DIGIT_ORDERS[width].items():
        year, month, day = (numbers // 10**place for place in places)
        year = in_latest_century(year % 100) if width == 6 else year % 10_000
        month, day = month % 100, day % 100
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
        if not (
            (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months) & (year > 1677)
        ).all():
            continue
        steps = np.diff(days).astype(np.int64)
        steps = steps[steps != 0]
        if daily and not (len(steps) > 1 and is_one_way(steps) and np.median(np.abs(steps)) <= 31):
            continue
        found[form], lengths[form] = days, np.abs(steps).sum()
        # Months or years may be dated by their first or last days, and yet be read as days.
        if ((day == 1) | (day >= 28)).all() and len(steps) > 1 and is_one_way(steps):
            periods.add(form)
    allowed = [form for form in found if (form[1] == "d") == day_first] or list(found)
    # Read in the wrong order, dates leap by months or years.
    longest = 2 * min((lengths[form] for form in allowed), default=0)
    return {form: found[form] for form in allowed if lengths[form] <= longest or form in periods}


def _unix_places(numbers: Floats) -> int | None:
    """Return how many digits these Unix times lack to be nanoseconds, or None if they are none."""
    largest = np.abs(numbers).max()
    step = np.median(np.abs(np.diff(numbers))) if len(numbers) > 1 else 0
    # Small ones, from around 1970, are told from other dates by their steps of whole half hours.
    if largest < 1e8 and (step < _DAY or (np.diff(numbers) % 1800).any()):
        return None
    for places in _UNIX_PLACES:
        unit = 10.0 ** (9 - places)
        # Around 1970 a finer unit shows only in the steps, which are whole days of it.
        if largest < 1e10 * unit and (not step or step % (1000 * _DAY * unit)):
            return places
    return None


def _from_unix(column: Column, places: int) -> pd.DatetimeIndex:
    """Read Unix times as dates in UTC. Their unit is ``10**places`` nanoseconds."""
    counts = np.zeros(len(column.lines), np.int64)
    # Binance went from milliseconds to microseconds within its files.
    by_digits = all(map(_RECENT.fullmatch, (column.runs[0], column.text.rpartition(JOINT)[2])))
    for shape, rows, cells in column.groups():
        if not (match := re.fullmatch(r" *-?(9{1,19})\.?(9{0,12}) *", shape)):
            raise column.fault(rows[0], "which is not a Unix time as the first is. Correct it.")
        own = 19 - len(match[1]) if by_digits and len(match[1]) % 3 == 1 else places
        scale, divisor = 10**own, 10 ** len(match[2])
        nanoseconds = [int(cell.replace(".", "")) * scale // divisor for cell in cells]
        if abs(farthest := max(nanoseconds, key=abs)) >= 2**63:
            cause = "which is in other units than the first, or not from 1678 to 2261. Correct it."
            raise column.fault(rows[nanoseconds.index(farthest)], cause)
        counts[rows] = nanoseconds
    # A time in coarser units falls into January 1970, decades before all the rest.
    stray = np.abs(counts) < 30 * _DAY * 10**9
    if stray.any() and not stray.all() and np.abs(counts[~stray]).min() > 3650 * _DAY * 10**9:
        raise column.fault(stray.argmax(), "which is in other units than the rest. Correct it.")
    dates = pd.DatetimeIndex(counts.view("M8[ns]"), tz="UTC")
    return dates if (counts % 1000).any() else dates.as_unit("us")


def _from_excel(column: Column) -> pd.DatetimeIndex:
    """Read Excel's count of days since 1899-12-30 as dates, to the nearest second."""
    days = _numbers(column)
    wrong = ~((days > 60) & (days < 1e5))
    if wrong.any():
        raise column.fault(np.argmax(wrong), "which is not one of Excel's days. Correct it.")
    elapsed = np.round(days * _DAY).astype("m8[s]")
    return pd.DatetimeIndex(np.datetime64("1899-12-30", "us") + elapsed)
