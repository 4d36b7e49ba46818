"""What follows from the state after the last observation: expectations, paths and quantiles."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxvol.data.series import Row, Series
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import run_filter, scan_rows
from jaxvol.models import tails
from jaxvol.models.base import Model, Output, Params, SampleStatistics, State, with_constants
from jaxvol.models.theory import expected_variances
from jaxvol.runtime import lanes
from jaxvol.runtime.xla import native


class Exact(NamedTuple):
    """What formulas give for each coming row; None where the model has none.

    Attributes:
        first: The first row's mean and variance, which every model gives.
        mean: The conditional mean.
        responses: The effect of a unit shock on the observation 0, 1, ... rows later.
        variance: The expected variance of the shock.
        infinite: Whether that is infinite.
    """

    first: Array
    mean: Array | None
    responses: Array | None
    variance: Array | None
    infinite: Array


def filter_series(
    problem: Problem, sample: Series, seen: Series, theta: Array
) -> tuple[State, Output]:
    """The last state and the outputs of the filter along ``seen``.

    It starts up from ``sample``, the fitted series, with which ``seen`` begins.
    """
    summary = problem.model.summarize(sample)
    return run_filter(problem.model, problem.named(theta), seen, summary, sample)


def predictions_in_lanes(
    problem: Problem, cpu: bool, batch: tuple[Series, Series], theta: Array
) -> tuple[Array, Array]:
    """The predicted means and variances of ``filter_series``, for pairs of series."""
    model = problem.model
    samples, extended = batch
    summary = jax.vmap(model.summarize)(samples)

    def run(
        theta: Array, sample: Series, seen: Series, summary: SampleStatistics
    ) -> tuple[Array, Array]:
        params = with_constants(model, problem.named(theta))

        def step(state: State, row: Row, _: Array) -> tuple[State, tuple[Array, Array]]:
            # An observation less its residual would carry that observation's rounding error.
            return model.observe(params, state, row)[0], next_moments(model, params, state, row)

        return scan_rows(step, model.begin(params, sample, summary), seen, model.skip)[1]

    arguments = lanes.series_last((theta, samples, extended, summary))
    mean, variance = native(lanes.over_lanes(run), *arguments, cpu=cpu)
    return mean.T, variance.T


def exact(problem: Problem, theta: Array, state: State, rows: Row) -> Exact:
    """The expectations for these coming rows."""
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
    mean = None if responses is None else jax.lax.scan(as_expected, state, rows)[1]
    return Exact(first, mean, responses, variance, infinite)


def next_moments(model: Model, params: Params, state: State, row: Row) -> tuple[Array, Array]:
    """The mean and variance of the row that follows a state."""
    output = model.observe(params, state, row._replace(y=jnp.zeros_like(row.y)))[1]
    return -output.resid, output.variance


def paths(
    problem: Problem,
    reps: int,
    theta: Array,
    state: State,
    rows: Row,
    seed: Array,
    pool: Array | None,
) -> tuple[Array, Array]:
    """Observations and their conditional variances, with time first.

    The errors come from the model's law, or from ``pool``: its entries up to the first NaN. Each
    step has a key of its own, so a longer horizon changes no earlier step.
    """
    model = problem.model
    params = with_constants(model, problem.named(theta))
    for_start, for_steps = jax.random.split(jax.random.key(seed, impl="threefry2x32"))
    states = jax.vmap(lambda key: model.begin_forecast(params, state, key))(
        jax.random.split(for_start, reps)
    )

    def step(states: State, item: tuple[Row, Array]) -> tuple[State, tuple[Array, Array]]:
        row, time = item
        key = jax.random.fold_in(for_steps, time)
        move: Callable[[Params, State, Row, Array], tuple[State, Array, Array]] = model.follow
        if pool is not None:
            noise = resampled(pool, key, reps)
        elif model.error_law is not None:
            noise = model.error_law.sample(params, key, reps)
        else:
            noise, move = model.noise(params, key, reps), model.generate
        states, y, variance = jax.vmap(move, (None, 0, None, 0))(params, states, row, noise)
        return states, (y, variance)

    return jax.lax.scan(step, states, (rows, jnp.arange(len(rows.y))))[1]


def resampled(pool: Array, key: Array, size: int) -> Array:
    """Draws with replacement from the rows of ``pool`` before its padding of NaN."""
    count = (~jnp.isnan(pool.reshape(len(pool), -1)[:, 0])).sum()
    return pool[(count * jax.random.uniform(key, (size,))).astype(int)]


def distribution_tails(problem: Problem, theta: Array, probability: Array) -> tuple[Array, Array]:
    """``tails.tail`` of the model's error law at each row of ``theta``."""
    model = problem.model

    def one(row: Array) -> tuple[Array, Array]:
        assert model.error_law is not None
        return tails.tail(model.error_law, with_constants(model, problem.named(row)), probability)

    found: tuple[Array, Array] = jax.lax.map(one, theta, batch_size=64)
    return found


def distribution_quantiles(problem: Problem, theta: Array, normal: Array) -> Array:
    """The quantiles of the model's error law that match these of the normal law."""

    def matching(x: Array) -> Array:
        quantiles, _ = distribution_tails(problem, theta[None], ndtr(x))
        return quantiles[0]

    return jax.vmap(matching)(normal)


def driven(
    problem: Problem, theta: Array, state: State, rows: Row, z: Array
) -> tuple[Array, Array]:
    """As ``paths``, for given errors with one column a path."""
    params = with_constants(problem.model, problem.named(theta))

    def step(state: State, item: tuple[Row, Array]) -> tuple[State, tuple[Array, Array]]:
        state, y, variance = problem.model.follow(params, state, *item)
        return state, (y, variance)

    return jax.vmap(lambda z: jax.lax.scan(step, state, (rows, z))[1], in_axes=1, out_axes=1)(z)


def news_impact(problem: Problem, theta: Array, state: State, row: Row, z: Array) -> Array:
    """The next variance after each standardised shock, with ``row`` as both rows."""
    model = problem.model
    params = with_constants(model, problem.named(theta))
    mean, variance = next_moments(model, params, state, row)

    def after(z: Array) -> Array:
        moved = model.observe(params, state, row._replace(y=mean + jnp.sqrt(variance) * z))[0]
        return next_moments(model, params, moved, row)[1]

    return jax.vmap(after)(z)
