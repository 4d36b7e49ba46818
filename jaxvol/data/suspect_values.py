"""Find the values that no market produced, in prices or in returns, and warn of them.

They are vendors' codes for a missing value, and the jumps that ``splits`` finds.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Bools, Floats
from jaxvol.data.splits import LARGEST_MEDIAN, SMALLEST_JUMP, find_jumps
from jaxvol.data.tables import Table
from jaxvol.errors import DataWarning, warn

_NINES = [999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.99, 999999, 9999999]
# French's data library has -99.99 and -999, which users divide by 100. CRSP has -44 to -99.
_CODES = [-44, -55, -66, -77, -88, -99, -99.9, -99.99, -99.999, -0.9999, -99.99 / 100, -9.99]
_CODES += [*_NINES, *(-number for number in _NINES)]
MISSING_CODES = np.union1d(_CODES, np.array(_CODES, np.float32))
# The smallest return that may be a split, as a fraction, and the largest ratio of one.
_SMALLEST_RETURN, _LARGEST_RATIO = -np.expm1(-SMALLEST_JUMP), 1100
# A true log return of -0.31 would pass for a 3-for-2 split's simple return, so returns must come
# closer to that ratio than prices.
_MISS_OF_3_FOR_2 = 0.025
FEWEST_RETURNS = 8
_MOST_NAMED = 5
ADVICE = (
    "One such value can distort a whole fit and its VaR. Nothing was changed: unless it is a true "
    "move, use adjusted prices, or mark the value as missing."
)


class _Finding(NamedTuple):
    """A suspect value's row, what the series does there, and the likely cause, both in words."""

    row: int
    fact: str
    cause: str


def missing_codes(values: Floats) -> Bools:
    """Mark the values, of shape (nobs,), that are codes for a missing one, such as -99.99.

    A number is a code only if it lies well beyond the rest of the series, so that a price of 999 or
    a change of -99 index points stays what it is.
    """
    marked = np.isin(values, MISSING_CODES)
    if not marked.any():
        return marked
    others = values[~marked & np.isfinite(values)]
    if not len(others):
        return marked & (values < 0)
    for code, count in zip(*np.unique(values[marked], return_counts=True), strict=True):
        if not _is_code(round(float(code), 4), count, others):
            marked &= values != code
    return marked


def _is_code(number: float, count: int, others: Floats) -> bool:
    """Tell whether a number that a series has ``count`` times lies too far from its ``others``."""
    lowest, usual, variety = others.min(), np.median(np.abs(others)), len(np.unique(others[:1000]))
    if number == -99.99:  # Hardly ever a true value, though true returns come near it.
        return bool(lowest > number and (lowest >= 0 or 3 * usual < -number))
    if variety + count < (9 if number > 0 else 5):
        return False
    if number > 0:
        return bool(number > 5 * np.abs(others).max())
    if number > -99:  # A crash or a price of this size is possible, but not among fractions.
        return bool(max(number, -1) <= lowest < 0 and usual < 0.1)
    return bool(lowest >= number / 3 and (lowest > 0 or 10 * usual < -number))


def warn_of_suspect_prices(prices: Table) -> None:
    """Warn of likely splits and wrong prices in a table of prices, with NaN or 0 in gaps."""
    columns = enumerate(prices.values.T)
    _warn_of(prices, {column: _price_findings(values) for column, values in columns})


def warn_of_suspect_returns(returns: Table, earlier: Floats | None = None) -> None:
    """Warn of likely splits and codes for a missing value in a table of returns, in any units.

    ``earlier`` has returns that came before these, of shape (rows, series). They only show what is
    ordinary, and are not warned of.
    """
    values = returns.values if earlier is None else np.concatenate([earlier, returns.values])
    if not values.size:
        return
    # This runs before every fit, so whole columns are ruled out by their extremes.
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    extreme = np.maximum(highest, -1.0 * lowest)
    if not len(large := np.flatnonzero((extreme >= _SMALLEST_RETURN) & (lowest < 0))):
        return
    some = np.abs(values[:: max(len(values) // 64, 1), large])
    in_percent = 2 * (some > 2 * LARGEST_MEDIAN).sum(axis=0) > np.isfinite(some).sum(axis=0)
    columns = large[~in_percent | (extreme[large] >= 100 * _SMALLEST_RETURN)].tolist()
    first = len(values) - len(returns.values)
    _warn_of(returns, {j: _return_findings(values[:, j].astype(float), first) for j in columns})


def _price_findings(prices: Floats) -> list[_Finding]:
    """Describe each suspect change in prices of shape (nobs,)."""
    rows = np.flatnonzero(prices > 0)
    known = prices[rows].astype(float)
    return [
        _Finding(
            rows[jump.row + 1],
            f"goes from {known[jump.row]:.10g} to {known[jump.row + 1]:.10g}",
            jump.cause,
        )
        for jump in find_jumps(np.diff(np.log(known)))
    ]


def _return_findings(returns: Floats, first: int) -> list[_Finding]:
    """Describe each suspect value in returns of shape (nobs,), counting rows from ``first`` on."""
    coded = missing_codes(returns)
    with np.errstate(all="ignore"):
        causes = _causes_in_any_units(np.where(coded, np.nan, returns))
    if len(rows := first + np.flatnonzero(coded[first:])):
        others = f", as on {len(rows) - 1:,} more rows" if len(rows) > 1 else ""
        causes[rows[0]] = [f"a code for a missing value{others}"]
    return [
        _Finding(row - first, f"is {returns[row]:.7g}", " or ".join(dict.fromkeys(causes[row])))
        for row in sorted(causes)
        if row >= first
    ]


def _causes_in_any_units(returns: Floats) -> dict[int, list[str]]:
    """Name likely splits by row, in returns that may be log or simple, and fractions or percent."""
    causes: dict[int, list[str]] = {}
    # A few returns do not show their units.
    for fractions in (
        (returns, returns / 100) if np.isfinite(returns).sum() > FEWEST_RETURNS else ()
    ):
        readings = [fractions] if (fractions <= -1).any() else [fractions, np.log1p(fractions)]
        least = np.abs(readings).min(axis=0)
        for jump in (jump for changes in readings for jump in find_jumps(changes, least)):
            too_far = jump.ratio == 1.5 and jump.miss > _MISS_OF_3_FOR_2
            if 1 / _LARGEST_RATIO < jump.ratio < _LARGEST_RATIO and not too_far:
                causes.setdefault(jump.row, []).append(jump.cause)
    return causes


def _warn_of(table: Table, findings: dict[int, list[_Finding]]) -> None:
    """Issue one warning for all that was found in a table's columns, if anything was."""
    found = [(column, finding) for column, own in findings.items() for finding in own]
    if not found:
        return
    sentences = [
        f"{table.subject(column)} {fact} at {table.place(row)}, which looks like {cause}."
        for column, (row, fact, cause) in found[:_MOST_NAMED]
    ]
    if len(found) > _MOST_NAMED:
        count = sum(map(bool, findings.values()))
        sentences.append(f"There are {len(found):,} such values, in {count:,} series.")
    warn(f"{' '.join(sentences)} {ADVICE}", DataWarning)
