"""The tail of the first coming observation, for a model that has a density but no one error law.

A mixture of regimes is such a model: the shape of its density changes from each date to the next.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.data.series import Row
from jaxvol.filter.evaluation import next_moments
from jaxvol.filter.problem import Problem
from jaxvol.models import tails
from jaxvol.models.base import State, with_constants
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort

_ORIGINS_AT_ONCE = 16


def first_tails(
    problem: Problem, theta: Floats, state: State, rows: Row, probability: float
) -> Floats:
    """Return the quantile at ``probability`` and the mean beyond it, of shape (2, n).

    The other arguments are the fields of n ``Origins``.
    """
    count, parts = len(theta), []
    origins = theta, state, jax.tree.map(lambda x: x[:, 0], rows)
    for first in range(0, count, _ORIGINS_AT_ONCE):
        chosen = np.minimum(first + np.arange(_ORIGINS_AT_ONCE), count - 1)
        block = jax.tree.map(lambda x, chosen=chosen: x[chosen], origins)
        parts.append(call(_tails, problem, *block, probability, static=1, effort=Effort.MOST))
    return np.concatenate(parts, axis=1)[:, :count]


def _tails(problem: Problem, theta: Array, state: State, row: Row, probability: Array) -> Array:
    model = problem.model

    def one(theta: Array, state: State, row: Row) -> Array:
        params = with_constants(model, problem.named(theta))
        mean, variance = next_moments(model, params, state, row)
        scale = jnp.sqrt(variance)

        def logpdf(z: Array) -> Array:
            output = model.observe(params, state, row._replace(y=mean + scale * z))[1]
            return jnp.asarray(output.loglik + jnp.log(scale))

        return mean + scale * jnp.stack(tails.tail_of_density(jax.vmap(logpdf), 0.0, probability))

    return jax.vmap(one, out_axes=1)(theta, state, row)
