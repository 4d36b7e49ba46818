"""Statistics of serial dependence, on plain arrays."""

import numpy as np

from jaxvol.array_types import Floats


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


def sign_bias(z: Floats) -> Floats:
    """Engle and Ng's tests, as Wald statistics: three with one degree of freedom, then all three.

    z² is regressed on a constant, and on 1(z < 0), z 1(z < 0) and z 1(z ≥ 0) of the row before.
    """
    down, target = z[:-1] < 0, z[1:] ** 2
    design = np.column_stack([np.ones(len(down)), down, down * z[:-1], ~down * z[:-1]])
    if np.linalg.matrix_rank(design) < 4:
        return np.full(4, np.nan)
    inverse = np.linalg.inv(design.T @ design)
    beta = inverse @ (target @ design)
    covariance = inverse[1:, 1:] * np.sum((target - design @ beta) ** 2) / (len(target) - 4)
    joint = beta[1:] @ np.linalg.solve(covariance, beta[1:])
    return np.append(beta[1:] ** 2 / covariance.diagonal(), joint)


def jarque_bera(x: Floats) -> float:
    """The statistic of skewness and kurtosis: χ² with two degrees of freedom for normal data."""
    z = (x - x.mean()) / x.std()
    return float(len(z) / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4))
