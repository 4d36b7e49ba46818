"""The dynamics of linear equations that feed one another. Matrices are stacked by lag."""

import numpy as np

from jaxvol.array_types import Floats

_MOST_LAGS = 100_000


def companion(matrices: Floats) -> Floats:
    """The matrix that takes the stacked lags one period on."""
    lags, count, _ = matrices.shape
    shift = np.eye(lags * count, k=-count)
    shift[:count] = np.concatenate(list(matrices), axis=1)
    return shift


def spectral_radius(matrices: Floats) -> float:
    """The largest modulus among the companion matrix's eigenvalues."""
    if not len(matrices):
        return 0.0
    return float(np.abs(np.linalg.eigvals(companion(matrices))).max())


def responses(alpha: Floats, beta: Floats) -> Floats:
    """Ψ[i] in ln σ²[t] = Ψ[0] + Σ Ψ[i] ln z²[t-i], from lag 1 until they have died away.

    Ψ[i] = alpha[i] + Σ (alpha[k] + beta[k]) Ψ[i-k]. Both stacks have the same length.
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
