"""Figures of a fit's volatility, and of the estimates from a bootstrap or a Monte Carlo study."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.plots import layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def volatility(
    resid: "pd.Series[float]",
    sigma: "pd.Series[float]",
    title: str,
    periods: float | None,
    window: int | None,
    components: pd.DataFrame | None = None,
) -> "Figure":
    """Draw the residuals within two conditional standard deviations, above the volatility itself.

    ``resid`` and the conditional volatility ``sigma`` share an index. ``periods``, the number of
    rows in a year, annualises the volatility. ``window`` adds the residuals' standard deviation
    over a moving window of so many rows. Of the ``components``, a long-run variance joins the
    volatility, and a short-run component or the regimes' probabilities get a third panel.
    """
    index = layout.time_axis(resid.index)
    parts = pd.DataFrame() if components is None else components
    shown = parts.filter(regex=r"^short_run$|\.smoothed$")
    count = 3 if shown.size else 2
    figure = layout.new_figure(9, 2.75 * count)
    panels = figure.subplots(count, sharex=True)
    top, bottom = panels[:2]
    top.fill_between(index, -2 * sigma, 2 * sigma, color="C0", alpha=0.25, lw=0, label="± 2σ")
    top.plot(index, resid, color="0.25", lw=0.5, label="Residual")
    top.set_ylabel("Residual")
    top.set_title(title, parse_math=False)
    top.legend(loc="upper right", ncols=2, frameon=False)
    bottom.plot(index, sigma * np.sqrt(periods or 1), color="C0", lw=1.2, label="Conditional")
    if window and resid.count() > window:
        past = (
            resid.reset_index(drop=True).dropna().rolling(window).std().reindex(range(len(resid)))
        )
        label = f"Historical, over {window} rows"
        bottom.plot(index, past * np.sqrt(periods or 1), color="C1", lw=0.8, label=label, zorder=1)
    if "long_run" in parts:
        level = np.sqrt(parts["long_run"].clip(lower=0) * (periods or 1))
        bottom.plot(index, level, color="k", lw=1.2, label="Long-run component")
    if len(bottom.lines) > 1:
        bottom.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=3, frameon=False)
    if "short_run" in shown:
        panels[2].plot(index, shown["short_run"], color="C2", lw=0.8)
        panels[2].set_ylabel("Short-run component")
    elif shown.size:
        labels = [f"Regime {number}" for number in range(1, shown.shape[1] + 1)]
        panels[2].stackplot(index, shown.to_numpy().T, labels=labels, alpha=0.6, lw=0)
        panels[2].set(ylabel="Smoothed probability", ylim=(0, 1))
        panels[2].legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=5, frameon=False)
    bottom.set_ylabel("Annualised volatility" if periods else "Volatility")
    bottom.set_ylim(bottom=0)
    for axes in panels:
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def histograms(values: pd.DataFrame, marks: "pd.Series[float]", mark: str, title: str) -> "Figure":
    """Draw a histogram of each column of ``values``, which has one row a replication.

    A line labelled ``mark`` stands at the column's entry in ``marks``, such as its true value.
    """
    figure, panels = layout.grid(list(values.columns))
    for name, axes in panels.items():
        column = values[name].dropna().to_numpy()
        if len(column):
            # A few wild values would otherwise squeeze the rest into one bar.
            low, high = np.quantile(column, [0.002, 0.998])
            reach = (high - low) / 4 or abs(low) / 10 or 1.0
            ends = (
                max(low - reach, column.min() - reach / 100),
                min(high + reach, column.max() + reach / 100),
            )
            axes.hist(column, bins=50, range=ends, color="C0", alpha=0.75)
            if beyond := np.count_nonzero((column < ends[0]) | (column > ends[1])):
                axes.set_xlabel(f"{beyond:,} beyond the axis", fontsize="small")
        if np.isfinite(marks[name]):
            axes.axvline(marks[name], color="C3", label=mark)
        axes.set_yticks([])
        axes.locator_params(axis="x", nbins=5)
    layout.legend(figure, panels)
    layout.heading(figure, title)
    return figure


def ranges(groups: Mapping[str, tuple[pd.DataFrame, "pd.Series[float]"]], by: str) -> "Figure":
    """Draw the quantiles of each group's estimates beside the true value, one panel a parameter.

    ``groups`` maps a label to the estimates, one row a replication, and their true values. ``by``
    says in the title what distinguishes the groups.
    """
    names = list(dict.fromkeys(name for values, _ in groups.values() for name in values.columns))
    figure, panels = layout.grid(names, 1.2 + 0.35 * len(groups), sharey=True)
    for name, axes in panels.items():
        for place, (values, truth) in enumerate(groups.values()):
            if name in values:
                column = values[name]
                axes.plot(
                    column.quantile([0.05, 0.95]).to_numpy(),
                    [place] * 2,
                    color="C0",
                    lw=1,
                    label="5% to 95%",
                )
                axes.plot(
                    column.quantile([0.25, 0.75]).to_numpy(),
                    [place] * 2,
                    color="C0",
                    lw=6,
                    solid_capstyle="butt",
                    label="Quartiles",
                )
                axes.plot(
                    column.quantile(0.5), place, "o", color="w", mec="k", ms=5, label="Median"
                )
                axes.plot(truth[name], place, "|", color="C3", ms=15, mew=2, label="Truth")
        axes.set_yticks(range(len(groups)), list(groups), parse_math=False)
        axes.set_ylim(len(groups) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=5)
    layout.legend(figure, panels)
    figure.suptitle(f"Estimates by {by}", parse_math=False, fontsize="medium")
    return figure
