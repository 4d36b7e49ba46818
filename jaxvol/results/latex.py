"""Write LaTeX: text with its special characters escaped, and a table set for a paper."""

import math
import re
from collections.abc import Hashable, Sequence
from itertools import pairwise
from numbers import Real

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


def escaped(text: str) -> str:
    """Escape the characters that LaTeX would not print as they are."""
    return "".join(_ESCAPES.get(character, character) for character in text)


def paper_table(
    title: str, keys: pd.MultiIndex, table: pd.DataFrame, notes: Sequence[str]
) -> list[str]:
    """Return the lines of a booktabs table, with a column for each level of ``keys``.

    Rows that differ only in the last level make a group, whose other keys are written once. A table
    that is wider than the text runs equally into both margins.
    """
    numeric = [all(map(_is_number, level)) for level in keys.levels]
    numeric += [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
    names = [*("" if name is None else name for name in keys.names), *table.columns]
    decimals, starts = _common_decimals(table), group_starts(keys)
    texts = [
        [*map(str, labels), *_figures(row, decimals)]
        for labels, row in zip(keys, table.itertuples(index=False), strict=True)
    ]
    by_column = [
        _aligned(column) if is_number else list(map(escaped, column))
        for column, is_number in zip(zip(*texts, strict=True), numeric, strict=False)
    ]
    body: list[str] = []
    for cells, starts_group in zip(zip(*by_column, strict=True), starts, strict=True):
        if starts_group and body and not all(starts):
            body.append(r"\addlinespace")
        repeated = 0 if starts_group else keys.nlevels - 1
        body.append(" & ".join([""] * repeated + list(cells[repeated:])) + r" \\")

    columns = "".join("r" if is_number else "l" for is_number in numeric)
    heads = [escaped(str(name)) for name in names]
    head = [r"\toprule", " & ".join(heads) + r" \\", r"\midrule"]
    font = r"\footnotesize" if len(names) > _MOST_COLUMNS else r"\small"
    size, caption = font + r"\setlength{\tabcolsep}{4pt}", rf"\caption{{{escaped(title)}}}"
    under = rf"\parbox{{\linewidth}}{{\footnotesize {escaped(' '.join(notes))}}}"
    if len(table) > _ROWS_OF_A_PAGE:
        # A starred line break keeps a group on one page.
        for i, (line, following) in enumerate(pairwise(list(body))):
            if not all(starts) and r"\addlinespace" not in (line, following):
                body[i] += "*"
        return [
            r"% Needs \usepackage{booktabs,longtable}",
            rf"\begingroup{size}",
            r"\setlength{\LTleft}{-5cm plus 1fill}\setlength{\LTright}{\LTleft}",
            rf"\begin{{longtable}}{{{columns}}}",
            *(caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead"),
            *(r"\bottomrule", r"\endfoot", *body),
            r"\end{longtable}",
            rf"\noindent{under}\endgroup",
        ]
    return [
        r"% Needs \usepackage{booktabs}",
        r"\begin{table}[htbp]",
        rf"\centering{size}",
        caption + r"\smallskip",
        rf"\makebox[\linewidth]{{\begin{{tabular}}{{{columns}}}",
        *(*head, *body, r"\bottomrule"),
        r"\end{tabular}}",
        rf"\par\smallskip{under}",
        r"\end{table}",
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
