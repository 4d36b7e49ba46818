"""The compiled parts of sampling: blackjax's transitions, for all chains as one batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.bayes.density import Density, DensityData, DensityStructure

# Transitions a call. One size serves any number of draws, and an interrupt waits for no more.
SEGMENT = 100
_MOST_DOUBLINGS = 8


class Tuning(NamedTuple):
    """What warm-up learns, for all chains together.

    Attributes:
        covariance: That of the positions: NUTS's inverse mass, and the source of slice widths.
        averaging: The state of the step size's dual averaging.
        acceptance: The rate that it aims for.
        adapting: Whether it is still going on.
    """

    covariance: Any
    averaging: Any
    acceptance: Any
    adapting: Any


class Trace(NamedTuple):
    """For each transition and chain."""

    position: Any
    logdensity: Any
    divergent: Any


def begin(target: DensityStructure, inputs: DensityData, positions: Array) -> Any:
    """Each chain's state at its position, with the log density and for NUTS its gradient."""
    import blackjax

    density = Density(target, inputs)
    init = blackjax.nuts.init if target.real else blackjax.coordinate_slice.init
    return jax.vmap(lambda position: init(position, density))(positions)


def averaging(acceptance: Any) -> Any:
    """The functions that start, update and finish the adaptation of the step size."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return dual_averaging_adaptation(acceptance)


def first_average(step_size: Array) -> Any:
    """The state in which the adaptation starts, whatever rate it aims for."""
    return averaging(None)[0](step_size)


def advance(
    target: DensityStructure,
    inputs: DensityData,
    states: Any,
    tuning: Tuning,
    seed: Array,
    count: Array,
) -> tuple[Any, Tuning, Trace]:
    """Make ``count`` transitions, at most ``SEGMENT``. Later rows of the trace mean nothing."""
    density, chains = Density(target, inputs), len(states.logdensity)
    key = jax.random.key(seed, impl="threefry2x32")
    transition = _nuts if target.real else _one_at_a_time

    def step(i: Array, carry: Any) -> Any:
        states, tuning, kept = carry
        keys = jax.random.split(jax.random.fold_in(key, i), chains)
        states, tuning, divergent = transition(density, keys, states, tuning)
        new = states.position, states.logdensity, divergent
        return (
            states,
            tuning,
            jax.tree.map(
                lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, i, 0), kept, new
            ),
        )

    first = states.position, states.logdensity, jnp.zeros(chains, bool)
    kept = jax.tree.map(lambda row: jnp.broadcast_to(row, (SEGMENT, *row.shape)), first)
    states, tuning, kept = jax.lax.fori_loop(0, count, step, (states, tuning, kept))
    return states, tuning, Trace(*kept)


def locate(
    target: DensityStructure, inputs: DensityData, positions: Array
) -> tuple[Array, Array, Any]:
    """For each row: theta, the log density under the prior, and ``Density.room``."""
    density = Density(target, inputs)

    def one(position: Array) -> tuple[Array, Array, Any]:
        theta, log_prior = density.locate(position)
        return theta, log_prior, density.room(theta)

    return jax.vmap(one)(positions)


def _nuts(density: Density, keys: Array, states: Any, tuning: Tuning) -> tuple[Any, Tuning, Array]:
    import blackjax

    now = tuning.averaging
    size = jnp.exp(jnp.where(tuning.adapting, now.log_step_size, now.log_step_size_avg))
    sampler = blackjax.nuts(density, size, tuning.covariance, max_num_doublings=_MOST_DOUBLINGS)
    states, info = jax.vmap(sampler.step)(keys, states)
    updated = averaging(tuning.acceptance)[1](now, info.acceptance_rate.mean())
    now = jax.tree.map(lambda new, old: jnp.where(tuning.adapting, new, old), updated, now)
    return states, tuning._replace(averaging=now), info.is_divergent


def _one_at_a_time(
    density: Density, keys: Array, states: Any, tuning: Tuning
) -> tuple[Any, Tuning, Array]:
    """Draw each parameter in turn from its conditional law, by slice sampling."""
    import blackjax
    from blackjax.mcmc.slice import fixed_order, stepping_out

    sampler = blackjax.coordinate_slice(
        density,
        initial_widths=4 / jnp.sqrt(jnp.diag(jnp.linalg.inv(tuning.covariance))),
        interval=stepping_out,
        coordinate_order=fixed_order,
    )
    return jax.vmap(sampler.step)(keys, states)[0], tuning, jnp.zeros(len(keys), bool)
