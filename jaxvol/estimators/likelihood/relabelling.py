"""Put the parts of a model that can swap places, such as its regimes, in the model's own order.

Every order has the same likelihood, so the search may end in any of them. The user's own bounds,
fixed values and constraints tell the parts apart, and so keep them where they are.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Floats, Positions
from jaxvol.filter.constraint_values import constraints_at
from jaxvol.filter.problem import Problem
from jaxvol.models.base import with_constants
from jaxvol.models.inheritance import keeps_default
from jaxvol.runtime.programs import call
from jaxvol.solver.settings import Settings
from jaxvol.solver.solution import Solution

_ROWS_AT_ONCE = 64


def of_solution(problem: Problem, settings: Settings, solution: Solution) -> Solution:
    """Reorder each row of a solution in NumPy arrays, in place."""
    if not may_swap(problem):
        return solution
    theta = solution.theta
    orders = orders_of(problem, settings, theta)
    for i in np.flatnonzero((orders != np.arange(theta.shape[1])).any(axis=1)):
        if solution.binding[i].any():
            # The constraints swap too, and can be matched by their values.
            old, new = (constraints_at(problem, x)[0] for x in (theta[i], theta[i, orders[i]]))
            solution.binding[i, np.argsort(new)] = solution.binding[i, np.argsort(old)]
        solution.params[i], solution.bounds[i] = theta[i, orders[i]], solution.bounds[i, orders[i]]
    return solution


def orders_of(problem: Problem, settings: Settings, theta: Floats) -> Positions:
    """Return the order in which to take each row of ``theta``, in its shape (n, k)."""
    count, own = len(theta), settings.of_series(0)
    blocks = np.arange(count + -count % _ROWS_AT_ONCE).reshape(-1, _ROWS_AT_ONCE) % count
    return np.concatenate([call(_orders, problem, own, theta[x], static=1) for x in blocks])[:count]


def of_estimate(problem: Problem, settings: Settings, theta: Array) -> Array:
    """Reorder traced estimates, of shape (k,)."""
    return theta[_order(problem, settings, theta)] if may_swap(problem) else theta


def may_swap(problem: Problem) -> bool:
    """Whether the model has such parts, and no constraint of the user's tells them apart."""
    return not (keeps_default(type(problem.model), "relabelling") or problem.extra_constraints)


def _order(problem: Problem, settings: Settings, theta: Array) -> Array:
    """Return the model's order of the estimates, or the one that they have if ranges differ."""
    model, same = problem.model, jnp.arange(len(theta))
    order = model.relabelling(with_constants(model, problem.named(jax.lax.stop_gradient(theta))))
    if order is None:
        return same
    ends = jnp.stack([settings.lower, settings.upper])
    return jnp.where((ends[:, order] == ends).all() & jnp.isfinite(theta).all(), order, same)


def _orders(problem: Problem, settings: Settings, theta: Array) -> Array:
    return jax.vmap(lambda row: _order(problem, settings, row))(theta)
