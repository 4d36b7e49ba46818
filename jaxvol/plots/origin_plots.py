"""Figures of forecasts from many origins."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.plots import layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMES = 60


def branches(volatility: pd.DataFrame, every: int, title: str) -> "Figure":
    """Draw the first column of ``volatility``, and from each ``every`` rows the later columns.

    The frame has one row an origin and one column a step. A forecast stands at the origin before
    its date, and those that reach past the last origin are cut there.
    """
    figure, panels = layout.grid([title], 3.6)
    axes, times = panels[title], layout.time_axis(volatility.index)
    axes.plot(times, volatility.iloc[:, 0], color="0.25", lw=0.8, label="One step ahead")
    for origin in range(0, len(times), every):
        dates = times[origin : origin + volatility.shape[1]]
        steps = volatility.iloc[origin, : len(dates)]
        axes.plot(dates, steps, color="C3", lw=1, label="Later steps")
    axes.set_ylabel("Volatility")
    axes.margins(x=0.005)
    layout.short_dates(axes)
    layout.legend(figure, panels)
    return figure


def breaches_by_series(marks: pd.DataFrame, level: float, title: str) -> "Figure":
    """Draw a line over the dates on which each series has a forecast, and a tick at each breach.

    ``marks`` has one column a series, with 1 for a breach, 0 for none, and NaN for no forecast.
    """
    values, count = marks.to_numpy(float), marks.shape[1]
    figure, panels = layout.grid([title], 1.5 + 0.13 * min(count, _MOST_NAMES))
    axes, times = panels[title], layout.time_axis(marks.index)
    axes.plot(times, 0 * values + np.arange(count), color="0.85", lw=1)
    rows, columns = np.nonzero(values == 1)
    expected = level * np.isfinite(values).sum()
    label = (
        f"Breaches of the {100 * level:g}% VaR: {len(rows):,}, where {expected:,.1f} are expected"
    )
    axes.plot(
        times[rows], columns, "|", color="C3", ms=6 if count <= _MOST_NAMES else 1, label=label
    )
    if count <= _MOST_NAMES:
        axes.set_yticks(range(count), map(str, marks.columns), fontsize="small", parse_math=False)
    axes.set_ylim(count, -1)
    axes.margins(x=0.005)
    layout.short_dates(axes)
    layout.legend(figure, panels)
    return figure
