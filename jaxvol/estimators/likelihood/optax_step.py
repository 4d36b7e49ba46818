"""Steps chosen by an optax optimiser, in place of the quadratic model's own.

Optax knows nothing of constraints or of units. So it minimises the exact loss along whatever
limits the quadratic model finds binding, in coordinates where the loss is near a unit bowl
whose bottom is about one unit away. Acceptance and the certificate stay the solver's.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import log_likelihood
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes
from jaxvol.solver.settings import Settings
from jaxvol.solver.steps import Proposal, Quadratic, Region

_MOST_UPDATES = 100


def optax_step(
    problem: Problem, settings: Settings, batch: Series, summaries: SampleStatistics, region: Region
) -> Callable[[Quadratic, Proposal], Array]:
    """The function that replaces each proposed step, for a batch with the series last."""

    def one(series: Series, summary: SampleStatistics, *arrays: Array) -> Array:
        x, gradient, root, step, response, multipliers, lower, upper = arrays
        coordinates = Coordinates(problem, settings, summary)
        response = jnp.where((lower < upper)[:, None] & (lower < upper), response, 0.0)
        distance = jnp.sqrt(jnp.maximum(gradient @ response @ gradient, 1e-30))
        origin = x + step + response @ gradient
        basis = distance * jnp.linalg.solve(root.T, response).T

        def place(u: Array) -> Array:
            moved = origin + basis @ u
            return jnp.where(moved < lower, lower, jnp.where(moved > upper, upper, moved))

        def lagrangian(u: Array) -> Array:
            theta = coordinates.to_params(place(u))
            loglik = log_likelihood(problem.model, problem.named(theta), series, summary)
            return -(loglik + multipliers @ problem.constraint_values(theta)) / distance**2

        best = _minimise(problem.optimizer, lagrangian, jnp.zeros_like(x), distance < 1e-3)
        return place(best) - x

    def replace(model: Quadratic, proposal: Proposal) -> Array:
        return lanes.over_lanes(one)(
            batch,
            summaries,
            *(model.x, model.gradient, model.root, proposal.step, proposal.response),
            proposal.multipliers[len(model.x) :],
            jnp.maximum(region.lower, model.x - model.radius),
            jnp.minimum(region.upper, model.x + model.radius),
        )

    return replace


def _minimise(optimizer: Any, loss: Callable[[Array], Array], origin: Array, close: Array) -> Array:
    """The lowest point that the optimiser visits."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    level, slope = jax.value_and_grad(loss)(origin)

    def fall(u: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(loss)(u)
        # Close to the maximum a difference of losses is rounding error, but the slopes are not.
        return jnp.where(close, (slope + gradient) @ u / 2, value - level), gradient

    def jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = fall(primals[0])
        return value, gradient @ tangents[0]

    value_fn = jax.custom_jvp(lambda u: fall(u)[0])
    value_fn.defjvp(jvp)

    def update(carry: Any) -> Any:
        u, value, gradient, state, best, lowest, count = carry
        change, state = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=value_fn
        )
        value, gradient = fall(u + change)
        best, lowest = lanes.select(value < lowest, (u + change, value), (best, lowest))
        return u + change, value, gradient, state, best, lowest, count + 1

    zero = jnp.zeros_like(level)
    best: Array = jax.lax.while_loop(
        lambda carry: (carry[2] @ carry[2] > 1e-3) & (carry[-1] < _MOST_UPDATES),
        update,
        (origin, zero, slope, optimizer.init(origin), origin, zero, 0),
    )[4]
    return best
