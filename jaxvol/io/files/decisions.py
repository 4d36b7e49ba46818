"""What the reader took from a file, and what it decided on the way."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol.array_types import Ints
from jaxvol.io.files.cells import listed

_MOST_RANGES = 6


@dataclass(frozen=True, repr=False, eq=False)
class Reading:
    """The series of a file, and how they were understood, as ``read_file`` returns them.

    Printing it gives the same lines as the command.

    Attributes
    ----------
    frame : pandas.DataFrame
        The series as floats, one a column, in time order.
    description : str
        One line on what was taken, and how the file is written.
    columns : list of str
        The file's columns that the series come from.
    reason : str
        Why those were taken, such as ``"the adjusted close"``.
    date_columns : list of str
        The columns that gave the dates. It is empty if there are none.
    ticker_column : str or None
        The column that tells the series of a long table apart.
    dropped : dict of str to ndarray
        The numbers of the lines that were not read as data, from 1, by the reason. The header and
        blank lines are not among them.
    missing : dict of str to ndarray
        The numbers of the lines on which a value is NaN, by what the file has there.

    Examples
    --------
    >>> import jaxvol as jv
    >>> with open("soda.csv", "w") as file:
    ...     print("Monthly returns", ",Soda", "201901,-99.99", sep="\\n", file=file)
    ...     print("201902,1.50", "201903,-2.25", sep="\\n", file=file)
    >>> reading = jv.read_file("soda.csv")
    >>> reading.frame["Soda"].tolist()
    [nan, 1.5, -2.25]
    >>> reading.dropped, reading.missing
    ({'text': array([1])}, {'the code -99.99': array([3])})
    """

    frame: pd.DataFrame
    description: str
    columns: list[str]
    reason: str
    date_columns: list[str]
    ticker_column: str | None
    dropped: dict[str, Ints]
    missing: dict[str, Ints]

    @property
    def details(self) -> list[str]:
        """The decisions in words, one a line: the column, the dates, and the lines at issue."""
        facts = [
            ("Column" + "s" * (len(self.columns) > 1), f"{listed(self.columns)}: {self.reason}")
        ]
        facts.append(("Dates", listed(self.date_columns) or "none, so the file's order is kept"))
        if self.ticker_column is not None:
            facts.append(("Tickers", repr(self.ticker_column)))
        for heading, cases in (("Dropped", self.dropped), ("Missing", self.missing)):
            facts += [(heading, f"{line_ranges(lines)}: {cause}") for cause, lines in cases.items()]
        return [f"  {heading:<8} {text}" for heading, text in facts]

    def __repr__(self) -> str:
        return "\n".join([self.description, *self.details])


def line_ranges(lines: Ints) -> str:
    """Abridge rising line numbers, as in "lines 1-3, 8". Past a few ranges, give their count."""
    starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
    ends = np.append(starts[1:], len(lines)) - 1
    pairs = zip(lines[starts[:_MOST_RANGES]], lines[ends], strict=False)
    text = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in pairs)
    if len(starts) > _MOST_RANGES:
        text += f" and so on, {len(lines):,} in all"
    return f"line{'s' * (len(lines) > 1)} {text}"
