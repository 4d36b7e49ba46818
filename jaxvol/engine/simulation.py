"""Simulated paths, from the model's own step."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.engine.native import native
from jaxvol.models.base import Model, Params, Row, with_constants


def width(steps: int) -> int:
    """Paths a call. It depends on their length alone, so a path is the same in any batch."""
    return min(max(2**21 // steps, 1), 128)


def paths(
    model: Model, burn: int, cpu: bool, params: Params, rows: Row, seed: Array, replications: Array
) -> tuple[Array, Array]:
    """Observations and their variances, with time first, for these replication numbers.

    ``rows`` gives the length, the regressors and the time gaps. The burn-in sees their means.
    """
    params = with_constants(model, params)
    means = jax.tree.map(jnp.mean, rows)
    rows = jax.tree.map(lambda x, mean: jnp.concatenate([jnp.full(burn, mean), x]), rows, means)
    first = {name: x[0] for name, x in rows.variance_x.items()}
    state = model.begin_simulation(params, first, means.mean_x | means.variance_x)
    states = jax.tree.map(lambda x: jnp.broadcast_to(x, replications.shape + x.shape), state)
    root = jax.random.key(seed, impl="threefry2x32")
    noise = jax.vmap(
        lambda r: model.noise(params, jax.random.fold_in(root, r), len(rows.y)), out_axes=1
    )(replications)

    def run(params: Params, states: Any, rows: Row, noise: Array) -> tuple[Array, Array]:
        def step(states: Any, item: tuple[Row, Array]) -> tuple[Any, tuple[Array, Array]]:
            generate = jax.vmap(model.generate, in_axes=(None, 0, None, 0))
            states, y, variance = generate(params, states, *item)
            return states, (y, variance)

        return jax.lax.scan(step, states, (rows, noise))[1]

    y, variance = native(run, params, states, rows, noise, cpu=cpu)
    return y[burn:], variance[burn:]
