"""Convert a column of text to dates, and put them in time order."""

import re
import zoneinfo
from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.array_types import Ints, Positions
from jaxvol.errors import InputError
from jaxvol.io.files.cells import JOINT, Column, is_missing, trim
from jaxvol.io.files.counted_dates import in_latest_century
from jaxvol.io.files.spellings import ZONES, Spelling, is_date, spelling_of

# The parts of every row's date, each of shape (rows,). They are those that ``spellings`` names,
# such as "year" and "hour", and these, which are 0 where they do not apply:
#   either   1 if "first" and "second" hold the day and the month in an unknown order
#   short    1 if the year has two digits
#   dash     1 if it is like Jan-24
#   zoned    1 if there is a time zone
#   offset   the minutes by which that zone is ahead of UTC
#   place    the number, from 1, of a zone with a name such as Europe/Berlin
_Fields = dict[str, NDArray[np.int32]]
_CORRECT = "Correct or delete the line."
# How many dates such as 24-01-31 must run in order by one reading alone, for that one to be taken.
_ENOUGH_DATES = 10


def to_dates(column: Column, day_first: bool | None) -> tuple[pd.DatetimeIndex, list[str]]:
    """Return the date of each row, and notes on how the dates were read.

    ``day_first`` is the user's choice, or None.
    """
    fields, places = _parse_fields(column)
    notes = []
    if "first" in fields and day_first is None and _begins_with_year(column, fields):
        fields["year"], fields["day"] = fields.pop("first"), fields["year"]
        fields["month"], fields["either"] = fields.pop("second"), 0 * fields["either"]
        notes.append("year first")
    if "first" in fields:
        day_first = _day_comes_first(column, fields, day_first)
        day, month = ("first", "second") if day_first else ("second", "first")
        for key, source in (("day", day), ("month", month)):
            fields[key] += fields[source]
        notes.append("day first" if day_first else "month first")
    if "short" in fields:
        year = fields["year"]
        fields["year"] = np.where(fields["short"], in_latest_century(year), year)
        notes.append("two-digit years")
    if "dash" in fields and _repeats_its_months(fields):
        raise column.fault(0, "which may be a day with no year. Write the years with four digits.")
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


def by_format(column: Column, form: str) -> pd.DatetimeIndex:
    """Return the date of each row, which is written as the user's ``date_format`` says."""
    if not re.search("%[yY]", form):
        raise InputError(f"date_format={form!r} has no year. Write the dates with their years.")
    pieces = []
    for block in column.blocks():
        # pandas would take a word such as "today" for a date.
        cells = ["" if cell.isalpha() else cell for cell in map(trim, block.split(JOINT))]
        if re.fullmatch(r"(%[ymd]){3}", form):  # A workbook drops the zero of 050103.
            cells = [cell.zfill(6) for cell in cells]
        try:
            pieces.append(pd.to_datetime(cells, format=form, errors="coerce", utc="%z" in form))
        except (ValueError, re.error) as error:
            raise InputError(
                f"date_format={form!r} cannot be used ({error}). Correct it."
            ) from None
    dates = pd.DatetimeIndex(pieces[0].append(pieces[1:]))
    if (wrong := ~((dates.year >= 1678) & (dates.year <= 2261))).any():
        raise column.fault(wrong.argmax(), f"which does not fit date_format={form!r}.")
    if "%y" in form:  # Python turns the century at 1969.
        early = dates - pd.DateOffset(years=100)
        dates = dates.where(in_latest_century(dates.year.to_numpy()) >= dates.year, early)
    return dates


def _parse_fields(column: Column) -> tuple[_Fields, list[str]]:
    """Return the parts of every row's date, and the zone names that the field "place" counts."""
    fields: _Fields = defaultdict(lambda: np.zeros(len(column.lines), np.int32))
    places: list[str] = []
    kinds: dict[bool, np.intp] = {}
    for shape, rows, cells in column.groups():
        spelling = spelling_of(shape)
        if spelling is None:
            cause = "where a date is needed" if is_missing(shape) else "which is not a known date"
            remedy = _CORRECT
            if not any(map(is_date, column.sample)):
                remedy = "Give its spelling with the keyword date_format, in the codes of strptime."
            raise column.fault(rows[0], f"{cause}, such as 2024-01-31. {remedy}")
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
    if "dash" in spans:
        values["dash"] = 1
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
    if len(days) and len(months):
        if len(both := np.intersect1d(days, months)):
            raise column.fault(both[0], f"which is not in the calendar. {_CORRECT}")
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


def _begins_with_year(column: Column, fields: _Fields) -> bool:
    """Tell whether dates such as 24-01-31 have the year first, and refuse them if it is unclear."""
    first, month, last = fields["first"], fields["second"], fields["year"]
    if "short" not in fields or month.max() > 12 or last.min() < 1 or last.max() > 31:
        return False
    year_first, year_last = (
        _in_order(pd.Index(10_000 * year + 100 * month + day).unique())
        for year, day in ((in_latest_century(first), last), (in_latest_century(last), first))
    )
    # The day changes more often than the year.
    ends_with_day = np.count_nonzero(np.diff(last)) >= np.count_nonzero(np.diff(first))
    only_so = year_first and not year_last
    if fields["either"].all() and ends_with_day and only_so and len(first) >= _ENOUGH_DATES:
        return True
    if ends_with_day or only_so:
        form = re.sub(r"\d+(\D+)\d+(\D+)\d+", r"%y\1%m\2%d", column.sample[0], count=1)
        if_so = f"pass date_format={form!r}" if form.endswith("d") else "write it with four digits"
        raise column.fault(
            0,
            f"which may begin with its year. If so, {if_so}; if not, pass day_first=True or "
            "day_first=False.",
        )
    return False


def _repeats_its_months(fields: _Fields) -> bool:
    """Tell whether dates such as Jan-24 change their number more often than their month."""
    changes = (np.count_nonzero(np.diff(fields[key])) for key in ("year", "month"))
    return bool(next(changes) >= next(changes))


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
        raise column.fault(row, f"which is not a date from 1678 to 2261. {_CORRECT}")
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


def time_order(
    column: Column, dates: pd.DatetimeIndex, *, labelled: bool
) -> tuple[slice | Positions, list[str]]:
    """Return an indexer that sorts the rows by date, and notes on it. Refuse a repeated date.

    ``labelled`` says that some column could hold tickers.
    """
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
        # Without their dates, rows in any other order or of several series would stay so.
        as_they_stand = (
            "" if notes or labelled else " With date_column=False the rows are read as they stand."
        )
        raise InputError(
            f"The date {column.cite(other)} repeats that of line {column.lines[one]}. Keep one row "
            "for each date, or add a column of tickers; times that repeat when daylight saving "
            f"ends need their offsets.{as_they_stand}"
        )
    return order, notes
