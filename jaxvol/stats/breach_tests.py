"""The statistics of the backtests whose p-values are simulated, for many samples at once.

Throughout, ``hits`` is a sparse array of shape (samples, days) with a one at each breach, and
``known``, of shape (days,), marks the days that have a forecast.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from jaxvol.array_types import Bools, Floats, Positions
from jaxvol.stats import risk

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# The degrees of freedom of the heaviest and of the lightest tail that a shortfall is given.
_NU_RANGE = 2.5, 1000.0


def days_with_lags(known: Bools, lags: range) -> Positions:
    """Return the known days for which the days ``lags`` before are known too."""
    days = np.flatnonzero(known)
    for lag in lags:
        days = days[days >= lag]
        days = days[known[days - lag]]
    return days


def coverage_ratios(hits: "csc_array", known: Bools, level: float, lag: int) -> Floats:
    """Compute the likelihood ratios of Kupiec and of Christoffersen, and their sum, (3, samples).

    Christoffersen's Markov chain links each day to the one ``lag`` before. It is NaN if no two
    known days are that far apart.
    """
    total, count = known.sum(), hits @ known.astype(float)
    expected = total * np.array([[1 - level], [level]])
    coverage = risk.likelihood_ratios(np.array([total - count, count]), expected)
    independence = np.full_like(coverage, np.nan)
    if len(days := days_with_lags(known, range(lag, lag + 1))):
        before, after = hits[:, days - lag], hits[:, days]
        first, second, both = (x.sum(axis=1) for x in (before, after, before.multiply(after)))
        table = np.array([[len(days) - first - second + both, second - both], [first - both, both]])
        expected = table.sum(axis=1, keepdims=True) * table.sum(axis=0, keepdims=True) / len(days)
        independence = risk.likelihood_ratios(table.reshape(4, -1), expected.reshape(4, -1))
    return np.array([coverage, independence, coverage + independence])


def dynamic_quantile(
    hits: "csc_array", days: Positions, limit: Floats, level: float, lags: range
) -> Floats:
    """Compute Engle and Manganelli's statistic for each sample, (samples,).

    It is the explained sum of squares over level (1 − level), when hit − level on ``days`` is
    regressed on a constant, the value at risk ``limit`` of those days, and the hits ``lags``
    before. A regressor that repeats others, as a lag with no breach does, adds nothing.
    """
    # With orthonormal columns for the constant and the forecast, partialling them out is a product.
    basis = np.ones((len(days), 1))
    if varies(limit):
        basis = np.column_stack([basis, (limit - limit.mean()) / np.ptp(limit)])
    basis /= np.linalg.norm(basis, axis=0)
    columns = [hits[:, days - lag] for lag in (0, *lags)]
    loadings = np.stack([column @ basis for column in columns], axis=1)
    products = np.empty((hits.shape[0], len(columns), len(columns)))
    for i, j in zip(*np.triu_indices(len(columns)), strict=True):
        products[:, i, j] = products[:, j, i] = columns[i].multiply(columns[j]).sum(axis=1)
    products -= loadings @ loadings.swapaxes(1, 2)
    explained = ((loadings[:, 0] - level * basis.sum(axis=0)) ** 2).sum(axis=1)
    for i in range(1, len(columns)):
        pivot, row = products[:, i, i], products[:, i].copy()
        inverse = np.divide(1, pivot, out=np.zeros_like(pivot), where=pivot > 1e-8)
        explained += inverse * row[:, 0] ** 2
        products -= inverse[:, None, None] * row[:, :, None] * row[:, None, :]
    return np.asarray(explained / (level * (1 - level)))


def varies(limit: Floats) -> bool:
    """Whether forecasts (days,) differ by more than rounding."""
    return bool(np.ptp(limit) > 1e-12 * np.abs(limit).max())


def shortfall_error(returns: Floats, limit: Floats, shortfall: Floats, level: float) -> float:
    """Return the share by which the realised shortfall exceeds the forecast one, on average.

    The realised shortfall of a day is VaR + max(loss − VaR, 0) / level. Its expectation is least at
    the true VaR, where it is the expected shortfall. Each array has the shape (days,).
    """
    return float(np.mean((limit + np.maximum(-returns - limit, 0) / level) / shortfall) - 1)


def simulated_shortfall_errors(
    depths: "csc_array", limit: Floats, shortfall: Floats, level: float
) -> Floats:
    """Compute ``shortfall_error`` of correct forecasts for each sample, (samples,).

    ``depths``, (samples, days), is from ``breach_null.depths``. The losses beyond the value at risk
    have the forecast mean, and the shape of the tail of the t distribution whose shortfall stands
    in the same ratio to its value at risk as the forecasts' does at the median.
    """
    shares = 1 - limit / shortfall
    nu = _degrees_of_freedom(float(np.median(shares)), level)
    grid = np.linspace(0, depths.data.max(initial=1.0), 200)
    losses = -scipy.special.stdtrit(nu, level * np.exp(-grid))
    quantile, mean = _t_tail(nu, level)
    excess = depths.copy()
    excess.data = np.interp(depths.data, grid, (losses - quantile) / (mean - quantile))
    return np.asarray(excess @ shares / (level * len(shares)) - shares.mean())


def _t_tail(nu: float, level: float) -> tuple[float, float]:
    """Return the value at risk and the expected shortfall of Student's t, not standardised."""
    quantile = -float(scipy.special.stdtrit(nu, level))
    density = (1 + quantile**2 / nu) ** (-(nu + 1) / 2) / scipy.special.beta(nu / 2, 0.5) / nu**0.5
    return quantile, float(density * (nu + quantile**2) / (nu - 1) / level)


def _degrees_of_freedom(share: float, level: float) -> float:
    """Return those of the t distribution for which 1 − VaR/ES is ``share``, or is nearest to it."""
    inverses = np.linspace(1 / _NU_RANGE[1], 1 / _NU_RANGE[0], 40)
    shares = [1 - np.divide(*_t_tail(1 / inverse, level)) for inverse in inverses]
    return float(1 / np.interp(share, shares, inverses))
