"""Statistics of serial dependence, on plain arrays."""

import numpy as np

from jaxvol.data.panel import Floats


def autocorrelations(x: Floats, lags: int) -> Floats:
    """The sample autocorrelations at lags 1 to ``lags``, along the last axis."""
    x = x - x.mean(axis=-1, keepdims=True)
    products = [np.vecdot(x[..., lag:], x[..., :-lag]) for lag in range(1, lags + 1)]
    return np.asarray(np.stack(products, axis=-1) / np.vecdot(x, x)[..., None])


def ljung_box(x: Floats, lags: int) -> Floats:
    """The Ljung-Box statistic along the last axis: χ² with ``lags`` degrees for white noise."""
    n = x.shape[-1]
    terms = autocorrelations(x, lags) ** 2 / (n - np.arange(1, lags + 1))
    return np.asarray(n * (n + 2) * terms.sum(axis=-1))


def arch_lm(x: Floats, lags: int) -> float:
    """Engle's statistic: the rows times R² of x² on a constant and its own lags."""
    rows = np.lib.stride_tricks.sliding_window_view((x / np.abs(x).max()) ** 2, lags + 1)
    rows = rows - rows.mean(axis=0)
    design, target = rows[:, :-1], rows[:, -1]
    fitted = design @ np.linalg.lstsq(design, target)[0]
    return float(len(rows) * (fitted @ fitted) / (target @ target))
