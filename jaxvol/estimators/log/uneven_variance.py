"""The caveat for a log model whose variance is too uneven for an unweighted least-squares mean.

Weights would cut the variance of the mean's estimates by about mean(σ²) mean(1/σ²). That factor
costs a pass of the filter, so it is computed only for series with heavy tails.
"""

import math

import numpy as np

from jaxvol.array_types import Bools, Floats

# The factor above which the user is warned, and a kurtosis below which it is never so large.
_UNEVEN = 15.0
_KURTOSIS = 6.0
# So many series at a time stay in the cache.
_COLUMNS = 16


def has_heavy_tails(returns: Floats) -> Bools:
    """Mark the columns of ``returns``, of shape (time, n), whose kurtosis is high.

    Values that are not finite are left out.
    """
    kurtoses = []
    for first in range(0, returns.shape[1], _COLUMNS):
        y = np.array(returns[:, first : first + _COLUMNS].T, float, order="C")
        absent = ~np.isfinite(y)
        y[absent], count = 0.0, y.shape[1] - np.count_nonzero(absent, axis=1)
        with np.errstate(all="ignore"):
            y -= (y.sum(axis=1) / count)[:, None]
            y[absent] = 0.0
            y *= y
            kurtoses.append(count * np.einsum("it,it->i", y, y) / y.sum(axis=1) ** 2)
    return np.asarray(np.concatenate(kurtoses) > _KURTOSIS)


def caveat(variance: Floats) -> str:
    """Return the caveat for one series' fitted variances, or an empty string if they are even."""
    factor = variance.mean() * (1 / variance).mean()
    if not _UNEVEN < factor < math.inf:
        return ""
    return (
        f"The variance is so uneven (its mean is {factor:,.0f} times its harmonic mean) that the "
        "least-squares mean is poor, and its error biases the variance equation. Give the model "
        "weighted_mean=True."
    )
