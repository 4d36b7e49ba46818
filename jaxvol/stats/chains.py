"""What is read from Markov chains. Draws have one row each and one column a parameter."""

import numpy as np
import scipy

from jaxvol.array_types import Floats

# Draws pile up at a bound when this share of them lies within so many standard deviations of it.
# A normal law does that once the bound is within about one standard deviation of its mode.
_PILE_SHARE = 0.08
_PILE_REACH = 0.25


def normality(draws: Floats) -> tuple[float, float, float]:
    """The largest eigenvalue of the covariance, and two distances from a normal law.

    They are the mean squared error, and one less the squared correlation, between the sorted
    Mahalanobis distances and the χ² quantiles.
    """
    count, size = draws.shape
    largest = float(np.linalg.eigvalsh(np.atleast_2d(np.cov(draws.T)))[-1])
    basis = np.linalg.qr(draws - draws.mean(axis=0)).Q
    distances = np.sort((count - 1) * (basis**2).sum(axis=1))
    quantiles = 2 * scipy.special.gammaincinv(size / 2, (np.arange(count) + 0.5) / count)
    error = float(np.mean((distances - quantiles) ** 2))
    return largest, error, float(1 - np.corrcoef(distances, quantiles)[0, 1] ** 2)


def response(draws: Floats, tempered: Floats) -> tuple[Floats, Floats]:
    """How each parameter's law is changing with K, given each draw's K times log-likelihood.

    The derivative of any mean in ln K is its covariance with that. The first result is the rate
    r at which the variance falls like K to the power −r. The second is how far the mean still is
    from its limit if it closes in like 1/K, in the standard deviations of the draws.
    """
    z, push = (draws - draws.mean(axis=0)) / draws.std(axis=0), tempered - tempered.mean()
    return -(push @ z**2) / len(z), -(push @ z) / len(z)


def piles_up(room: Floats) -> bool:
    """Whether draws crowd against a bound, given the distance of each from it."""
    if not np.isfinite(room).all():
        return False
    return bool(np.mean(room < _PILE_REACH * room.std()) > _PILE_SHARE)
