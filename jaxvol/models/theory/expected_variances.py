"""Expected variances several steps ahead, from a model's own step.

Each function starts from the state after the last observation, and takes the rows to come.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxvol.data.series import Row
from jaxvol.models.base import Model, Params, State
from jaxvol.models.distributions import tail_index_of
from jaxvol.models.theory.protocols import ErrorDriven

# So far out, and so near zero, that only the limiting behaviour of an equation is left.
_PROBES = (1e12, -1e12, 1e-12, -1e-12)


def linear(model: ErrorDriven, params: Params, state: State, rows: Row) -> Array:
    """For a state that is linear in the last, with coefficients in z² and z² 1(z < 0).

    Any law with the same means of those gives the same expected state, and two points suffice.
    """
    share = model.distribution.negative_share(params)
    odds = jnp.sqrt(share / (1 - share))

    def step(state: State, row: Row) -> tuple[State, Array]:
        (down, _, variance), (up, *_) = (
            model.follow(params, state, row, z) for z in (-odds, 1 / odds)
        )
        return jax.tree.map(lambda a, b: (1 - share) * a + share * b, down, up), variance

    return jax.lax.scan(step, state, rows)[1]


def log_additive(model: ErrorDriven, params: Params, state: State, rows: Row) -> Array:
    """For a ln σ² that is a sum of functions of single errors.

    E σ² is then its value along any one path, times the mean factor that each error brings.
    """
    z, weights = model.distribution.quadrature(params)
    # Beyond this, a node either cannot count or belongs to a tail that ``is_infinite`` reports.
    counts = weights > -700
    logs = _log_variances(model, params, state, rows, jnp.append(jnp.where(counts, z, 1.0), 1.0))
    base, responses = logs[:, -1], logs[:, :-1] - logs[:, -1:]
    terms = jnp.where(counts & jnp.isfinite(responses), responses + weights, -jnp.inf)
    return jnp.exp(base + jnp.cumsum(logsumexp(terms, axis=1) - logsumexp(terms[0])))


def is_infinite(model: Model, params: Params, state: State, rows: Row) -> Array:
    """Which rows have an infinite expected variance, through the tails or the centre of one z.

    If σ² grows like |z|^c, its mean needs c below the law's tail index, and above −1 at zero.
    """
    assert model.error_law is not None
    probes = jnp.array(_PROBES)
    logs = _log_variances(model, params, state, rows, jnp.concatenate([probes, 2 * probes]))
    powers = (logs[:, 4:] - logs[:, :4]) / jnp.log(2)
    found = (powers[:, 2:] <= -1).any(axis=1)
    if (index := tail_index_of(model.error_law, params)) is not math.inf:
        # An exponential overflows at once. A later overflow may be that of an explosive path.
        overflows = jnp.isposinf(logs[:, :2]) & (jnp.arange(len(logs))[:, None] <= _reach(state))
        found |= ((powers[:, :2] >= index) | overflows).any(axis=1) & jnp.isfinite(index)
    return jnp.cumsum(found) > 0


def _reach(state: State) -> int:
    """A bound on the longest lag: the numbers that the state holds."""
    return sum(leaf.size for leaf in jax.tree.leaves(state))


def _log_variances(
    model: Model | ErrorDriven, params: Params, state: State, rows: Row, first: Array
) -> Array:
    """ln σ² along time, for each of these first errors. All later errors are 1."""

    def path(z: Array) -> Array:
        def step(carry: tuple[State, Array], row: Row) -> tuple[tuple[State, Array], Array]:
            state, _, variance = model.follow(params, carry[0], row, carry[1])
            return (state, jnp.ones_like(z)), jnp.log(variance)

        return jax.lax.scan(step, (state, z), rows)[1]

    return jax.vmap(path, out_axes=1)(first)
