"""The first stage of a search over many parameters: L-BFGS on gradients from reverse mode.

An iteration of the solver costs the square of the number of parameters for each observation, and
a step here only their number. So optax brings a start near a maximum, and the solver goes the last
of the way, meets the constraints exactly, and gives the certificate.

Optax knows no constraints. A coordinate x with a range is therefore a function of a free one u,

    x = lower + u²,      x = upper − u²,      or      x = lower + (upper − lower) sin² u,

which reaches each end at a smooth minimum, and any other constraint costs a quadratic penalty.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.array_types import PyTree
from jaxvol.data.series import Series
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.estimators.likelihood.optax_step import with_known_gradient
from jaxvol.filter import array_pass
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes
from jaxvol.runtime.xla import native
from jaxvol.solver.settings import Settings

if TYPE_CHECKING:
    from optax import GradientTransformation

# The cost of breaking a constraint by one unit of the coordinates, against the loss of one row.
_PENALTY = 30.0
# The solver takes over after so many steps in a row that each gain less log-likelihood than this.
_IDLE_STEPS = 10
_LITTLE_GAIN = 1e-3
# A coordinate this near an end of its range is put on it, and the solver may release it.
_AT_END = 1e-5


class _Iterate(NamedTuple):
    """The optimiser's progress.

    Attributes
    ----------
    u, value, gradient
        The current point, of shape (k,), the loss there, and its gradient.
    state
        The optimiser's own.
    best, lowest
        The lowest point so far, and its loss.
    passes, idle
        How often the loss has been evaluated, and how many steps in a row have gained little.
    """

    u: Array
    value: Array
    gradient: Array
    state: PyTree
    best: Array
    lowest: Array
    passes: Array
    idle: Array


def approach(
    problem: Problem,
    cpu: bool,
    settings: Settings,
    series: Series,
    summary: SampleStatistics,
    x: Array,
) -> tuple[Array, Array]:
    """Return a point near a maximum of one series' likelihood, and the passes that it took.

    The start ``x`` and the result have shape (k,), in the solver's coordinates. The result lies
    within the bounds, and may break the other constraints by a little.
    """
    coordinates = Coordinates(problem, settings, summary)
    lower, upper = coordinates.box()
    equality = jnp.array([is_equality for _, is_equality in problem.constraint_kinds()], bool)

    def constraints(x: Array) -> Array:
        return problem.constraint_values(coordinates.to_params(x))

    slopes = jnp.abs(jax.jacrev(constraints)(x)).max(axis=1)
    slopes = jnp.where(slopes > 0, slopes, 1.0)

    @jax.value_and_grad
    def loss(u: Array) -> Array:
        x = _into_box(u, lower, upper)
        total = array_pass.loss(problem, cpu, coordinates.to_params(x), series, summary)
        slack = constraints(x) / slopes
        broken = jnp.where(equality, slack, jnp.minimum(slack, 0.0))
        # The scale's term frees the loss of the data's units, and with it the line search.
        return total / series.length - jnp.log(summary.scale) + _PENALTY / 2 * (broken**2).sum()

    u, passes = _minimise(
        problem.optimizer,
        jax.jit(lambda u: native(loss, u, cpu=cpu)),
        _out_of_box(jnp.clip(x, lower, upper), lower, upper),
        settings.max_iterations,
        _LITTLE_GAIN / series.length,
    )
    x = _into_box(u, lower, upper)
    return jnp.select([x < lower + _AT_END, x > upper - _AT_END], [lower, upper], x), passes


def _into_box(u: Array, lower: Array, upper: Array) -> Array:
    """Map free coordinates into their ranges, by the formulas above. All have shape (k,)."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    low, high = jnp.where(has_lower, lower, 0.0), jnp.where(has_upper, upper, 0.0)
    between = low + (high - low) * jnp.sin(u) ** 2
    return jnp.select(
        [has_lower & has_upper, has_lower, has_upper], [between, low + u**2, high - u**2], u
    )


def _out_of_box(x: Array, lower: Array, upper: Array) -> Array:
    """Invert ``_into_box``, but stay a little off the ends, where every gradient in u is zero."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    share = jnp.nan_to_num((x - lower) / (upper - lower))
    between = jnp.arcsin(jnp.sqrt(jnp.clip(share, 1e-6, 1 - 1e-6)))
    beside = jnp.sqrt(jnp.maximum(jnp.minimum(x - lower, upper - x), 1e-6))
    return jnp.select([has_lower & has_upper, has_lower | has_upper], [between, beside], x)


def _minimise(
    given: "GradientTransformation | None",
    loss: Callable[[Array], tuple[Array, Array]],
    u: Array,
    most_passes: Array,
    little: Array,
) -> tuple[Array, Array]:
    """Return the lowest point that an optimiser visits from ``u``, and the passes that it made.

    ``given`` is the user's optimiser, or None for L-BFGS, and ``loss`` returns a value and its
    gradient. It stops after ``most_passes``, or once its steps change the loss by only ``little``.
    """
    import optax

    optimizer = optax.with_extra_args_support(given or optax.lbfgs())
    value_fn = with_known_gradient(loss)

    def update(now: _Iterate) -> _Iterate:
        change, state = optimizer.update(
            now.gradient, now.state, now.u, value=now.value, grad=now.gradient, value_fn=value_fn
        )
        u = now.u + change
        if given is None:
            value, gradient, passes = (
                optax.tree_utils.tree_get(state, name)
                for name in ("value", "grad", "num_linesearch_steps")
            )
        else:
            (value, gradient), passes = loss(u), 1
        best, lowest = lanes.select(value < now.lowest, (u, value), (now.best, now.lowest))
        passes = now.passes + jnp.maximum(passes, 1).astype(now.passes.dtype)
        idle = jnp.where(jnp.abs(value - now.value) < little, now.idle + 1, 0)
        return _Iterate(u, value, gradient, state, best, lowest, passes, idle)

    def goes_on(now: _Iterate) -> Array:
        return jnp.isfinite(now.value) & (now.passes < most_passes) & (now.idle < _IDLE_STEPS)

    value, gradient = loss(u)
    start = _Iterate(u, value, gradient, optimizer.init(u), u, value, jnp.int32(1), jnp.int32(0))
    end: _Iterate = jax.lax.while_loop(goes_on, update, start)
    return end.best, end.passes
