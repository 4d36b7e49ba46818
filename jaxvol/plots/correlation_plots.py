"""The figure of a multivariate fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.plots import layout

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More lines than this cannot be told apart, and are drawn as a median within a band.
_MOST_LINES = 10


def volatilities_and_correlations(
    sigma: pd.DataFrame, pairs: pd.DataFrame, title: str, periods: float | None
) -> "Figure":
    """Draw each series' conditional volatility, above each pair's conditional correlation.

    ``sigma`` has one column a series, and ``pairs`` one column a pair. ``periods``, the number of
    rows in a year, annualises the volatility.
    """
    figure = layout.new_figure(9, 6)
    top, bottom = figure.subplots(2, sharex=True)
    _draw_columns(top, sigma * np.sqrt(periods or 1), "series")
    _draw_columns(bottom, pairs, "pairs")
    top.set_ylabel("Annualised volatility" if periods else "Volatility")
    top.set_ylim(bottom=0)
    bottom.set_ylabel("Correlation")
    layout.heading(figure, title)
    return figure


def _draw_columns(axes: "Axes", frame: pd.DataFrame, kind: str) -> None:
    """Draw each column along time, or for many columns their median within a 5% to 95% band.

    ``kind`` says in the legend what the columns are.
    """
    index = layout.time_axis(frame.index)
    handles: list[Artist]
    if frame.shape[1] <= _MOST_LINES:
        handles = [*axes.plot(index, frame.to_numpy(), lw=0.8)]
        labels = list(map(str, frame.columns))
    else:
        present = frame.notna().any(axis=1).to_numpy()
        bands = np.full((3, len(frame)), np.nan)
        bands[:, present] = np.nanquantile(frame.to_numpy()[present], [0.05, 0.5, 0.95], axis=1)
        low, middle, high = bands
        handles = [*axes.plot(index, middle, color="C0", lw=1)]
        handles.append(axes.fill_between(index, low, high, color="C0", alpha=0.25, lw=0))
        labels = [f"Median of {frame.shape[1]:,} {kind}", "5% to 95%"]
    legend = axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text in legend.get_texts():
        text.set(parse_math=False, fontsize="small")
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
