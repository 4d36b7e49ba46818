"""Statistics of serial dependence, on plain arrays."""

import numpy as np

from jaxvol.data.panel import Floats


def ljung_box(x: Floats, lags: int) -> float:
    """The Ljung-Box statistic: χ² with ``lags`` degrees of freedom for white noise."""
    n = len(x)
    x = x - x.sum() / n
    total = x.dot(x)
    terms = ((x[lag:].dot(x[:-lag]) / total) ** 2 / (n - lag) for lag in range(1, lags + 1))
    return float(n * (n + 2) * sum(terms))


def arch_lm(x: Floats, lags: int) -> float:
    """Engle's statistic: the rows times R² of x² on a constant and its own lags."""
    rows = np.lib.stride_tricks.sliding_window_view((x / np.abs(x).max()) ** 2, lags + 1)
    rows = rows - rows.mean(axis=0)
    design, target = rows[:, :-1], rows[:, -1]
    fitted = design @ np.linalg.lstsq(design, target)[0]
    return float(len(rows) * (fitted @ fitted) / (target @ target))
