"""The multivariate recursions in plain NumPy, and the samples that the tests share."""

from functools import cache

import numpy as np
import pandas as pd

import jaxvol as jv
from experiments import sources
from tests.support import garch_variances

MARGIN = jv.GARCH(mean="zero", presample=1.0)
RHO = np.array([[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]])
ALPHA, BETA = np.array([[0.1, 0.08], [0.0, 0.15]]), np.array([[0.75, -0.05], [0.0, 0.7]])


def correlations(z, a, b, corrected=False, target=None, first=1.0):
    """Each row's correlation matrix, and the target. Q starts at ``first`` times the target."""
    x, q = z.copy(), np.ones(z.shape[1])
    for t in range(len(z) if corrected else 0):
        x[t] *= np.sqrt(q)
        q = 1 - a - b + a * x[t] ** 2 + b * q
    target = np.corrcoef(x.T) if target is None else target
    matrices = [first * target]
    for row in x[:-1]:
        matrices.append((1 - a - b) * target + a * np.outer(row, row) + b * matrices[-1])
    roots = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    return matrices / (roots[:, None] * roots[..., None]), target


def normal_terms(values, covariances):
    solved = np.linalg.solve(covariances, values[..., None])[..., 0]
    return -(np.linalg.slogdet(2 * np.pi * covariances)[1] + (values * solved).sum(axis=1)) / 2


def varma_errors(y, intercept, ar, ma, drift=None):
    """The errors of a VARMA(1,1) for ln y², as lgarch defines them; NaN for a zero."""
    logs = np.log(np.where(y == 0, np.nan, y**2))
    errors, last, error = np.empty_like(logs), np.nanmean(logs, axis=0), np.zeros(y.shape[1])
    for t, row in enumerate(logs):
        predicted = intercept + ar @ last + ma @ error + (0 if drift is None else drift[t])
        errors[t], last = row - predicted, np.where(np.isnan(row), predicted, row)
        error = last - predicted
    return errors


def varma_loglik(errors, covariance=None):
    errors = errors[~np.isnan(errors).any(axis=1)]
    covariance = errors.T @ errors / len(errors) if covariance is None else covariance
    return normal_terms(errors, covariance[None]).sum()


def dated(values, columns):
    return pd.DataFrame(values, pd.bdate_range("2015-01-01", periods=len(values)), list(columns))


@cache
def dcc_sample():
    """DCC with a = 0.05 and b = 0.9, over GARCH margins of (0.1, 0.1, 0.8)."""
    y, q, variance = np.random.default_rng(0).standard_normal((1200, 3)), RHO, np.ones(3)
    for row in y:
        z = np.linalg.cholesky(q) @ row / np.sqrt(np.diag(q))
        row[:] = np.sqrt(variance) * z
        q, variance = 0.05 * (RHO + np.outer(z, z)) + 0.9 * q, 0.1 + 0.1 * row**2 + 0.8 * variance
    return dated(y, ["A", "B.x", "C"])


def margin_sigma(y, params):
    return np.sqrt(garch_variances(np.asarray(y), *np.reshape(params, (-1, 3)).T, 1.0))


@cache
def log_sample():
    """A log-GARCH in which B feeds A, and A does not feed B."""
    y = np.random.default_rng(1).standard_normal((2000, 2)) @ np.linalg.cholesky(RHO[:2, :2]).T
    level = np.zeros(2)
    for row in y:
        row *= np.exp(level / 2)
        level = 0.15 + ALPHA @ np.log(row**2) + BETA @ level
    return dated(y, "AB")


@cache
def eustocks():
    return jv.to_returns(sources.read("eustocks.csv"), percent=True)
