"""Undo what vendors write in place of a value: codes for a missing one, and CRSP's minus signs."""

from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Bools, Floats
from jaxvol.data.suspect_values import missing_codes
from jaxvol.io.files.cells import Column
from jaxvol.io.files.column_names import fold
from jaxvol.io.files.decisions import line_ranges

_MARKED = "empty, or marked as missing"
# CRSP gives the middle of the bid and the ask a minus sign, and writes 0 if it has neither.
_SIGNED_PRICES = ("prc", "altprc", "dlyprc", "mthprc")


class Decoded(NamedTuple):
    """A column's numbers once its codes are gone.

    Attributes
    ----------
    values
        The numbers, of shape (rows,), with NaN for the codes.
    missing
        Which rows are NaN, by what the file has there.
    note, doubts
        What to add to the description, and what to warn of.
    """

    values: Floats
    missing: dict[str, Bools]
    note: str
    doubts: list[str]


def decode(label: str, column: Column, values: Floats) -> Decoded:
    """Put NaN for the codes among the ``values`` of a column with this header, in place."""
    missing, note, doubts = {_MARKED: np.isnan(values)}, "", []
    codes = np.unique(values[missing_codes(values)]).tolist()
    if fold(label) in _SIGNED_PRICES and (values <= 0).any() and _is_smooth(np.abs(values)):
        codes, note = [0.0], "minus signs of bid-ask averages removed" * bool((values < 0).any())
        np.abs(values, out=values)
    for code in codes:
        missing[f"the code {code:.7g}"] = rows = values == code
        values[rows] = np.nan
        # A price of electricity can be capped at 999.99, and a change can be -99 points.
        if code > 0 or (code == -99 and np.nanmedian(np.abs(values)) > 0.1):
            doubts.append(
                f"{column.name!r} is {code:.7g} on {line_ranges(column.lines[rows])}, far from "
                "its other values. That was taken for a code, and is read as missing."
            )
    return Decoded(
        values, {mark: rows for mark, rows in missing.items() if rows.any()}, note, doubts
    )


def _is_smooth(sizes: Floats) -> bool:
    """Tell whether positive values move as prices do, by a small share of their level."""
    logs = np.log(sizes[sizes > 0])
    return len(logs) > 1 and bool(np.median(np.abs(np.diff(logs))) < 0.2)
