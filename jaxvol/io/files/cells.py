"""A file's rows, and its columns as text.

A cell's *shape* is its text with every digit turned into 9. A column of millions of cells has few
shapes, so each shape is checked once, and its cells are then converted together.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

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

_BLOCK = 2**20
_NINES = str.maketrans("012345678", "9" * 9)
_PADDING = " \t\r\n\xa0\u202f\u2009\u200b\u200e\u200f\ufeff'\"="
_MISSING = {"", ".", "..", "-", "--", "–", "—", "na", "n/a", "n.a.", "nan", "nd", "null", "none"}
_MISSING |= {"<na>", "#n/a", "#na", "#n/a n/a", "#nv"}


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

    def blocks(self) -> Iterator[str]:
        """Yield the text in pieces of whole cells, to bound the memory that splitting takes."""
        start = 0
        while (stop := self.text.find(JOINT, start + _BLOCK)) >= 0:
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
        return list(islice((trim(cell) for cell in self.cells() if not is_missing(cell)), 50))

    def cite(self, row: int | np.intp) -> str:
        """Quote a cell for a message, with the number of its line."""
        cell = next(islice(self.cells(), int(row), None))
        return f"{cell if len(cell) <= 50 else cell[:47] + '...'!r} on line {self.lines[row]}"

    def fault(self, row: int | np.intp, cause: str) -> InputError:
        """Return the error for one cell. ``cause`` continues the sentence that quotes it."""
        return InputError(f"{self.name!r} holds {self.cite(row)}, {cause}")
