"""Forecasts from a filter's state: expectations by formula, simulated paths and quantiles.

All of it can be traced, and ``forecast_origin`` calls it from NumPy. Unless stated otherwise,
``theta`` has shape (k,), ``state`` is the state after the last observation, and ``rows`` holds the
regressors and time gaps of the coming rows, each of shape (horizon,).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxvol.data.series import Row
from jaxvol.filter import sample_paths
from jaxvol.filter.evaluation import next_moments
from jaxvol.filter.problem import Problem
from jaxvol.models import tails
from jaxvol.models.base import Params, State, with_constants
from jaxvol.models.theory import expected_variances
from jaxvol.runtime import loops


class AnalyticForecast(NamedTuple):
    """The forecasts that need no simulation. A field is None if the model has no formula for it.

    Attributes
    ----------
    first
        The mean and the variance of the first coming row, which every model gives, of shape (2,).
    mean
        The expected observation, of shape (horizon,).
    responses
        The effect of a unit shock on the observation 0, 1, ... rows later, of shape (horizon,).
    variance
        The expected variance of the shock, of shape (horizon,).
    infinite
        Whether that expectation is infinite, of shape (horizon,).
    """

    first: Array
    mean: Array | None
    responses: Array | None
    variance: Array | None
    infinite: Array


def analytic_forecast(problem: Problem, theta: Array, state: State, rows: Row) -> AnalyticForecast:
    """Return what the model's formulas give for the coming rows."""
    model, horizon = problem.model, len(rows.y)
    params = with_constants(model, problem.named(theta))

    def as_expected(state: State, row: Row) -> tuple[State, Array]:
        mean, _ = next_moments(model, params, state, row)
        return model.observe(params, state, row._replace(y=mean))[0], mean

    responses = model.mean_responses(params, horizon)
    variance = model.expected_variances(params, state, rows)
    first = jnp.stack(next_moments(model, params, state, jax.tree.map(lambda x: x[0], rows)))
    infinite = jnp.zeros(horizon, bool)
    if model.error_law is not None:
        infinite = expected_variances.is_infinite(model, params, state, rows)
    if variance is not None:
        first = first.at[1].set(jnp.nan_to_num(variance[0], nan=first[1]))
    mean = None if responses is None else loops.scan(as_expected, state, rows)[1]
    return AnalyticForecast(first, mean, responses, variance, infinite)


def simulate_forecast(
    problem: Problem,
    reps: int,
    theta: Array,
    state: State,
    rows: Row,
    seed: Array,
    pool: Array | None,
    *,
    noise_first: bool = False,
) -> tuple[Array, Array]:
    """Simulate the coming observations and their variances, each of shape (horizon, reps).

    The errors are resampled from ``pool``, which is padded with NaN, or drawn from the model's
    distribution if that is None. Each step has a key of its own, so a longer horizon changes no
    earlier step. ``noise_first`` draws the noise of all steps before the first. Under ``vmap``, XLA
    would otherwise compute what the origins share again for each.
    """
    model = problem.model
    params = with_constants(model, problem.named(theta))
    state = model.state_for_horizon(params, state, len(rows.y))
    for_start, for_steps = jax.random.split(jax.random.key(seed, impl="threefry2x32"))
    states = jax.vmap(lambda key: model.begin_forecast(params, state, key))(
        jax.random.split(for_start, reps)
    )

    move: Callable[[Params, State, Row, Array], tuple[State, Array, Array]]
    move = model.follow if model.is_driven_by_one_error else model.generate

    def with_noise(item: tuple[Row, Array]) -> tuple[Row, Array]:
        row, time = item
        key = jax.random.fold_in(for_steps, time)
        if model.error_law is None:
            return row, model.noise(params, key, reps)
        z = (
            model.error_law.sample(params, key, reps)
            if pool is None
            else resampled(pool, key, reps)
        )
        return row, model.with_further_noise(params, jax.random.fold_in(key, 1), z)

    def step(states: State, item: tuple[Row, Array]) -> tuple[State, tuple[Array, Array]]:
        states, y, variance = jax.vmap(move, (None, 0, None, 0))(params, states, *item)
        return states, (y, variance)

    items = rows, jnp.arange(len(rows.y))
    if noise_first:
        return loops.scan(step, states, jax.vmap(with_noise)(items))[1]
    return loops.scan_prepared(with_noise, step, states, items)[1]


def forecast_from_shocks(
    problem: Problem, theta: Array, state: State, rows: Row, seed: Array, shocks: Array
) -> tuple[Array, Array]:
    """Do as ``simulate_forecast`` with the caller's shocks, which have the paths last.

    The seed serves only a model that draws a hidden state at the start of each path.
    """
    model = problem.model
    if model.is_driven_by_one_error:
        return paths_from_errors(problem, theta, state, rows, shocks)
    params = with_constants(model, problem.named(theta))

    def path(key: Array, shocks: Array) -> tuple[Array, Array]:
        first, noise = (
            model.begin_forecast(params, state, key),
            model.noise_from_shocks(params, shocks),
        )
        return sample_paths.path_from_noise(model, params, first, rows, noise)[:2]

    keys = jax.random.split(jax.random.key(seed, impl="threefry2x32"), shocks.shape[-1])
    return jax.vmap(path, in_axes=(0, -1), out_axes=1)(keys, shocks)


def resampled(pool: Array, key: Array, size: int) -> Array:
    """Draw ``size`` rows with replacement from those of ``pool`` before its padding of NaN."""
    count = (~jnp.isnan(pool.reshape(len(pool), -1)[:, 0])).sum()
    return pool[(count * jax.random.uniform(key, (size,))).astype(int)]


def distribution_tails(problem: Problem, theta: Array, probability: Array) -> tuple[Array, Array]:
    """Return the errors' quantile at one probability, and their mean beyond it in the nearer tail.

    ``theta`` has shape (n, k), and each result has shape (n,).
    """
    model = problem.model

    def one(row: Array) -> tuple[Array, Array]:
        assert model.error_law is not None
        return tails.tail(model.error_law, with_constants(model, problem.named(row)), probability)

    found: tuple[Array, Array] = jax.lax.map(one, theta, batch_size=64)
    return found


def distribution_quantiles(problem: Problem, theta: Array, normal: Array) -> Array:
    """Return the errors' quantiles at the probabilities of these standard normal quantiles.

    ``normal`` and the result have shape (n,).
    """

    def matching(x: Array) -> Array:
        quantiles, _ = distribution_tails(problem, theta[None], ndtr(x))
        return quantiles[0]

    return jax.vmap(matching)(normal)


def paths_from_errors(
    problem: Problem, theta: Array, state: State, rows: Row, z: Array
) -> tuple[Array, Array]:
    """Return the observations and variances that follow from given standardised errors.

    ``z`` and both results have shape (horizon, paths).
    """
    params = with_constants(problem.model, problem.named(theta))
    state = problem.model.state_for_horizon(params, state, len(rows.y))

    def step(state: State, item: tuple[Row, Array]) -> tuple[State, tuple[Array, Array]]:
        state, y, variance = problem.model.follow(params, state, *item)
        return state, (y, variance)

    return jax.vmap(lambda z: loops.scan(step, state, (rows, z))[1], in_axes=1, out_axes=1)(z)


def news_impact(problem: Problem, theta: Array, state: State, row: Row, z: Array) -> Array:
    """Return the news impact curve: the next variance after each standardised shock in ``z``.

    ``z`` and the result have shape (n,). The single ``row`` gives the regressors and the time gap
    both of the shock's step and of the next.
    """
    model = problem.model
    params = with_constants(model, problem.named(theta))
    mean, variance = next_moments(model, params, state, row)

    def after(z: Array) -> Array:
        if model.uses_realized:  # The realized variance must move with the shock.
            moved = model.follow(params, state, row, z)[0]
        else:
            moved = model.observe(params, state, row._replace(y=mean + jnp.sqrt(variance) * z))[0]
        return next_moments(model, params, moved, row)[1]

    return jax.vmap(after)(z)
