"""The report that every result's ``summary`` returns, and its text, HTML, LaTeX and CSV."""

import html
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TypeVar

import pandas as pd

from jaxvol.results.latex import group_starts, paper_table, plain_table
from jaxvol.runtime.pickling import Picklable

Cell = TypeVar("Cell")

_WIDTH = 78
# A summary of more series than this shows only how its figures spread.
MOST_SERIES = 60


@dataclass(frozen=True, repr=False)
class Report:
    """A result's summary, which prints as text, and as HTML in a notebook.

    Attributes
    ----------
    title : str
        The heading.
    facts : sequence of (str, str)
        The labels and values that stand above the table.
    table : DataFrame
        The main table.
    notes : sequence of str
        The remarks under it.
    keys : MultiIndex, optional
        The rows' labels by level, each of which is shown in a column of its own. By default they
        are the table's index, if that has levels.
    headings : mapping of str to str, optional
        What a table for a paper calls some of the columns.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    table: pd.DataFrame
    notes: Sequence[str] = ()
    keys: pd.MultiIndex | None = None
    headings: Mapping[str, str] | None = None

    def as_text(self) -> str:
        """Return the report as plain text, 78 characters wide unless the table needs more."""
        heads, body = self._cells()
        cells = heads + body
        # The labels are set to the left, as one column.
        count = self._label_count
        sizes = [max(len(row[j]) for row in cells) for j in range(count)]
        cells = [["  ".join(map(str.ljust, row[:count], sizes)), *row[count:]] for row in cells]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        width = max(_WIDTH, sum(widths) + 2 * (len(widths) - 1))
        gap = (width - sum(widths)) // max(len(widths) - 1, 1)
        # The column of labels takes whatever the equal gaps leave over.
        first = width - sum(widths[1:]) - gap * (len(widths) - 1)
        rows = [
            row[0].ljust(first)
            + "".join(c.rjust(w + gap) for c, w in zip(row[1:], widths[1:], strict=True))
            for row in cells
        ]
        lines = [*textwrap.wrap(self.title, width), "=" * width]
        if self.facts:
            lines += [*self._fact_lines(width), "=" * width]
        lines += [*rows[: len(heads)], "-" * width, *rows[len(heads) :], "=" * width]
        lines += [textwrap.fill(note, width, subsequent_indent="  ") for note in self.notes]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the report as HTML, with any markup in a name escaped."""

        def cells(texts: Sequence[str], headers: int = 1) -> str:
            tags = ["th"] * headers + ["td"] * (len(texts) - headers)
            pairs = zip(tags, map(html.escape, texts), strict=True)
            return "".join(f"<{tag}>{text}</{tag}>" for tag, text in pairs)

        heads, body = self._cells()
        facts = _side_by_side([cells(fact) for fact in self.facts])
        # A caption would otherwise wrap to the width of the facts, which may be none.
        return (
            '<table><caption style="text-align: left; white-space: nowrap">'
            f"{html.escape(self.title)}</caption>"
            + "".join(f"<tr>{left}{right}</tr>" for left, right in facts)
            + "</table><table><thead>"
            + "".join(f"<tr>{cells(head, len(head))}</tr>" for head in heads)
            + "</thead>"
            + "".join(f"<tr>{cells(row, self._label_count)}</tr>" for row in body)
            + "</table>"
            + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        )

    def as_latex(self) -> str:
        """Return the report as a LaTeX ``table``, with names escaped.

        It needs no package, unless its rows have several keys, as a grid's have. Such a table is
        set for a paper, with a column for each key and digits aligned on the decimal point. That
        needs ``booktabs``, and past 36 rows ``longtable`` too. Its first line says which.

        A table that is wider than a page is cut into panels, and a longer one goes on to the next.
        """
        if (keys := self._keys) is not None:
            notes = [*(f"{label}: {value}." for label, value in self.facts), *self.notes]
            table = self.table.rename(columns=self.headings or {})
            return "\n".join(paper_table(self.title, keys, table, notes))
        return "\n".join(plain_table(self.title, self.facts, *self._cells(), self.notes))

    def as_csv(self) -> str:
        """Return the table alone as CSV, with all its digits."""
        return as_csv(self.table)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _fact_lines(self, width: int) -> list[str]:
        """Lay the facts out in two columns, which together take ``width`` characters."""
        half = (width - 4) // 2
        facts = [label + " " + value.rjust(half - len(label) - 1) for label, value in self.facts]
        return [f"{left}    {right}".rstrip() for left, right in _side_by_side(facts)]

    @property
    def _keys(self) -> pd.MultiIndex | None:
        """The rows' labels by level, or None if each row has just one."""
        index = self.table.index if self.keys is None else self.keys
        return index if isinstance(index, pd.MultiIndex) else None

    @property
    def _label_count(self) -> int:
        """How many of a row's cells are labels."""
        return 1 if self._keys is None else self._keys.nlevels

    def _cells(self) -> tuple[list[list[str]], list[list[str]]]:
        """Return the rows of the header and those of the body as text, with their labels first."""
        names, labels = [""], [[str(label)] for label in self.table.index]
        if (keys := self._keys) is not None:
            names = ["" if name is None else str(name) for name in keys.names]
            labels = [
                [*(str(label) if starts else "" for label in row[:-1]), str(row[-1])]
                for row, starts in zip(keys, group_starts(keys), strict=True)
            ]
        rows = zip(labels, self.table.itertuples(), strict=True)
        body = [[*own, *map(figure, row[1:])] for own, row in rows]
        columns = self.table.columns
        *upper, last = ([*map(str, columns.get_level_values(i))] for i in range(columns.nlevels))
        return [*([""] * len(names) + level for level in upper), names + last], body


class Reported(Picklable):
    """The base of all results: one that writes ``summary`` prints as that report."""

    def summary(self) -> Report:
        """Summarise the result as a table.

        Returns
        -------
        Report
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _side_by_side(items: Sequence[str]) -> Iterable[tuple[str, str]]:
    """Pair the first half of the items with the second, to make two columns."""
    middle = (len(items) + 1) // 2
    return zip_longest(items[:middle], items[middle:], fillvalue="")


def spread_over_series(table: pd.DataFrame) -> pd.DataFrame:
    """Return the mean, the range and some quantiles of a table that has one row a series."""
    return table.astype(float).describe(percentiles=[0.05, 0.5, 0.95]).drop(["count", "std"])


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV in which no text can run as a spreadsheet's formula."""
    table = table.map(_quote_formula).rename(index=_quote_formula, columns=_quote_formula)
    table = table.rename_axis(index=_quote_formula, columns=_quote_formula)
    return table.to_csv(lineterminator="\n")


def _quote_formula(value: Cell) -> Cell | str:
    """Put an apostrophe before a text that a spreadsheet would take for a formula."""
    is_formula = isinstance(value, str) and re.match(r"\s*[=+@]|\s*-(?![\d.]*$)|[\t\r]", value)
    return f"'{value}" if is_formula else value


def figure(value: object) -> str:
    """Format a float to four or five significant digits, NaN as a dash, and the rest by ``str``."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if math.isinf(value) or value == 0:
        return f"{value:g}"
    return f"{value:#.5g}".rstrip(".") if 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"
