"""Value at risk and expected shortfall from samples, and the tests and losses of forecasts."""

import numpy as np
import scipy

from jaxvol.array_types import Bools, Floats, Ints

LOSSES = ("qlike", "squared")


def sample_tail(values: Floats, probability: float) -> tuple[Floats, Floats]:
    """Return the quantile at ``probability``, and the mean of the values at or below it.

    ``values`` has the shape ``(..., count)``, and each result ``(...)``. NaN is left out.
    """
    if np.isnan(values).any():
        quantile = np.nanquantile(values, probability, axis=-1)
    else:
        quantile = np.quantile(values, probability, axis=-1)
    beyond = values <= np.asarray(quantile)[..., None]
    return quantile, np.where(beyond, values, 0.0).sum(axis=-1) / beyond.sum(axis=-1)


def tail_errors(values: Floats, probability: float) -> tuple[Floats, Floats]:
    """Return the standard errors of both results of ``sample_tail``, for independent values.

    The quantile's is a quarter of the distance between the quantiles that lie two binomial standard
    errors to each side. The tail mean's follows from its influence function.
    """
    count = values.shape[-1]
    reach = 2 * np.sqrt(probability * (1 - probability) / count)
    low, quantile, high = np.quantile(values, probability + reach * np.arange(-1, 2), axis=-1)
    excess = np.maximum(quantile[..., None] - values, 0.0)
    return (high - low) / 4, excess.std(axis=-1) / (probability * np.sqrt(count))


def variance_with_mean_dynamics(variance: Floats, responses: Floats) -> Floats:
    """Return the variance of y[h] = Σ responses[j] e[h-j], for uncorrelated shocks e.

    ``variance`` holds the variances of the shocks, ``responses`` the mean equation's impulse
    responses from lag 0, and the result has the shape ``(horizon,)`` of ``variance``. An infinite
    variance reaches only the steps that respond to its shock.
    """
    infinite, squares = np.isinf(variance), responses**2
    finite = np.convolve(np.where(infinite, 0.0, variance), squares)[: len(variance)]
    return np.where(np.convolve(infinite, squares)[: len(variance)] > 0, np.inf, finite)


def has_collapsed(variance: Floats, resid: Floats, lowest: Floats | float) -> Bools:
    """Mark the new rows from which on a filtered variance has run away towards zero.

    A filter that is invertible on its sample need not be on later rows: if a large shock lowers the
    variance, the next is larger still. The sign is a variance far below ``lowest``, the least in
    the sample, and far below the mean squared residual of the new rows before it.

    ``variance``, ``resid`` and the result have the shape ``(..., rows)``. ``lowest`` is a number or
    has the shape ``(..., 1)``.
    """
    squares = np.cumsum(np.nan_to_num(resid) ** 2, axis=-1) / np.arange(1, resid.shape[-1] + 1)
    before = np.concatenate([np.zeros_like(squares[..., :1]), squares[..., :-1]], axis=-1)
    return np.logical_or.accumulate(variance < np.minimum(0.2 * lowest, 0.05 * before), axis=-1)


def kupiec(breaches: Bools, level: float) -> float:
    """Compute Kupiec's likelihood ratio for the hypothesis that breaches come at rate ``level``.

    ``breaches`` marks the days on which the loss exceeded the value at risk. Under the hypothesis
    the statistic is χ²(1).
    """
    counts = np.bincount(breaches, minlength=2)
    return float(likelihood_ratios(counts, counts.sum() * np.array([1 - level, level])))


def independence(breaches: Bools, gaps: Bools | bool = False) -> float:
    """Compute Christoffersen's likelihood ratio for independent breaches, which is χ²(1).

    The alternative is a first-order Markov chain. ``breaches`` has the shape ``(days,)``. ``gaps``,
    ``(days - 1,)``, marks the pairs of neighbours that are not successive days, which are left out.
    The result is NaN if no pair remains.
    """
    pairs = (2 * breaches[:-1] + breaches[1:])[~np.broadcast_to(gaps, len(breaches) - 1)]
    if not len(pairs):
        return np.nan
    counts = np.bincount(pairs, minlength=4).reshape(2, 2)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    return float(likelihood_ratios(counts.ravel(), expected.ravel()))


def loss(kind: str, proxy: Floats, variance: Floats) -> Floats:
    """Return the loss of each forecast ``variance`` h, against a ``proxy`` for the true variance.

    ``"qlike"`` is ln h + proxy/h, which is finite at a proxy of zero. ``"squared"`` is
    (proxy − h)².
    """
    return np.log(variance) + proxy / variance if kind == "qlike" else (proxy - variance) ** 2


def tick_loss(returns: Floats, value_at_risk: Floats, level: float) -> Floats:
    """Return the loss of each forecast of the value at risk, whose mean is least at the true one.

    It is (level − 1(r < −VaR)) (r + VaR), for the lower tail and a VaR that is a positive loss. The
    arrays have any shapes that broadcast, and NaN in either gives NaN.
    """
    margin = returns + value_at_risk
    return np.asarray((level - (margin < 0)) * margin)


def joint_loss(
    returns: Floats, value_at_risk: Floats, expected_shortfall: Floats, level: float
) -> Floats:
    """Return the loss of each pair of forecasts, whose mean is least at the true VaR and ES.

    It is (VaR + max(−r − VaR, 0) / level) / ES + ln ES − 1, for the lower tail and with both as
    positive losses: the member FZ0 of Fissler and Ziegel's family in Patton, Ziegel and Chen
    (2019), "Dynamic semiparametric models for expected shortfall (and Value-at-Risk)". A change of
    units adds a constant. The arrays have any shapes that broadcast. The loss is NaN where one of
    them is, and where the ES is not positive.
    """
    shortfall = np.where(expected_shortfall > 0, expected_shortfall, np.nan)
    realised = value_at_risk + np.maximum(-returns - value_at_risk, 0) / level
    return np.asarray(realised / shortfall + np.log(shortfall) - 1)


def diebold_mariano(differences: Floats, lags: int) -> float:
    """Compute the Diebold-Mariano statistic from the ``differences`` (days,) between two losses.

    It is their mean over its Newey-West standard error, with Bartlett weights on ``lags`` lags. It
    is standard normal in large samples if the expected difference is 0.
    """
    count, centred = len(differences), differences - differences.mean()
    products = [centred[lag:] @ centred[: count - lag] for lag in range(lags + 1)]
    weights = 2 * (1 - np.arange(lags + 1) / (lags + 1))
    return float(differences.sum() / np.sqrt(weights @ products - products[0]))


def likelihood_ratios(counts: Ints | Floats, expected: Floats) -> Floats:
    """Return 2 Σ n ln(n / expected) over the multinomial counts n along the first axis.

    Rounding never makes it negative.
    """
    terms = scipy.special.xlogy(counts, counts) - scipy.special.xlogy(counts, expected)
    return np.asarray(np.maximum(2 * terms.sum(axis=0), 0.0))
