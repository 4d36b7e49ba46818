"""Breaches of a correct value at risk, simulated to give the backtests their p-values.

The breaches of correct one-step forecasts are independent, whatever the model. Those of h-step
forecasts made every day are independent only h or more days apart, and how they cluster within h
days does depend on the model. They are taken from a GARCH(1,1) with t errors and the parameters
that daily returns usually have. ``experiments/backtest_size.py`` measures what that costs when the
returns follow another model.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from jaxvol.array_types import Floats

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# With the observed sample they make 2,000, so that 0.01 and 0.05 are possible p-values.
SAMPLES = 1999
_SEED = 0
_ALPHA, _BETA, _NU = 0.08, 0.90, 6.0
OVERLAP_MODEL = f"a GARCH(1,1) with alpha {_ALPHA:g}, beta {_BETA:g} and t({_NU:g}) errors"
_STRETCH, _BURN = 1024, 200


class Overlap(NamedTuple):
    """How forecasts that are made every day overlap.

    Attributes
    ----------
    horizon
        The number of steps from a forecast's origin to its date.
    sums
        Whether the observations are sums over those steps, and not the last step alone.
    """

    horizon: int
    sums: bool


def overlap_of(returns: Floats, horizon: int) -> Overlap:
    """Tell sums from single steps by the first autocorrelation of the ranks of ``returns`` (days,).

    It is about 1 − 1/h for sums of h steps, and about 0 for single ones.
    """
    if horizon == 1:
        return Overlap(1, False)
    ranks = returns.argsort(kind="stable").argsort() - (len(returns) - 1) / 2
    return Overlap(horizon, bool(ranks[1:] @ ranks[:-1] > 0.25 * (ranks @ ranks)))


def depths(days: int, level: float, overlap: Overlap) -> "csc_array":
    """Simulate the breaches of correct forecasts, as a sparse array of shape (SAMPLES, days).

    A breach holds its depth ln(level / u), where u is the forecast probability of a loss as large.
    So depths are standard exponential. Long samples join stretches of one simulation in random
    order, which makes the cost that of the breaches and not of the days.
    """
    stretches, stream = _stretches(level, overlap), np.random.default_rng(_SEED + 1)
    parts = [
        stretches[:, : days - first][stream.permutation(SAMPLES)]
        for first in range(0, days, stretches.shape[1])
    ]
    return scipy.sparse.hstack(parts, format="csc")


def pvalue(statistic: float, simulated: Floats) -> float:
    """Return the share of samples, the observed one among them, whose statistic is as large."""
    if np.isnan(statistic):
        return np.nan
    # Equal counts must tie, in whatever order their terms were added.
    as_large = simulated >= statistic - 1e-9 * max(abs(statistic), 1e-3)
    return float((1 + as_large.sum()) / (1 + len(simulated)))


@lru_cache(maxsize=8)
def _stretches(level: float, overlap: Overlap) -> "csc_array":
    """Simulate ``SAMPLES`` stretches of days, and return the depths of their breaches."""
    stream, days = np.random.default_rng(_SEED), max(_STRETCH, 4 * overlap.horizon)
    if overlap.horizon == 1:
        errors = stream.random((days, SAMPLES))
    else:
        errors = _forecast_errors(days, overlap, stream)
    count = max(round(level * errors.size), 1)
    lowest = np.argpartition(errors.ravel(), count)[:count]
    day, sample = np.unravel_index(lowest[errors.ravel()[lowest].argsort()], errors.shape)
    depth = np.log(count / (np.arange(count) + 0.5))
    return scipy.sparse.csc_array((depth, (sample, day)), shape=(SAMPLES, days))


def _forecast_errors(days: int, overlap: Overlap, stream: np.random.Generator) -> Floats:
    """Simulate the GARCH's observations over their forecast volatility, (days, SAMPLES)."""
    horizon = overlap.horizon
    returns = stream.standard_t(_NU, (_BURN + days + horizon, SAMPLES)) * np.sqrt(1 - 2 / _NU)
    variance = np.ones_like(returns)
    for t in range(len(returns) - 1):
        returns[t] *= np.sqrt(variance[t])
        variance[t + 1] = 1 - _ALPHA - _BETA + _ALPHA * returns[t] ** 2 + _BETA * variance[t]
    first, decay = variance[_BURN : _BURN + days], (_ALPHA + _BETA) ** np.arange(horizon)
    if not overlap.sums:
        return np.asarray(returns[_BURN + horizon - 1 : -1] / np.sqrt(1 + decay[-1] * (first - 1)))
    running = returns[_BURN - 1 : -1].cumsum(axis=0)
    sums = running[horizon:] - running[:-horizon]
    return np.asarray(sums / np.sqrt(horizon + decay.sum() * (first - 1)))
