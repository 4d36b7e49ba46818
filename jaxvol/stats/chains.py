"""Diagnostics of Markov chain draws, for posteriors and for data cloning with K clones."""

import numpy as np
import scipy

from jaxvol.array_types import Floats

# Draws pile up at a bound when this share of them lies within so many standard deviations of it.
# Normal draws do that once the bound is within about one standard deviation of their mode.
_PILE_SHARE = 0.08
_PILE_REACH = 0.25


def cloning_diagnostics(draws: Floats) -> tuple[float, float, float]:
    """Compute the data cloning diagnostics of Lele et al. (2010) from ``draws`` (count, k).

    Returns
    -------
    lambda_max : float
        The largest eigenvalue of the draws' covariance.
    ms_error, r_squared : float
        The mean squared error, and one less the squared correlation, between the draws' sorted
        squared Mahalanobis distances and the χ²(k) quantiles. Both tend to 0 for normal draws.
    """
    count, size = draws.shape
    largest = float(np.linalg.eigvalsh(np.atleast_2d(np.cov(draws.T)))[-1])
    basis = np.linalg.qr(draws - draws.mean(axis=0)).Q
    distances = np.sort((count - 1) * (basis**2).sum(axis=1))
    quantiles = 2 * scipy.special.gammaincinv(size / 2, (np.arange(count) + 0.5) / count)
    error = float(np.mean((distances - quantiles) ** 2))
    return largest, error, float(1 - np.corrcoef(distances, quantiles)[0, 1] ** 2)


def response_to_clones(draws: Floats, tempered: Floats) -> tuple[Floats, Floats]:
    """Estimate how each parameter's posterior changes with the number of clones K, from one run.

    The derivative of any posterior mean in ln K is its covariance with K times the log-likelihood.

    Parameters
    ----------
    draws : array of shape (count, k)
        The draws of the parameters.
    tempered : array of shape (count,)
        K times the log-likelihood of each draw.

    Returns
    -------
    rates : array of shape (k,)
        The rate r at which each variance falls like K to the power −r.
    drift : array of shape (k,)
        How far each mean still is from its limit if it closes in like 1/K, in standard deviations
        of the draws.
    """
    z = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    centred = tempered - tempered.mean()
    return -(centred @ z**2) / len(z), -(centred @ z) / len(z)


def piles_up(slack: Floats) -> bool:
    """Whether draws crowd against a bound, given each one's distance from it in ``slack``."""
    if not np.isfinite(slack).all():
        return False
    return bool(np.mean(slack < _PILE_REACH * slack.std()) > _PILE_SHARE)
