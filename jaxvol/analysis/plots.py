"""Figures. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def volatility(
    resid: "pd.Series[float]", sigma: "pd.Series[float]", title: str, periods: float | None
) -> "Figure":
    """The residuals within two conditional standard deviations, above the volatility itself."""
    import matplotlib.pyplot as plt

    index: Any = resid.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type not in ("datetime64", "date", "datetime", "integer", "floating"):
        index = np.arange(len(index))
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5.5), layout="constrained")
    top.fill_between(index, -2 * sigma, 2 * sigma, color="C0", alpha=0.25, lw=0, label="± 2σ")
    top.plot(index, resid, color="0.25", lw=0.5, label="Residual")
    top.set_ylabel("Residual")
    top.set_title(title, parse_math=False)
    top.legend(loc="upper right", ncols=2, frameon=False)
    bottom.plot(index, sigma * np.sqrt(periods or 1), color="C0", lw=1.2)
    bottom.set_ylabel("Annualised volatility" if periods else "Volatility")
    bottom.set_ylim(bottom=0)
    for axes in (top, bottom):
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
