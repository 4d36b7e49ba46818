"""Figures. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def volatility(
    resid: "pd.Series[float]",
    sigma: "pd.Series[float]",
    title: str,
    periods: float | None,
    window: int | None,
) -> "Figure":
    """The residuals within two conditional standard deviations, above the volatility itself."""
    import matplotlib.pyplot as plt

    index = time_axis(resid.index)
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5.5), layout="constrained")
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
        bottom.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=2, frameon=False)
    bottom.set_ylabel("Annualised volatility" if periods else "Volatility")
    bottom.set_ylim(bottom=0)
    for axes in (top, bottom):
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def histograms(values: pd.DataFrame, marks: "pd.Series[float]", mark: str, title: str) -> "Figure":
    """One histogram for each column, with a line at its entry of ``marks``."""
    figure, panels = grid(list(values.columns))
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
    legend(figure, panels)
    figure.suptitle(title, parse_math=False, wrap=True, fontsize="medium")
    return figure


def ranges(groups: Mapping[str, tuple[pd.DataFrame, "pd.Series[float]"]], by: str) -> "Figure":
    """For each column, the quantiles of each group's values beside its true value."""
    names = list(dict.fromkeys(name for values, _ in groups.values() for name in values.columns))
    figure, panels = grid(names, 1.2 + 0.35 * len(groups), sharey=True)
    for name, axes in panels.items():
        for place, (values, truth) in enumerate(groups.values()):
            if name in values:
                q = values[name].quantile([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy()
                axes.plot(q[[0, 4]], [place] * 2, color="C0", lw=1, label="5% to 95%")
                axes.plot(
                    q[[1, 3]],
                    [place] * 2,
                    color="C0",
                    lw=6,
                    solid_capstyle="butt",
                    label="Quartiles",
                )
                axes.plot(q[2], place, "o", color="w", mec="k", ms=5, label="Median")
                axes.plot(truth[name], place, "|", color="C3", ms=15, mew=2, label="Truth")
        axes.set_yticks(range(len(groups)), list(groups), parse_math=False)
        axes.set_ylim(len(groups) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=5)
    legend(figure, panels)
    figure.suptitle(f"Estimates by {by}", parse_math=False, fontsize="medium")
    return figure


def time_axis(index: pd.Index) -> Any:
    """Row labels as matplotlib can place them, or else the positions."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    plain = index.inferred_type in ("datetime64", "date", "datetime", "integer", "floating")
    return index if plain else np.arange(len(index))


def short_dates(axes: Any) -> None:
    """Label a narrow axis of dates so that they do not run together."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if isinstance(locator := axes.xaxis.get_major_locator(), AutoDateLocator):
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def grid(names: list[str], height: float = 2.3, **sharing: Any) -> tuple["Figure", dict[str, Any]]:
    """A figure with one titled panel for each name."""
    import matplotlib.pyplot as plt

    columns = 2 if len(names) == 4 else min(max(len(names), 1), 3)
    rows = max(-(-len(names) // columns), 1)
    size = 9, height * rows + 0.8
    figure, table = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **sharing
    )
    for axes in table.flat[len(names) :]:
        axes.set_visible(False)
    panels = dict(zip(names, table.flat, strict=False))
    for name, axes in panels.items():
        axes.set_title(name, parse_math=False, fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def legend(figure: "Figure", panels: Mapping[str, Any]) -> None:
    """One legend below the figure, with each label once."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels.values())
    if handles := {label: handle for pair in pairs for handle, label in pair}:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
