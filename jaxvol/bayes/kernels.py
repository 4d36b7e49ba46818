"""The compiled parts of sampling: blackjax's transitions, for all chains as one batch.

The samplers are the No-U-Turn sampler (NUTS) of Hoffman and Gelman (2014), and Gibbs sampling with
the slice sampler of Neal (2003) for each conditional. In the shapes, d is the length of a position.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.bayes.density import Density, DensityData, DensityStructure

# The transitions in one call. One size serves any number of draws, and an interrupt waits for no
# more than these.
SEGMENT = 100
# A trajectory of NUTS has at most 2**8 - 1 = 255 steps.
_MOST_DOUBLINGS = 8


class ChainStates(Protocol):
    """blackjax's state of every chain.

    Attributes
    ----------
    position, logdensity
        Where each chain is, of shape (chains, d), and the log density there, of shape (chains,).
    logdensity_grad
        The gradient there, of shape (chains, d). Only the states of NUTS have it.
    """

    position: Array
    logdensity: Array
    logdensity_grad: Array


class StepSizeState(Protocol):
    """blackjax's state of dual averaging: the log of the latest step size, and its average."""

    log_step_size: Array
    log_step_size_avg: Array


class Tuning(NamedTuple):
    """What warm-up learns, for all chains together.

    Attributes
    ----------
    covariance
        The covariance of the positions, of shape (d, d). It is the inverse mass matrix of NUTS, and
        sets the widths of the slices.
    step_size
        The state of the step size's adaptation.
    target_acceptance
        The acceptance rate that the adaptation aims for.
    adapting
        Whether the step size is still being adapted.
    """

    covariance: Array
    step_size: StepSizeState
    target_acceptance: Array
    adapting: Array


class Trace(NamedTuple):
    """Each chain's position and log density after each transition, and whether that diverged."""

    position: Array
    logdensity: Array
    divergent: Array


_Carry = tuple[ChainStates, Tuning, Trace]


def initial_states(structure: DensityStructure, data: DensityData, positions: Array) -> ChainStates:
    """Return the states of chains at ``positions``, of shape (chains, d)."""
    import blackjax

    density = Density(structure, data)
    init = blackjax.nuts.init if structure.unbounded else blackjax.coordinate_slice.init
    states: ChainStates = jax.vmap(lambda position: init(position, density))(positions)
    return states


def initial_step_size(step_size: Array) -> StepSizeState:
    """Return the state in which the adaptation starts, which is the same for any target rate."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    init, _, _ = dual_averaging_adaptation(None)
    state: StepSizeState = init(step_size)
    return state


def advance(
    structure: DensityStructure,
    data: DensityData,
    states: ChainStates,
    tuning: Tuning,
    seed: Array,
    count: Array,
) -> tuple[ChainStates, Tuning, Trace]:
    """Make ``count`` transitions, at most ``SEGMENT``, and return the new states and tuning.

    The trace's leading axes are (SEGMENT, chains), and its rows from ``count`` on mean nothing.
    """
    density, chains = Density(structure, data), len(states.logdensity)
    key = jax.random.key(seed, impl="threefry2x32")
    transition = _nuts_transition if structure.unbounded else _gibbs_transition

    def step(i: Array, carry: _Carry) -> _Carry:
        states, tuning, trace = carry
        keys = jax.random.split(jax.random.fold_in(key, i), chains)
        states, tuning, divergent = transition(density, keys, states, tuning)
        latest = Trace(states.position, states.logdensity, divergent)
        trace = jax.tree.map(
            lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, i, 0), trace, latest
        )
        return states, tuning, trace

    first = Trace(states.position, states.logdensity, jnp.zeros(chains, bool))
    trace = jax.tree.map(lambda row: jnp.broadcast_to(row, (SEGMENT, *row.shape)), first)
    last: _Carry = jax.lax.fori_loop(0, count, step, (states, tuning, trace))
    return last


def to_parameters(
    structure: DensityStructure, data: DensityData, positions: Array
) -> tuple[Array, Array, dict[str, Array]]:
    """Convert ``positions``, of shape (n, d), to theta, of shape (n, k).

    Also return their log prior densities and their ``Density.slacks``, each of shape (n,).
    """
    density = Density(structure, data)

    def one(position: Array) -> tuple[Array, Array, dict[str, Array]]:
        theta, log_prior = density.theta_and_log_prior(position)
        return theta, log_prior, density.slacks(theta)

    return jax.vmap(one)(positions)


def _nuts_transition(
    density: Density, keys: Array, states: ChainStates, tuning: Tuning
) -> tuple[ChainStates, Tuning, Array]:
    """Move each chain by NUTS, and during warm-up adapt the step size to their mean acceptance.

    ``keys`` has one random key a chain. The last result marks the chains that diverged.
    """
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    state = tuning.step_size
    size = jnp.exp(jnp.where(tuning.adapting, state.log_step_size, state.log_step_size_avg))
    sampler = blackjax.nuts(density, size, tuning.covariance, max_num_doublings=_MOST_DOUBLINGS)
    states, info = jax.vmap(sampler.step)(keys, states)
    _, update, _ = dual_averaging_adaptation(tuning.target_acceptance)
    updated = update(state, info.acceptance_rate.mean())
    state = jax.tree.map(lambda new, old: jnp.where(tuning.adapting, new, old), updated, state)
    return states, tuning._replace(step_size=state), info.is_divergent


def _gibbs_transition(
    density: Density, keys: Array, states: ChainStates, tuning: Tuning
) -> tuple[ChainStates, Tuning, Array]:
    """Draw each parameter in turn from its conditional distribution, by slice sampling.

    A slice starts four conditional standard deviations wide. No chain ever diverges.
    """
    import blackjax
    from blackjax.mcmc.slice import fixed_order, stepping_out

    sampler = blackjax.coordinate_slice(
        density,
        initial_widths=4 / jnp.sqrt(jnp.diag(jnp.linalg.inv(tuning.covariance))),
        interval=stepping_out,
        coordinate_order=fixed_order,
    )
    states, _ = jax.vmap(sampler.step)(keys, states)
    return states, tuning, jnp.zeros(len(keys), bool)
