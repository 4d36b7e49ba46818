"""Choose the columns of a file that hold the dates and the series."""

import re
from collections.abc import Sequence
from dataclasses import replace

from jaxvol.errors import InputError
from jaxvol.io.files.cells import JOINT, Column
from jaxvol.io.files.column_names import TIME_ROLES, fold, role
from jaxvol.io.files.header import Grid
from jaxvol.io.files.numerals import is_number, is_numeric
from jaxvol.io.files.spellings import is_clock, is_date

_MONTH = r"(1[89]|20)\d\d(0[1-9]|1[0-2])"
# A year, a month such as 202401, or a Unix time.
_COUNTED_TIME = rf"(1[89]|20)\d\d|{_MONTH}|\d{{9,10}}(\d{{3}}){{0,3}}(\.\d+)?"
_NEAR_DATE = r"\d+[-/.]\w+[-/.]\d+|.*\b(19|20)\d\d\b"


def date_positions(grid: Grid, wanted: str | int | bool | None) -> list[int]:
    """Return the positions of the columns that make up the dates, if there are any.

    They are one column, a date and a time, or a year, a month and perhaps a day. ``wanted`` is the
    user's ``date_column``.
    """
    if wanted is False:
        return []
    labels = list(map(fold, grid.labels))
    if wanted is None and {"year", "month"} <= set(labels) and "date" not in map(role, labels):
        return [labels.index(part) for part in ("year", "month", "day") if part in labels]
    found = (
        [_find_column(grid, "date_column", wanted)]
        if wanted is not None
        else _date_candidates(grid)
    )
    if len(found) > 1:
        named = [position for position in found if labels[position] == "date"]
        if len(named) != 1:
            names = [grid.columns[position].name for position in found]
            raise InputError(
                f"The columns {_listed(names)} all hold dates. Choose one, as in "
                f"date_column={names[0]!r}."
            )
        found = named
    if not found or any(":" in cell for cell in grid.columns[found[0]].sample):
        return found
    for position, column in enumerate(grid.columns):
        if position == found[0] or not column.sample:
            continue
        named_so = role(grid.labels[position]) == "time"
        if (named_so or position == found[0] + 1) and is_clock(column.sample[0]):
            return [*found, position]
        if named_so and all(re.fullmatch(r"\d{6}|\d{4}", cell) for cell in column.sample):
            return [*found, position]
    return found


def _date_candidates(grid: Grid) -> list[int]:
    """Return the positions of the columns that hold dates, or else of those that seem meant to."""
    spelled, meant = [], []
    for position, (label, column) in enumerate(zip(grid.labels, grid.columns, strict=True)):
        if not (sample := column.sample):
            continue
        named_as_time, numeric = role(label) in TIME_ROLES, is_numeric(column)
        corner = not position and not label and any(grid.labels)
        # A volume may look like 20240131 now and then, but not in half of the rows.
        if 2 * sum(map(is_date, sample)) > len(sample) and (
            named_as_time or not numeric or not position
        ):
            spelled.append(position)
        elif (
            _promises_dates(label)
            or (corner and all(re.fullmatch(_MONTH, cell) for cell in sample))
            or (named_as_time and all(re.fullmatch(_COUNTED_TIME, cell) for cell in sample))
            or (not numeric and not position and re.match(_NEAR_DATE, sample[0]))
            or (
                not numeric
                and named_as_time
                and re.search(r"\d", sample[0])
                and not is_clock(sample[0])
            )
        ):
            meant.append(position)
    return spelled or meant


def _promises_dates(label: str) -> bool:
    """Tell whether a header can only mean a column of dates."""
    return role(label) == "date" and fold(label) != "data"  # A date in Polish, but not in English.


def date_text(grid: Grid, positions: Sequence[int]) -> Column:
    """Join the columns at ``positions`` into one whose cells are whole dates."""
    first, *rest = (grid.columns[position] for position in positions)
    if not rest:
        return first
    gap = "-" if fold(first.name) == "year" else " "
    parts = [column.cells() for column in rest]
    blocks = (
        JOINT.join(map(gap.join, zip(block.split(JOINT), *parts, strict=False)))
        for block in first.blocks()
    )
    return replace(first, text=JOINT.join(blocks))


def numeric_positions(grid: Grid, dates: Sequence[int]) -> list[int]:
    """Return the positions of numeric columns, less ``dates`` and pandas' or R's row numbers."""
    found = [
        position
        for position, column in enumerate(grid.columns)
        if position not in dates
        and is_numeric(column)
        and not all(map(is_date, column.sample))
        and not _promises_dates(grid.labels[position])
    ]
    if len(found) > 1 and found[0] == 0 and grid.labels[0] in ("", "Unnamed: 0", "rownames"):
        sample = grid.columns[0].sample
        counts = [[str(row + first) for row in range(len(sample))] for first in (0, 1)]
        if any(grid.labels) and sample in counts:
            return found[1:]
    return found


def series_columns(
    grid: Grid, numeric: list[int], wanted: str | int | None, every: bool
) -> list[Column]:
    """Return the columns to read, under the names that they are to have.

    ``numeric`` has the positions of the numeric columns, and ``wanted`` is the user's ``column``.
    ``every`` asks for all series. With neither, the file must hold one series or one asset's
    quotes.
    """
    closes = _closes_by_ticker(grid, numeric)
    if wanted is not None:
        tickers = [column for ticker, column in closes.items() if fold(ticker) == fold(str(wanted))]
        return tickers[:1] or [grid.columns[_find_column(grid, "column", wanted)]]
    if grid.several and closes:
        columns = list(closes.values())
    else:
        columns = [grid.columns[position] for position in numeric]
        # A close that is full of faults is reported, and not passed over for the next best.
        filled = [position for position, column in enumerate(grid.columns) if column.sample]
        if not every and _is_quotes(grid) and (close := _close_position(grid, filled)) is not None:
            return [grid.columns[close]]
    names = [column.name for column in columns]
    if not columns:
        for column in reversed(grid.columns):
            if column.sample and not any(map(is_date, column.sample)):
                return [column]  # Reading it names the first cell that is not a number.
        raise InputError(
            f"None of the columns {_listed([column.name for column in grid.columns])} holds "
            "a series of numbers."
        )
    if len(columns) > 1 and not every:
        cells = [column.sample[0] for column in grid.columns if column.sample]
        split = len(cells) == 2 and not any(grid.labels) and is_number(",".join(cells))
        hint = " If each line is one number, pass decimal=','." if split else ""
        raise InputError(
            f"The file has {len(names)} series: {_listed(names)}. Choose one, as in "
            f"column={names[0]!r}.{hint}"
        )
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns are named {repeated!r}. Rename one.")
    return columns


def left_out(grid: Grid, used: set[int]) -> str:
    """Return a note of the tickers or named columns that are not among ``used``, or ""."""
    if grid.several:
        taken = {grid.tickers[position] for position in used}
        names = [name for name in dict.fromkeys(grid.tickers) if name not in taken]
    else:
        names = [label for position, label in enumerate(grid.labels) if position not in used]
    return f"{_listed(names)} left out" if (names := list(filter(None, names))) else ""


def _is_quotes(grid: Grid) -> bool:
    """Tell whether the columns are the open, high, low and so on of one asset."""
    return {"open", "high", "low"} <= set(map(role, grid.labels)) or any(grid.tickers)


def _close_position(grid: Grid, positions: Sequence[int]) -> int | None:
    """Find the adjusted close among these columns, or else the close or price, if it is unique."""
    for meaning in ("adjusted", "close", "price"):
        if found := [position for position in positions if role(grid.labels[position]) == meaning]:
            return found[0] if len(found) == 1 else None
    return None


def _closes_by_ticker(grid: Grid, numeric: list[int]) -> dict[str, Column]:
    """Return each ticker's column of closes, renamed after the ticker."""
    owned: dict[str, list[int]] = {}
    for position in numeric:
        owned.setdefault(grid.tickers[position], []).append(position)
    closes = {
        ticker: _close_position(grid, positions) for ticker, positions in owned.items() if ticker
    }
    return {
        ticker: replace(grid.columns[position], name=ticker)
        for ticker, position in closes.items()
        if position is not None
    }


def _find_column(grid: Grid, keyword: str, wanted: str | int) -> int:
    """Return the position of a column given by its name, or by its number counted from 1.

    ``keyword`` is the argument that gave it, for messages.
    """
    names, word = [column.name for column in grid.columns], str(wanted)
    found = []
    if isinstance(wanted, str):
        found = (
            [position for position, name in enumerate(names) if name == word]
            or [position for position, name in enumerate(names) if fold(name) == fold(word)]
            or [position for position, name in enumerate(grid.labels) if fold(name) == fold(word)]
        )
    if len(found) > 1:
        raise InputError(
            f"{keyword}={wanted!r} fits {_listed([names[position] for position in found])}. Give "
            f"one's full name or its number, as in {keyword}={found[0] + 1}."
        )
    if found:
        return found[0]
    if word.isdecimal() and 1 <= int(word) <= len(names):
        return int(word) - 1
    raise InputError(
        f"{keyword}={wanted!r} is not in the file. Choose from {_listed(names)}, or give a "
        f"number from 1 to {len(names)}."
    )


def _listed(names: Sequence[str]) -> str:
    """Quote up to twelve names for a message, and count the rest."""
    more = f" and {len(names) - 12:,} more" if len(names) > 12 else ""
    return ", ".join(map(repr, names[:12])) + more
