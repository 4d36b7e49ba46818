"""A file's table as named columns of text, gathered from its rows."""

import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import numpy as np

from jaxvol.array_types import Ints, Positions
from jaxvol.errors import InputError
from jaxvol.io.files.body import TEXT, Body
from jaxvol.io.files.cells import JOINT, SAMPLE, Column, Row, Source, counted, listed, trim
from jaxvol.io.files.column_names import TIME_ROLES, fold, role, roles
from jaxvol.io.files.header import (
    Header,
    first_data,
    first_table_kinds,
    lacks_a_corner,
    read_header,
)
from jaxvol.io.files.spellings import MONTH

# Rows become columns in batches of this many cells, which stay in the processor's cache.
_BATCH = 2**12


@dataclass(frozen=True)
class Grid:
    """A file's table, as columns of text.

    Attributes
    ----------
    columns
        The cells below the header.
    labels, tickers
        Each column's header, and any ticker that a second row gives it. Either may be empty.
    other_names
        The other rows above the table, whose cells may name a column too.
    dropped
        The numbers of the lines that are no rows of the table, by the reason.
    doubts
        What the user should be warned of.
    """

    columns: list[Column]
    labels: list[str]
    tickers: list[str]
    other_names: Sequence[list[str]] = ()
    dropped: dict[str, Ints] = field(default_factory=dict)
    doubts: Sequence[str] = ()

    @cached_property
    def roles(self) -> list[str | None]:
        """What each column holds according to its header, such as "close", or None."""
        return roles(self.labels)

    @property
    def several(self) -> bool:
        """Whether the header has more than one ticker."""
        return len(set(self.tickers) - {""}) > 1

    def names(self, positions: Iterable[int]) -> list[str]:
        """Return the names of the columns at these positions."""
        return [self.columns[position].name for position in positions]

    def matches(self, wanted: str | int) -> list[int]:
        """Return the positions of the columns with this name, or else with this number from 1."""
        word, everywhere = str(wanted), range(len(self.columns))
        # 0005 is a ticker in Hong Kong, and not the fifth column.
        numbered = [int(word) - 1] if re.fullmatch(r"[1-9]\d{0,8}", word) else []
        numbered = [position for position in numbered if position in everywhere]
        if isinstance(wanted, str):
            names = self.names(everywhere)
            if found := [position for position in everywhere if names[position] == word]:
                return found
            for row in (names, self.labels, *(() if numbered else self.other_names)):
                cells = zip(everywhere, row, strict=False)
                if found := [position for position, name in cells if fold(name) == fold(word)]:
                    return found
        return numbered

    def find(self, keyword: str, wanted: str | int) -> int:
        """Return the position of the one column that the user's ``keyword`` names or numbers."""
        found = self.matches(wanted)
        if len(found) > 1:
            raise InputError(
                f"{keyword}={wanted!r} fits {listed(self.names(found))}. Give one's full name or "
                f"its number, as in {keyword}={self.handle(found[0])!r}."
            )
        if not found:
            raise InputError(self.absence(keyword, wanted))
        return found[0]

    def absence(self, keyword: str, wanted: str | int) -> str:
        """Say that the user's ``keyword`` names no column, and list those that there are."""
        count = len(self.columns)
        return (
            f"{keyword}={wanted!r} is not in the file. Choose from "
            f"{listed(self.names(range(count)))}, or give a number from 1 to {count}."
        )

    def handle(self, position: int) -> str | int:
        """Return what a user must pass to get this column: its name, or its number if need be."""
        name = self.columns[position].name
        return name if self.matches(name) == [position] else position + 1

    def take(self, rows: Positions, reason: str) -> "Grid":
        """Return the table with only these rows. The others are dropped for the given reason."""
        lines = np.delete(self.columns[0].lines, rows)
        if not len(lines):
            return self
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, dropped={**self.dropped, reason: lines})


def named_grid(header: Header, texts: list[str], lines: Ints) -> Grid:
    """Return the table whose columns have this header, these joined cells and these lines."""
    tickers = header.tickers + [""] * (len(header.labels) - len(header.tickers))
    several = len(set(tickers) - {""}) > 1
    names = [
        f"{ticker} {label}".strip() if several else label
        for label, ticker in zip(header.labels, tickers, strict=True)
    ]
    columns = [
        Column(name or f"column {position}", text, lines)
        for position, (name, text) in enumerate(zip(names, texts, strict=True), 1)
    ]
    return Grid(columns, header.labels, tickers, header.others)


def to_grid(source: Source, table: int | None) -> Grid:
    """Read one table of an opened file, passing over titles, comments and end notes.

    ``table`` is the user's choice among tables that stand one below another, from 1, or None.
    """
    # A lone "" is how pandas writes a missing value in a file of one column.
    quoted = [""] if source.delimiter == "" else None
    rows = (row for row in source.rows if "".join(row[1]).strip() or row[1] == quoted)
    header, titles, body = _begin_table(rows, source.delimiter)
    earlier: list[int] = []
    for number in range(1, table or 1):
        earlier += [*titles, *(line for line, _ in body)]
        if body.rest is None:
            raise InputError(f"table={table}, but the file has {counted(number, 'table')}.")
        header, titles, body = _begin_table(body.rest, source.delimiter)
    grid = named_grid(header, *_gather_columns(iter(body), body.width))

    dropped = {"earlier tables": earlier, **body.dropped}
    dropped[TEXT] = sorted(titles + dropped.get(TEXT, []))
    doubts = []
    if body.rest is not None:
        rest, following = iter(body.rest), f"table={(table or 1) + 1}"
        below, last = list(islice(rest, 20)), deque[Row](maxlen=20)
        lines_left = [line for line, _ in below]
        for row in rest:
            lines_left.append(row[0])
            last.append(row)
        dropped[f"later tables; {following} reads the next"] = lines_left
        stamps = (body.stamp(cells) for _, cells in (*below, *last) if body.is_alike(cells))
        if table is None and any(x not in grid.columns[body.stamp_at].text for x in stamps):
            doubts.append(
                f"The rows from line {below[0][0]} on were left out as another table, but may "
                f"continue the first. If so, delete the text between them. If not, pass table=1 or "
                f"{following}."
            )
    lines = {reason: np.array(own, np.int64) for reason, own in dropped.items() if own}
    return replace(grid, dropped=lines, doubts=doubts)


def _begin_table(rows: Iterator[Row], delimiter: str | None) -> tuple[Header, list[int], Body]:
    """Return the header of the table that these rows begin, its titles' lines, and its body."""
    head, size = [], 0
    for row in islice(rows, SAMPLE):
        head.append(row)
        size += len(row[1])
        if size > 200 * SAMPLE and len(head) >= 20:
            break
    kinds = first_table_kinds(head)
    usual, start = first_data(head, kinds)
    above, first = [cells for _, cells in head[:start]], head[start][1]
    width = max(map(len, kinds[start:]))
    monthly = len(usual) > 1 and re.fullmatch(MONTH, trim(first[0]))
    header = read_header(above, "d" + usual[1:] if monthly else usual, width)
    # Parted at spaces, any title has more names than a header with none for the dates.
    has_corner = len(header.labels) == len(usual) and role(header.labels[0]) in TIME_ROLES
    if delimiter == " " and above and not has_corner and lacks_a_corner(above[-1], usual, first):
        header = Header(above[-1], [], rows=[start - 1])
    labels = header.labels
    if delimiter is not None and labels and lacks_a_corner(labels, usual, first):
        header = header._replace(labels=["", *labels], others=())
    # Under commas or spaces, a cell too many may be part of a number.
    elif not labels or delimiter is None or (delimiter in ";\t|" and role(labels[0]) in TIME_ROLES):
        unnamed = (width if not labels or delimiter is None else len(usual)) - len(labels)
        header = header._replace(labels=labels + [""] * unnamed)
    titles = [line for at, (line, _) in enumerate(head[:start]) if at not in header.rows]
    return header, titles, Body(head[start:], rows, header.labels, usual, delimiter is not None)


def _gather_columns(rows: Iterator[Row], width: int) -> tuple[list[str], Ints]:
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
    return [JOINT.join(pieces.pop(0)) for _ in range(width)], np.frombuffer(lines, np.int64)
