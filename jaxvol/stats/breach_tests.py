"""The statistics of the backtests whose p-values are simulated, for many samples at once."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import scipy

from jaxvol.array_types import Bools, Floats, Positions
from jaxvol.stats import breach_null, risk

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# The degrees of freedom of the heaviest and of the lightest tail that a shortfall is given.
_NU_RANGE = 2.5, 1000.0
_DEPTH_STEP = 0.125


class Breaches:
    """The breaches of one sample or of many.

    Attributes
    ----------
    depths
        Positive at each breach and else 0, of shape (samples, days). It may be sparse.
    hits
        The same with ones.
    known
        The days that have a forecast, a mask of shape (days,). The others' breaches do not count.
    """

    def __init__(self, depths: "Floats | csc_array", known: Bools) -> None:
        self.depths, self.hits, self.known = depths, (depths > 0).astype(float), known
        self._products: dict[range, Floats] = {}

    def days_with(self, lags: range) -> Positions:
        """Return the known days for which the days ``lags`` before are known too."""
        days = np.flatnonzero(self.known)
        for lag in lags:
            days = days[days >= lag]
            days = days[self.known[days - lag]]
        return days

    def products(self, lags: range) -> Floats:
        """Sum the products of the hits at lag 0 and at ``lags`` over ``days_with(lags)``.

        The result has the shape (1 + lags, 1 + lags, samples), and is kept.
        """
        if lags not in self._products:
            days = self.days_with(lags)
            columns = [self.hits[:, days - lag] for lag in (0, *lags)]
            sums = np.empty((len(columns), len(columns), self.hits.shape[0]))
            for i, j in zip(*np.triu_indices(len(columns)), strict=True):
                sums[i, j] = sums[j, i] = (columns[i] * columns[j]).sum(axis=1)
            self._products[lags] = sums
        return self._products[lags]


def correct_breaches(known: Bools, level: float, overlap: breach_null.Overlap) -> Breaches:
    """Return simulated breaches of correct forecasts, for the ``known`` days (days,)."""
    return _correct_breaches(known.tobytes(), level, overlap)


# The series of a panel, and the models of a comparison, mostly have the same days.
@lru_cache(maxsize=2)
def _correct_breaches(known: bytes, level: float, overlap: breach_null.Overlap) -> Breaches:
    return Breaches(breach_null.depths(len(known), level, overlap), np.frombuffer(known, bool))


def coverage_ratios(breaches: Breaches, level: float, lag: int) -> Floats:
    """Compute the likelihood ratios of Kupiec and of Christoffersen, and their sum, (3, samples).

    Christoffersen's Markov chain links each day to the one ``lag`` before. It is NaN if no two
    known days are that far apart.
    """
    total, count = breaches.known.sum(), breaches.products(range(0))[0, 0]
    expected = total * np.array([[1 - level], [level]])
    coverage = risk.likelihood_ratios(np.array([total - count, count]), expected)
    independence, lags = np.full_like(coverage, np.nan), range(lag, lag + 1)
    if pairs := len(breaches.days_with(lags)):
        (second, both), (_, first) = breaches.products(lags)
        table = np.array([[pairs - first - second + both, second - both], [first - both, both]])
        expected = table.sum(axis=1, keepdims=True) * table.sum(axis=0, keepdims=True) / pairs
        independence = risk.likelihood_ratios(table.reshape(4, -1), expected.reshape(4, -1))
    return np.array([coverage, independence, coverage + independence])


def dynamic_quantile(breaches: Breaches, limit: Floats, level: float, lags: range) -> Floats:
    """Compute Engle and Manganelli's statistic for each sample, (samples,).

    It is the explained sum of squares over level (1 − level), when hit − level is regressed on a
    constant, the value at risk and the hits ``lags`` before. ``limit`` has the value at risk of
    ``days_with(lags)``. A regressor that repeats others, as a lag with no breach does, adds
    nothing.
    """
    # With orthonormal columns for the constant and the forecast, partialling them out is a product.
    days, basis = breaches.days_with(lags), np.ones((len(limit), 1))
    if varies(limit):
        basis = np.column_stack([basis, (limit - limit.mean()) / np.ptp(limit)])
    basis /= np.linalg.norm(basis, axis=0)
    shifted = np.zeros((len(breaches.known), 1 + len(lags), basis.shape[1]))
    for i, lag in enumerate((0, *lags)):
        shifted[days - lag, i] = basis
    loadings = (breaches.hits @ shifted.reshape(len(shifted), -1)).T.reshape(*shifted.shape[1:], -1)
    products = breaches.products(lags) - np.einsum("iks,jks->ijs", loadings, loadings)
    explained = ((loadings[0] - level * basis.sum(axis=0)[:, None]) ** 2).sum(axis=0)
    # Each lag in turn explains a part of the hit, and is partialled out of the other lags.
    for i in range(1, len(products)):
        pivot, row = products[i, i], products[i].copy()
        inverse = np.divide(1, pivot, out=np.zeros_like(pivot), where=pivot > 1e-8)
        explained += inverse * row[0] ** 2
        products -= inverse * row[:, None] * row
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
    breaches: Breaches, limit: Floats, shortfall: Floats, level: float
) -> Floats:
    """Compute ``shortfall_error`` of correct forecasts for each sample, (samples,).

    ``breaches`` is from ``correct_breaches``, and the forecasts are those of its known days. The
    losses beyond the value at risk have the forecast mean, and the shape of the tail of the t
    distribution that has the forecasts' median ratio of value at risk to shortfall.
    """
    shares, excess = 1 - limit / shortfall, scipy.sparse.csc_array(breaches.depths, copy=True)
    nu = _degrees_of_freedom(float(np.median(shares)), level)
    quantile, mean = _t_tail(np.array(nu), level)
    # The quantile function is slow, so it is interpolated between equally spaced depths.
    nodes = _DEPTH_STEP * np.arange(excess.data.max(initial=0.0) // _DEPTH_STEP + 2)
    table = (-scipy.special.stdtrit(nu, level * np.exp(-nodes)) - quantile) / (mean - quantile)
    steps = excess.data / _DEPTH_STEP
    below = steps.astype(int)
    excess.data = table[below] + (steps - below) * np.diff(table)[below]
    weights = np.zeros(len(breaches.known))
    weights[breaches.known] = shares / (level * len(shares))
    return np.asarray(excess @ weights - shares.mean())


def _t_tail(nu: Floats, level: float) -> tuple[Floats, Floats]:
    """Return the value at risk and the expected shortfall of Student's t, not standardised."""
    quantile = -np.asarray(scipy.special.stdtrit(nu, level), float)
    density = (1 + quantile**2 / nu) ** (-(nu + 1) / 2) / scipy.special.beta(nu / 2, 0.5) / nu**0.5
    return quantile, density * (nu + quantile**2) / (nu - 1) / level


def _degrees_of_freedom(share: float, level: float) -> float:
    """Return those of the t distribution for which 1 − VaR/ES is ``share``, or is nearest to it."""
    inverses = np.linspace(1 / _NU_RANGE[1], 1 / _NU_RANGE[0], 40)
    quantiles, means = _t_tail(1 / inverses, level)
    return float(1 / np.interp(share, 1 - quantiles / means, inverses))
