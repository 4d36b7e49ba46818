"""The figure of forecasts from many origins."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxvol.plots import layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
