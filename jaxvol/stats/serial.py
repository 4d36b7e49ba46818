"""Test statistics for residuals. Each takes one series of shape ``(nobs,)``, with no NaN."""

import numpy as np

from jaxvol.array_types import Floats


def ljung_box(x: Floats, lags: int) -> float:
    """Compute the Ljung-Box statistic, n (n + 2) Σ r[k]² / (n − k) over the lags k from 1.

    r[k] is the sample autocorrelation. For white noise the statistic is χ² with ``lags`` degrees of
    freedom. See Ljung and Box, "On a Measure of Lack of Fit in Time Series Models".
    """
    n = len(x)
    x = x - x.sum() / n
    total = x.dot(x)
    terms = ((x[lag:].dot(x[:-lag]) / total) ** 2 / (n - lag) for lag in range(1, lags + 1))
    return float(n * (n + 2) * sum(terms))


def arch_lm(x: Floats, lags: int) -> float:
    """Compute the ARCH Lagrange multiplier statistic of Engle (1982).

    It is the number of rows times R², in the regression of x² on a constant and its own ``lags``
    lags. Without ARCH it is χ² with ``lags`` degrees of freedom.
    """
    rows = np.lib.stride_tricks.sliding_window_view((x / np.abs(x).max()) ** 2, lags + 1)
    rows = rows - rows.mean(axis=0)
    design, target = rows[:, :-1], rows[:, -1]
    fitted = design @ np.linalg.lstsq(design, target)[0]
    return float(len(rows) * (fitted @ fitted) / (target @ target))


def sign_bias(z: Floats) -> Floats:
    """Compute Engle and Ng's sign and size bias tests on the standardised residuals ``z``.

    z² is regressed on a constant, and on 1(z < 0), z 1(z < 0) and z 1(z ≥ 0) of the row before. The
    result holds four Wald statistics: for the sign bias, the negative size bias and the positive
    size bias, each χ²(1), and for all three, χ²(3). They are NaN if the regressors are collinear.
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
    """Compute the Jarque-Bera statistic, n/6 (S² + (K − 3)²/4), which is χ²(2) for normal data.

    S and K are the sample's skewness and kurtosis.
    """
    z = (x - x.mean()) / x.std()
    return float(len(z) / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4))
