"""Tell the columns of a price bar by their values, where the header does not name them.

The open and the close lie between the low and the high, and an open lies near the close before it.
"""

from collections.abc import Mapping
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats

# Real files have a few bars that break the rule.
_SHARE_IN_RANGE = 0.95
# A bar's range is about twice the change between closes. Four assets at similar prices span more.
_WIDEST_RANGE = 8
_FEWEST_BARS = 5


class Bar(NamedTuple):
    """The positions of the high and the low, and of the columns that lie between them."""

    high: int
    low: int
    inside: list[int]


def find_bar(quotes: Mapping[int, Floats], *, named: bool) -> Bar | None:
    """Find two adjacent columns that hold at least two others closely between them.

    ``quotes`` has the columns by position, each of shape (rows,) and in time order. If they are
    ``named``, they may well be several assets, and the range must be that of a bar.
    """
    found = []
    for pair in pairwise(quotes):
        for high, low in (pair, pair[::-1]):
            top, bottom = quotes[high], quotes[low]
            known = np.isfinite(top + bottom)
            if known.sum() < _FEWEST_BARS or not (width := np.mean((top - bottom)[known])) > 0:
                continue
            inside = [
                position
                for position, values in quotes.items()
                if position not in pair and lies_between(values, bottom, top)
            ]
            if len(inside) < 2:
                continue
            level = np.mean(bottom[known])
            widest = max(
                _WIDEST_RANGE * _usual_change(quotes[inside[0]]), 0 if named else level / 20
            )
            if width < min(widest, level / 3):
                found.append((-len(inside), width, Bar(high, low, inside)))
    return min(found)[2] if found else None


def lies_between(values: Floats, low: Floats, high: Floats) -> bool:
    """Tell whether nearly all values lie within their row's range."""
    known = np.isfinite(values + low + high)
    within = (low <= values) & (values <= high)
    return bool(known.any() and within[known].mean() >= _SHARE_IN_RANGE)


def close_of(bar: Bar, quotes: Mapping[int, Floats], dated: bool, named: bool) -> int | None:
    """Return the position of a bar's close, or None if it cannot be told from the open.

    Without dates the direction of time is unknown, and turning it round swaps the two.
    ``named`` says that the columns have a header.
    """
    nights = {
        (start, end): pd.Series(quotes[start][1:] - quotes[end][:-1]).std()
        for start, end in permutations(bar.inside, 2)
    }
    close = min(nights, key=nights.__getitem__)[1]
    best, rival = (
        min(x for pair, x in nights.items() if (pair[1] == close) == own) for own in (1, 0)
    )
    if dated and best < 0.8 * rival:
        return close
    # Open, high, low, close; or low, high, open, close. Before the range, either may come first.
    first, last = sorted([bar.high, bar.low])
    if {first - 1, last + 1} <= set(bar.inside):
        # An average may stand before the close, though not in the usual files without a header.
        return None if named and last + 2 in bar.inside else last + 1
    return last + 2 if bar.inside == [last + 1, last + 2] else None


def looks_adjusted(values: Floats, close: Floats, *, must_step: bool) -> bool:
    """Tell whether values are the close times a factor below 1 that changes on few days.

    With ``must_step``, the factor has to change at least once.
    """
    factor, logs = np.log(values / close), np.log(close)
    known = np.isfinite(factor)
    if known.sum() < _FEWEST_BARS:
        return False
    factor, usual = factor[known], np.median(np.abs(np.diff(logs[known])))
    scaled = np.log(0.005) < np.median(factor) and factor.min() < -1e-3 and factor.max() < 1e-3
    scaled &= not must_step or np.ptp(factor) > 1e-3
    return bool(scaled and np.median(np.abs(np.diff(factor))) < 0.1 * usual)


def move_apart(values: Floats, close: Floats) -> bool:
    """Tell whether two prices have different returns on most days, and so are not one asset's."""
    logs = np.log([values, close])
    own, usual = np.diff(logs[:, np.isfinite(logs).all(axis=0)])
    if len(own) < _FEWEST_BARS or not np.median(np.abs(usual)) > 0:
        return False
    return bool(np.median(np.abs(own - usual)) > 0.5 * np.median(np.abs(usual)))


def _usual_change(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.mean(np.abs(np.diff(known)))) if len(known) > 1 else 0.0
