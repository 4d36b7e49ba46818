"""The rows of an xlsx workbook, as the text that a CSV file would hold."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from typing import Protocol

from jaxvol.errors import InputError, needs_extra, suggest
from jaxvol.io.files.cells import Row, Source
from jaxvol.io.files.numerals import is_number

MAX_UNPACKED_BYTES = 250_000_000
MAX_CELLS = 20_000_000
_EXCEL_ROWS = 2**20


class _Sheet(Protocol):
    """The part of openpyxl's read-only worksheet that is used here."""

    title: str
    sheet_state: str

    def reset_dimensions(self) -> None: ...

    def iter_rows(self, *, values_only: bool) -> Iterator[tuple[object, ...]]: ...


def open_workbook(data: bytes, sheet: str | None) -> Source:
    """Open the named sheet of a workbook's bytes, or the only visible one that holds numbers."""
    with _reporting_damage(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never unpacks more than a member declares, so the declared sizes bind.
        size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"The file unpacks to {size:,} bytes, and the limit is {MAX_UNPACKED_BYTES:,}. "
                "Save the sheet as CSV."
            )
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "This is a zip archive but no xlsx workbook. Unpack it, or save it as CSV or xlsx."
            )
    try:
        import openpyxl
    except ImportError:
        raise InputError(needs_extra("Reading xlsx", "excel", "openpyxl")) from None
    with _reporting_damage():
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
    chosen = _choose_sheet({page.title: page for page in book.worksheets}, sheet)
    return Source(_rows(chosen), [f"sheet {chosen.title!r}"])


@contextmanager
def _reporting_damage() -> Iterator[None]:
    """Report a damaged workbook, for which openpyxl passes on the errors of all its parsers."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it leaves out.
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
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
    filled = [title for title, sheet in sheets.items() if _shows_numbers(sheet)]
    if not filled:
        raise InputError(
            "No visible sheet holds numbers. If they are formulas, open and save the workbook in "
            "a spreadsheet program, which stores their values."
        )
    if len(filled) > 1:
        raise InputError(
            f"The sheets {', '.join(map(repr, filled))} all hold numbers. "
            f"Choose one, as in sheet={filled[0]!r}."
        )
    return sheets[filled[0]]


def _shows_numbers(sheet: _Sheet) -> bool:
    """Tell whether a sheet is visible and has a number in any cell."""
    cells = (cell for _, row in _rows(sheet) for cell in row if cell)
    return sheet.sheet_state == "visible" and any(map(is_number, cells))


def _rows(sheet: _Sheet) -> Iterator[Row]:
    """Yield the rows of a sheet as text, and refuse a sheet that exceeds the limits of size."""
    sheet.reset_dimensions()  # Some programs declare a smaller range than they fill.
    rows, cells = enumerate(sheet.iter_rows(values_only=True), 1), 0
    while True:
        with _reporting_damage():
            batch = list(islice(rows, 100))
        if not batch:
            return
        cells += sum(len(values) for _, values in batch)
        if cells > MAX_CELLS or batch[-1][0] > _EXCEL_ROWS:
            raise InputError(
                f"The sheet {sheet.title!r} spans more than the limit of {_EXCEL_ROWS:,} rows or "
                f"{MAX_CELLS:,} cells. Save it as CSV."
            )
        for line, values in batch:
            yield line, ["" if value is None else _cell_text(value) for value in values]


def _cell_text(value: object) -> str:
    """Write a cell's value as text that the readers of numbers and dates convert back exactly."""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if not isinstance(value, float):
        return str(value)
    if value.is_integer():
        return str(int(value))
    # 1.234 becomes 1234e-3, which means the same whichever decimal mark the text cells use.
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
