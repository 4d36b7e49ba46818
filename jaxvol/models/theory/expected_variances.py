"""Expected variances several steps ahead, from a model's own step.

Each function takes ``state``, the filter's state after the last observation, and ``rows``, the
coming regressors in arrays of shape (horizon,). The public ones return shape (horizon,).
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
    """Compute E σ² for a state that is linear in the last, with slopes in z² and z² 1(z < 0).

    All distributions with the same means of those two give the same expected state, so one
    with just two points takes the place of the model's.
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
    """Compute E σ² for a model whose ln σ² is a sum of functions of single errors.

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
    """Mark the rows whose expected variance is infinite, through the tails or the centre of one z.

    If σ² grows like |z|^c, its mean needs c below the distribution's tail index, and above −1 at
    zero. The model must have an ``error_law``.
    """
    assert model.error_law is not None
    probes = jnp.array(_PROBES)
    logs = _log_variances(model, params, state, rows, jnp.concatenate([probes, 2 * probes]))
    # Doubling z multiplies σ² by 2^c. The first two probes are in the tails, the others near zero.
    powers = (logs[:, 4:] - logs[:, :4]) / jnp.log(2)
    found = (powers[:, 2:] <= -1).any(axis=1)
    index, lognormal = tail_index_of(model.error_law, params), model.error_law.has_lognormal_tails
    if lognormal or index is not math.inf:
        # An exponential overflows at once. A later overflow may be that of an explosive path.
        overflows = jnp.isposinf(logs[:, :2]) & (
            jnp.arange(len(logs))[:, None] <= _most_lags(state)
        )
        heavy = lognormal | jnp.isfinite(index)
        found |= ((jnp.isfinite(index) & (powers[:, :2] >= index)) | overflows).any(axis=1) & heavy
    return jnp.cumsum(found) > 0


def _most_lags(state: State) -> int:
    """Count the numbers that the state holds, which is a bound on the model's longest lag."""
    return sum(leaf.size for leaf in jax.tree.leaves(state))


def _log_variances(
    model: Model | ErrorDriven, params: Params, state: State, rows: Row, first: Array
) -> Array:
    """Compute ln σ² along n paths, in an array of shape (horizon, n).

    ``first``, of shape (n,), has each path's first standardised error. All later errors are 1.
    """

    def path(z: Array) -> Array:
        def step(carry: tuple[State, Array], row: Row) -> tuple[tuple[State, Array], Array]:
            state, error = carry
            state, _, variance = model.follow(params, state, row, error)
            return (state, jnp.ones_like(z)), jnp.log(variance)

        return jax.lax.scan(step, (state, z), rows)[1]

    return jax.vmap(path, out_axes=1)(first)
