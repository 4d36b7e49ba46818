"""Tails of samples, and the statistics that judge forecasts of risk."""

import numpy as np
import scipy
from numpy.typing import NDArray

from jaxvol.array_types import Floats

LOSSES = ("qlike", "squared")


def sample_tail(values: Floats, probability: float) -> tuple[Floats, Floats]:
    """Along the last axis: the quantile, and the mean of the values up to it. NaN is absent."""
    quantile = (np.nanquantile if np.isnan(values).any() else np.quantile)(values, probability, -1)
    beyond = values <= np.asarray(quantile)[..., None]
    return quantile, np.where(beyond, values, 0.0).sum(axis=-1) / beyond.sum(axis=-1)


def tail_errors(values: Floats, probability: float) -> tuple[Floats, Floats]:
    """The standard errors of ``sample_tail``, for independent values along the last axis.

    The quantile's is a quarter of the distance between the quantiles that lie two binomial standard
    errors to each side. The tail mean's follows from its influence function.
    """
    count = values.shape[-1]
    reach = 2 * np.sqrt(probability * (1 - probability) / count)
    low, quantile, high = np.quantile(values, probability + reach * np.arange(-1, 2), axis=-1)
    excess = np.maximum(quantile[..., None] - values, 0.0)
    return (high - low) / 4, excess.std(axis=-1) / (probability * np.sqrt(count))


def through_mean(variance: Floats, responses: Floats) -> Floats:
    """The variance of observations that add up earlier shocks, each times its response."""
    infinite, squares = np.isinf(variance), responses**2
    finite = np.convolve(np.where(infinite, 0.0, variance), squares)[: len(variance)]
    return np.where(np.convolve(infinite, squares)[: len(variance)] > 0, np.inf, finite)


def has_collapsed(variance: Floats, resid: Floats, lowest: Floats | float) -> NDArray[np.bool_]:
    """Along the last axis, from which row on a filter has run away downwards on new data.

    A filter that is invertible on its sample need not be on later rows: if a large shock lowers the
    variance, the next is larger still. The sign is a variance far below ``lowest``, the least in
    the sample, and far below the squares of the new rows before it.
    """
    squares = np.cumsum(np.nan_to_num(resid) ** 2, axis=-1) / np.arange(1, resid.shape[-1] + 1)
    before = np.concatenate([np.zeros_like(squares[..., :1]), squares[..., :-1]], axis=-1)
    return np.logical_or.accumulate(variance < np.minimum(0.2 * lowest, 0.05 * before), axis=-1)


def kupiec(breaches: NDArray[np.bool_], level: float) -> float:
    """The likelihood ratio for a rate of breaches of ``level``: χ² with one degree of freedom."""
    counts = np.bincount(breaches, minlength=2)
    return _ratio(counts, counts.sum() * np.array([1 - level, level]))


def independence(breaches: NDArray[np.bool_], gaps: NDArray[np.bool_] | bool = False) -> float:
    """Christoffersen's likelihood ratio against a Markov chain: χ² with one degree of freedom.

    ``gaps`` marks the pairs of neighbours that are not successive days.
    """
    pairs = (2 * breaches[:-1] + breaches[1:])[~np.broadcast_to(gaps, len(breaches) - 1)]
    if not len(pairs):
        return np.nan
    counts = np.bincount(pairs, minlength=4).reshape(2, 2)
    return _ratio(counts, np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum())


def loss(kind: str, proxy: Floats, variance: Floats) -> Floats:
    """QLIKE, ln h + proxy/h, which is finite at a proxy of zero; or the squared error."""
    return np.log(variance) + proxy / variance if kind == "qlike" else (proxy - variance) ** 2


def diebold_mariano(differences: Floats, lags: int) -> float:
    """The mean difference in loss over its Newey-West standard error: normal if that mean is 0."""
    count, centred = len(differences), differences - differences.mean()
    products = [centred[lag:] @ centred[: count - lag] for lag in range(lags + 1)]
    weights = 2 * (1 - np.arange(lags + 1) / (lags + 1))
    return float(differences.sum() / np.sqrt(weights @ products - products[0]))


def _ratio(counts: NDArray[np.int64], expected: Floats) -> float:
    return max(
        float(
            2 * (scipy.special.xlogy(counts, counts) - scipy.special.xlogy(counts, expected)).sum()
        ),
        0.0,
    )
