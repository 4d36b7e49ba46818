"""Numbers as people write them: decimal commas, thousands separators, signs and units."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.io.files.cells import JOINT, Column, is_letter_code, is_missing, shape_of, trim
from jaxvol.io.files.column_names import role

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|SEK|PLN|zł|kr)"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+−–])?(?:(?P<before>{_CURRENCY})\s*(?P<inner>[-+−–])?)?"
    r"(?P<digits>[.,]?9(?:[9.,'’ \xa0\u202f\u2009]*9)?[.,]?)"
    r"(?:(?P<exponent>[eE][-+]?9{1,3})|\s?(?P<unit>[%KMB]))?"
    rf"(?:\s*(?P<after>{_CURRENCY}))?(?P<last>-)?(?(open)\))"
)
# Thousands come in threes, or in India in twos before the last three.
_GROUPED = r"(?:9*|9{{1,3}}([^9{0}])(?:999\1)*999|9{{1,2}}(?:,99)+,999)(?:[{0}]9*)?"
_DIGITS = {".": re.compile(_GROUPED.format(".")), ",": re.compile(_GROUPED.format(","))}
_POWERS = {"%": "e-2", "K": "e3", "M": "e6", "B": "e9"}
# No number begins with a group of thousands that is zero.
_BELOW_ONE = re.compile(r"(?<![\d.,])0[.,]\d")


class _NumberFormat(NamedTuple):
    """How a shape spells a number.

    Attributes
    ----------
    marks
        The decimal marks under which the shape is a number: ".", "," or both.
    start, stop
        Where its digits stand, with any exponent.
    negative
        Whether it has a minus sign, or an accountant's brackets.
    power
        The exponent that its unit stands for, such as "e-2" for %, or "".
    currency
        Its currency sign or code, if it has one.
    """

    marks: str
    start: int
    stop: int
    negative: bool
    power: str
    currency: str | None


@lru_cache(maxsize=4096)
def _format_of(shape: str) -> _NumberFormat | None:
    """Return how a shape spells a number, or None if it spells none."""
    core = trim(shape)
    if len(core) > 400 or not (match := _NUMBER.fullmatch(core)):
        return None
    digits = match["digits"]
    marks = "".join(
        mark for mark, form in _DIGITS.items() if form.fullmatch(digits) and digits.count(mark) < 2
    )
    if match["exponent"]:  # Then there are no thousands.
        marks = "".join(mark for mark in marks if not digits.replace(mark, "").strip("9"))
    signs = [sign for sign in match.group("open", "sign", "inner", "last") if sign]
    if not marks or len(signs) > 1:
        return None
    start = shape.index(core) + match.start("digits")
    stop = start + len(digits) + len(match["exponent"] or "")
    power, currency = _POWERS.get(match["unit"], ""), match["before"] or match["after"]
    return _NumberFormat(marks, start, stop, signs not in ([], ["+"]), power, currency)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return _format_of(shape_of(cell)) is not None


def is_numeric(column: Column) -> bool:
    """Tell whether a column is meant to hold numbers: at least half of its sample must be."""
    return 2 * sum(map(is_number, column.sample)) >= max(len(column.sample), 1)


def is_whole(column: Column) -> bool:
    """Tell whether a column's sample has only whole numbers without a sign, as codes and counts."""
    return all(re.fullmatch(r"\d+(\.0)?", cell) for cell in column.sample)


def decimal_mark(chosen: Sequence[Column], others: Iterable[Column], continental: bool) -> str:
    """Return the decimal mark that the chosen columns prove, or failing that the other columns.

    ``continental`` says that the file has the marks of a country that writes 1.234 for 1234.
    """
    found = [(column, *_decimal_evidence(column)) for column in chosen]
    if proofs := [proved for _, proved, _ in found if proved]:
        return proofs[0]
    doubts = [(column, unclear) for column, _, unclear in found if unclear]
    if not doubts:
        return "."
    column, unclear = doubts[0]
    if not ("." in column.text and "," in column.text):
        if len(marks := {_decimal_evidence(other)[0] for other in others} - {""}) == 1:
            return marks.pop()
        # 987 beside 1.012 suggests thousands, where 1.012 throughout is three decimal places.
        whole = re.search(r"(?<![\d.])\d{3}(?![\d.e])", column.text)
        if unclear == "." and not continental and not whole:
            return "."
    row = next(rows[0] for shape, rows, _ in column.groups() if unclear in shape and "9" in shape)
    raise column.fault(
        row,
        f"and the file does not show whether {unclear!r} marks decimals or thousands. "
        "Pass decimal='.' or decimal=','.",
    )


def _decimal_evidence(column: Column) -> tuple[str, str]:
    """Return the decimal mark that a column proves, and a mark that could also group thousands.

    At most one of the two is given, and the other is "".
    """
    present = [mark for mark in ".," if mark in column.text]
    proved, unclear = "", set[str]()
    for block in column.blocks() if present else ():
        for shape in dict.fromkeys(shape_of(block).split(JOINT)):
            if (form := _format_of(shape)) is None:
                continue
            held = [mark for mark in shape if mark in ".,"]
            if len(form.marks) == 2:
                unclear.update(held)
            elif len(held) > 1 or len(present) == 1:
                return form.marks, ""
            else:
                proved = proved or form.marks
        if unclear and len(present) == 1 and _BELOW_ONE.search(block):
            return present[0], ""
    # One 1,23 among many like 1.234 may be a typo, and must not multiply the rest by 1,000.
    unclear -= {proved}
    return ("", max(unclear)) if unclear else (proved, "")


def to_numbers(column: Column, decimal: str) -> Floats:
    """Return the float nearest to each cell, or NaN for a missing one, in shape (rows,)."""
    values = np.full(len(column.lines), np.nan)
    has_letters = role(column.name) not in ("close", "adjusted")  # There a letter is a typo.
    other = "," if decimal == "." else "."
    plain = str.maketrans(dict.fromkeys(".,'’ \xa0\u202f\u2009") | {decimal: "."})
    units: dict[str, dict[object, np.intp]] = {"percent": {}, "currency": {}}
    for shape, rows, cells in column.groups():
        if is_missing(shape) or (has_letters and is_letter_code(shape)):
            continue
        if (form := _format_of(shape)) is None:
            raise column.fault(
                rows[0], "which is not a number. Correct it, or empty the cell if it is missing."
            )
        marks, start, stop, negative, power, currency = form
        wrong = rows[:1] if decimal not in marks else rows[:0]
        if f"9{other}9" in shape and decimal not in shape and decimal in marks:
            wrong = rows[[bool(_BELOW_ONE.search(cell)) for cell in cells]]
        if len(wrong):
            raise column.fault(
                wrong[0],
                f"which is not a number if {decimal!r} marks the decimals. Pass "
                f"decimal={other!r} if all are written so, or else write them in one way.",
            )
        if stop - start < len(shape):
            cells = [cell[start:stop] + power for cell in cells]
        numbers = np.fromiter(map(float, JOINT.join(cells).translate(plain).split(JOINT)), float)
        values[rows] = -numbers if negative else numbers
        units["percent"].setdefault(power == _POWERS["%"], rows[0])
        if currency:
            units["currency"].setdefault(currency, rows[0])
    for first_rows in units.values():
        if len(first_rows) > 1:
            first, second, *_ = first_rows.values()
            raise column.fault(second, f"but {column.cite(first)}. Write them in one unit.")
    infinite = np.isinf(values)
    if infinite.any():
        raise column.fault(np.argmax(infinite), "which is too large for a float. Correct it.")
    return values
