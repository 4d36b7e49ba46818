"""Figures of several series together. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More lines than this cannot be told apart, and are drawn as a median within a band.
_MOST_LINES = 10


def volatilities_and_correlations(
    sigma: pd.DataFrame, pairs: pd.DataFrame, title: str, periods: float | None
) -> "Figure":
    """Each series' conditional volatility, above each pair's conditional correlation."""
    import matplotlib.pyplot as plt

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 6), layout="constrained")
    _draw(top, sigma * np.sqrt(periods or 1), "series")
    _draw(bottom, pairs, "pairs")
    top.set_ylabel("Annualised volatility" if periods else "Volatility")
    top.set_ylim(bottom=0)
    bottom.set_ylabel("Correlation")
    figure.suptitle(title, parse_math=False, wrap=True, fontsize="medium")
    return figure


def _draw(axes: Any, frame: pd.DataFrame, kind: str) -> None:
    index: Any = frame.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type not in ("datetime64", "date", "datetime", "integer", "floating"):
        index = np.arange(len(index))
    if frame.shape[1] <= _MOST_LINES:
        handles, labels = axes.plot(index, frame.to_numpy(), lw=0.8), list(map(str, frame.columns))
    else:
        present = frame.notna().any(axis=1).to_numpy()
        low, middle, high = bands = np.full((3, len(frame)), np.nan)
        bands[:, present] = np.nanquantile(frame.to_numpy()[present], [0.05, 0.5, 0.95], axis=1)
        handles = axes.plot(index, middle, color="C0", lw=1)
        handles.append(axes.fill_between(index, low, high, color="C0", alpha=0.25, lw=0))
        labels = [f"Median of {frame.shape[1]:,} {kind}", "5% to 95%"]
    legend = axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text in legend.get_texts():
        text.set(parse_math=False, fontsize="small")
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
