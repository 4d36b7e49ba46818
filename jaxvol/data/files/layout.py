"""Find the header among a file's first rows, and gather the rows below it into columns."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from jaxvol.data.errors import InputError
from jaxvol.data.files.cells import JOINT, SAMPLE, Column, Row, Source, counted, is_missing, trim
from jaxvol.data.files.names import role
from jaxvol.data.files.numerals import is_number
from jaxvol.data.files.spellings import is_date

# Rows become columns in batches of this many cells, which stay in the processor's cache.
_BATCH = 2**12


@dataclass(frozen=True)
class Grid:
    """A file's table.

    Attributes:
        labels: Each column's header, which is empty if it has none.
        tickers: Each column's ticker, where yfinance's second header row gives one.
        notes: What was passed over, for the description.
    """

    columns: list[Column]
    labels: list[str]
    tickers: list[str]
    notes: list[str]


def to_grid(source: Source) -> Grid:
    """The table in a file's rows."""
    rows = (row for row in source.rows if "".join(row[1]).strip())
    head = list(islice(rows, SAMPLE))
    kinds = ["".join(map(_kind, cells)).rstrip("-") for _, cells in head]
    usual, start = _first_data(head, kinds)
    labels, tickers, used = _header([cells for _, cells in head[:start]], usual)
    if source.delimiter is None or not labels:
        labels += [""] * (max(map(len, kinds[start:])) - len(labels))
    elif _lacks_a_corner(labels, usual, head[start][1]):
        labels.insert(0, "")
    tickers += [""] * (len(labels) - len(tickers))
    # A text row that ends before its last number has lost a cell, and nothing says which.
    needed = 0 if source.delimiter is None else min(usual.rfind("n") + 1, len(labels))
    skipped = Counter({"line above the data": start - used})
    texts, lines = _gather(_body(chain(head[start:], rows), len(labels), needed, usual, skipped))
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
    if total := skipped.total():
        notes.append(f"{counted(total, 'line')} of text passed over")
    return Grid(columns, labels, tickers, notes)


def _kind(cell: str) -> str:
    """One letter: missing, date, number or text."""
    return "-" if is_missing(cell) else "d" if is_date(cell) else "n" if is_number(cell) else "t"


def _first_data(head: list[Row], kinds: list[str]) -> tuple[str, int]:
    """The kinds of cell in the usual row of data, and where in ``head`` the data begin."""
    # Among equally common kinds the last wins, since titles come first.
    counts = Counter(kind for kind in reversed(kinds) if "n" in kind or "d" in kind)
    if not counts:
        raise InputError(
            f"No numbers were found in the first {counted(len(head), 'line')}. A table with time "
            "down the rows is needed, as CSV, TSV or xlsx."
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
    if head[start][1][:2] == ["", "0"] and "d" not in usual:
        return usual, start + 1  # pandas numbers the columns that have no name.
    # Faulty rows just above belong to the data, so that they are reported and not taken for titles.
    while start and not _is_heading(head[start - 1][1], kinds[start - 1], usual, start == 1):
        start -= 1
    return usual, start


def _is_heading(cells: list[str], kind: str, usual: str, top: bool) -> bool:
    """Whether a row above the first sound row of data is a title or a header."""
    pairs = set(zip(usual, kind, strict=False))
    if any(role(cell) in ("date", "time") or trim(cell) == "Ticker" for cell in cells):
        return True
    if ("n", "n") in pairs or ("d", "d") in pairs:
        # Numbers may name columns, as tickers do in Tokyo, but then no digit stands over the dates.
        corner = cells[usual.index("d")] if 0 <= usual.find("d") < len(cells) else "0"
        return (top or bool(trim(corner))) and not re.search(r"\d", corner)
    return bool(kind)


def _header(above: list[list[str]], usual: str) -> tuple[list[str], list[str], int]:
    """The columns' labels and tickers, and how many of the rows above the data gave them."""
    rows = [[" ".join(trim(cell).split()) for cell in cells] for cells in above]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    if len(rows) >= 3 and len(rows[-1]) == 1 and min(len(rows[-3]), len(rows[-2])) > 1:
        size = max(len(rows[-3]), len(rows[-2]))
        levels = [_spread(row[1:], size - 1) for row in rows[-3:-1]]
        known = [sum(role(cell) is not None for cell in level) for level in levels]
        if max(known) or rows[-2][0] == "Ticker":
            labels, tickers = levels if known[0] >= known[1] else levels[::-1]
            return [*rows[-1], *labels], ["", *tickers], 3

    def merit(row: list[str]) -> tuple[int, bool]:
        named = sum(bool(cell) for cell, kind in zip(row, usual, strict=False) if kind != "-")
        return named, any(role(cell) in ("date", "time") for cell in row)

    # A row of units may follow the header, and a title may be as wide as it.
    header = max(reversed(rows), key=merit, default=[])
    if not header or (len(header) == 1 < len(usual) and len(header[0].split()) > 2):
        return [], [], 0
    return [header[0].lstrip("# "), *header[1:]], [], 1


def _spread(cells: list[str], size: int) -> list[str]:
    """A header row in which a merged cell names every column under it."""
    spread: list[str] = []
    for cell in cells + [""] * (size - len(cells)):
        spread.append(cell or "".join(spread[-1:]))
    return spread


def _lacks_a_corner(labels: list[str], usual: str, first: list[str]) -> bool:
    """Whether the header leaves out the row names, as R's does."""
    names = usual[0] == "d" or trim(first[0]) == "1"
    return names and len(labels) == len(usual) - 1 and role(labels[0]) not in ("date", "time")


def _body(
    rows: Iterator[Row], width: int, needed: int, usual: str, skipped: Counter[str]
) -> Iterator[Row]:
    """The rows of data, all of one width, without comments and without notes at the end."""
    held: list[Row] = []
    for row in rows:
        line, cells = row
        if not cells[0][:1].isdigit():
            if cells[0][:1] == "#" and not re.match("#[A-Z/0]+[!?]|#N|##", cells[0]):
                skipped["comment"] += 1
                continue
            if len(usual) > 1 and _is_note(cells):
                held += [row][: not held]
                skipped["note"] += 1
                continue
        if held:
            raise InputError(
                f"Line {held[0][0]} holds text in the midst of the data. Delete it, or begin it "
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


def _is_note(cells: list[str]) -> bool:
    """Whether a row is mere words, such as the source of the data."""
    for cell in cells:
        if _kind(cell) in "dn":
            return False
    return any(re.search(r"[^\W\d]{3}|\x1a", cell) and not is_missing(cell) for cell in cells)


def _gather(rows: Iterator[Row]) -> tuple[list[str], "array[int]"]:
    """Each column's text, and each row's line."""
    batch = list(islice(rows, 1))
    if not batch:
        raise InputError("The file has no rows of data.")
    pieces: list[list[str]] = [[] for _ in batch[0][1]]
    lines = array("q")
    while batch:
        numbers, cells = zip(*batch, strict=True)
        lines.extend(numbers)
        for piece, column in zip(pieces, zip(*cells, strict=True), strict=True):
            piece.append(JOINT.join(column))
        batch = list(islice(rows, max(_BATCH // len(pieces), 64)))
    # Each column's pieces are let go as soon as they are joined.
    return [JOINT.join(pieces.pop(0)) for _ in range(len(pieces))], lines
