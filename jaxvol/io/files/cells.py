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

    Attributes:
        notes: How it was opened, for the description.
        delimiter: What parts the cells of a text file. None for a workbook.
        advice: What to add to a message about a file whose encoding had to be assumed.
    """

    rows: Iterator[Row]
    notes: list[str]
    delimiter: str | None = None
    advice: str = ""


def shape_of(text: str) -> str:
    """``text`` with a 9 for each digit."""
    return text.translate(_NINES)


def trim(cell: str) -> str:
    """A cell without the spaces and quotes around it."""
    return cell.strip(_PADDING)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or marks a missing value."""
    return trim(cell).lower() in _MISSING


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "1,198 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True, eq=False)
class Column:
    """The cells of one column.

    Attributes:
        text: All of them in one string, which takes a fraction of the memory of a list.
        lines: The line of the file on which each stands.
    """

    name: str
    text: str
    lines: Ints

    def blocks(self) -> Iterator[str]:
        """The text in pieces of whole cells."""
        start = 0
        while (stop := self.text.find(JOINT, start + _BLOCK)) >= 0:
            yield self.text[start:stop]
            start = stop + 1
        yield self.text[start:]

    def groups(self) -> Iterator[tuple[str, Positions, list[str]]]:
        """A shape, rows that have it and their cells, until every row has been given."""
        start = 0
        for block in self.blocks():
            cells = np.array(block.split(JOINT), object)
            codes, shapes = pd.factorize(np.array(shape_of(block).split(JOINT), object))
            parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
            for shape, rows in zip(shapes, parts, strict=True):
                yield shape, start + rows, cells[rows].tolist()
            start += len(cells)

    def cells(self) -> Iterator[str]:
        """Every cell in turn."""
        return chain.from_iterable(block.split(JOINT) for block in self.blocks())

    @cached_property
    def sample(self) -> list[str]:
        """The first cells that are not missing."""
        return list(islice((trim(cell) for cell in self.cells() if not is_missing(cell)), 50))

    def cite(self, row: int | np.intp) -> str:
        """A cell and its place, as a message names them."""
        cell = next(islice(self.cells(), int(row), None))
        return f"{cell if len(cell) <= 50 else cell[:47] + '...'!r} on line {self.lines[row]}"

    def fault(self, row: int | np.intp, cause: str) -> InputError:
        """The error for one cell. ``cause`` continues the sentence."""
        return InputError(f"{self.name!r} holds {self.cite(row)}, {cause}")
