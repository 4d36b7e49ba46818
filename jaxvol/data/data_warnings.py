"""Warnings about data that can be used, but are probably not what was meant."""

import numpy as np
from numpy.typing import NDArray

from jaxvol.data.panel import PaddedBatch
from jaxvol.errors import DataWarning, warn

# Well beyond a change of regime, and well short of the 100 between fractions and percent.
_OTHER_UNITS = 30
# Fewer returns than this can all be tiny by chance, or belong to one crash.
_ENOUGH = 10


def looks_like_prices(packed: PaddedBatch) -> list[int]:
    """Return the rows of a batch whose series are positive, and move slowly or stay near 1."""
    # Returns nearly always have a sign change early on, which spares them a full pass.
    suspects = np.flatnonzero((packed.y[:, :20] > 0).all(axis=1)).tolist()
    series = ((i, packed.y[i, : packed.length[i]]) for i in suspects)
    return [
        i
        for i, y in series
        if y.min() > 0
        and (np.mean(np.diff(y) ** 2) < 0.4 * y.var() or np.mean((y - 1) ** 2) < 0.01)
    ]


def warn_of_prices(subjects: list[str]) -> None:
    """Issue one warning that the series with these names look like prices, if there are any."""
    if subjects:
        others = f" (as do {len(subjects) - 1:,} more)" if len(subjects) > 1 else ""
        warn(
            f"{subjects[0]} looks like prices{others}, or their ratios: it is positive, "
            "and wanders slowly or stays near 1. Convert prices with jaxvol.to_returns.",
            DataWarning,
        )


def warn_of_units(
    name: str, values: NDArray[np.floating], other: str, reference: NDArray[np.floating]
) -> None:
    """Warn if the median size of ``values`` is far from that of ``reference``.

    The arrays may have any shapes. The message calls them ``name`` and ``other``.
    """
    sizes, usual = (np.abs(x[np.isfinite(x) & (x != 0)]) for x in (values, reference))
    if not (len(sizes) and len(usual)):
        return
    ratio = np.median(sizes) / np.median(usual)
    low, high = (1 / _OTHER_UNITS, _OTHER_UNITS) if len(sizes) >= _ENOUGH else (0, 2 * _OTHER_UNITS)
    if not low <= ratio <= high:
        warn(
            f"{name} may have other units: its usual size is {ratio:.2g} times that which {other} "
            "imply. Check for prices, and for percent beside fractions.",
            DataWarning,
        )
