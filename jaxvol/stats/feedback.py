"""Stability and impulse responses of a vector autoregression, as in multivariate log-GARCH.

The coefficients of m equations are stacked by lag, in an array of shape ``(lags, m, m)``.
"""

import numpy as np

from jaxvol.array_types import Floats

_MOST_LAGS = 100_000


def companion(matrices: Floats) -> Floats:
    """Return the companion matrix, ``(lags * m, lags * m)``, which moves the lags one period on."""
    lags, count, _ = matrices.shape
    shift = np.eye(lags * count, k=-count)
    shift[:count] = np.concatenate(list(matrices), axis=1)
    return shift


def spectral_radius(matrices: Floats) -> float:
    """Return the largest modulus of the companion matrix's eigenvalues. Below 1 is stable."""
    if not len(matrices):
        return 0.0
    return float(np.abs(np.linalg.eigvals(companion(matrices))).max())


def responses(alpha: Floats, beta: Floats) -> Floats:
    """Compute the weights Ψ[i] in ln σ²[t] = Ψ[0] + Σ Ψ[i] ln z²[t-i], for i = 1, 2, ....

    They follow from Ψ[i] = alpha[i] + Σ (alpha[k] + beta[k]) Ψ[i-k], where ``alpha`` and ``beta``
    both have the shape ``(lags, m, m)``. The result has the shape ``(n, m, m)``, and ends where the
    weights have died away. They enter Proposition 2 of Sucarrat, Grønneberg and Escribano (2013),
    "Estimation and Inference in Univariate and Multivariate Log-GARCH-X Models When the Conditional
    Density is Unknown".
    """
    lags, count, _ = alpha.shape
    shift, state = companion(alpha + beta), np.zeros((lags * count, count))
    found = []
    for lag in range(_MOST_LAGS):
        state = shift @ state
        if lag < lags:
            state[:count] += alpha[lag]
        elif np.abs(state).max() < 1e-9:
            break
        found.append(state[:count].copy())
    return np.array(found)
