"""Long tables, in which one column says which series each row belongs to."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats, Ints, Positions
from jaxvol.data import checks
from jaxvol.data.tables import label_text
from jaxvol.errors import InputError
from jaxvol.io.files.cells import JOINT, READ_ALL, Column, is_missing, listed, trim
from jaxvol.io.files.column_names import LABEL_ROLES, fold
from jaxvol.io.files.grid import Grid
from jaxvol.io.files.numerals import is_numeric
from jaxvol.io.files.spellings import is_clock, is_date

# A label that may pass for a number, such as 7203 or 3M, or one among such labels.
_CODE = re.compile(r"\d+(\.0|[A-Z])?|[^\W\d].*")
SURE_ROLES = ("security", "ticker")
# Labels part two series if the values differ this many times more across them than within them.
_TIMES_WITHIN = 8
# And if they differ by this much in logs, unlike the bids and the asks of one asset.
_LEAST_DIFFERENCE = 0.1


class Tickers(NamedTuple):
    """A column of labels.

    Attributes
    ----------
    position
        Where it stands in the table.
    names
        Its distinct labels, in the order in which they first appear.
    codes
        The position in ``names`` of each row's label, of shape (rows,).
    """

    position: int
    names: list[str]
    codes: Positions


def label_positions(grid: Grid, dates: set[int]) -> list[int]:
    """Return the positions of the columns that could hold tickers, the most likely first."""

    def rank(position: int) -> int | None:
        column, role = grid.columns[position], grid.roles[position]
        is_text = not is_numeric(column)
        if position in dates or not (is_text or all(map(_CODE.fullmatch, column.sample))):
            return None
        if role in LABEL_ROLES:
            return LABEL_ROLES.index(role)
        timed = any(is_date(cell) or is_clock(cell) for cell in column.sample[:1])
        if role is not None or timed or not column.text.strip(JOINT):
            return None
        return len(LABEL_ROLES) + (not is_text)

    # A table of very many columns is wide.
    ranks = {position: rank(position) for position in range(min(len(grid.columns), 100))}
    return [at for _, at in sorted((own, at) for at, own in ranks.items() if own is not None)]


def read_labels(grid: Grid, position: int) -> Tickers:
    """Number the distinct labels of a column. "NA" is a label like any other."""
    numbers: dict[str, int] = {}
    codes = []
    for block in grid.columns[position].blocks():
        own, cells = pd.factorize(np.array(block.split(JOINT), object))
        known = [numbers.setdefault(" ".join(trim(cell).split()), len(numbers)) for cell in cells]
        codes.append(np.array(known, np.intp)[own])
    rows = np.concatenate(codes)
    # A spreadsheet with merged cells has each label once, on the first row of its block.
    if numbers.get("") and np.sum(rows != numbers[""]) == len(numbers) - 1:
        return Tickers(position, list(filter(None, numbers)), np.cumsum(rows != numbers[""]) - 1)
    return Tickers(position, list(numbers), rows)


def is_ticker(grid: Grid, positions: list[int], wanted: str | int) -> bool:
    """Tell whether a name such as LOW is exactly one of several tickers, and no column's name."""
    if not str(wanted).isalpha() or wanted in grid.labels:
        return False
    named = (read_labels(grid, at).names for at in positions if grid.roles[at] in SURE_ROLES)
    return any(wanted in names and len(names) > 1 for names in named)


def pick_ticker(grid: Grid, positions: list[int], wanted: str) -> tuple[Tickers, int, str] | None:
    """Find the ticker that the user's ``column`` names, perhaps with a field, as in "IBM Open".

    The result has the column of labels, the ticker's code in it, and the field or "".
    """
    words = wanted.split()
    cuts = [(" ".join(words[:cut]), " ".join(words[cut:])) for cut in range(len(words), 0, -1)]
    requests = [(name, field) for name, field in cuts if not field or grid.matches(field)]
    for position in positions:
        tickers = read_labels(grid, position)
        if not _repeats_itself(tickers) and grid.roles[position] not in SURE_ROLES:
            continue
        folded = list(map(fold, tickers.names))
        for name, field in requests:
            for names, word in ((tickers.names, name), (folded, fold(name))):
                if word in names:
                    return tickers, names.index(word), field
    return None


def find_tickers(grid: Grid, positions: list[int], dates: pd.Index | None) -> Tickers | None:
    """Return the column that tells several series apart, or None if nothing points to one.

    ``positions`` are the columns that could, and ``dates`` has each row's, if there are any.
    """
    if dates is None or not dates.has_duplicates:
        return _named_tickers(grid, positions, dates)
    # One repeated date is a fault, though some column is sure to differ between its rows.
    often, named = dates.duplicated().mean() > 0.1, None
    for position in positions:
        tickers, is_named = read_labels(grid, position), grid.roles[position] in SURE_ROLES
        if len(tickers.names) > 1 and (is_named or (often and _repeats_itself(tickers))):
            if _first_repeat(tickers, dates) is None:
                return tickers
            named = named or (tickers if is_named else None)
    return named


def _named_tickers(grid: Grid, positions: list[int], dates: pd.Index | None) -> Tickers | None:
    """Return the tickers of a table in which no date repeats, where only a header shows them."""
    for position in positions:
        if (role := grid.roles[position]) not in LABEL_ROLES:
            break
        tickers = read_labels(grid, position)
        if role == "security":  # If it stays the same, so does the series, whatever its symbols.
            return tickers if _count(tickers) > 1 else None
        if _count(tickers) < 2:
            continue
        # "Code" may head a flag such as P, and "Stock" a price in whole numbers.
        numeric = is_numeric(grid.columns[position])
        is_code = min(map(len, tickers.names)) > (3 if numeric else 1)
        is_named = role == "ticker" and (not numeric or _repeats_itself(tickers))
        is_flag = "code" in fold(grid.labels[position]) and _interleave(tickers, dates)
        if is_named or (is_code and _repeats_itself(tickers) and not is_flag):
            return tickers
    return None


def find_tickers_by_level(
    grid: Grid, positions: list[int], dates: pd.Index | None, values: Floats
) -> Tickers | None:
    """Return a column at whose changes of label the prices in ``values`` leap, if any."""
    if not np.nanmin(values) > 0:
        return None
    for position in positions:
        if grid.roles[position] in SURE_ROLES:
            continue
        tickers = read_labels(grid, position)
        rows = _in_time_order(tickers, dates)
        rows = rows[np.isfinite(values[rows])]
        codes, logs = tickers.codes[rows], np.log(values[rows])
        across = np.abs(np.diff(logs))[np.diff(codes) != 0]
        grouped = np.argsort(codes, kind="stable")
        within = np.abs(np.diff(logs[grouped]))[np.diff(codes[grouped]) == 0]
        if not (len(across) and len(within) and _repeats_itself(tickers)):
            continue
        is_price = 0 < within.mean() < _LEAST_DIFFERENCE
        if is_price and across.mean() > max(_TIMES_WITHIN * within.mean(), _LEAST_DIFFERENCE):
            return tickers
    return None


def _interleave(tickers: Tickers, dates: pd.Index | None) -> bool:
    """Tell whether a ticker comes back in time after another has followed it."""
    return len(_successions(tickers, dates)) >= _count(tickers)


def _successions(tickers: Tickers, dates: pd.Index | None) -> Ints:
    """Return the pairs of rows between which the ticker changes in time, in shape (changes, 2)."""
    rows = _in_time_order(tickers, dates)
    changes = np.flatnonzero(np.diff(tickers.codes[rows]))
    return np.column_stack([rows[changes], rows[changes + 1]])


def _first_repeat(tickers: Tickers, dates: pd.Index) -> tuple[int, int] | None:
    """Return the first two rows that have the same ticker and the same date, if any do."""
    keys = pd.factorize(dates)[0] * len(tickers.names) + tickers.codes
    if not (repeats := pd.Index(keys).duplicated()).any():
        return None
    row = int(repeats.argmax())
    return int(np.argmax(keys == keys[row])), row


def joining_doubt(
    column: Column, tickers: Tickers, dates: pd.Index | None, example: str, sure: bool
) -> str:
    """Return the warning that tickers which follow one another were joined, and refuse any others.

    ``column`` holds them, and ``example`` is a value of the user's ``column`` that picks one.
    Unless it is ``sure`` that they are tickers, they are never refused.
    """
    if sure and ((dates is not None and dates.has_duplicates) or _interleave(tickers, dates)):
        names = list(filter(None, tickers.names))
        raise InputError(
            f"The file is a long table, whose column {column.name!r} has {len(names):,} tickers: "
            f"{listed(names)}. Choose one, as in column={example!r}.{READ_ALL}"
        )
    if not len(changes := _successions(tickers, dates)):
        return ""
    before, after = (tickers.names[tickers.codes[row]] for row in changes[0])
    row = changes[0, 1]
    where = f"on line {column.lines[row]}" if dates is None else f"at {label_text(dates[row])}"
    if len(changes) > 1:
        where += f", and changes {len(changes):,} times in all"
    return (
        f"The ticker in {column.name!r} changes from {before!r} to {after!r} {where}. The rows "
        "were joined into one series, as is right if a symbol changed. Otherwise choose one, as "
        f"in column={example!r}."
    )


def spelling_doubt(tickers: Tickers) -> str:
    """Return a warning of two tickers that may be one, typed in two ways, or ""."""
    seen: dict[str, str] = {}
    for name in tickers.names:
        if (other := seen.setdefault(fold(name).rstrip("."), name)) != name:
            return f"The tickers {other!r} and {name!r} are read as two. Check their spelling."
    return ""


def widened(
    column: Column, tickers: Tickers, dates: pd.Index | None, values: Floats
) -> pd.DataFrame:
    """Return a long table's ``values``, of shape (rows,), with a column for each ticker."""
    if "" in tickers.names:
        row = np.argmax(tickers.codes == tickers.names.index(""))
        raise column.fault(row, "where a ticker is needed. Fill it in, or delete the line.")
    if dates is None:
        rows = pd.Series(tickers.codes).groupby(tickers.codes).cumcount().to_numpy()
        index: pd.Index = pd.RangeIndex(rows.max() + 1)
    elif repeat := _first_repeat(tickers, dates):
        one, other = repeat
        raise InputError(
            f"Lines {column.lines[one]} and {column.lines[other]} both have "
            f"{tickers.names[tickers.codes[one]]!r} at {label_text(dates[one])}. Keep one."
        )
    else:
        rows, index = pd.factorize(dates, sort=True)
        index = index.rename(dates.name)
    shape = len(index), len(tickers.names)
    what = f"A table of {shape[0]:,} dates and {shape[1]:,} tickers"
    checks.fits_in_memory(what, 32 * shape[0] * shape[1], "Read one ticker at a time.")
    wide = np.full(shape, np.nan)
    wide[rows, tickers.codes] = values
    return pd.DataFrame(wide, index, pd.Index(tickers.names, name=column.name), copy=False)


def _in_time_order(tickers: Tickers, dates: pd.Index | None) -> Positions:
    """Return the rows that have a label, in time order."""
    rows = np.arange(len(tickers.codes)) if dates is None else dates.argsort(kind="stable")
    blank = [code for code, name in enumerate(tickers.names) if is_missing(name)]
    return np.asarray(rows[~np.isin(tickers.codes[rows], blank)])


def _count(tickers: Tickers) -> int:
    """Count the labels that surely differ, and are no mark of a missing one."""
    return len({fold(name) for name in tickers.names if not is_missing(name)})


def _repeats_itself(tickers: Tickers) -> bool:
    """Tell whether labels have two rows each on average, unlike remarks or the numbers of rows."""
    return 2 * len(tickers.names) <= len(tickers.codes)
