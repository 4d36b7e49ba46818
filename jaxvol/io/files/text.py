"""The rows of a text file, whatever its encoding and delimiter."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from jaxvol.errors import InputError
from jaxvol.io.files.cells import SAMPLE, Row, Source, is_missing, trim
from jaxvol.io.files.column_names import PRICE_ROLES, role
from jaxvol.io.files.numerals import is_number
from jaxvol.io.files.spellings import is_clock, is_date

MAX_LINES = 20_000_000
MAX_LINE_BYTES = 2_000_000

# UTF-32's mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_ASSUMED = "Windows-1252"
_CODE_PAGES = {"cp1250": "Central European", "cp1251": "Cyrillic", "gb18030": "Chinese"}
_CODE_PAGES |= {"cp950": "traditional Chinese", "cp932": "Japanese", "cp949": "Korean"}
# In order of preference, where several explain the file equally well.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", "": "", " ": "spaces"}


def open_text(data: bytes, encoding: str | None, decimal: str | None) -> Source:
    """Decode the bytes of a text file, find its delimiter, and split it into rows.

    ``encoding`` and ``decimal`` are the user's choices, or None. A decimal comma helps to tell one
    column from two.
    """
    _check_size(data)
    found = encoding or _detect_encoding(data)
    if found:
        _check_decodes(data, found)
    elif b"\0" in data:
        raise InputError("This is not a text file or a workbook. Save it as CSV or xlsx.")
    codec = found or _code_page(data)

    def lines() -> Iterator[str]:
        stream = io.TextIOWrapper(io.BytesIO(data), codec, errors="replace")
        if stream.read(1) != "\ufeff":
            stream.seek(0)
        return stream

    delimiter = _detect_delimiter(list(islice(filter(str.strip, lines()), SAMPLE)), decimal)
    notes = [found or f"{codec} assumed", _DELIMITERS[delimiter]]
    others = ", ".join(f"encoding={page!r} ({script})" for page, script in _CODE_PAGES.items())
    advice = f" The file was read as {codec}. If its names look wrong, pass one of {others}."
    return Source(_split_rows(lines(), delimiter), notes, delimiter, "" if found else advice)


def _check_size(data: bytes) -> None:
    """Refuse a file with too many lines, or with a line that is too long."""
    if (count := max(data.count(b"\n"), data.count(b"\r"))) > MAX_LINES:
        raise InputError(f"The file has {count:,} lines, and the limit is {MAX_LINES:,}. Split it.")
    start = 0
    while (stop := start + MAX_LINE_BYTES) < len(data):
        start = max(data.rfind(end, start, stop + 1) for end in (b"\n", b"\r")) + 1
        if not start:
            raise InputError(
                f"A line is longer than the limit of {MAX_LINE_BYTES:,} bytes. Put time down the "
                "rows, with one line for each date."
            )


def _detect_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding of the bytes, or None for a code page, which they cannot name."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "UTF-16BE" if even > odd else "UTF-16LE"
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "UTF-8"


def _code_page(data: bytes) -> str:
    """Return the code page in which alone the header names an asset's quotes, or the usual one."""
    for page in (_ASSUMED, *_CODE_PAGES):
        names = re.split(r"[,;\t|\r\n]", data[:2000].decode(page, "replace"))
        known = set(map(role, names))
        if len(known & {"open", "high", "low", "volume"}) > 1 and not known.isdisjoint(PRICE_ROLES):
            return page
    return _ASSUMED


def _check_decodes(data: bytes, encoding: str) -> None:
    """Refuse bytes that are not text in this encoding, and name the first bad line."""
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"Line {line} is not {encoding} text. Unless the file is damaged, name its encoding, "
            "as in encoding='cp1252'."
        ) from None
    except LookupError:
        raise InputError(
            f"encoding={encoding!r} is not known. Give a name such as 'utf-8' or 'cp1252'."
        ) from None
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(
            f"Line {line} holds a zero byte, so the file is damaged or is not {encoding} text. "
            "Save it again as CSV or xlsx."
        )


def _split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Yield the line number and cells of each row. An empty delimiter means one column."""
    if delimiter == " ":
        lines = map(str.strip, lines)
    # A file of one column is split at a character that it does not hold.
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # Only a quoted cell spans lines, and one left open would swallow the rows below it.
            if reader.line_num > line and re.search(r"\n[^\n]*\d[^\n]*\n|\n\W*\d", "".join(cells)):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} has a cell that does not end. Close its quotation mark, or shorten it."
        ) from None


def _detect_delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter that puts the most digits into cells that are numbers, dates or times.

    It is "" for a file of one column.
    """
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter == " " and all("," in line for line in lines):
            continue
        rows = [_split_line(line[:2000], delimiter) for line in lines]
        scores[delimiter] = sum(
            sum(map(str.isdigit, cell))
            for cells in rows
            if len(cells) > 1 or not delimiter
            for cell in cells
            if (is_number(cell) or is_date(cell) or is_clock(cell))
            and not (delimiter == " " and cell.endswith(","))
        )
    best = max(scores, key=scores.__getitem__)
    if best not in (",", "") or scores[""] != scores[best] or not scores[best]:
        return best
    # Lines such as 6958,14 and 100 200 are one number or two, and the header may tell which.
    header = next((trim(line) for line in reversed(lines) if _is_words(line)), "")
    if best == "," and (decimal == "," or (header and len(_split_line(header, ",")) == 1)):
        return ""
    spaced = scores.get(" ") == scores[""] and decimal is None
    if spaced and len(header.split()) != 1 and not role(header):
        raise InputError(
            "A space may part either the columns or the thousands. If each line is one number, "
            "pass decimal='.' or decimal=','; if not, part the columns with commas."
        )
    return best


def _is_words(line: str) -> bool:
    return not is_number(line) and not is_missing(line)


def _split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, or none if it leaves a quotation open."""
    try:
        return next(_split_rows([line], delimiter))[1]
    except InputError:  # It is raised again, with its line, when the file is read.
        return []
