"""Figures of posteriors and of data cloning."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.plots import layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def traces(chains: Mapping[str, Floats], intervals: pd.DataFrame, title: str) -> "Figure":
    """Draw each parameter's chains, beside a histogram of all its draws.

    ``chains`` maps a parameter's name to its draws, ``(chains, draws)``. ``intervals`` has a row
    for each name, with the ends of its 95% highest posterior density interval.
    """
    figure = layout.new_figure(9, 1.6 * len(chains) + 0.8)
    grid = figure.subplots(len(chains), 2, width_ratios=(3, 1), sharey="row", squeeze=False)
    for (name, draws), (path, density) in zip(chains.items(), grid, strict=True):
        path.plot(draws.T, lw=0.4, alpha=0.6)
        path.set_ylabel(name, parse_math=False)
        path.margins(x=0)
        density.hist(draws.ravel(), 50, density=True, orientation="horizontal", alpha=0.75)
        density.axhline(draws.mean(), color="C3", label="Mean")
        for end in intervals.loc[name]:
            density.axhline(end, color="C3", ls=":", label="95% HPD interval")
        density.set_xticks([])
        for axes in (path, density):
            axes.spines[["top", "right"]].set_visible(False)
    grid[-1, 0].set_xlabel("Draw, one colour a chain")
    grid[-1, 1].set_xlabel("Density")
    layout.legend(figure, dict(zip(chains, grid[:, 1], strict=True)))
    layout.heading(figure, title)
    return figure


def bands(volatility: pd.DataFrame, label: str, title: str, periods: float | None) -> "Figure":
    """Draw the posterior volatility: the column ``mean``, in a band from ``lower`` to ``upper``.

    ``label`` names the band. ``periods``, the number of rows in a year, annualises the volatility.
    """
    figure, panels = layout.grid([title], 3.2)
    axes, index = panels[title], layout.time_axis(volatility.index)
    volatility = volatility * np.sqrt(periods or 1)
    axes.fill_between(
        index, volatility["lower"], volatility["upper"], color="C1", alpha=0.5, lw=0, label=label
    )
    axes.plot(index, volatility["mean"], color="C0", lw=0.7, label="Posterior mean")
    axes.set_ylabel("Annualised volatility" if periods else "Volatility")
    axes.set_ylim(bottom=0)
    axes.margins(x=0)
    layout.legend(figure, panels)
    return figure


def cloning(diagnostics: pd.DataFrame, variances: pd.DataFrame, title: str) -> "Figure":
    """Draw the data cloning diagnostics against the number of clones K.

    Both frames have one row for each K. ``variances`` has each parameter's posterior variance,
    which falls like 1/K if the parameter is identified.
    """
    shrinking = {
        "lambda_max, over its first value": diagnostics[["lambda_max"]],
        "Variances, over their first values": variances,
    }
    others = ["ms_error", "r_squared", "r_hat", "ess"]
    figure, panels = layout.grid([*shrinking, *others])
    clones = diagnostics.index.to_numpy()
    for name, table in shrinking.items():
        for place, column in enumerate(table):
            relative = table[column] / table[column].iloc[0]
            if table is variances:
                panels[name].plot(clones, relative, "o-", color=f"C{place}", label=column)
            else:
                panels[name].plot(clones, relative, "o-", color="k")
        panels[name].plot(clones, clones[0] / clones, ":", color="0.4", label="1/K")
        panels[name].set_yscale("log")
    for name in others:
        panels[name].plot(clones, diagnostics[name], "o-", color="k")
        if name != "r_hat":
            panels[name].set_ylim(0, 1.1 * diagnostics[name].max())
    for axes in panels.values():
        axes.set_xscale("log")
        axes.set_xticks(clones, map(str, clones))
        axes.set_xticks([], minor=True)
        axes.set_xlabel("Clones, K")
    layout.legend(figure, panels)
    layout.heading(figure, title)
    return figure
