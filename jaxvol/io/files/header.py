"""Find the header among a file's first rows, and gather the rows below it into columns.

A row's *kind* has one letter a cell: "d" for a date, "n" for a number, "t" for text and "-" for a
missing value. Throughout, ``usual`` is the kind of the typical row of data, such as "dnnn".
"""

import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from jaxvol.errors import InputError
from jaxvol.io.files.cells import JOINT, SAMPLE, Column, Row, Source, counted, is_missing, trim
from jaxvol.io.files.column_names import TIME_ROLES, role
from jaxvol.io.files.numerals import is_number
from jaxvol.io.files.spellings import is_date

# Rows become columns in batches of this many cells, which stay in the processor's cache.
_BATCH = 2**12
# A value gone wrong, and no title: a spreadsheet's error, infinity, or a mangled number or date.
_FAULTY = re.compile(
    r"#[A-Z/0]+[!?]|##+|[-+]?(?i:inf|infinity)|[\W_]*\d[\W\d_]*|\d+([-/.])\w+\1\w*"
)


@dataclass(frozen=True)
class Grid:
    """A file's table, as columns of text.

    Attributes
    ----------
    columns
        The cells below the header.
    labels
        Each column's header, which is empty if it has none.
    tickers
        Each column's ticker, where yfinance's second header row gives one.
    several
        Whether there is more than one ticker.
    notes
        What was passed over, for the description.
    """

    columns: list[Column]
    labels: list[str]
    tickers: list[str]
    several: bool
    notes: list[str]


def to_grid(source: Source) -> Grid:
    """Read an opened file into named columns, passing over titles, comments and end notes."""
    # A lone "" is how pandas writes a missing value in a file of one column.
    quoted = [""] if source.delimiter == "" else None
    rows = (row for row in source.rows if "".join(row[1]).strip() or row[1] == quoted)
    head, size = [], 0
    for row in islice(rows, SAMPLE):
        head.append(row)
        size += len(row[1])
        if size > 200 * SAMPLE and len(head) >= 20:
            break
    kinds = ["".join(map(_cell_kind, cells)).rstrip("-") for _, cells in head]
    usual, start = _first_data(head, kinds)
    labels, tickers, used = _read_header([cells for _, cells in head[:start]], usual)
    if source.delimiter is None or not labels:
        labels += [""] * (max(map(len, kinds[start:])) - len(labels))
    elif _lacks_a_corner(labels, usual, head[start][1]):
        labels.insert(0, "")
    tickers += [""] * (len(labels) - len(tickers))
    # A text row that ends before its last number has lost a cell, and nothing says which.
    needed = 0 if source.delimiter is None else min(usual.rfind("n") + 1, len(labels))
    passed = [line for line, _ in head[: start - used]]
    body = _data_rows(chain(head[start:], rows), len(labels), needed, usual, passed)
    texts, lines = _gather_columns(body, len(labels))
    several = len(set(tickers) - {""}) > 1
    names = [
        f"{ticker} {label}".strip() if several else label
        for label, ticker in zip(labels, tickers, strict=True)
    ]
    numbers = np.frombuffer(lines, np.int64)
    columns = [
        Column(name or f"column {position}", text, numbers)
        for position, (name, text) in enumerate(zip(names, texts, strict=True), 1)
    ]
    notes = [] if used else ["no header"]
    if passed:
        notes.append(f"{counted(len(passed), 'line')} of text passed over")
    return Grid(columns, labels, tickers, several, notes)


def _cell_kind(cell: str) -> str:
    """Return the letter for a cell: "-" if missing, "d" a date, "n" a number, or "t" text."""
    if is_missing(cell):
        return "-"
    if is_date(cell):
        return "d"
    return "n" if is_number(cell) else "t"


def _first_data(head: list[Row], kinds: list[str]) -> tuple[str, int]:
    """Return the kind of the usual row of data, and the position in ``head`` of the first.

    ``head`` holds the file's first rows, and ``kinds`` the kind of each.
    """
    # Among equally common kinds the last wins, since titles come first.
    counts = Counter(kind for kind in reversed(kinds) if "n" in kind or "d" in kind)
    if not counts:
        raise InputError(
            f"No numbers were found up to line {head[-1][0]}. A table with time down the rows is "
            "needed, as CSV, TSV or xlsx."
            if head
            else "The file is empty."
        )
    usual = max(counts, key=lambda kind: ("d" in kind and "n" in kind, counts[kind]))
    if 2 * sum(count for kind, count in counts.items() if "d" in kind) < counts.total():
        usual = max(counts, key=counts.__getitem__)

    def is_data(kind: str) -> bool:
        pairs = set(zip(usual, kind.ljust(len(usual), "-"), strict=False))
        if "d" in usual:
            return ("d", "d") in pairs and (kind == usual or bool(pairs & {("n", "n"), ("n", "t")}))
        return ("n", "n") in pairs and ("n", "t") not in pairs

    start = next(row for row, kind in enumerate(kinds) if is_data(kind))
    if _is_numbering(head[start][1]) and start + 1 < len(head):
        return usual, start + 1
    # Faulty rows just above belong to the data, so that they are reported and not taken for titles.
    while start and not _is_heading(head[start - 1][1], kinds[start - 1], usual):
        start -= 1
    if usual == "n":  # In a lone column, any word below a known header is a faulty value.
        known = (row + 1 for row in reversed(range(start)) if role(head[row][1][0]))
        start = next(known, start)
    return usual, start


def _is_numbering(cells: list[str]) -> bool:
    """Tell whether a row is the header that pandas gives to columns without names."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _is_heading(cells: list[str], kind: str, usual: str) -> bool:
    """Tell whether a row above the first sound row of data is a title or a header."""
    if _is_numbering(cells) or any(role(cell) in TIME_ROLES or cell == "Ticker" for cell in cells):
        return True
    pairs = set(zip(usual, kind, strict=False))
    words = [trim(cell) for cell, letter in zip(cells, kind, strict=False) if letter == "t"]
    if ("d", "d") in pairs or all(map(_FAULTY.fullmatch, words)):
        return False
    if ("n", "n") in pairs:
        # Whole numbers may name columns, as tickers do in Tokyo, under a word for the dates.
        return ("d", "t") in pairs and all(re.fullmatch(r"\D*|\d+", trim(cell)) for cell in cells)
    return True


def _read_header(above: list[list[str]], usual: str) -> tuple[list[str], list[str], int]:
    """Return the columns' labels and tickers, and how many rows ``above`` the data gave them."""
    rows = [[" ".join(trim(cell).split()) for cell in cells] for cells in above]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    # pandas writes two levels of names, and then the name of the dates on a row of its own.
    stepped = len(rows) >= 3 and len(rows[-1]) == 1 and min(len(rows[-3]), len(rows[-2])) > 1
    if stepped and role(rows[-1][0]) in TIME_ROLES:
        size = max(len(rows[-3]), len(rows[-2]))
        levels = [_fill_merged_cells(row[1:], size - 1) for row in rows[-3:-1]]
        known = [sum(role(cell) is not None for cell in level) for level in levels]
        if max(known) or rows[-2][0] == "Ticker":
            labels, tickers = levels if known[0] >= known[1] else levels[::-1]
            return [*rows[-1], *labels], ["", *tickers], 3

    def merit(row: list[str]) -> tuple[int, bool]:
        """Rank a row as a header: by the numeric columns it names, then by naming the dates."""
        named = sum(bool(cell) for cell, kind in zip(row, usual, strict=False) if kind == "n")
        return named, any(role(cell) in TIME_ROLES for cell in row)

    # A row of units may follow the header, and a title may be as wide as it.
    header = max(reversed(rows), key=merit, default=[])
    if not header or (len(header) == 1 < len(usual) and len(header[0].split()) > 2):
        return [], [], 0
    return [header[0].lstrip("# "), *header[1:]], [], 1


def _fill_merged_cells(cells: list[str], size: int) -> list[str]:
    """Pad a header row to ``size`` cells, and fill each empty one from its left neighbour."""
    spread: list[str] = []
    for cell in cells + [""] * (size - len(cells)):
        spread.append(cell or "".join(spread[-1:]))
    return spread


def _lacks_a_corner(labels: list[str], usual: str, first: list[str]) -> bool:
    """Tell whether the header has no cell above the row names, as in files from R.

    ``first`` is the first row of data.
    """
    names = usual[0] == "d" or trim(first[0]) == "1"
    short = len(labels) == len(usual) - 1
    return names and short and bool(labels[0]) and role(labels[0]) not in TIME_ROLES


def _data_rows(
    rows: Iterator[Row], width: int, needed: int, usual: str, passed: list[int]
) -> Iterator[Row]:
    """Yield the rows of data, cut or padded to ``width`` cells.

    A row with fewer than ``needed`` cells is refused, unless it is a lone date. The line numbers of
    comments and end notes are appended to ``passed``.
    """
    note, dated = 0, "d" in usual
    for row in rows:
        line, cells = row
        if not cells[0][:1].isdigit():
            if cells[0][:1] == "#" and _is_comment(cells, usual):
                passed.append(line)
                continue
            if dated and all(map(is_missing, cells)):
                continue
            if _is_note(cells, dated):
                note = note or line
                passed.append(line)
                continue
        if note:
            raise InputError(
                f"Line {note} holds text in the midst of the data. Delete it, or begin it "
                "with #. If a second table follows, give that a file of its own."
            )
        if len(cells) != width:
            only_a_date = len(cells) == 1 and is_date(cells[0])
            if "".join(cells[width:]).strip() or (len(cells) < needed and not only_a_date):
                raise InputError(
                    f"Line {line} has {counted(len(cells), 'cell')}, where the table has {width}. "
                    "Give each row a cell for each column, and put quotes around a cell that "
                    'holds the delimiter, as in "1,234.5".'
                )
            row = line, cells[:width] + [""] * (width - len(cells))
        yield row


def _is_comment(cells: list[str], usual: str) -> bool:
    """Tell whether a row that begins with # is a comment, and not #N/A or a name such as #1."""
    if usual[0] == "t":
        return _is_note(cells, dated=True)
    return not is_missing(cells[0]) and not _FAULTY.fullmatch(cells[0])


def _is_note(cells: list[str], dated: bool) -> bool:
    """Tell whether a row is only words. In a file without dates it must begin like "Source:"."""
    if not dated and not re.match(r"[^\W\d][\w ]*:|\x1a", cells[0]):
        return False
    return not any(_cell_kind(cell) in "dn" for cell in cells)


def _gather_columns(rows: Iterator[Row], width: int) -> tuple[list[str], "array[int]"]:
    """Return the joined text of each column, and the line number of each row."""
    pieces: list[list[str]] = [[] for _ in range(width)]
    lines = array("q")
    while True:
        # One flat list, since a list kept for each row would set off the garbage collector.
        batch: list[str] = []
        for line, cells in islice(rows, max(_BATCH // width, 64)):
            lines.append(line)
            batch += cells
        if not batch:
            break
        for position, piece in enumerate(pieces):
            piece.append(JOINT.join(batch[position::width]))
    if not lines:
        raise InputError("The file has no rows of data.")
    # Each column's pieces are let go as soon as they are joined.
    return [JOINT.join(pieces.pop(0)) for _ in range(width)], lines
