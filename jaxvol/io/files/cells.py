"""A file's rows, and its columns as text.

A cell's *shape* is its text with every digit turned into 9. A column of millions of cells has few
shapes, so each shape is checked once, and its cells are then converted together.
"""

import string
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby, islice

import numpy as np
import pandas as pd

from jaxvol.array_types import Ints, Positions
from jaxvol.errors import InputError

# A line's number, and its cells.
Row = tuple[int, list[str]]
# How many rows are looked at to learn a file's layout.
SAMPLE = 500
# What stands between the cells of a column. No cell can hold it.
JOINT = "\0"
# The end of a message about a file of several series.
READ_ALL = " Or read them all, with read_file's keyword all_columns."
# The end of the refusal to read both one series and all.
NOT_BOTH = " or all_columns=True, not both."

_BLOCK, _SMALL_BLOCK = 2**20, 2**10
_NINES = str.maketrans("012345678", "9" * 9)
_PADDING = " \t\r\n\xa0\u202f\u2009\u200b\u200e\u200f\ufeff'\"="
_MISSING = {"", ".", "..", "-", "--", "–", "—", "na", "n/a", "n.a.", "nan", "nd", "null", "none"}
_MISSING |= {
    "<na>",
    "#n/a",
    "#na",
    "#n/a n/a",
    "#nv",
    "nat",
    "n/d",
    "---",
    "#n/a field not applicable",
}
# CRSP's letters for why a return is missing, and those of SAS and Stata, such as ".B".
_LETTER_CODES = {*"ABCDEPST", *(f".{letter}" for letter in string.ascii_letters)}


@dataclass(frozen=True)
class Source:
    """An opened file.

    Attributes
    ----------
    rows
        The number and the cells of each line. They can be read only once.
    notes
        How the file was opened, for the description.
    delimiter
        What separates the cells of a text file: "" if it has one column, and None for a workbook.
    advice
        What to add to a message about a file whose encoding had to be assumed.
    """

    rows: Iterator[Row]
    notes: list[str]
    delimiter: str | None = None
    advice: str = ""


def shape_of(text: str) -> str:
    """Return ``text`` with a 9 for each digit."""
    return text.translate(_NINES)


def trim(cell: str) -> str:
    """Return a cell without the spaces and quotes around it."""
    return cell.strip(_PADDING)


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty or marks a missing value."""
    return trim(cell).lower() in _MISSING


def is_letter_code(cell: str) -> bool:
    """Tell whether a cell in a column of numbers is a letter that stands for a missing one."""
    return trim(cell) in _LETTER_CODES


def listed(names: Sequence[str]) -> str:
    """Quote up to twelve names for a message, and count the rest."""
    more = f" and {len(names) - 12:,} more" if len(names) > 12 else ""
    return ", ".join(map(repr, names[:12])) + more


def counted(count: int, noun: str) -> str:
    """Format a count with its noun, as in "1 row" or "1,198 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True, eq=False)
class Column:
    """The cells of one column.

    Attributes
    ----------
    name
        What messages and the result call the column.
    text
        All cells, joined by ``JOINT``. One string takes a fraction of the memory of a list.
    lines
        The line of the file on which each cell stands, of shape (rows,).
    """

    name: str
    text: str
    lines: Ints

    def blocks(self, size: int | None = None) -> Iterator[str]:
        """Yield the text in pieces of whole cells, to bound the memory that splitting takes."""
        start = 0
        while (stop := self.text.find(JOINT, start + (size or _BLOCK))) >= 0:
            yield self.text[start:stop]
            start = stop + 1
        yield self.text[start:]

    def groups(self) -> Iterator[tuple[str, Positions, list[str]]]:
        """Yield (shape, row numbers, cells) for each shape in each block, covering all rows."""
        start = 0
        for block in self.blocks():
            cells = np.array(block.split(JOINT), object)
            codes, shapes = pd.factorize(np.array(shape_of(block).split(JOINT), object))
            parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
            for shape, rows in zip(shapes, parts, strict=True):
                yield shape, start + rows, cells[rows].tolist()
            start += len(cells)

    def cells(self) -> Iterator[str]:
        """Iterate over the cells in the file's order."""
        return chain.from_iterable(block.split(JOINT) for block in self.blocks())

    @cached_property
    def sample(self) -> list[str]:
        """The first 50 cells that are not missing, trimmed."""
        return list(islice(self._filled(), 50))

    @cached_property
    def runs(self) -> list[str]:
        """Like ``sample``, but with one cell for each run of equal ones, as in a panel's dates."""
        return [cell for cell, _ in islice(groupby(islice(self._filled(), 200_000)), 50)]

    def _filled(self) -> Iterator[str]:
        """Iterate over the trimmed cells that are not missing."""
        for block in self.blocks(_SMALL_BLOCK):
            cells = block.split(JOINT)
            absent = {cell for cell in set(cells) if is_missing(cell) or is_letter_code(cell)}
            yield from (trim(cell) for cell in cells if cell not in absent)

    def take(self, rows: Positions) -> "Column":
        """Return the column with only some of its rows, whose numbers must rise."""
        pieces, start = [], 0
        for block in self.blocks():
            stop = start + block.count(JOINT) + 1
            if len(own := rows[slice(*np.searchsorted(rows, [start, stop]))]):
                pieces.append(JOINT.join(np.array(block.split(JOINT), object)[own - start]))
            start = stop
        return Column(self.name, JOINT.join(pieces), self.lines[rows])

    def cite(self, row: int | np.intp) -> str:
        """Quote a cell for a message, with the number of its line."""
        cell = next(islice(self.cells(), int(row), None))
        return f"{cell if len(cell) <= 50 else cell[:47] + '...'!r} on line {self.lines[row]}"

    def fault(self, row: int | np.intp, cause: str) -> InputError:
        """Return the error for one cell. ``cause`` continues the sentence that quotes it."""
        return InputError(f"{self.name!r} holds {self.cite(row)}, {cause}")
