"""The loss and the constraints of a batch of series, in the solver's coordinates."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.engine import lanes, sweep
from jaxvol.engine.native import native
from jaxvol.engine.problem import Coordinates, Problem, Settings
from jaxvol.engine.solver import Point
from jaxvol.engine.steps import Linearization, Region
from jaxvol.models.base import Series, Summary, with_constants

Result = TypeVar("Result")

# From this many numbers in one array of the state, a CPU is faster on one lane at a time.
_LARGE_STATE = 256


def scan_lanes(
    function: Callable[..., Result],
    problem: Problem,
    theta: Array,
    series: Series,
    summary: Summary,
    *,
    cpu: bool,
) -> Result:
    """One of the passes of ``sweep``, at parameters in the user's units."""
    model, arguments = problem.model, (theta, series, summary)

    def run(arguments: Any) -> Result:
        return native(partial(function, model, problem.names), *arguments, cpu=cpu)

    if not cpu or theta.shape[-1] == 1 or _state_size(problem, *arguments) < _LARGE_STATE:
        return run(arguments)

    @jax.jit
    def alone(single: Any) -> Any:
        found = run(jax.tree.map(lambda leaf: leaf[..., None], single))
        return jax.tree.map(lambda leaf: leaf[..., 0], found)

    def unless_idle(single: Any) -> Any:
        zeros = jax.tree.map(jnp.zeros_like, alone.eval_shape(single))
        return jax.lax.cond(single[1].length > 0, alone, lambda _: zeros, single)

    # Such a state fills the vector registers by itself, and several would overflow the cache.
    result: Result = lanes.series_last(jax.lax.map(unless_idle, lanes.series_first(arguments)))
    return result


def _state_size(problem: Problem, theta: Array, series: Series, summary: Summary) -> int:
    """How many numbers the largest array in one series' state holds."""

    def begin(theta: Array, series: Series, summary: Summary) -> Any:
        params = with_constants(problem.model, problem.named(theta))
        return problem.model.begin(params, series, summary)

    state = jax.eval_shape(lanes.over_lanes(begin), theta, series, summary)
    return max((leaf.size // theta.shape[-1] for leaf in jax.tree.leaves(state)), default=0)


class Objective:
    """The problem on one series a lane. ``cpu`` says whether to compile for the CPU's layout."""

    def __init__(
        self, problem: Problem, settings: Settings, series: Series, summary: Summary, cpu: bool
    ) -> None:
        self.problem, self.settings, self.cpu = problem, settings, cpu
        self.series, self.summary = series, summary

    def each(self, function: Callable[..., Result], *arguments: Array) -> Result:
        """``function(coordinates, *arguments)`` for the series in each lane."""

        def one(summary: Summary, *arguments: Array) -> Result:
            return function(Coordinates(self.problem, self.settings, summary), *arguments)

        return lanes.over_lanes(one)(self.summary, *arguments)

    def _scan(self, function: Callable[..., Result], theta: Array) -> Result:
        return scan_lanes(function, self.problem, theta, self.series, self.summary, cpu=self.cpu)

    def params(self, x: Array, pin: Array) -> Array:
        """The parameters in the user's units."""
        return self.problem.pinned(self.each(Coordinates.to_params, x), pin)

    def loss(self, x: Array, pin: Array | float = jnp.nan) -> Array:
        """Minus the log-likelihood."""
        return self._scan(sweep.loss, self.params(x, jnp.asarray(pin)))

    def evaluate(self, x: Array, pin: Array) -> Point:
        """One pass, with its derivatives carried over to the coordinates."""
        theta, jacobian = self._with_jacobian(lambda theta: theta, x)
        found = self._scan(sweep.sweep, self.problem.pinned(theta, pin))
        information = lanes.multiply(found.information, jacobian)
        information = lanes.multiply(lanes.transpose(jacobian), information)
        # A dummy for one day fits that day exactly, so its score vanishes while its curvature
        # stays. Any other regressor has about as much information as there are observations.
        if names := sum(self.problem.regressors, ()):
            floor = jnp.array([0.05 * (name in names) for name in self.problem.names])
            lack = floor[:, None] * self.series.length - lanes.diagonal(information)
            information += lanes.eye(len(x), x) * jnp.maximum(lack, 0.0)
        return Point(
            x=x,
            loss=found.loss,
            gradient=lanes.dot(jacobian, found.gradient[:, None]),
            information=information,
            memory=found.memory,
            lowest_variance=found.lowest_variance,
        )

    def region(self, x: Array, pin: Array) -> Region:
        """The feasible set, in which a pinned parameter stays at its value in ``x``."""
        held = self.problem.pinned(jnp.zeros_like(x), 0 * pin + 1) == 1
        lower, upper = (jnp.where(held, x, end) for end in self.each(Coordinates.box))
        equality = jnp.array([kind for _, kind in self.problem.constraint_kinds()], bool)

        def linearize(x: Array) -> Linearization:
            values, jacobian = self._with_jacobian(self.problem.constraint_values, x)
            largest = jnp.abs(jacobian).max(axis=1)
            norms = jnp.where(largest > 0, largest, 1.0)
            return Linearization(values, jnp.where(lower < upper, jacobian, 0.0), norms)

        return Region(lower, upper, equality[:, None], linearize)

    def _with_jacobian(self, function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        def one(coordinates: Coordinates, x: Array) -> tuple[Array, Array]:
            twice = lambda x: (function(coordinates.to_params(x)),) * 2  # noqa: E731
            jacobian, value = jax.jacfwd(twice, has_aux=True)(x)
            return value, jacobian

        return self.each(one, x)
