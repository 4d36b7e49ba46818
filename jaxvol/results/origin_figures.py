"""The moments and tails of forecasts from many origins, as arrays with the origins first.

Each origin gets what ``forecast_moments`` gives it alone, except that NaN takes the place of the
error for a variance that turns negative or overflows.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxvol.array_types import Floats
from jaxvol.filter import forecast_origins
from jaxvol.filter.forecast_origins import Origins
from jaxvol.filter.predictive_tails import first_tails
from jaxvol.results import forecast_moments, forecast_parts

# The last axis of an array of moments. ``cumulative_mean`` is the running sum of the first.
MOMENTS = ("mean", "variance", "return_variance", "cumulative_variance")


class OriginMoments(NamedTuple):
    """The ``MOMENTS`` of n origins, of shape (n, steps, 4), and a ``Forecast``'s ``method``."""

    values: Floats
    method: str


def moments(origins: Origins, method: str, reps: int, seed: int) -> OriginMoments:
    """Forecast the means and variances. The other arguments are those of ``Fit.forecast``."""
    exact, steps = origins.analytic_forecast(), origins.horizon
    first_mean, first_variance = np.asarray(exact.first).T[..., None]
    valid = ((first_variance > 0) & np.isfinite(first_variance + first_mean))[:, 0]
    mean, variance, responses = first_mean, first_variance, np.ones_like(first_mean)
    if steps > 1:
        variance = np.full((len(origins), steps), np.nan)
        if exact.variance is not None:
            variance[:] = exact.variance
        if method == "exact" and (exact.mean is None or np.isnan(variance[valid, 0]).any()):
            raise forecast_moments.no_formula(origins.problem.model)
        if exact.mean is None or exact.responses is None:
            return _one_by_one(origins, method, reps, seed)
        mean, responses = np.asarray(exact.mean), np.asarray(exact.responses)

    by_formula = origins.pool is None and method != "simulation"
    lacking = np.flatnonzero(valid & (np.isnan(variance[:, 0]) | (not by_formula)))
    if steps > 1 and len(lacking):
        variance[lacking] = origins.take(lacking).over_paths(_mean_variances, reps, seed)
        variance[lacking, 0] = first_variance[lacking, 0]
    # Resampled residuals are bounded, so only the model's distribution can make it infinite.
    if origins.pool is None:
        variance = np.where(exact.infinite, np.inf, variance)
    values = np.stack([mean + 0.0, variance, *_linear_variances(variance, responses)], axis=-1)
    values[~np.logical_and.accumulate(valid[:, None] & (variance > 0), axis=1)] = np.nan
    drawn = "simulation" if origins.pool is None else "historical"
    return OriginMoments(values, "exact" if by_formula and not len(lacking) else drawn)


def tails(
    origins: Origins, probability: float, cumulative: bool, reps: int, seed: int, first: int = 1
) -> Floats:
    """Return the quantile at ``probability`` and the mean beyond it, of shape (2, n, steps).

    The steps run from ``first`` to the horizon. With ``cumulative`` they are of the sums.
    """
    model = origins.problem.model
    has_formula = first == 1 and (model.error_law is not None or model.has_predictive_density)
    start = first - 1 + has_formula
    found = np.empty((2, len(origins), origins.horizon - first + 1))
    if start < origins.horizon:
        forecast_parts.require_tail(reps, probability, "paths. Raise reps")

        def read(y: Floats, _: Floats) -> Floats:
            y = _running_sums(y, start) if cumulative else y[:, start:]
            broken = ~np.isfinite(y).all(axis=2, keepdims=True)
            tail = forecast_parts.sample_tail(np.where(broken, 0.0, y), probability, "paths")
            return np.where(broken, np.nan, np.stack(tail, axis=2))

        found[..., int(has_formula) :] = np.moveaxis(origins.over_paths(read, reps, seed), 2, 0)
    if has_formula and model.error_law is None:
        fields = origins.problem, origins.theta, origins.state, origins.rows
        found[..., 0] = first_tails(*fields, probability)
    elif has_formula:
        mean, variance = np.asarray(origins.analytic_forecast().first).T
        volatility = np.sqrt(np.where(variance > 0, variance, np.nan))
        found[..., 0] = mean + volatility * _first_errors(origins, probability)
    return found


def residual_tails(pools: Floats, probability: float, what: str) -> Floats:
    """Return the tail of each row of residuals, of shape (2, n), or NaN for a row that has none.

    ``pools`` is padded with NaN, and ``what`` is as in ``forecast_parts.require_tail``.
    """
    found, known = np.full((2, len(pools)), np.nan), np.isfinite(pools).any(axis=1)
    if known.any():
        found[:, known] = forecast_parts.sample_tail(pools[known], probability, what)
    return found


def _first_errors(origins: Origins, probability: float) -> Floats:
    """Return the tail of the first step's standardised error, of shape (2, n)."""
    if origins.pool is None:
        return forecast_origins.error_tails(origins.problem, origins.theta, probability)
    return residual_tails(origins.pool, probability, forecast_moments.TOO_FEW_RESIDUALS)


def _mean_variances(y: Floats, variance: Floats) -> Floats:
    """Average the variances over the last axis, or give NaN where any path has broken down."""
    return np.where(np.isfinite(y).all(axis=2), variance.mean(axis=2), np.nan)


def _running_sums(y: Floats, start: int) -> Floats:
    """Return ``y.cumsum(axis=1)[:, start:]``, which NumPy finds slowly along a middle axis."""
    sums = np.array(y[:, start:])
    sums[:, 0] += y[:, :start].sum(axis=1)
    for step in range(1, sums.shape[1]):
        sums[:, step] += sums[:, step - 1]
    return sums


def _linear_variances(variance: Floats, responses: Floats) -> tuple[Floats, Floats]:
    """Return the variances of the observations and of their sums. All arrays are (n, steps)."""
    if (responses[:, 0] == 1).all() and not responses[:, 1:].any():
        return variance, variance.cumsum(axis=1)
    steps, found = variance.shape[1], np.zeros((2, *variance.shape))
    squares = np.stack([responses, responses.cumsum(axis=1)]) ** 2
    for lag in range(steps):
        # An infinite variance reaches only the steps that respond to its shock.
        weight = squares[..., lag, None]
        found[..., lag:] += weight * np.where(weight > 0, variance[:, : steps - lag], 0.0)
    return found[0], found[1]


def _one_by_one(origins: Origins, method: str, reps: int, seed: int) -> OriginMoments:
    """Forecast each origin alone, for a mean that is not linear in the shocks and needs paths."""
    values = np.full((len(origins), origins.horizon, len(MOMENTS)), np.nan)
    for place in range(len(origins)):
        with suppress(forecast_moments.VarianceError):
            found = forecast_moments.outlook(origins.single(place), method, reps, seed)
            values[place] = found.moments.table[list(MOMENTS)]
    return OriginMoments(values, "simulation" if origins.pool is None else "historical")
