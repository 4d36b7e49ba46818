"""``solver=``: steps chosen by an optax optimiser, in place of the quadratic model's own.

Optax knows nothing of constraints or of units. So it minimises the exact loss along whatever bounds
and constraints the quadratic model finds binding. It does so in coordinates u in which the Hessian
is near the identity, and the minimum about one unit away. The solver still accepts or rejects each
step, and certifies the result.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import PyTree
from jaxvol.data.series import Series
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.filter.problem import Problem
from jaxvol.filter.scan import log_likelihood
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes
from jaxvol.solver.settings import Settings
from jaxvol.solver.steps import Proposal, Quadratic, Region

if TYPE_CHECKING:
    from optax import GradientTransformation

# From the solver's quadratic model and its proposal to the step to try, of shape (k, lanes).
StepChooser = Callable[[Quadratic, Proposal], Array]

_MOST_UPDATES = 100


class _Iterate(NamedTuple):
    """The optimiser's progress on one series.

    Attributes
    ----------
    u, value, gradient
        The current point, of shape (k,), the change in the loss since the origin, and its gradient.
    state
        The optimiser's own.
    best, lowest
        The lowest point so far, and its value.
    updates
        How many updates have been made.
    """

    u: Array
    value: Array
    gradient: Array
    state: PyTree
    best: Array
    lowest: Array
    updates: Array | int


def optax_step(
    problem: Problem, settings: Settings, batch: Series, summaries: SampleStatistics, region: Region
) -> StepChooser:
    """Return the function that replaces each proposed step, for a batch of shape (time, lanes)."""

    def one(
        series: Series,
        summary: SampleStatistics,
        x: Array,
        gradient: Array,
        root: Array,
        step: Array,
        response: Array,
        multipliers: Array,
        lower: Array,
        upper: Array,
    ) -> Array:
        coordinates = Coordinates(problem, settings, summary)
        response = jnp.where((lower < upper)[:, None] & (lower < upper), response, 0.0)
        distance = jnp.sqrt(jnp.maximum(gradient @ response @ gradient, 1e-30))
        # The part of the step that reaches the binding constraints stays as it was proposed.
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

    def choose_step(model: Quadratic, proposal: Proposal) -> Array:
        return lanes.over_lanes(one)(
            batch,
            summaries,
            model.x,
            model.gradient,
            model.root,
            proposal.step,
            proposal.response,
            proposal.multipliers[len(model.x) :],
            jnp.maximum(region.lower, model.x - model.radius),
            jnp.minimum(region.upper, model.x + model.radius),
        )

    return choose_step


def with_known_gradient(both: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], Array]:
    """Turn a function that returns a value and its gradient into one that optax can take."""

    def jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = both(primals[0])
        return value, gradient @ tangents[0]

    value_fn = jax.custom_jvp(lambda u: both(u)[0])
    value_fn.defjvp(jvp)
    return value_fn


def _minimise(
    optimizer: "GradientTransformation", loss: Callable[[Array], Array], origin: Array, close: Array
) -> Array:
    """Return the lowest point of ``loss`` that the optimiser visits from ``origin``, shape (k,).

    ``close`` says that the minimum is so near that changes in the loss must be found from its
    slopes.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    level, slope = jax.value_and_grad(loss)(origin)

    def loss_change(u: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(loss)(u)
        # Close to the maximum a difference of losses is rounding error, but the slopes are not.
        return jnp.where(close, (slope + gradient) @ u / 2, value - level), gradient

    value_fn = with_known_gradient(loss_change)

    def update(now: _Iterate) -> _Iterate:
        change, state = optimizer.update(
            now.gradient, now.state, now.u, value=now.value, grad=now.gradient, value_fn=value_fn
        )
        value, gradient = loss_change(now.u + change)
        best, lowest = lanes.select(
            value < now.lowest, (now.u + change, value), (now.best, now.lowest)
        )
        return _Iterate(now.u + change, value, gradient, state, best, lowest, now.updates + 1)

    def goes_on(now: _Iterate) -> Array:
        return (now.gradient @ now.gradient > 1e-3) & (now.updates < _MOST_UPDATES)

    zero = jnp.zeros_like(level)
    start = _Iterate(origin, zero, slope, optimizer.init(origin), origin, zero, 0)
    end: _Iterate = jax.lax.while_loop(goes_on, update, start)
    return end.best
