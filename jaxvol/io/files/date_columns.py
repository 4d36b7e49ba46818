"""Find the columns that hold a table's dates, and read them."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.io.files.cells import JOINT, Column, listed
from jaxvol.io.files.column_names import LABEL_ROLES, TIME_ROLES, fold, mentions
from jaxvol.io.files.counted_dates import counted_dates, counts_time, is_one_way, respelled
from jaxvol.io.files.date_parts import DateColumns, joined, named_parts, unnamed_parts
from jaxvol.io.files.dates import by_format, to_dates
from jaxvol.io.files.grid import Grid
from jaxvol.io.files.numerals import is_numeric, is_whole
from jaxvol.io.files.spellings import is_clock, is_date

_NEAR_DATE = r"\d+[-/.]\w+[-/.]\d+|.*\b(19|20)\d\d\b"
_DIGITS_OF_A_CLOCK = r"([01]\d|2[0-3])([0-5]\d){1,2}"
# Dates that only their values reveal are looked for among so many of the first columns.
_MOST_COLUMNS_SEARCHED = 40


def find_dates(grid: Grid, wanted: str | int | bool | None, series: int | None) -> DateColumns:
    """Choose the columns of dates.

    ``wanted`` is the user's ``date_column``, and ``series`` the position of their ``column``.
    """
    if wanted is not None and wanted is not False:
        return _with_time(grid, grid.find("date_column", wanted), [], series)
    found = _candidates(grid, series)
    if wanted is False:
        return DateColumns(passed_over=[at for at in found if grid.roles[at] in TIME_ROLES])
    spelled = any(is_date(grid.columns[at].sample[0]) for at in found)
    in_parts = {"year", "month"} <= set(map(fold, grid.labels)) or not spelled
    if in_parts and (parts := named_parts(grid) or unnamed_parts(grid, series)):
        return parts
    if found:
        return _with_time(grid, _choose(grid, found, series), found, series)
    for position, column in enumerate(grid.columns):
        if not column.sample and _promises_dates(grid, position, "time", "year", "month"):
            raise InputError(
                f"The column of dates, {column.name!r}, is empty, so the order in time is unknown. "
                "Fill it in or, if the oldest row is first, pass date_column=False."
            )
    return DateColumns()


def read_dates(
    grid: Grid, found: DateColumns, day_first: bool | None, form: str | None, asked: bool
) -> tuple[Column, pd.DatetimeIndex, list[str]]:
    """Return the dates as text and as dates, each with one entry a row, and notes on them.

    ``day_first`` and ``form`` are the user's, and ``asked`` says that they named the column.
    """
    first, *rest = (grid.columns[position] for position in found.positions)
    try:
        if form is not None and rest and not found.in_parts and not re.search("%[HI]", form):
            first = replace(first, text=JOINT.join(by_format(first, form).strftime("%Y-%m-%d")))
        elif form is not None:
            text = joined([first, *rest], " ".join(["{}"] * len(found.positions)))
            return text, by_format(text, form), []
        if not rest and (counts := counted_dates(first, asked)):
            return first, counts[0], [counts[1]]
        first, note = (first, "") if found.in_parts else respelled(first, day_first)
        text = joined([first, *rest], found.template)
        dates, notes = to_dates(text, found.day_first or day_first)
    except InputError as error:
        # Without its dates, a row of totals would be read as an observation.
        is_spelling = re.search(r"holds '[^':]*\d", str(error))
        if "=" in str(error).rpartition(". ")[2] or not is_spelling or direction(first) < 1:
            raise
        raise InputError(
            f"{error} With date_column=False the rows are read as they stand."
        ) from None
    return text, dates, [note, *notes]


def direction(column: Column) -> int:
    """Return 1 if a column's first dates run forwards, -1 if backwards, and 0 if neither.

    The dates need not be readable: any numbers in the cells are compared instead.
    """
    cells = list(filter(is_date, column.runs))
    readings: list[list[object]] = []
    if len(cells) < 2:
        readings = [[tuple(map(int, re.findall(r"-?\d{1,19}", x)[:9])) for x in column.runs]]
    # One half may be readable where the whole has a faulty date.
    half = len(cells) // 2
    for part, day_first in product((cells, cells[:half], cells[half:]), (True, False)):
        with suppress(InputError):
            if len(part) > 1:
                sample = Column(column.name, JOINT.join(part), np.arange(len(part)))
                readings.append(list(to_dates(sample, day_first)[0]))
    for reading in readings:
        steps = np.diff(pd.factorize(pd.Series(reading, dtype=object), sort=True)[0])
        if is_one_way(steps):
            return -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    return 0


def order_doubt(grid: Grid, series: int | None) -> str:
    """Return any warning about the order of a table that is read without dates, or ""."""
    found = _candidates(grid, None) or [at for at, x in enumerate(grid.roles) if x in TIME_ROLES]
    backwards = [grid.columns[at] for at in found[:1] if direction(grid.columns[at]) < 0]
    # A count of periods in some unknown form, such as 20201 for a quarter, falls on every row.
    for at, column in enumerate(grid.columns[:_MOST_COLUMNS_SEARCHED] if not found else ()):
        is_count = len(column.runs) >= 5 and all(re.fullmatch(r"\d{4,19}", x) for x in column.runs)
        if at != series and grid.roles[at] is None and is_count:
            backwards += [column] * all(int(a) > int(b) for a, b in pairwise(column.runs))
    if backwards:
        return (
            f"The rows are kept in the file's order, but {backwards[0].name!r} shows that the "
            "newest comes first. Reverse them before a fit, or read them with their dates."
        )
    if not found and grid.labels[0] and not grid.columns[0].text.strip(JOINT):
        return f"{grid.labels[0]!r} is empty. If it was meant for the dates, check the order."
    return ""


def _candidates(grid: Grid, series: int | None) -> list[int]:
    """Return the positions of the columns that hold dates, or else of those that seem meant to."""
    spelled, meant, counting = [], [], []
    numeric = list(map(is_numeric, grid.columns))
    several = sum(numeric) > 1
    for position, (label, column) in enumerate(zip(grid.labels, grid.columns, strict=True)):
        if not (sample := column.sample):
            continue
        named = grid.roles[position] in TIME_ROLES
        # A volume may look like 20240131 now and then, but not in half of the rows.
        if 2 * sum(map(is_date, sample)) > len(sample) and (
            named or not numeric[position] or not position
        ):
            spelled.append(position)
        elif _promises_dates(grid, position):
            meant.append(position)
        elif numeric[position]:
            corner = not position and not label and any(grid.labels) and len(sample[0]) == 6
            # The only numbers of a file, and those that the user asks for, are a series.
            free = position != series and several and position < _MOST_COLUMNS_SEARCHED
            possible = named or corner or (free and _may_be_dates(grid, position))
            if possible and counts_time(column, named=named or corner, first=not position):
                counting.append(position)
        elif (not position and re.match(_NEAR_DATE, sample[0])) or (
            named and re.search(r"\d", sample[0]) and not is_clock(sample[0])
        ):
            meant.append(position)
    return spelled or meant or counting


def _may_be_dates(grid: Grid, position: int) -> bool:
    """Tell whether a numeric column could hold the dates, though its header does not say so."""
    label, sample = grid.labels[position], grid.columns[position].sample
    if grid.roles[position] is not None or mentions(label, *LABEL_ROLES):
        return False
    # Dates repeat only in a long table, unlike the months in which contracts expire.
    others = (at for at, role in enumerate(grid.roles) if at != position and role != "volume")
    labels = (not is_numeric(grid.columns[at]) or is_whole(grid.columns[at]) for at in others)
    return len(set(sample)) > 0.9 * len(sample) or any(labels)


def _promises_dates(grid: Grid, position: int, *also: str) -> bool:
    """Tell whether a header can only mean a column of dates, or has one of the roles ``also``."""
    # "Data" is a date in Polish, but not in English.
    return grid.roles[position] in ("date", *also) and fold(grid.labels[position]) != "data"


def _choose(grid: Grid, found: list[int], series: int | None) -> int:
    """Choose among several columns of dates, or ask the user to."""
    columns, labels = grid.columns, [fold(label) for label in grid.labels]
    if all(columns[at].text == columns[found[0]].text for at in found):
        return max(found, key=lambda at: (labels[at] == "date", grid.roles[at] in TIME_ROLES))
    for preferred in (
        [at for at in found if labels[at] == "date"],
        [at for at in found if grid.roles[at] == "date"],
        [at for at in found if grid.roles[at] == "time"],
        # Binance has a bar's first and last instant, as numbers.
        [found[0]] if all(is_numeric(columns[at]) and not labels[at] for at in found) else [],
    ):
        if len(preferred) == 1:
            return preferred[0]
        if len({labels[at] for at in preferred}) == 1:
            # Tables stand side by side, each with its own dates.
            if series is not None and series > preferred[0]:
                return max(at for at in preferred if at <= series)
            beside = [at + 1 for at in preferred if at + 1 < len(columns)]
            raise InputError(
                f"The columns {listed(grid.names(beside))} each have their own dates. Read one at "
                f"a time, as in column={grid.handle(beside[0])!r}."
            )
    likely = max(found, key=lambda at: mentions(grid.labels[at], "date") + len(columns[at].runs))
    raise InputError(
        f"The columns {listed(grid.names(found))} all hold dates. Choose one, as in "
        f"date_column={grid.handle(likely)!r}."
    )


def _with_time(grid: Grid, chosen: int, candidates: list[int], series: int | None) -> DateColumns:
    """Add the column with the time of day, if the chosen dates have none and there is one."""
    others = [position for position in candidates if position != chosen]
    dates = grid.columns[chosen].sample
    if any(":" in cell or (cell.isdigit() and len(cell) > 8) for cell in dates):
        return DateColumns([chosen], passed_over=others)
    for position, column in enumerate(grid.columns):
        if position in (chosen, series, *others) or not (cells := column.sample):
            continue
        named, is_next = grid.roles[position] == "time", position == chosen + 1
        if (named or is_next) and is_clock(cells[0]):
            return DateColumns([chosen, position], "{} {}", others)
        if named and all(re.fullmatch(r"\d{6}|\d{4}", cell) for cell in cells):
            return DateColumns([chosen, position], "{} {}", others)
        # 093000 with no header, or without its first zero in a workbook.
        size = 4 if max(map(len, cells)) <= 4 else 6
        likely = named or (is_next and not grid.labels[position] and min(cells)[0] == "0")
        clocks = (re.fullmatch(_DIGITS_OF_A_CLOCK, cell.zfill(size)) for cell in cells)
        if likely and len(set(dates)) < len(dates) and max(map(len, cells)) > 2 and all(clocks):
            return DateColumns([chosen, position], f"{{}} {{:0>{size}}}", others)
    return DateColumns([chosen], passed_over=others)
