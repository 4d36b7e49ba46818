"""A mixture of forecasts with equal weights: its paths, and the tail of its first step.

Each component is one of n ``Origins``, which share their coming rows and any pool of residuals.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxvol.array_types import Floats, Positions
from jaxvol.data.series import Row
from jaxvol.filter import forecast_paths
from jaxvol.filter.forecast_origin import padded_pool
from jaxvol.filter.forecast_origins import Origins
from jaxvol.filter.problem import Problem
from jaxvol.models import tails
from jaxvol.models.base import State, with_constants
from jaxvol.runtime.padding import rounded_length
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

_PATHS_AT_ONCE = 1024


def independent_paths(origins: Origins, owners: Positions, seed: int) -> tuple[Floats, Floats]:
    """Simulate one path from each origin in ``owners``, with random numbers of its own.

    Return the observations and their variances, each of shape (horizon, paths).
    """
    seeds = (np.random.SeedSequence(seed).generate_state(len(owners), np.uint64) >> 1).astype(int)
    shared = origins.single(0)
    pool, parts = None if shared.pool is None else padded_pool(shared.pool), []
    for first in range(0, len(owners), _PATHS_AT_ONCE):
        paths = np.minimum(np.arange(first, first + _PATHS_AT_ONCE), len(owners) - 1)
        own = jax.tree.map(lambda x, at=owners[paths]: x[at], (origins.theta, origins.state))
        arguments = origins.problem, *own, seeds[paths], shared.rows, pool
        parts.append(call(_one_path_each, *arguments, static=1, effort=Effort.SOME))
    y, variance = np.concatenate(parts, axis=2)[..., : len(owners)]
    return y, variance


def first_tail(
    origins: Origins, means: Floats, volatilities: Floats, probability: float
) -> tuple[float, float]:
    """Return the first step's quantile at ``probability``, and the mean beyond it.

    Component i is ``means[i] + volatilities[i] * z``, where z is the error of origin i.
    """
    centre = means.mean()
    unit = np.sqrt(means.var() + np.mean(volatilities**2))
    means, volatilities = (means - centre) / unit, volatilities / unit
    if (pool := origins.single(0).pool) is None:
        padded = np.arange(rounded_length(len(means), 64))
        weights = (padded < len(means)) / len(means)
        own = (x[padded % len(means)] for x in (origins.theta, means, volatilities))
        arguments = origins.problem, *own, weights, probability
        tail = call(_tail_of_densities, *arguments, static=1, effort=Effort.FULL)
    else:
        side = 1 if probability <= 0.5 else -1
        mass = min(probability, 1 - probability)
        tail = side * _tail_of_residuals(np.sort(side * pool), side * means, volatilities, mass)
    quantile, beyond = centre + unit * np.array(tail)
    return quantile, beyond


def _one_path_each(
    problem: Problem, theta: Array, state: State, seeds: Array, rows: Row, pool: Array | None
) -> tuple[Array, Array]:
    def one(theta: Array, state: State, seed: Array) -> tuple[Array, Array]:
        y, variance = forecast_paths.simulate_forecast(problem, 1, theta, state, rows, seed, pool)
        return y[:, 0], variance[:, 0]

    return jax.vmap(one, out_axes=1)(theta, state, seeds)


def _tail_of_densities(
    problem: Problem,
    theta: Array,
    means: Array,
    volatilities: Array,
    weights: Array,
    probability: Array,
) -> tuple[Array, Array]:
    """Return the tail of a mixture of the errors' densities that has mean 0 and variance 1."""
    law = problem.model.error_law
    assert law is not None
    params = jax.vmap(lambda row: with_constants(problem.model, problem.named(row)))(theta)

    def logpdf(y: Array) -> Array:
        z = (y - means[:, None]) / volatilities[:, None]
        densities = jnp.nan_to_num(jnp.exp(jax.vmap(law.logpdf)(params, z)))
        return jnp.log((weights / volatilities) @ densities)

    mode = weights @ (means + volatilities * jax.vmap(law.mode)(params))
    return tails.tail_of_density(logpdf, mode, probability)


def _tail_of_residuals(
    ordered: Floats, means: Floats, volatilities: Floats, probability: float
) -> Floats:
    """Return the lower tail of a mixture of shifted and scaled copies of sorted residuals."""
    shares = np.linspace(0, 1, len(ordered))

    def excess(y: float) -> float:
        return float(np.interp((y - means) / volatilities, ordered, shares).mean() - probability)

    ends = (means + volatilities * ordered[0]).min(), (means + volatilities * ordered[-1]).max()
    quantile = scipy.optimize.brentq(excess, ends[0] - 1, ends[1])
    counts = np.searchsorted(ordered, (quantile - means) / volatilities + 1e-9)
    sums = np.append(0.0, ordered.cumsum())[counts]
    return np.array([quantile, (counts @ means + sums @ volatilities) / counts.sum()])
