"""The printed form that all results share."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

_WIDTH = 78


@dataclass(frozen=True, repr=False)
class Report:
    """A title, labelled facts, a table and notes. It prints as text, and as HTML in a notebook."""

    title: str
    facts: Sequence[tuple[str, str]]
    table: pd.DataFrame
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """The report as plain text."""
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        width = max(_WIDTH, sum(widths) + 2 * (len(widths) - 1))
        gap = (width - sum(widths)) // max(len(widths) - 1, 1)
        first = width - sum(widths[1:]) - gap * (len(widths) - 1)
        rows = [
            row[0].ljust(first)
            + "".join(c.rjust(w + gap) for c, w in zip(row[1:], widths[1:], strict=True))
            for row in cells
        ]
        half = (width - 4) // 2
        facts = [label + " " + value.rjust(half - len(label) - 1) for label, value in self.facts]
        middle = (len(facts) + 1) // 2
        pairs = zip_longest(facts[:middle], facts[middle:], fillvalue="")
        lines = [*textwrap.wrap(self.title, width), "=" * width]
        lines += [f"{left}    {right}".rstrip() for left, right in pairs] + ["=" * width] * bool(
            facts
        )
        lines += [rows[0], "-" * width, *rows[1:], "=" * width]
        lines += [textwrap.fill(note, width, subsequent_indent="  ") for note in self.notes]
        return "\n".join(lines)

    def as_html(self) -> str:
        """The report as HTML, with every name as plain text."""

        def row(cells: Sequence[str], tag: str = "td") -> str:
            head, *rest = map(html.escape, cells)
            return f"<tr><th>{head}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

        head, *body = self._cells()
        return (
            f"<table><caption>{html.escape(self.title)}</caption>{''.join(map(row, self.facts))}"
            f"</table><table><thead>{row(head, 'th')}</thead>{''.join(map(row, body))}</table>"
            + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _cells(self) -> list[list[str]]:
        body = [[str(label), *map(figure, row)] for label, *row in self.table.itertuples()]
        return [["", *map(str, self.table.columns)], *body]


class Reported:
    """A result that shows itself by its ``summary``."""

    def summary(self) -> Report:
        """The result as a table."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def figure(value: Any) -> str:
    """A number to four or five significant digits; a dash where there is none."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if math.isinf(value) or value == 0:
        return f"{value:g}"
    return f"{value:#.5g}".rstrip(".") if 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"
