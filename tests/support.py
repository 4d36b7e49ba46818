"""Data and plain NumPy references that several tests share."""

from functools import cache

import numpy as np
import pytest

import jaxvol as jv
from experiments import sources

needs_data = pytest.mark.skipif(
    not sources.folder().is_dir(),
    reason=f"needs series that the project may not distribute, in JAXVOL_DATA ({sources.folder()})",
)


def garch_paths(nobs, count, seed, omega=0.1, alpha=0.1, beta=0.8):
    """Zero-mean normal GARCH(1,1) series, one a column."""
    y = np.random.default_rng(seed).standard_normal((nobs + 200, count))
    variance = np.full(count, omega / (1 - alpha - beta))
    for row in y:
        row *= np.sqrt(variance)
        variance = omega + alpha * row**2 + beta * variance
    return y[200:]


S = garch_paths(2000, 1, seed=7)[:, 0]
S.flags.writeable = False
# Its kurtosis is infinite, so that "finite_kurtosis" binds.
WILD = garch_paths(1000, 1, seed=0, alpha=0.35, beta=0.63)[:, 0]


@cache
def dax():
    """DAX returns in percent."""
    return jv.to_returns(jv.datasets.dax(), percent=True)


def backcast(resid):
    weights = 0.94 ** np.arange(min(75, len(resid)))
    return weights @ resid[: len(weights)] ** 2 / weights.sum()


def garch_variances(resid, omega, alpha, beta, first):
    """GARCH(1,1) variances from the first one on. Columns are separate series."""
    variances = np.empty_like(resid)
    variances[0] = first
    for t in range(1, len(resid)):
        variances[t] = omega + alpha * resid[t - 1] ** 2 + beta * variances[t - 1]
    return variances


def normal_terms(resid, variances):
    return -0.5 * (np.log(2 * np.pi * variances) + resid**2 / variances)


def garch_terms(y, mu, omega, alpha, beta):
    """Each observation's log density under the default GARCH(1,1)."""
    first = omega + (alpha + beta) * backcast(y - y.mean(axis=0))
    return normal_terms(y - mu, garch_variances(y - mu, omega, alpha, beta, first))


def assert_same_fit(one, other, atol=1e-6):
    assert one.converged
    assert other.converged
    np.testing.assert_allclose(one.params, other.params, rtol=atol, atol=atol)
    assert one.loglikelihood == pytest.approx(other.loglikelihood, abs=1e-7)


def garch_from_shocks(z, mu, omega, alpha, beta, first=None):
    """A GARCH(1,1)'s returns and variances, from the long-run variance or from ``first``."""
    variances = np.empty_like(z)
    variances[0] = omega / (1 - alpha - beta) if first is None else first
    for t in range(1, len(z)):
        variances[t] = omega + (alpha * z[t - 1] ** 2 + beta) * variances[t - 1]
    return mu + np.sqrt(variances) * z, variances
