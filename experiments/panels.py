"""Figures of dated series, one panel under another."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd


def draw(title: str, series: Mapping[str, pd.Series | pd.DataFrame], path: Path) -> Path:
    """Draw each series under its heading, on one time axis. A table's columns share a panel."""
    size = 9, 1.6 + 1.6 * len(series)
    figure, axes = plt.subplots(
        len(series), sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    for panel, (heading, values) in zip(axes[:, 0], series.items(), strict=True):
        if isinstance(values, pd.DataFrame):
            panel.plot(values.dropna(), lw=0.9, label=list(values))
            panel.legend(frameon=False, ncols=values.shape[1])
        else:
            panel.plot(values, lw=0.6)
        panel.set_title(heading, loc="left", fontsize="medium")
        panel.margins(x=0.005)
        panel.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    plt.close(figure)
    return path
