"""Read series from a file, by running the other modules of this package."""

import os

import numpy as np
import pandas as pd

from jaxvol.data import checks
from jaxvol.data.suspect_values import warn_of_suspect_prices, warn_of_suspect_returns
from jaxvol.data.tables import Table
from jaxvol.errors import DataWarning, InputError, shown, warn
from jaxvol.io.files.cells import Source
from jaxvol.io.files.decisions import Reading
from jaxvol.io.files.grid import to_grid
from jaxvol.io.files.interpretation import Interpretation, Request
from jaxvol.io.files.parquet import PARQUET, parquet_grid
from jaxvol.io.files.text import open_text
from jaxvol.io.files.unpacking import ZIP, read_bytes, unpacked
from jaxvol.io.files.workbook import XLS, open_workbook

_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    (b'{"', b"{\n", b"{\r", b"[{", b"[[", b"[\n", b"[\r"): "JSON",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<HTML", b"<table", b"<?xml"): "a web page or XML",
    b"%PDF": "a PDF document",
    (b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd"): "a 7z, rar or zstd archive",
    b"\x1f\x8b": "an archive inside an archive",
}
# The keywords that have no meaning for each kind of file.
_NOT_FOR = {
    "a text file": ("sheet",),
    "a workbook": ("encoding",),
    "a Parquet file": ("sheet", "encoding", "table"),
}
_ONLY_FOR = {"sheet": "workbooks", "encoding": "text files", "table": "text files and workbooks"}


def read_series(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    date_column: str | int | bool | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    date_format: str | None = None,
    ticker_column: str | int | bool | None = None,
    table: int | None = None,
    member: str | None = None,
) -> "pd.Series[float]":
    """Read one series from a text file, a workbook or Parquet, in time order.

    The encoding, the delimiter, the header and the spelling of dates and numbers are taken from the
    file. The keywords are needed only where it is ambiguous, and the error then names one.

    Parameters
    ----------
    path : str or path-like
        The file, of at most 1 GB, perhaps packed with gzip, zip, bzip2 or xz. A workbook needs the
        extra ``jaxvol[excel]``, and Parquet needs ``jaxvol[parquet]``.
    column : str or int, default None
        The column's name in any letter case, or its number counted from 1. In a file of several
        tickers it may be one of those, alone or before a name, as in ``"IBM Open"``. By default the
        only series or, for one asset's quotes, the adjusted close or else the close.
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
    date_format : str, default None
        How the dates are written, in the codes of ``strptime``, such as ``"%y/%m/%d"``.
    ticker_column : str, int or False, default None
        The column that tells the series of a long table apart. False reads all rows as one series.
    table : int, default None
        Which of several tables that stand one below another, from 1. By default the first.
    member : str, default None
        The name of a file in a zip archive. By default its only table.

    Returns
    -------
    pandas.Series
        Floats named after their column, with NaN where the file marks a value as missing. The index
        holds the dates, or counts the rows if the file has none. ``attrs["reading"]`` says in words
        which column and dates were taken, and which lines were dropped.

    Raises
    ------
    InputError
        If the file is unreadable, faulty, ambiguous or past a limit.

    Warns
    -----
    DataWarning
        If the series seems to hold a split or a wrong price, joins several tickers, or may not be
        the one that was meant.

    See Also
    --------
    read_file : Read one series or all, with a record of each decision.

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
    reading = read_file(**locals())
    series = reading.frame.iloc[:, 0]
    series.attrs["reading"] = repr(reading)
    return series


def read_file(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    all_columns: bool = False,
    returns: bool = False,
    date_column: str | int | bool | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    date_format: str | None = None,
    ticker_column: str | int | bool | None = None,
    table: int | None = None,
    member: str | None = None,
) -> Reading:
    """Read one or all series from a file, with a record of what was decided.

    Parameters
    ----------
    path, column
        As in ``read_series``.
    all_columns : bool, default False
        Whether to read every series: each column of numbers, or in a file of several tickers the
        close of each. For a long table, ``column`` may then name the values to take instead.
    returns : bool, default False
        Whether to prefer a column of returns to the close, where the file has both.
    date_column, day_first, decimal, encoding, sheet, date_format, ticker_column, table, member
        As in ``read_series``.

    Returns
    -------
    Reading
        ``frame`` has one column a series. The rest says which columns, dates and lines were used.

    Raises
    ------
    InputError
        If the file is unreadable, faulty, ambiguous or past a limit.

    Warns
    -----
    DataWarning
        As for ``read_series``.

    Examples
    --------
    >>> import jaxvol as jv
    >>> with open("long.csv", "w") as file:
    ...     print("symbol,date,close,volume", file=file)
    ...     print("AAA,2024-01-15,50.5,900", "BBB,2024-01-15,210.0,400", sep="\\n", file=file)
    ...     print("AAA,2024-01-16,51.0,700", "BBB,2024-01-16,NA,0", sep="\\n", file=file)
    >>> reading = jv.read_file("long.csv", all_columns=True)
    >>> reading.frame
    symbol       AAA    BBB
    date
    2024-01-15  50.5  210.0
    2024-01-16  51.0    NaN
    >>> reading
    2 rows of 2 tickers from 2024-01-15 to 2024-01-16, UTF-8, commas, 1 missing
      Column   'close': the close
      Dates    'date'
      Tickers  'symbol'
      Missing  line 5: empty, or marked as missing
    """
    _check_keywords(locals())
    request = Request(
        column, all_columns, returns, date_column, ticker_column, date_format, day_first, decimal
    )
    advice = ""
    try:
        data, packing = unpacked(read_bytes(path), member)
        source = _open_source(data, {"encoding": encoding, "sheet": sheet, "table": table}, decimal)
        if source is None:
            grid, notes, semicolons = parquet_grid(data), ["Parquet"], False
        else:
            advice, notes, semicolons = source.advice, source.notes, source.delimiter == ";"
            grid = to_grid(source, table)
        del data, source
        found = Interpretation(grid, request, [packing, *notes], semicolons)
        with np.errstate(all="ignore"):  # Any column may be tried as prices.
            reading = found.read()
    except InputError as error:
        # A wrong code page can be the cause only where a character outside ASCII is involved.
        if f"{error}{column}{date_column}".isascii():
            advice = ""
        raise InputError(f"{os.fspath(path)}: {error}{advice}") from error.__cause__
    except MemoryError:
        raise InputError(f"{os.fspath(path)}: There is not enough memory. Split it.") from None
    for doubt in filter(None, found.doubts):
        warn(f"{os.fspath(path)}: {doubt}", DataWarning)
    _warn_of_suspect_values(os.path.basename(path), reading.frame, found.roles)
    return reading


def _check_keywords(given: dict[str, object]) -> None:
    """Refuse an argument of ``read_file`` that has the wrong type."""
    if not isinstance(given["path"], str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {type(given['path']).__name__}.")
    for keyword, value in given.items():
        if keyword in ("all_columns", "returns") or (keyword == "day_first" and value is not None):
            checks.flag(keyword, value)
        elif value is None or (keyword.endswith("_column") and value is False):
            continue
        elif keyword.endswith("column"):
            if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
                raise InputError(
                    f"{keyword} must be a column's name or number; got {shown(value)}."
                )
        elif keyword == "decimal":
            checks.choice(keyword, value, (".", ","))
        elif keyword == "table":
            checks.integer(keyword, value, 1)
        elif keyword != "path" and not isinstance(value, str):
            raise InputError(f"{keyword} must be text; got {shown(value)}.")
    if given["date_format"] is not None and given["day_first"] is not None:
        raise InputError("Pass date_format or day_first, not both.")


def _open_source(
    data: bytes, given: dict[str, str | int | None], decimal: str | None
) -> Source | None:
    """Open a workbook or a text file, or return None for Parquet, which has no rows to split.

    The bytes tell which it is, as extensions often mislead. ``given`` has the user's keywords.
    """
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"This is {kind}. Save the table as plain CSV or xlsx.")
    if data[257:262] == b"ustar":
        raise InputError("This is a tar archive. Unpack it first.")
    kind = "a workbook" if data.startswith((ZIP, XLS)) else "a text file"
    kind = "a Parquet file" if data.startswith(PARQUET) else kind
    for keyword in _NOT_FOR[kind]:
        if (value := given[keyword]) is not None:
            raise InputError(
                f"{keyword}={value!r} is for {_ONLY_FOR[keyword]}, and this is {kind}."
            )
    sheet, encoding = (
        None if given[key] is None else str(given[key]) for key in ("sheet", "encoding")
    )
    if kind == "a workbook":
        return open_workbook(data, sheet)
    return open_text(data, encoding, decimal) if kind == "a text file" else None


def _warn_of_suspect_values(name: str, frame: pd.DataFrame, roles: list[str | None]) -> None:
    """Warn of splits in the file ``name``. A positive series is taken for prices."""
    values = frame.to_numpy()
    wanted = np.array([role not in ("volume", "change", "other") for role in roles])
    # A price of zero stands for a missing one.
    positive = ~(values < 0).any(axis=0)
    for kept, check in ((positive, warn_of_suspect_prices), (~positive, warn_of_suspect_returns)):
        kept = kept & wanted
        own = values if kept.all() else values[:, kept]
        check(Table(name, own, frame.index, frame.columns[kept], labelled=True, named=True))
