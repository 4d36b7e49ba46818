"""Read series from a CSV, TSV or xlsx file, by running the other modules of this package."""

import os
import stat
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol.data import checks
from jaxvol.data.tables import label_text
from jaxvol.errors import InputError, shown
from jaxvol.io.files import column_choice
from jaxvol.io.files.cells import Source, counted
from jaxvol.io.files.dates import time_order, to_dates
from jaxvol.io.files.header import to_grid
from jaxvol.io.files.numerals import decimal_mark, to_numbers
from jaxvol.io.files.text import open_text
from jaxvol.io.files.workbook import open_workbook

MAX_BYTES = 1_000_000_000

_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"\x1f\x8b": "a gzip archive",
    (b'{"', b"{\n", b"{\r", b"[{", b"[[", b"[\n", b"[\r"): "JSON",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"): "a web page or XML",
    b"%PDF": "a PDF document",
    b"PAR1\x15": "a Parquet file",
}


@dataclass(frozen=True)
class Reading:
    """What was read from a file.

    Attributes
    ----------
    frame
        The chosen columns as floats, in time order.
    description
        One line on what was taken, and how the file was understood.
    """

    frame: pd.DataFrame
    description: str


def read_series(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    date_column: str | int | bool | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "pd.Series[float]":
    """Read one series from a CSV, TSV or xlsx file, in time order.

    The encoding, the delimiter, the header and the spelling of dates and numbers are taken from the
    file. The keywords are needed only where it is ambiguous, and the error then names one.

    Parameters
    ----------
    path : str or path-like
        The file, of at most 1 GB. A workbook needs the extra ``jaxvol[excel]``.
    column : str or int, default None
        The column's name in any letter case, its number counted from 1, or a ticker in a file from
        yfinance. By default the only column of numbers or, beside an open, a high and a low, the
        adjusted close or else the close.
    date_column : str, int or False, default None
        The column of dates, by name or number. False reads no dates.
    day_first : bool, default None
        Whether 01/02/2024 is the first of February.
    decimal : {".", ","}, default None
        The decimal mark.
    encoding : str, default None
        The encoding of a text file, such as ``"cp1250"``.
    sheet : str, default None
        The name of a workbook's sheet. By default the only visible one that holds numbers.

    Returns
    -------
    pandas.Series
        Floats named after their column, with NaN where the file marks a value as missing. The index
        holds the dates, or counts the rows if the file has none.

    Raises
    ------
    InputError
        If the file is unreadable, faulty, ambiguous or past a limit.

    Examples
    --------
    This file has semicolons, decimal commas, and its newest date first.

    >>> import jaxvol as jv
    >>> with open("prices.csv", "w") as file:
    ...     print("Datum;Schluss", file=file)
    ...     print("16.01.2024;16.571,68", file=file)
    ...     print("15.01.2024;16.622,22", file=file)
    >>> prices = jv.read_series("prices.csv")
    >>> prices.name, prices.tolist()
    ('Schluss', [16622.22, 16571.68])
    >>> print(prices.index[0].date())
    2024-01-15
    """
    reading = read_file(
        path,
        column=column,
        date_column=date_column,
        day_first=day_first,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    return reading.frame.iloc[:, 0]


def read_file(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    all_columns: bool = False,
    date_column: str | int | bool | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Reading:
    """Read one or all series from a file, with a description of what was read.

    ``all_columns`` takes every column of numbers or, from a file of several tickers, the close of
    each. The other arguments are those of ``read_series``.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {type(path).__name__}.")
    if checks.flag("all_columns", all_columns) and column is not None:
        raise InputError(f"Pass column={column!r} or all_columns=True, not both.")
    for keyword, value in (("column", column), ("date_column", date_column)):
        named = isinstance(value, str | int | np.integer | None) and not isinstance(value, bool)
        if not named and (keyword, value) != ("date_column", False):
            raise InputError(f"{keyword} must be a column's name or number; got {shown(value)}.")
    for keyword, value in (("encoding", encoding), ("sheet", sheet)):
        if not isinstance(value, str | None):
            raise InputError(f"{keyword} must be a name; got {shown(value)}.")
    if day_first is not None:
        day_first = checks.flag("day_first", day_first)
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    advice = ""
    try:
        source = _open_source(_read_bytes(path), encoding, decimal, sheet)
        advice = source.advice
        return _read_table(source, column, all_columns, date_column, day_first, decimal)
    except InputError as error:
        # A wrong code page can be the cause only where a character outside ASCII is involved.
        if f"{error}{column}{date_column}".isascii():
            advice = ""
        raise InputError(f"{os.fspath(path)}: {error}{advice}") from error.__cause__


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the contents of an ordinary file that is within the limit of size."""
    try:
        name = os.path.expanduser(path)
        # Asked before opening, since opening a pipe waits for its writer.
        status = os.stat(name)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe, a socket or a device"
            raise InputError(f"This is {kind}. Name an ordinary file.")
        if status.st_size > MAX_BYTES:
            raise InputError(
                f"The file has {status.st_size:,} bytes, and the limit is {MAX_BYTES:,}. Split it, "
                "or keep only the columns that you need."
            )
        with open(name, "rb") as stream:
            return stream.read(status.st_size)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        remedy = "Download it first." if "://" in str(path) else "Check the path."
        raise InputError(f"{getattr(error, 'strerror', error)}. {remedy}") from None


def _open_source(
    data: bytes, encoding: str | None, decimal: str | None, sheet: str | None
) -> Source:
    """Open a file as a workbook or as text. Its bytes tell which, as extensions often mislead."""
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"This is {kind}. Save the table as plain CSV or xlsx.")
    if data.startswith(b"PK\x03\x04"):
        if encoding is not None:
            raise InputError(f"encoding={encoding!r} is for text files, and this is a workbook.")
        return open_workbook(data, sheet)
    if sheet is not None:
        raise InputError(f"sheet={sheet!r} is for workbooks, and this is a text file.")
    return open_text(data, encoding, decimal)


def _read_table(
    source: Source,
    column: str | int | None,
    all_columns: bool,
    date_column: str | int | bool | None,
    day_first: bool | None,
    decimal: str | None,
) -> Reading:
    """Choose the columns of an opened file, convert them, and describe what was done."""
    grid = to_grid(source)
    dated = column_choice.date_positions(grid, date_column)
    numeric = column_choice.numeric_positions(grid, dated)
    chosen = column_choice.series_columns(grid, numeric, column, all_columns)
    if decimal is None:
        dotted = any(grid.columns[at].text[:11].count(".") >= 2 for at in dated)
        others = (grid.columns[position] for position in numeric)
        decimal = decimal_mark(chosen, others, source.delimiter == ";" or dotted)
    frame = pd.DataFrame({one.name: to_numbers(one, decimal) for one in chosen}, copy=False)
    if frame.isna().all(axis=None):
        raise InputError(f"{chosen[0].name!r} holds no numbers. Choose another with column='NAME'.")
    subject = repr(chosen[0].name) if len(chosen) == 1 else counted(len(chosen), "column")
    summary = f"{counted(len(frame), 'row')} of {subject}"
    notes = list(source.notes)
    if decimal == ",":
        notes.append("decimal commas")
    if any("%" in one.text for one in chosen):
        notes.append("percentages divided by 100")
    if dated:
        text = column_choice.date_text(grid, dated)
        dates, spelling = to_dates(text, day_first, date_column is not None)
        order, sorting = time_order(text, dates)
        frame = frame.set_axis(dates.rename(grid.labels[dated[0]] or None)).iloc[order]
        summary += f" from {label_text(frame.index[0])} to {label_text(frame.index[-1])}"
        notes += spelling + sorting
    else:
        notes.append("no dates")
    if all_columns:
        notes.append(column_choice.left_out(grid, {*dated, *numeric}))
    notes += grid.notes
    if missing := int(frame.isna().to_numpy().sum()):
        notes.append(f"{missing:,} missing")
    return Reading(frame, ", ".join([summary, *filter(None, notes)]))
