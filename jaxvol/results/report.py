"""The report that every result's ``summary`` returns, and its text, HTML, LaTeX and CSV."""

import html
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TypeVar

import pandas as pd

from jaxvol.runtime.pickling import Picklable

Cell = TypeVar("Cell")

_WIDTH = 78
# Brackets and stars are braced because, first on a line, they would become arguments of \\.
_LATEX = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},
    **{c: f"${c}$" for c in "<>|"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"²": "$^2$", "±": r"$\pm$", "×": r"$\times$", "−": "$-$", '"': "''", "\n": " ", "\r": " "},
}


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
    """

    title: str
    facts: Sequence[tuple[str, str]]
    table: pd.DataFrame
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Return the report as plain text, 78 characters wide unless the table needs more."""
        cells = self._cells()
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
        lines += [rows[0], "-" * width, *rows[1:], "=" * width]
        lines += [textwrap.fill(note, width, subsequent_indent="  ") for note in self.notes]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the report as HTML, with any markup in a name escaped."""

        def row(cells: Sequence[str], tag: str = "td") -> str:
            head, *rest = map(html.escape, cells)
            return f"<tr><th>{head}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

        head, *body = self._cells()
        return (
            f"<table><caption>{html.escape(self.title)}</caption>{''.join(map(row, self.facts))}"
            f"</table><table><thead>{row(head, 'th')}</thead>{''.join(map(row, body))}</table>"
            + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        )

    def as_latex(self) -> str:
        """Return the report as a LaTeX ``table`` that needs no package, with names escaped."""

        def rows(lines: Iterable[Sequence[str]]) -> list[str]:
            return [" & ".join(map(_latex, cells)) + r" \\" for cells in lines]

        head, *body = self._cells()
        facts = [r"\begin{tabular}{lr}", *rows(self.facts), r"\end{tabular}\par\medskip"]
        return "\n".join(
            [
                r"\begin{table}[ht]",
                r"\centering",
                rf"\caption{{{_latex(self.title)}}}",
                *(facts if self.facts else []),
                rf"\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}",
                *(r"\hline", *rows([head]), r"\hline", *rows(body), r"\hline"),
                r"\end{tabular}",
                *(rf"\par\smallskip{{\footnotesize {_latex(note)}}}" for note in self.notes),
                r"\end{table}",
            ]
        )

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
        middle = (len(facts) + 1) // 2
        pairs = zip_longest(facts[:middle], facts[middle:], fillvalue="")
        return [f"{left}    {right}".rstrip() for left, right in pairs]

    def _cells(self) -> list[list[str]]:
        """Return the table as rows of text: the header first, and each row's label first."""
        body = [[str(label), *map(figure, row)] for label, *row in self.table.itertuples()]
        return [["", *map(str, self.table.columns)], *body]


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


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV in which no text can run as a spreadsheet's formula."""
    table = table.map(_quote_formula).rename(index=_quote_formula, columns=_quote_formula)
    table = table.rename_axis(index=_quote_formula, columns=_quote_formula)
    return table.to_csv(lineterminator="\n")


def _quote_formula(value: Cell) -> Cell | str:
    """Put an apostrophe before a text that a spreadsheet would take for a formula."""
    is_formula = isinstance(value, str) and re.match(r"\s*[=+@]|\s*-(?![\d.]*$)|[\t\r]", value)
    return f"'{value}" if is_formula else value


def _latex(text: str) -> str:
    """Escape the characters that LaTeX would not print as they are."""
    return "".join(_LATEX.get(character, character) for character in text)


def figure(value: object) -> str:
    """Format a float to four or five significant digits, NaN as a dash, and the rest by ``str``."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if math.isinf(value) or value == 0:
        return f"{value:g}"
    return f"{value:#.5g}".rstrip(".") if 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"
