"""The rows of a workbook, as the text that a CSV file would hold.

openpyxl reads an ordinary xlsx workbook: it streams the rows, and keeps errors such as #REF!.
calamine reads the two kinds that openpyxl cannot, xls and Strict Open XML.
"""

import datetime
import inspect
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import NamedTuple

from jaxvol.errors import InputError, needs_extra, suggest
from jaxvol.io.files.cells import Row, Source
from jaxvol.io.files.numerals import is_number

XLS = b"\xd0\xcf\x11\xe0"
MAX_UNPACKED_BYTES = 250_000_000
MAX_CELLS = 20_000_000
_EXCEL_ROWS = 2**20
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml/main"


class _Sheet(NamedTuple):
    """A worksheet: its title, whether it is shown, and a function that iterates over its rows."""

    title: str
    visible: bool
    values: Callable[[], Iterator[Sequence[object]]]


def open_workbook(data: bytes, sheet: str | None) -> Source:
    """Open the named sheet of a workbook's bytes, or the only visible one that holds numbers."""
    with _reporting_damage():
        ordinary = not data.startswith(XLS) and not _is_strict(zipfile.ZipFile(io.BytesIO(data)))
        sheets = _openpyxl_sheets(data) if ordinary else _calamine_sheets(data)
    chosen = _choose_sheet({page.title: page for page in sheets}, sheet)
    return Source(_rows(chosen), [f"sheet {chosen.title!r}"])


def _is_strict(archive: zipfile.ZipFile) -> bool:
    """Tell whether a workbook is Strict Open XML, and refuse one that is too large to unpack."""
    # zipfile never unpacks more than a member declares, so the declared sizes bind.
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise _too_large(f"The file unpacks to {size:,} bytes")
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError("This is no xlsx or xls workbook. Unpack it, or save it as CSV or xlsx.")
    with archive.open("xl/workbook.xml") as stream:
        if _STRICT not in stream.read(2**16):
            return False
    _check_span(archive)
    return True


def _check_span(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that calamine could not hold.

    It keeps the whole rectangle up to a sheet's farthest cell, with a copy of a shared text in each
    cell that has it, and it ends the process if memory runs out.
    """
    longest, uses = 0, 0
    for name in archive.namelist():
        if name.lower().endswith("sharedstrings.xml"):
            longest = max(map(len, re.split(rb"<(?:\w+:)?si\b", archive.read(name))[1:]), default=0)
        elif "worksheets/" in name and name.endswith(".xml"):
            sheet, letters, height = archive.read(name), set[bytes](), 0
            for cell in re.finditer(rb"""\sr=["']([A-Z]{1,7})(\d{1,12})["']""", sheet):
                letters.add(cell[1])
                height = max(height, int(cell[2]))
            last = max(letters, key=lambda word: (len(word), word), default=b"")
            width = sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))
            if height > _EXCEL_ROWS or height * width > MAX_CELLS:
                raise _too_wide("A sheet")
            uses += sheet.count(b't="s"')
    if longest * uses > MAX_UNPACKED_BYTES:
        raise _too_large(f"The workbook's texts unpack to as many as {longest * uses:,} bytes")


def _openpyxl_sheets(data: bytes) -> list[_Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(needs_extra("Reading xlsx", "excel", "openpyxl")) from None
    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=True, keep_links=False
    )
    for page in book.worksheets:
        page.reset_dimensions()  # Some programs declare a smaller range than they fill.
    return [
        _Sheet(page.title, page.sheet_state == "visible", partial(page.iter_rows, values_only=True))
        for page in book.worksheets
    ]


def _calamine_sheets(data: bytes) -> list[_Sheet]:
    try:
        import python_calamine as calamine
    except ImportError:
        what = "Reading xls or Strict Open XML"
        raise InputError(needs_extra(what, "excel", "python-calamine")) from None
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except calamine.PasswordError:
        raise InputError("The workbook has a password. Save it without one.") from None

    # Later versions ask whether to read the ranges of merged cells, which are not needed.
    asks = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
    unmerged = {"load_merged_cells": False} if asks else {}

    def values(title: str) -> Iterator[Sequence[object]]:
        page = book.get_sheet_by_name(title, **unmerged)
        if page.start is not None:
            # calamine leaves out the empty columns on the left, which count in a column's number.
            yield from ([*[None] * page.start[1], *row] for row in page.iter_rows())

    shown = calamine.SheetVisibleEnum.Visible
    return [
        _Sheet(page.name, page.visible == shown, partial(values, page.name))
        for page in book.sheets_metadata
        if page.typ == calamine.SheetTypeEnum.WorkSheet
    ]


@contextmanager
def _reporting_damage() -> Iterator[None]:
    """Report a damaged workbook, for which the readers pass on the errors of all their parsers."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it leaves out.
            yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic of calamine's is no Exception.
        raise InputError(
            f"The workbook is damaged ({type(error).__name__}). Save it again as xlsx or CSV."
        ) from error


def _choose_sheet(sheets: dict[str, _Sheet], name: str | None) -> _Sheet:
    """Return the sheet of this name in any letter case, or else the only one showing numbers."""
    if name is not None:
        for title, sheet in sheets.items():
            if title.casefold() == name.casefold():
                return sheet
        raise InputError(f"sheet={name!r} is not in the workbook. {suggest(name, sheets)}")
    counts = {title: _count_numbers(sheet) for title, sheet in sheets.items() if sheet.visible}
    filled = [title for title, count in counts.items() if count]
    if not filled:
        raise InputError(
            "No visible sheet holds numbers. If they are formulas, open and save the workbook in "
            "a spreadsheet program, which stores their values."
        )
    # A cover or a list of contents has a number or two.
    if max(counts.values()) >= 10:
        filled = [title for title in filled if counts[title] > 3]
    if len(filled) > 1:
        raise InputError(
            f"The sheets {', '.join(map(repr, filled))} all hold numbers. "
            f"Choose one, as in sheet={max(filled, key=counts.__getitem__)!r}."
        )
    return sheets[filled[0]]


def _count_numbers(sheet: _Sheet) -> int:
    """Count a sheet's rows that hold a number, up to 100."""
    return len(list(islice((1 for _, row in _rows(sheet) if any(map(is_number, row))), 100)))


def _rows(sheet: _Sheet) -> Iterator[Row]:
    """Yield the rows of a sheet as text, and refuse a sheet that exceeds the limits of size."""
    rows, cells, size = enumerate(sheet.values(), 1), 0, 0
    while True:
        with _reporting_damage():
            batch = list(islice(rows, 100))
        if not batch:
            return
        cells += sum(len(values) for _, values in batch)
        if cells > MAX_CELLS or batch[-1][0] > _EXCEL_ROWS:
            raise _too_wide(f"The sheet {sheet.title!r}")
        for line, values in batch:
            texts = ["" if value is None else _cell_text(value) for value in values]
            # A workbook stores a text once, however many cells show it.
            if (size := size + sum(map(len, texts))) > MAX_UNPACKED_BYTES:
                raise _too_large("The sheet's texts unpack to more bytes than may be read")
            yield line, texts


def _too_large(fact: str) -> InputError:
    return InputError(f"{fact}, and the limit is {MAX_UNPACKED_BYTES:,}. Save the sheet as CSV.")


def _too_wide(subject: str) -> InputError:
    return InputError(
        f"{subject} spans more than the limit of {_EXCEL_ROWS:,} rows or {MAX_CELLS:,} cells. "
        "Save it as CSV."
    )


def _cell_text(value: object) -> str:
    """Write a cell's value as text that the readers of numbers and dates convert back exactly."""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if not isinstance(value, float):
        return str(value).replace("\0", "")
    if value.is_integer():
        return str(int(value))
    # 1.234 becomes 1234e-3, which means the same whichever decimal mark the text cells use.
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
