"""What takes the place of estimation when the user has fixed every parameter."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.data.series import Series
from jaxvol.filter.constraint_values import constraints_at, relative_slack, values_and_gradients
from jaxvol.filter.likelihood import batch_logliks, logliks_on_host
from jaxvol.filter.problem import Problem
from jaxvol.runtime import arrays as xp
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution
from jaxvol.solver.status import Status


def evaluate(
    problem: Problem, width: int, cpu: bool, settings: Settings, batch: Series, count: Array
) -> Solution:
    """Return the solution of a batch of shape (series, time) at the fixed parameters.

    This is a ``BatchSolver`` that only runs the filter, so no solver is compiled.
    """
    theta = jnp.asarray(settings.lower)
    loglik = batch_logliks(problem, cpu, batch, jnp.tile(theta[:, None], len(batch.length)))
    return _evaluated(theta, loglik, relative_slack(theta, *values_and_gradients(problem, theta)))


def evaluate_on_host(problem: Problem, settings: Settings, batch: Series) -> Solution:
    """Return the solution of ``evaluate`` for a few series in NumPy arrays, one at a time."""
    theta = settings.lower
    with np.errstate(all="ignore"):
        loglik = logliks_on_host(problem, batch, [theta] * len(batch.length))
        return _evaluated(theta, loglik, relative_slack(theta, *constraints_at(problem, theta)))


def _evaluated(theta: Array, loglik: Array, slack: Array) -> Solution:
    """Return the solution of n series that share the parameters ``theta``, of shape (k,).

    ``loglik`` has shape (n,). ``slack`` is each constraint's relative slack, of shape (m,).
    """
    status = xp.where(xp.isfinite(loglik), int(Status.EVALUATED), int(Status.NOT_FINITE))
    params, binding = (
        xp.broadcast_to(x, (len(loglik), len(x))) for x in (theta, xp.abs(slack) < 1e-12)
    )
    zeros = xp.zeros_like(status)
    return Solution(
        params=params,
        loglik=loglik,
        status=status,
        bounds=xp.zeros_like(params, dtype=int),
        binding=binding,
        optimality=0.0 * zeros,
        iterations=zeros + 1,
    )
