"""Find the jumps that an unadjusted stock split, or one wrong price, leaves in a series.

A market's large move comes amid other large moves, as in October 1987. A split does not: it is one
change, by about a round ratio, between ordinary days. A lone crash can look the same, so what is
found here is only ever a warning.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats

# The smallest change of the log price that may be a split: 3 for 2, less an ordinary day's move.
SMALLEST_JUMP = 0.33
# A jump is this many times the series' median move, and this many times the largest move near it.
# Oil's fall by a third in January 1991 and the VIX's doubling in February 2018 reach 3 times.
_TIMES_MEDIAN, _TIMES_NEARBY = 10, 4
# A series whose median move is larger, such as a volume, is no price of a share.
LARGEST_MEDIAN = 0.06
# How many moves on either side count as near, and how many others are needed to judge one.
_NEAR, _FEWEST_MOVES = 10, 3
# Gas and power do multiply for a day and fall back, but not as pence do beside pounds.
_LARGEST_SPIKE = 20
_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 20, 25, 30, 40, 50, 75, 100])
_RATIOS = np.concatenate([_RATIOS, 100 * _RATIOS, 10.0 ** np.arange(5, 10)])


class Jump(NamedTuple):
    """A change of price that is probably not the market's.

    Attributes
    ----------
    row
        Its position among the changes.
    ratio
        The likely number of new shares for each old one, which is below 1 for a reverse split.
    miss
        How far the change of the log price is from that ratio's.
    undone
        Whether a change near it cancels it, as happens with a wrong price.
    """

    row: int
    ratio: float
    miss: float
    undone: bool

    @property
    def cause(self) -> str:
        """The likely cause in words, such as "an unadjusted 2-for-1 split"."""
        if self.undone:
            return "a wrong price that is soon undone"
        shares = max(self.ratio, 1 / self.ratio)
        many, few = (round(shares), 1) if shares > 2.6 or shares == 2 else (round(2 * shares), 2)
        if self.ratio > 1:
            return f"an unadjusted {many}-for-{few} split"
        return f"an unadjusted {few}-for-{many} reverse split"


def find_jumps(changes: Floats, least: Floats | None = None) -> list[Jump]:
    """Return the likely splits among changes of a log price, of shape (nobs,), with NaN in gaps.

    If it is unsure that ``changes`` are logs, ``least`` has the smallest size that each may have.
    """
    # Days without a trade say nothing of how large an ordinary move is.
    rows = np.flatnonzero(np.isfinite(changes) & (changes != 0))
    if len(rows) <= _FEWEST_MOVES:
        return []
    moves = changes[rows]
    sizes = np.abs(moves) if least is None else least[rows]
    if (usual := np.median(sizes)) > LARGEST_MEDIAN:
        return []
    large = np.flatnonzero((np.abs(moves) >= SMALLEST_JUMP) & (sizes >= _TIMES_MEDIAN * usual))
    offsets = np.r_[-_NEAR:0, 1 : _NEAR + 1]
    near = np.sort(np.pad(sizes, _NEAR)[large[:, None] + _NEAR + offsets], axis=1)
    # One neighbour may be a jump itself: another split, or the way back from a wrong price.
    near[near[:, -1] >= SMALLEST_JUMP, -1] = 0
    largest = near.max(axis=1)
    alone = sizes[large] >= _TIMES_NEARBY * largest

    jumps: list[Jump] = []
    ways_back: set[int] = set()
    for at, nearby in zip(large[alone].tolist(), largest[alone].tolist(), strict=True):
        if at in ways_back:
            continue
        misses = np.abs(np.log(_RATIOS) - abs(moves[at]))
        shares, miss = float(_RATIOS[misses.argmin()]), float(misses.min())
        first = max(at - _NEAR, 0)
        back = np.flatnonzero(np.abs(moves[first : at + 1 + _NEAR] + moves[at]) <= 2 * nearby)
        ways_back.update((first + back).tolist())
        is_split = not len(back) and _is_near_enough(shares, miss, nearby, rose=moves[at] > 0)
        if is_split or (len(back) and shares >= _LARGEST_SPIKE):
            ratio = 1 / shares if moves[at] > 0 else shares
            jumps.append(Jump(int(rows[at]), ratio, miss, undone=bool(len(back))))
    return jumps


def _is_near_enough(shares: float, miss: float, nearby: float, *, rose: bool) -> bool:
    """Tell whether an ordinary day's move explains why a jump misses the ratio ``shares``.

    ``nearby`` is the largest ordinary move around it.
    """
    if shares >= 3:
        return True
    if shares == 1.5:
        # True moves of this size are not rare. A rise by half is a takeover bid, and no split.
        return not rose and miss <= min(max(1.5 * nearby, 0.03), 0.07)
    return miss <= min(max(2 * nearby, 0.06), 0.12)
