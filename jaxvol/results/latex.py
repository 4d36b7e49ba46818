"""Write LaTeX: text with its special characters escaped, a plain table, and one set for a paper."""

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import groupby, pairwise, product
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

# Brackets and stars are braced because, first on a line, they would become arguments of \\.
_ESCAPES = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},
    **{c: f"${c}$" for c in "<>|"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"²": "$^2$", "±": r"$\pm$", "×": r"$\times$", "−": "$-$", '"': "''", "\n": " ", "\r": " "},
}
# A table with more columns than this is set in smaller type.
_MOST_COLUMNS = 9
# A float cannot break across pages, and so many rows fill one.
_ROWS_OF_A_PAGE = 36


class _Widths(NamedTuple):
    """The points that a digit takes, that lie between columns, and that an A4 page has room for."""

    digit: float
    gap: float
    page: float


# A plain table starts at the left margin. One for a paper has smaller type, and uses both margins.
_PLAIN, _PAPER = _Widths(5, 12, 440), _Widths(4.6, 8, 510)


def escaped(text: str) -> str:
    """Escape the characters that LaTeX would not print as they are."""
    return "".join(_ESCAPES.get(character, character) for character in text)


class _Column(NamedTuple):
    """A column of a table. ``group`` is the heading that it shares with its neighbours."""

    group: str
    heading: str
    texts: Sequence[str]
    is_numeric: bool


def plain_table(
    title: str,
    facts: Sequence[tuple[str, str]],
    heads: Sequence[Sequence[str]],
    body: Sequence[Sequence[str]],
    notes: Sequence[str],
) -> list[str]:
    """Return the lines of a table that needs no package, from rows that each start with a label.

    What does not fit a page is cut into panels, and goes on in further floats without a caption.
    """

    def lines_of(rows: Iterable[Sequence[str]]) -> list[str]:
        return [" & ".join(map(escaped, cells)) + r" \\" for cells in rows]

    start = [r"\begin{table}[ht]", r"\centering"]
    lines = [*start, rf"\caption{{{escaped(title)}}}"]
    if facts:
        lines += [r"\begin{tabular}{lr}", *lines_of(facts), r"\end{tabular}\par\medskip"]
    labels, *figures = (_Column("", "", texts, False) for texts in zip(*heads, *body, strict=True))
    room = longest = max(_ROWS_OF_A_PAGE - len(facts), 1)
    panels = _by_page_width([labels], figures, _PLAIN)
    firsts = range(len(heads), len(heads) + max(len(body), 1), longest)
    for i, (columns, first) in enumerate(product(panels, firsts)):
        rows = list(zip(labels.texts, *(column.texts for column in columns), strict=True))
        head, part = rows[: len(heads)], rows[first : first + longest]
        if i and len(part) > room:
            lines += [r"\end{table}", *start]
            room = _ROWS_OF_A_PAGE
        elif i:
            lines.append(r"\par\medskip")
        lines += [rf"\begin{{tabular}}{{l{'r' * len(columns)}}}", r"\hline", *lines_of(head)]
        lines += [r"\hline", *lines_of(part), r"\hline", r"\end{tabular}"]
        room -= len(head) + len(part) + 1
    lines += [rf"\par\smallskip{{\footnotesize {escaped(note)}}}" for note in notes]
    return [*lines, r"\end{table}"]


def paper_table(
    title: str, keys: pd.MultiIndex, table: pd.DataFrame, notes: Sequence[str]
) -> list[str]:
    """Return the lines of a booktabs table, with a column for each level of ``keys``.

    Rows that differ only in the last level make a group, whose other keys are written once. Columns
    with two levels stand under a shared heading. A table that is wider than the text runs equally
    into both margins, and one that is wider than the page is cut into panels, one under another.
    """
    labels = [
        _Column(
            "",
            "" if name is None else str(name),
            [str(row[j]) for row in keys],
            all(map(_is_number, keys.levels[j])),
        )
        for j, name in enumerate(keys.names)
    ]
    parts, starts = _by_page_width(labels, _columns_of(table), _PAPER), group_starts(keys)
    panels = [_panel(labels, part, starts) for part in parts]
    widest = max(len(panel.alignment) for panel in panels)
    font = r"\footnotesize" if widest > _MOST_COLUMNS else r"\small"
    size, caption = font + r"\setlength{\tabcolsep}{4pt}", rf"\caption{{{escaped(title)}}}"
    under = rf"\parbox{{\linewidth}}{{\footnotesize {escaped(' '.join(notes))}}}"
    if len(table) * len(panels) > _ROWS_OF_A_PAGE:
        lines = [
            r"% Needs \usepackage{booktabs,longtable}",
            rf"\begingroup{size}",
            r"\setlength{\LTleft}{-5cm plus 1fill}\setlength{\LTright}{\LTleft}",
            *_long_panel(panels[0], [caption + r" \\"]),
        ]
        for panel in panels[1:]:
            # Each longtable takes a number, whether or not it has a caption.
            lines += [r"\addtocounter{table}{-1}", *_long_panel(panel, [])]
        return [*lines, rf"\noindent{under}\endgroup"]
    lines = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{table}[htbp]",
        rf"\centering{size}",
        caption + r"\smallskip",
    ]
    for panel in panels:
        if panel is not panels[0]:
            lines.append(r"\par\medskip")
        lines.append(rf"\makebox[\linewidth]{{\begin{{tabular}}{{{panel.alignment}}}")
        lines += [*panel.head, *panel.body, r"\bottomrule", r"\end{tabular}}"]
    return [*lines, rf"\par\smallskip{under}", r"\end{table}"]


def _columns_of(table: pd.DataFrame) -> list[_Column]:
    """Write a table's figures as text, column by column."""
    decimals = _common_decimals(table)
    rows = [_figures(row, decimals) for row in table.itertuples(index=False)]
    columns = []
    for j, (name, kind) in enumerate(table.dtypes.items()):
        group, heading = name if isinstance(name, tuple) else ("", name)
        texts, is_numeric = [row[j] for row in rows], pd.api.types.is_numeric_dtype(kind)
        columns.append(_Column(str(group), str(heading), texts, is_numeric))
    return columns


def _by_page_width(
    labels: list[_Column], figures: list[_Column], widths: _Widths
) -> list[list[_Column]]:
    """Share the columns among as few panels as fit the page, and part a group only if need be."""

    def fits(columns: list[_Column]) -> bool:
        lengths = [max(map(len, [x.heading, *x.texts])) for x in labels + columns]
        return widths.digit * sum(lengths) + widths.gap * len(lengths) <= widths.page

    pieces: list[list[_Column]] = []
    for _, members in groupby(figures, lambda column: column.group):
        group = list(members)
        pieces += [group] if fits(group) else [[column] for column in group]
    panels: list[list[_Column]] = [[]]
    for piece in pieces:
        if panels[-1] and not fits(panels[-1] + piece):
            panels.append([])
        panels[-1] += piece
    return panels


class _Panel(NamedTuple):
    """The letters that align a tabular's columns, and the lines of its head and its body."""

    alignment: str
    head: list[str]
    body: list[str]


def _panel(labels: list[_Column], figures: list[_Column], starts: list[bool]) -> _Panel:
    """Set some columns beside the rows' labels. ``starts`` marks the first row of each group."""
    columns = labels + figures
    by_column = [_aligned(x.texts) if x.is_numeric else map(escaped, x.texts) for x in columns]
    body: list[str] = []
    for cells, starts_group in zip(zip(*by_column, strict=True), starts, strict=True):
        if starts_group and body and not all(starts):
            body.append(r"\addlinespace")
        repeated = 0 if starts_group else len(labels) - 1
        body.append(" & ".join([""] * repeated + list(cells[repeated:])) + r" \\")
    headings = " & ".join(escaped(column.heading) for column in columns) + r" \\"
    head = [r"\toprule", *_shared_headings(columns), headings, r"\midrule"]
    return _Panel("".join("r" if column.is_numeric else "l" for column in columns), head, body)


def _shared_headings(columns: list[_Column]) -> list[str]:
    """Return the row of headings that span several columns and their rules, if there are any."""
    cells, rules, first = [], "", 1
    for group, members in groupby(column.group for column in columns):
        count = len(list(members))
        cells.append(rf"\multicolumn{{{count}}}{{c}}{{{escaped(group)}}}")
        if group:
            rules += rf"\cmidrule(lr){{{first}-{first + count - 1}}}"
        first += count
    return [" & ".join(cells) + r" \\", rules] if rules else []


def _long_panel(panel: _Panel, caption: list[str]) -> list[str]:
    """Return the lines of a longtable, which repeats its head on each page."""
    body = list(panel.body)
    has_groups = r"\addlinespace" in body
    # A starred line break keeps a group on one page.
    for i, (line, following) in enumerate(pairwise(panel.body)):
        if has_groups and r"\addlinespace" not in (line, following):
            body[i] += "*"
    return [
        rf"\begin{{longtable}}{{{panel.alignment}}}",
        *(*caption, *panel.head, r"\endfirsthead", *panel.head, r"\endhead"),
        *(r"\bottomrule", r"\endfoot", *body),
        r"\end{longtable}",
    ]


def group_starts(keys: pd.MultiIndex) -> list[bool]:
    """Mark each row whose keys, apart from the last, are not those of the row above."""
    groups = [labels[:-1] for labels in keys]
    return [i == 0 or group != groups[i - 1] for i, group in enumerate(groups)]


def _is_number(label: Hashable) -> bool:
    return isinstance(label, Real) and not isinstance(label, bool)


def _common_decimals(table: pd.DataFrame) -> int:
    """Return three decimals, or four if the table's typical figure needs them for two digits."""
    sizes = np.abs(table.select_dtypes(float).to_numpy())
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return 4 if sizes.size and np.median(sizes) < 0.01 else 3


def _figures(row: Sequence[object], decimals: int) -> list[str]:
    """Format a row's floats to the common decimals. Only an exact zero is written as 0.

    If those would leave most of the row with less than two digits, as for a parameter in tiny
    units, its small figures get a power of ten.
    """
    sizes = [abs(x) for x in row if isinstance(x, float) and math.isfinite(x) and x]
    small = 10.0 ** (1 - decimals)
    in_powers = 2 * sum(size < small for size in sizes) > len(sizes)

    def text(x: object) -> str:
        if not isinstance(x, float):
            return str(x)
        if x == 0:
            return "0"
        if abs(x) >= 1e5 or (in_powers and abs(x) < small):
            return f"{x:.1e}"
        return f"{x:z.{decimals}f}"

    return [text(x) for x in row]


def _aligned(numbers: Sequence[str]) -> list[str]:
    """Set a right-aligned column of numbers as mathematics, with their decimal points in line.

    A number with less after its point than the others is followed by an invisible filler.
    """
    parts = [_at_the_point(number) for number in numbers]
    longest = max((rest for _, rest in parts), key=len)
    cells = []
    for whole, rest in parts:
        if len(rest) == len(longest):
            cells.append(f"${whole}{rest}$")
        else:
            shown = rf"\rlap{{${rest}$}}" if rest else ""
            cells.append(rf"${whole}{shown}\phantom{{{longest}}}$")
    return cells


def _at_the_point(number: str) -> tuple[str, str]:
    """Split a number into the mathematics before its decimal point, and that from the point on."""
    if number.endswith("inf"):
        return number.replace("inf", r"\infty"), ""
    if not re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d+)?", number):
        return rf"\mbox{{{'--' if number == 'nan' else escaped(number)}}}", ""
    digits, _, power = number.partition("e")
    whole, point, fraction = digits.partition(".")
    return whole, point + fraction + (rf"{{\cdot}}10^{{{int(power)}}}" if power else "")
