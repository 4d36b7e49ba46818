"""The scores of an auxiliary model, on the data and on simulated paths, in traceable code.

The model has the k parameters ``theta``, and the auxiliary model the p parameters ``beta``. A
series has shape (time,).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.series import Row, Series
from jaxvol.filter import array_pass, sample_paths
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import filter_rows
from jaxvol.models.base import with_constants
from jaxvol.runtime.xla import native

# No replication has this number, so no path here is one that ``simulate`` gives for any seed.
_STREAM = np.uint32(2**32 - 1)


class Design(NamedTuple):
    """What decides the compiled simulation.

    That is the two models, the paths' number and burn-in, and the names of the parameters that are
    held, in which a path may have no derivative.
    """

    problem: Problem
    auxiliary: Problem
    paths: int
    burn: int
    held: tuple[str, ...]


def data_scores(auxiliary: Problem, series: Series, beta: Array) -> Array:
    """Return each row's score, with no weight, of shape (time - skip, p). Padding has zeros."""
    model, unweighted = auxiliary.model, Series(series.rows._replace(weight=None), series.length)
    summary = model.summarize(series)

    def terms(beta: Array) -> Array:
        return filter_rows(model, auxiliary.named(beta), unweighted, summary).loglik

    scores: Array = jax.jacfwd(terms)(beta)
    return scores


def simulated_scores(
    design: Design, cpu: bool, theta: Array, beta: Array, series: Series, seed: Array
) -> tuple[Array, Array]:
    """Return the summed score of each simulated path, and the Jacobian of their mean.

    The shapes are (paths, p) and (p, k). Each path has the length, the regressors, the time gaps
    and the weights of ``series``. Its random numbers depend on the seed alone, and so are common to
    all ``theta``.
    """
    return native(
        partial(_simulated_scores, design), theta, beta, series, seed, cpu=cpu, draws=True
    )


def _simulated_scores(
    design: Design, theta: Array, beta: Array, series: Series, seed: Array
) -> tuple[Array, Array]:
    """Compute ``simulated_scores``, with no part compiled on its own."""
    problem, auxiliary = design.problem, design.auxiliary
    model, used = problem.model, series.used(0)
    keys = jax.random.split(
        jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), _STREAM), design.paths
    )
    # The padding repeats the means, as the burn-in does, since a gap of zero cannot be simulated.
    given: Row = series.rows._replace(weight=None)
    means = jax.tree.map(lambda x: x.sum() / series.length, given)
    filled = jax.tree.map(lambda x, mean: jnp.where(used, x, mean), given, means)
    rows = sample_paths.with_burn_in(filled, means, design.burn)

    def score(y: Array) -> Array:
        path = Series(series.rows._replace(y=jnp.where(used, y, 0.0)), series.length)
        summary = auxiliary.model.summarize(path)
        return -array_pass.loss_and_gradient(auxiliary, False, beta, path, summary)[1]

    def mean_and_each(theta: Array) -> tuple[Array, Array]:
        params = problem.named(theta)
        params |= {
            name: jax.lax.stop_gradient(params[name]) for name in design.held if name in params
        }
        params = with_constants(model, params)
        state = sample_paths.initial_state(model, params, rows, means)
        noise = jax.vmap(lambda key: model.smooth_noise(params, key, len(rows.y)), out_axes=1)(keys)
        y, _ = sample_paths.paths_from_noise(model, False, params, state, rows, noise)
        scores = jax.vmap(score, in_axes=1)(y[design.burn :])
        return scores.mean(axis=0), scores

    jacobian, scores = jax.jacfwd(mean_and_each, has_aux=True)(theta)
    return scores, jacobian
