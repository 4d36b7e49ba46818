"""Convert a column of text to dates, and put them in time order."""

import datetime
import re
import zoneinfo
from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.array_types import Ints, Positions
from jaxvol.errors import InputError
from jaxvol.io.files.cells import Column, is_missing
from jaxvol.io.files.numerals import to_numbers
from jaxvol.io.files.spellings import ZONES, Spelling, spelling_of

# The parts of every row's date, each of shape (rows,). They are those that ``spellings`` names,
# such as "year" and "hour", and these, which are 0 where they do not apply:
#   either   1 if "first" and "second" hold the day and the month in an unknown order
#   short    1 if the year has two digits
#   zoned    1 if there is a time zone
#   offset   the minutes by which that zone is ahead of UTC
#   place    the number, from 1, of a zone with a name such as Europe/Berlin
_Fields = dict[str, NDArray[np.int32]]
_NO_DATES = "Correct or delete the line, or pass date_column='NAME' or date_column=False."
# The digits of a Unix time since 1973, and how many more it would have in nanoseconds.
_UNIX_DIGITS = {9: 9, 10: 9, 12: 6, 13: 6, 15: 3, 16: 3, 18: 0, 19: 0}


def to_dates(
    column: Column, day_first: bool | None, asked: bool
) -> tuple[pd.DatetimeIndex, list[str]]:
    """Return the date of each row, and notes on how the dates were read.

    ``day_first`` is the user's choice, or None. ``asked`` says that the user named this column, and
    only then are five-digit numbers taken for Excel's count of days.
    """
    first = column.sample[0] if column.sample else ""
    if (count := re.fullmatch(r"(\d+)(\.\d*)?", first)) and len(count[1]) in _UNIX_DIGITS:
        return _from_unix(column, _UNIX_DIGITS[len(count[1])]), ["Unix times"]
    if re.fullmatch(r"\d{5}([.,]\d+)?", first):
        if not asked:
            raise column.fault(
                0,
                f"which may be Excel's count of days. Pass date_column={column.name!r} to read "
                "it so, or date_column=False to read no dates.",
            )
        return _from_excel(column, "," if "," in column.text else "."), ["Excel's count of days"]
    fields, places = _parse_fields(column)
    notes = []
    if "first" in fields:
        day_first = _day_comes_first(column, fields, day_first)
        day, month = ("first", "second") if day_first else ("second", "first")
        for key, source in (("day", day), ("month", month)):
            fields[key] += fields[source]
        notes.append("day first" if day_first else "month first")
    if "short" in fields:
        # The latest century that puts the date no later than next year.
        latest = datetime.date.today().year + 1
        year = fields["year"]
        fields["year"] = np.where(fields["short"], latest - (latest - year) % 100, year)
        notes.append("two-digit years")
    local = _local_dates(column, fields)
    if "short" in fields and np.ptp(fields["year"]) > 50 and not _in_order(local):
        raise column.fault(
            np.argmax(local), "whose century is unclear. Write the years with four digits."
        )
    if "zoned" not in fields:
        return local, notes
    if (local == local.normalize()).all():
        # Midnight in Frankfurt is the day before in UTC, and these rows stand for whole days.
        return local, [*notes, "local dates"]
    return _in_utc(column, local, fields, places), [*notes, "times in UTC"]


def _from_unix(column: Column, places: int) -> pd.DatetimeIndex:
    """Read Unix times as dates in UTC. Their unit is ``10**places`` nanoseconds."""
    counts = np.zeros(len(column.lines), np.int64)
    for shape, rows, cells in column.groups():
        match = re.fullmatch(r" *(9+)\.?(9*) *", shape)
        if not match or _UNIX_DIGITS.get(len(match[1])) != places:
            raise column.fault(rows[0], f"which is not a Unix time as the first is. {_NO_DATES}")
        scale, divisor = 10**places, 10 ** len(match[2])
        nanoseconds = [int(cell.replace(".", "")) * scale // divisor for cell in cells]
        if (latest := max(nanoseconds)) >= 2**63:
            raise column.fault(rows[nanoseconds.index(latest)], f"a time after 2261. {_NO_DATES}")
        counts[rows] = nanoseconds
    dates = pd.DatetimeIndex(counts.view("M8[ns]"), tz="UTC")
    return dates if (counts % 1000).any() else dates.as_unit("us")


def _from_excel(column: Column, decimal: str) -> pd.DatetimeIndex:
    """Read Excel's count of days since 1899-12-30 as dates, to the nearest second."""
    days = to_numbers(column, decimal)
    wrong = ~((days > 60) & (days < 1e5))
    if wrong.any():
        raise column.fault(np.argmax(wrong), f"which is not one of Excel's days. {_NO_DATES}")
    elapsed = np.round(days * 86400).astype("m8[s]")
    return pd.DatetimeIndex(np.datetime64("1899-12-30", "us") + elapsed)


def _parse_fields(column: Column) -> tuple[_Fields, list[str]]:
    """Return the parts of every row's date, and the zone names that the field "place" counts."""
    fields: _Fields = defaultdict(lambda: np.zeros(len(column.lines), np.int32))
    places: list[str] = []
    kinds: dict[bool, np.intp] = {}
    for shape, rows, cells in column.groups():
        spelling = spelling_of(shape)
        if spelling is None:
            cause = "where a date is needed" if is_missing(shape) else "which is not a known date"
            raise column.fault(rows[0], f"{cause}, such as 2024-01-31. {_NO_DATES}")
        kinds.setdefault("day" in spelling.spans or "first" in spelling.spans, rows[0])
        values = _parse_group(shape, spelling, cells)
        if "zone" in spelling.spans:
            zone = shape[spelling.spans["zone"]]
            values["zoned"] = 1
            if zone.upper() in ZONES:
                values["offset"] = 60 * ZONES[zone.upper()]
            elif "/" in zone and (zone in places or zone in zoneinfo.available_timezones()):
                if zone not in places:
                    places.append(zone)
                values["place"] = places.index(zone) + 1
            else:
                raise column.fault(
                    rows[0], "whose time zone is unclear. Write it as an offset, such as -06:00."
                )
        for key, value in values.items():
            fields[key][rows] = value
    if len(kinds) > 1:
        raise column.fault(kinds[False], f"which has no day, unlike {column.cite(kinds[True])}.")
    return fields, places


def _parse_group(shape: str, spelling: Spelling, cells: list[str]) -> dict[str, Ints | int]:
    """Return the fields of cells of one shape: each of shape (cells,), or one int for all."""
    spans = spelling.spans
    digits = np.array(cells, f"U{len(shape)}").view(np.int32).reshape(len(cells), -1) - ord("0")
    values: dict[str, Ints | int] = {
        key: digits[:, span] @ 10 ** np.arange(span.stop - span.start)[::-1]
        for key, span in spans.items()
        if set(shape[span]) == {"9"}
    }
    if "first" in spans:
        values["either"] = 1
    else:
        values.setdefault("day", 1)
        values.setdefault("month", spelling.month or 3 * values.pop("quarter", 1) - 2)
    if len(shape[spans["year"]]) == 2:
        values["short"] = 1
    if "fraction" in spans:
        values["fraction"] *= 10 ** (9 - len(shape[spans["fraction"]]))
    if "half" in spans:
        hour, afternoon = values["hour"], shape[spans["half"]] in "pP"
        values["hour"] = np.where(hour > 12, hour if afternoon else 99, hour % 12 + 12 * afternoon)
    if "sign" in spans:
        minutes = 60 * values.pop("hours") + values.pop("minutes", 0)
        values |= {"offset": -minutes if shape[spans["sign"]] == "-" else minutes, "zoned": 1}
    return values


def _day_comes_first(column: Column, fields: _Fields, given: bool | None) -> bool:
    """Decide whether the day precedes the month: as ``given``, or else from a number above 12."""
    if given is not None:
        return given
    first, second = fields["first"], fields["second"]
    days, months = np.flatnonzero(first > 12), np.flatnonzero(second > 12)
    if (
        "short" in fields
        and not len(months)
        and _may_begin_with_year(first, second, fields["year"])
    ):
        raise column.fault(
            0,
            "which may begin with its year. If so, write the years with four digits; "
            "if not, pass day_first=True or day_first=False.",
        )
    if len(days) and len(months):
        if len(both := np.intersect1d(days, months)):
            raise column.fault(both[0], f"which is not in the calendar. {_NO_DATES}")
        raise column.fault(
            days[0],
            f"with the day first, and {column.cite(months[0])}, with the month first. "
            "Write all dates in one way.",
        )
    if not len(days) and not len(months) and (first != second).any():
        raise column.fault(
            np.argmax(first != second),
            "and no date in the file shows whether the day or the month comes first. "
            "Pass day_first=True or day_first=False.",
        )
    return not len(months)


def _may_begin_with_year(
    first: NDArray[np.int32], month: NDArray[np.int32], last: NDArray[np.int32]
) -> bool:
    """Tell whether dates such as 24-01-31 run through time as if the year came first.

    The arguments are the three numbers of each date as written, each of shape (rows,).
    """
    if last.min() < 1 or last.max() > 31:
        return False
    if np.count_nonzero(np.diff(last)) >= np.count_nonzero(np.diff(first)):
        return True
    year_first, year_last = (
        _in_order(pd.Index(10_000 * year + 100 * month + day))
        for year, day in ((first, last), (last, first))
    )
    return year_first and not year_last


def _local_dates(column: Column, fields: _Fields) -> pd.DatetimeIndex:
    """Return the dates and times as written, whatever their zone, and refuse impossible ones."""
    year, month, day = fields["year"], fields["month"], fields["day"]
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    wrong = (month < 1) | (month > 12) | (days.astype("M8[M]") != months)
    wrong |= (year < 1678) | (year > 2261)  # What every version of pandas can hold.
    dates = days.astype("M8[us]")
    for key, unit, limit in (("hour", "h", 23), ("minute", "m", 59), ("seconds", "s", 59)):
        if key in fields:
            wrong |= fields[key] > limit
            dates += fields[key].astype(f"m8[{unit}]")
    if wrong.any():
        row = np.argmax(wrong)
        if fields["either"][row] and month[row] > 12 >= day[row]:
            right = bool(fields["first"][row] > 12)
            raise column.fault(row, f"which has no month {month[row]}. Pass day_first={right}.")
        raise column.fault(row, f"which is not a date from 1678 to 2261. {_NO_DATES}")
    if "fraction" in fields:
        fraction = fields["fraction"]
        fine = (fraction % 1000).any()
        dates = dates + (fraction.astype("m8[ns]") if fine else (fraction // 1000).astype("m8[us]"))
    return pd.DatetimeIndex(dates)


def _in_order(dates: pd.Index) -> bool:
    return dates.is_monotonic_increasing or dates.is_monotonic_decreasing


def _in_utc(
    column: Column, local: pd.DatetimeIndex, fields: _Fields, places: list[str]
) -> pd.DatetimeIndex:
    """Convert local times to UTC, by each row's offset or its named zone among ``places``."""
    zoned = fields["zoned"]
    if not zoned.all():
        raise column.fault(
            np.argmin(zoned),
            f"with no time zone, and {column.cite(np.argmax(zoned))}, with one. "
            "Give all of them a zone, or none.",
        )
    too_far = np.abs(fields["offset"]) > 14 * 60
    if too_far.any():
        raise column.fault(np.argmax(too_far), "whose offset is that of no time zone. Correct it.")
    instants = local.to_numpy() - fields["offset"].astype("m8[m]")
    for number, place in enumerate(places, 1):
        rows = np.flatnonzero(fields["place"] == number)
        there = local[rows].tz_localize(place, ambiguous="NaT", nonexistent="NaT")
        if there.hasnans:
            row = rows[there.isna()][0]
            raise column.fault(
                row, "a time that daylight saving skips or repeats. Write the zone as an offset."
            )
        instants[rows] = there.tz_convert(None).to_numpy()
    return pd.DatetimeIndex(instants, tz="UTC")


def time_order(column: Column, dates: pd.DatetimeIndex) -> tuple[slice | Positions, list[str]]:
    """Return an indexer that sorts the rows by date, and notes on it. Refuse a repeated date."""
    order: slice | Positions = slice(None)
    notes = []
    if not dates.is_monotonic_increasing:
        order = dates.argsort(kind="stable")
        notes.append("newest first" if _in_order(dates) else "sorted by date")
    ordered = dates[order]
    repeats = np.flatnonzero(ordered[1:] == ordered[:-1])
    if len(repeats):
        position = repeats[0]
        one, other = np.arange(len(dates))[order][position : position + 2]
        raise InputError(
            f"The date {column.cite(other)} repeats that of line {column.lines[one]}. Keep one row "
            "for each date, with a column for each series; times that repeat when daylight saving "
            "ends need their offsets. With date_column=False the rows are read as they stand."
        )
    return order, notes
