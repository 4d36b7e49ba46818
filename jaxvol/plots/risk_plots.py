"""Figures of forecasts and of residuals. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.plots import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fan(
    past: "pd.Series[float]",
    mean: "pd.Series[float]",
    bands: Mapping[str, pd.DataFrame],
    cumulative: bool,
    title: str,
) -> "Figure":
    """The last observations, then the mean inside bands, which come widest first."""
    figure, panels = figures.grid([title], 3.6)
    axes, values = panels[title], past.to_numpy()
    values = values.cumsum() - values.sum() if cumulative else values
    axes.plot(np.arange(1 - len(past), 1), values, color="0.25", lw=0.8, label="Observed")
    # Each step is drawn with a width, so that a single one shows.
    edges = np.arange(len(mean) + 1) + 0.5
    for (label, band), alpha in zip(bands.items(), (0.15, 0.3, 0.5), strict=True):
        style = {"fill": True, "color": "C0", "alpha": alpha, "lw": 0, "label": f"{label} interval"}
        axes.stairs(band["upper"], edges, baseline=band["lower"], **style)
    axes.stairs(mean, edges, baseline=None, color="C3", label="Mean")
    axes.set(xlabel="Steps ahead", ylabel="Sum of returns" if cumulative else "Return")
    axes.use_sticky_edges = False
    axes.margins(x=0.01)
    figures.legend(figure, panels)
    return figure


def breaches(
    actual: "pd.Series[float]", limit: "pd.Series[float]", level: float, title: str
) -> "Figure":
    """Returns above the line of minus their value at risk, with those below it marked."""
    figure, panels = figures.grid([title], 3.6)
    axes, index, below = (
        panels[title],
        figures.time_axis(actual.index),
        (actual < -limit).to_numpy(),
    )
    axes.plot(index, actual, color="0.55", lw=0.5, label="Return")
    axes.plot(index, -limit, color="C0", lw=1, label=f"Minus the {100 * level:g}% VaR")
    label = f"Breaches: {below.sum():,}, where {level * limit.count():,.1f} are expected"
    axes.plot(index[below], actual[below], "o", color="C3", ms=4, label=label)
    axes.set_ylabel("Return")
    axes.margins(x=0.005)
    figures.legend(figure, panels)
    return figure


def residuals(z: "pd.Series[float]", quantiles: Floats, law: str, title: str) -> "Figure":
    """Standardised residuals along time, against a law's quantiles, and their autocorrelations."""
    names = ["Standardised residuals", f"Quantiles against {law}"]
    names += ["Autocorrelations", "Autocorrelations of the squares"]
    figure, panels = figures.grid(names, 2.7)
    along, against, plain, squared = panels.values()
    along.plot(figures.time_axis(z.index), z, color="0.25", lw=0.4)
    along.margins(x=0)
    figures.short_dates(along)
    values = z.dropna().to_numpy()
    against.plot(quantiles, np.sort(values), ".", color="C0", ms=3)
    against.axline((0, 0), slope=1, color="C3", lw=1)
    against.set(xlabel="The law's", ylabel="The residuals'")
    lags, reach = np.arange(1, min(30, len(values) // 4) + 1), 1.96 / np.sqrt(len(values))
    for axes, x in ((plain, values), (squared, values**2)):
        x = x - x.mean()
        axes.bar(lags, [x[lag:] @ x[:-lag] / (x @ x) for lag in lags], 0.5, color="C0")
        axes.axhspan(-reach, reach, color="0.88", zorder=0, label="95% band for white noise")
        axes.set_xlabel("Lag")
    figures.legend(figure, panels)
    figure.suptitle(title, parse_math=False, wrap=True, fontsize="medium")
    return figure


def news_impact(curve: "pd.Series[float]", before: float, title: str) -> "Figure":
    """The next variance against the shock, with the variance before it."""
    figure, panels = figures.grid([title], 3.6)
    axes = panels[title]
    axes.plot(curve.index, curve, color="C0", label="After the shock")
    axes.axhline(before, color="0.4", ls=":", label="Before it: the sample's median")
    axes.axvline(0, color="0.85", lw=0.8, zorder=0)
    axes.set(xlabel="Shock", ylabel="Conditional variance")
    figures.legend(figure, panels)
    return figure
