"""Find where a table's data begin among a file's first rows, and read the header above them.

A row's *kind* has one letter a cell: "d" for a date, "n" for a number, "t" for text and "-" for a
missing value. Throughout, ``usual`` is the kind of the typical row of data, such as "dnnn".
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from jaxvol.errors import InputError
from jaxvol.io.files.cells import Row, is_missing, trim
from jaxvol.io.files.column_names import PRICE_ROLES, TIME_ROLES, fold, role
from jaxvol.io.files.numerals import is_number
from jaxvol.io.files.spellings import MONTH, is_date

# A value gone wrong, and no title: a spreadsheet's error, infinity, or a mangled number or date.
FAULTY = re.compile(r"#[A-Z/0]+[!?]|##+|[-+]?(?i:inf|infinity)|[\W_]*\d[\W\d_]*|\d+([-/.])\w+\1\w*")
# How well a row of a long header names the series, by its first cell. Datastream has Name, Code
# and CURRENCY, and central banks have more such rows.
_ABOUT_THE_SERIES = (
    "currency|unit|units|unit multiplier|multiplier|decimals|frequency|source|type|datatype|start|"
    "end|last update|publication date|time format code|category|comment"
)
_NAMES_THE_SERIES = {"name": 1} | dict.fromkeys(_ABOUT_THE_SERIES.split("|"), -1)


class Header(NamedTuple):
    """What the rows above a table say of its columns.

    Attributes
    ----------
    labels
        Each column's header, which is empty if it has none.
    tickers
        Each column's ticker, where a second row gives one, as in a file from yfinance.
    others
        The other rows above the table, whose cells may name a column too.
    rows
        The positions of the rows that gave the labels and the tickers.
    """

    labels: list[str]
    tickers: list[str]
    others: Sequence[list[str]] = ()
    rows: Sequence[int] = ()


def cell_kind(cell: str) -> str:
    """Return the letter for a cell: "-" if missing, "d" a date, "n" a number, or "t" text."""
    if is_missing(cell):
        return "-"
    if is_date(cell):
        return "d"
    return "n" if is_number(cell) else "t"


def first_table_kinds(head: list[Row]) -> list[str]:
    """Return the kinds of a file's first rows, up to any words below a first run of dated rows."""
    kinds = ["".join(map(cell_kind, cells)).rstrip("-") for _, cells in head]
    dated = (
        "n" in kind[1:] and (kind[0] == "d" or bool(re.fullmatch(MONTH, trim(cells[0]))))
        for (_, cells), kind in zip(head, kinds, strict=True)
    )
    stop = 0
    for is_dated, run in groupby(dated):
        stop += (length := len(list(run)))
        if is_dated and length >= 3:
            break
    words = (row for row in range(stop, len(head)) if set(kinds[row]) - {"-"} == {"t"})
    return kinds[: next((row for row in words if head[row][1][0][:1] != "#"), None)]


def first_data(head: list[Row], kinds: list[str]) -> tuple[str, int]:
    """Return the kind of the usual row of data, and the position in ``head`` of the first.

    ``head`` holds the file's first rows, and ``kinds`` the kinds of those that are to decide.
    """
    # Among equally common kinds the last wins, since titles come first.
    counts = Counter(kind for kind in reversed(kinds) if "n" in kind or "d" in kind)
    if not counts:
        raise InputError(
            f"No numbers were found up to line {head[-1][0]}. A table with time down the rows is "
            "needed."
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
    if _is_numbering(head[start][1]) and start + 1 < len(kinds):
        return usual, start + 1
    # Faulty rows just above belong to the data, so that they are reported and not taken for titles.
    while start and not _is_heading(head[start - 1][1], kinds[start - 1], usual):
        start -= 1
    # pandas writes tickers such as 7203 under an empty corner.
    if not start and usual[0] == "d" and kinds[0][:1] == "-" and len(kinds) > 1:
        start = int(all(map(str.isdigit, head[0][1][1:])) and not head[1][1][-1].isdigit())
    if usual == "n":  # In a lone column, any word below a known header is a faulty value.
        known = (row + 1 for row in reversed(range(start)) if role(head[row][1][0]))
        start = next(known, start)
    return usual, start


def _is_numbering(cells: list[str]) -> bool:
    """Tell whether a row is the header that pandas gives to columns without names."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _is_heading(cells: list[str], kind: str, usual: str) -> bool:
    """Tell whether a row above the first sound row of data is a title or a header."""
    pairs = set(zip(usual, kind, strict=False))
    if _is_numbering(cells) or (("d", "d") not in pairs and _names_the_time(cells, kind, usual)):
        return True
    words = [trim(cell) for cell, letter in zip(cells, kind, strict=False) if letter == "t"]
    if ("d", "d") in pairs or all(map(FAULTY.fullmatch, words)):
        return False
    if ("n", "n") in pairs:
        # Whole numbers may name columns, as tickers do in Tokyo, under a word for the dates.
        if ("d", "t") not in pairs:
            return False
        numbers = (trim(cell) for cell, letter in zip(cells, kind, strict=False) if letter == "n")
        return all(map(str.isdigit, numbers)) and not FAULTY.fullmatch(words[0])
    return True


def _names_the_time(cells: list[str], kind: str, usual: str) -> bool:
    """Tell whether a row has a word for the dates, or "Ticker", where the data have no text."""
    triples = zip(cells, kind, usual.ljust(len(kind), "-"), strict=False)
    words = [cell for cell, letter, below in triples if letter == "t" and below != "t"]
    return any(role(cell) in TIME_ROLES or cell == "Ticker" for cell in words)


def clean_names(cells: list[str]) -> list[str]:
    """Return a row's cells as names: trimmed, with single spaces, and no empty ones at the end."""
    row = [" ".join(trim(cell).split()) for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def read_header(above: list[list[str]], usual: str, width: int) -> Header:
    """Find the header among the rows ``above`` data whose longest row has ``width`` cells."""
    rows = list(map(clean_names, above))
    # pandas writes two levels of names, and then the name of the dates on a row of its own.
    stepped = len(rows) >= 3 and len(rows[-1]) == 1 and min(len(rows[-3]), len(rows[-2])) > 1
    if stepped and role(rows[-1][0]) in TIME_ROLES:
        size = max(len(rows[-3]), len(rows[-2]))
        levels = [_fill_merged_cells(row[1:], size - 1) for row in rows[-3:-1]]
        if _count_quotes(levels[0] + levels[1]) or rows[-2][0] == "Ticker":
            by_corner = rows[-2][0] == "Ticker"
            labels, tickers = levels if by_corner else field_and_ticker(*levels)
            return Header([*rows[-1], *labels], ["", *tickers], rows=range(len(rows))[-3:])

    def merit(position: int) -> tuple[int, ...]:
        """Rank a row as a header: by the numeric columns it names, then by how it names them."""
        row = rows[position]
        names = [cell for cell, kind in zip(row, usual, strict=False) if kind == "n" and cell]
        timed = any(role(cell) in TIME_ROLES for cell in row)
        first = _NAMES_THE_SERIES.get(fold("".join(row[:1])).rstrip(":"), 0)
        quotes = _count_quotes(names) > 0
        # A row of units may follow the header, and a title may be as wide as it.
        if timed:
            return len(names), True, position
        return len(names), False, quotes, first, len(set(names)), min(len(row), width), position

    at = max(range(len(rows)), key=merit, default=None)
    if at is None or not (header := rows[at]):
        return Header([], [])
    if len(header) == 1 < len(usual) and (len(header[0].split()) > 2 or len(usual) > 2):
        return Header([], [])
    labels = [header[0].lstrip("# "), *header[1:]]
    others = [row for position, row in enumerate(rows) if position != at and len(row) > 1]
    # Bloomberg repeats the fields for each asset, and puts the assets in a row nearby.
    fields = [label for label in labels if role(label) in PRICE_ROLES]
    if len(distinct := set(fields)) < len(fields):
        for position in sorted(range(len(rows)), key=lambda row: abs(row - at))[1:]:
            tickers = _fill_merged_cells(rows[position], len(labels))[: len(labels)]
            pairs = [pair for pair in zip(labels, tickers, strict=True) if pair[0] in distinct]
            if len(set(pairs)) == len(pairs) and all(ticker for _, ticker in pairs):
                named = zip(labels, tickers, strict=True)
                tickers = [
                    ticker if role(label) not in TIME_ROLES else "" for label, ticker in named
                ]
                return Header(labels, tickers, others, (at, position))
    return Header(labels, [], others, (at,))


def field_and_ticker(first: list[str], second: list[str]) -> tuple[list[str], list[str]]:
    """Return two levels of names with that of the fields, such as Close, before the tickers."""
    return (first, second) if _count_quotes(first) >= _count_quotes(second) else (second, first)


def _count_quotes(names: list[str]) -> int:
    """Count the kinds of quote that some names have, of which a ticker such as LOW has one."""
    return len(set(map(role, names)) & {*PRICE_ROLES, "open", "high", "low"})


def _fill_merged_cells(cells: list[str], size: int) -> list[str]:
    """Pad a header row to ``size`` cells, and fill each empty one from its left neighbour."""
    spread: list[str] = []
    for cell in cells + [""] * (size - len(cells)):
        spread.append(cell or "".join(spread[-1:]))
    return spread


def lacks_a_corner(labels: list[str], usual: str, first: list[str]) -> bool:
    """Tell whether the header has no cell above the row names, as in files from R.

    ``first`` is the first row of data.
    """
    names = usual[0] == "d" or trim(first[0]) == "1" or re.fullmatch(MONTH, trim(first[0]))
    short = len(labels) == len(usual) - 1
    return bool(names) and short and bool(labels[0]) and role(labels[0]) not in TIME_ROLES
