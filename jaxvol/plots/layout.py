"""The parts that figures share: panels, titles, legends and time axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.array_types import Positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def time_axis(index: pd.Index) -> pd.Index | Positions:
    """Return row labels as dates or numbers that matplotlib can place, or else as positions."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    plain = index.inferred_type in ("datetime64", "date", "datetime", "integer", "floating")
    return index if plain else np.arange(len(index))


def short_dates(axes: "Axes") -> None:
    """Label a narrow axis of dates so that they do not run together."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if isinstance(locator := axes.xaxis.get_major_locator(), AutoDateLocator):
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def new_figure(width: float, height: float) -> "Figure":
    """Open an empty figure of this size in inches."""
    import matplotlib.pyplot as plt

    from jaxvol.plots.notebook_figure import Figure

    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=Figure)


def grid(
    names: list[str], height: float = 2.3, *, sharey: bool = False
) -> tuple["Figure", dict[str, "Axes"]]:
    """Make a figure with one titled panel for each name, and return it with the panels by name.

    A row has up to three panels, and is ``height`` inches tall.
    """
    columns = 2 if len(names) == 4 else min(max(len(names), 1), 3)
    rows = max(-(-len(names) // columns), 1)
    figure = new_figure(9, height * rows + 0.8)
    table = figure.subplots(rows, columns, squeeze=False, sharey=sharey)
    for axes in table.flat[len(names) :]:
        axes.set_visible(False)
    panels = dict(zip(names, table.flat, strict=False))
    for name, axes in panels.items():
        axes.set_title(name, parse_math=False, fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def heading(figure: "Figure", title: str) -> None:
    """Put a title above the figure, in which a dollar sign is not read as mathematics."""
    figure.suptitle(title, parse_math=False, wrap=True, fontsize="medium")


def legend(figure: "Figure", panels: Mapping[str, "Axes"]) -> None:
    """Put one legend below the figure, with each label of its panels once."""
    handles = {}
    for axes in panels.values():
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    if handles:
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
