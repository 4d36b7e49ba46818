"""Figures of forecasts, value at risk, residuals and news impact."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.array_types import Floats
from jaxvol.plots import layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fan(
    past: "pd.Series[float]",
    mean: "pd.Series[float]",
    bands: Mapping[str, pd.DataFrame],
    cumulative: bool,
    title: str,
) -> "Figure":
    """Draw a fan chart: the ``past`` returns, and then the forecast ``mean`` within its intervals.

    ``bands`` maps three labels, the widest interval first, to frames with the columns ``lower`` and
    ``upper`` and one row a step. With ``cumulative`` the forecasts are of sums, and the past is
    summed too, so that it ends at zero.
    """
    figure, panels = layout.grid([title], 3.6)
    axes, values = panels[title], past.to_numpy()
    values = values.cumsum() - values.sum() if cumulative else values
    axes.plot(np.arange(1 - len(past), 1), values, color="0.25", lw=0.8, label="Observed")
    # Each step is drawn with a width, so that a single one shows.
    edges = np.arange(len(mean) + 1) + 0.5
    for (label, band), alpha in zip(bands.items(), (0.15, 0.3, 0.5), strict=True):
        axes.stairs(
            band["upper"],
            edges,
            baseline=band["lower"],
            fill=True,
            color="C0",
            alpha=alpha,
            lw=0,
            label=f"{label} interval",
        )
    axes.stairs(mean, edges, baseline=None, color="C3", label="Mean")
    axes.set(xlabel="Steps ahead", ylabel="Sum of returns" if cumulative else "Return")
    axes.use_sticky_edges = False
    axes.margins(x=0.01)
    layout.legend(figure, panels)
    return figure


def breaches(
    actual: "pd.Series[float]",
    limit: "pd.Series[float]",
    level: float,
    title: str,
    *,
    tail: str = "lower",
    ylabel: str = "Return",
) -> "Figure":
    """Draw the ``actual`` returns and their value at risk, and mark the breaches.

    ``limit`` is the value at risk at the probability ``level``, as a positive loss on the index of
    ``actual``. It is drawn on the side of its ``tail``. ``ylabel`` says what ``actual`` holds.
    """
    figure, panels = layout.grid([title], 3.6)
    count = _draw_breaches(panels[title], actual, limit, level, tail, ylabel)
    label = f"Breaches: {count:,}, where {level * limit.count():,.1f} are expected"
    panels[title].lines[-1].set_label(label)
    layout.legend(figure, panels)
    return figure


def breaches_by_model(
    actual: "pd.Series[float]",
    limits: pd.DataFrame,
    level: float,
    title: str,
    *,
    tail: str = "lower",
    ylabel: str = "Return",
) -> "Figure":
    """Draw ``breaches`` for each column of ``limits``, one above the other on the same scales."""
    rows = limits.shape[1]
    figure = layout.new_figure(9, 1.9 * rows + 0.8)
    column = figure.subplots(rows, squeeze=False, sharex=True, sharey=True)[:, 0]
    for axes, (name, limit) in zip(column, limits.items(), strict=True):
        count = _draw_breaches(axes, actual, limit, level, tail, ylabel)
        counts = f"{count:,} breach{'es' * (count != 1)}, {level * limit.count():,.1f} expected"
        axes.set_title(f"{name}: {counts}", parse_math=False, fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
    layout.legend(figure, {title: column[0]})
    layout.heading(figure, title)
    return figure


def _draw_breaches(
    axes: "Axes",
    actual: "pd.Series[float]",
    limit: "pd.Series[float]",
    level: float,
    tail: str,
    ylabel: str,
) -> int:
    """Draw one panel of ``breaches``, with the breaches as its last line, and count them."""
    index, sign = layout.time_axis(actual.index), 1 if tail == "upper" else -1
    beyond = (sign * actual > limit).to_numpy()
    name = f"{100 * level:g}% VaR"
    label = f"The {name} of a short position" if tail == "upper" else f"Minus the {name}"
    axes.plot(index, actual, color="0.55", lw=0.5, label=ylabel)
    axes.plot(index, sign * limit, color="C0", lw=1, label=label)
    axes.plot(index[beyond], actual[beyond], "o", color="C3", ms=4, label="Breaches")
    axes.set_ylabel(ylabel)
    axes.margins(x=0.005)
    return int(beyond.sum())


def residuals(z: "pd.Series[float]", quantiles: Floats, distribution: str, title: str) -> "Figure":
    """Draw standardised residuals along time, their Q-Q plot, and autocorrelations of z and z².

    ``quantiles`` holds one theoretical quantile for each residual that is not NaN, in increasing
    order. ``distribution`` names their source in the panel's title.
    """
    names = ["Standardised residuals", f"Quantiles against {distribution}"]
    names += ["Autocorrelations", "Autocorrelations of the squares"]
    figure, panels = layout.grid(names, 2.7)
    path, qq, plain, squared = panels.values()
    path.plot(layout.time_axis(z.index), z, color="0.25", lw=0.4)
    path.margins(x=0)
    layout.short_dates(path)
    values = z.dropna().to_numpy()
    qq.plot(quantiles, np.sort(values), ".", color="C0", ms=3)
    qq.axline((0, 0), slope=1, color="C3", lw=1)
    qq.set(xlabel="The distribution's", ylabel="The residuals'")
    lags, reach = np.arange(1, min(30, len(values) // 4) + 1), 1.96 / np.sqrt(len(values))
    for axes, x in ((plain, values), (squared, values**2)):
        x = x - x.mean()
        axes.bar(lags, [x[lag:] @ x[:-lag] / (x @ x) for lag in lags], 0.5, color="C0")
        axes.axhspan(-reach, reach, color="0.88", zorder=0, label="95% band for white noise")
        axes.set_xlabel("Lag")
    layout.legend(figure, panels)
    layout.heading(figure, title)
    return figure


def news_impact(curve: "pd.Series[float]", before: float, title: str) -> "Figure":
    """Draw the news impact ``curve``: the next variance, indexed by the shock.

    A dotted line marks ``before``, the variance when the shock arrives.
    """
    figure, panels = layout.grid([title], 3.6)
    axes = panels[title]
    axes.plot(curve.index, curve, color="C0", label="After the shock")
    axes.axhline(before, color="0.4", ls=":", label="Before it: the sample's median")
    axes.axvline(0, color="0.85", lw=0.8, zorder=0)
    axes.set(xlabel="Shock", ylabel="Conditional variance")
    layout.legend(figure, panels)
    return figure
