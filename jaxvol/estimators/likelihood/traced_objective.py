"""The likelihood as an objective inside a compiled search: the large route."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.data.series import Series
from jaxvol.estimators.likelihood import reverse_search
from jaxvol.estimators.likelihood.coordinates import Coordinates
from jaxvol.estimators.likelihood.likelihood_objective import LikelihoodObjective
from jaxvol.estimators.likelihood.optax_step import StepChooser, optax_step
from jaxvol.filter import batch_pass
from jaxvol.filter.passes import scan_lanes
from jaxvol.filter.problem import Problem
from jaxvol.models.base import SampleStatistics
from jaxvol.runtime import lanes
from jaxvol.runtime.xla import native
from jaxvol.solver.settings import Settings
from jaxvol.solver.sqp import RunState
from jaxvol.solver.steps import Region

Result = TypeVar("Result")

# A longer series is not copied for each starting point.
_MOST_REPEATED_ROWS = 2**16


class TracedObjective(LikelihoodObjective):
    """Minus the log-likelihood of one series in each lane, under JAX's tracing.

    Parameters
    ----------
    series, summary
        The series, of shape (time, lanes), and their sample statistics.
    cpu
        Whether to compile for the CPU's layout.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        series: Series,
        summary: SampleStatistics,
        cpu: bool,
    ) -> None:
        super().__init__(problem, settings)
        self.cpu = cpu
        self.series, self.summary = series, summary
        self.length, self.scale = series.length, summary.scale
        self.equality = jnp.array(self.space.equality)

    def candidates(self) -> Array:
        return self._in_each_lane(Coordinates.candidates)

    def with_users_start(self, x: Array) -> Array:
        start = jnp.broadcast_to(self.settings.start, x.T.shape).T
        return self._in_each_lane(Coordinates.with_users_start, x, start)

    def box(self) -> tuple[Array, Array]:
        return self._in_each_lane(Coordinates.box)

    def to_params(self, x: Array) -> Array:
        return self._in_each_lane(Coordinates.to_params, x)

    def params_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        return self._with_jacobian(lambda theta: theta, x)

    def constraints_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        return self._with_jacobian(self.problem.constraint_values, x)

    def loss_at(self, theta: Array) -> Array:
        return self._scan(batch_pass.loss, theta)

    def losses(self, points: Array) -> Array:
        capacity, width = self.series.rows.y.shape
        if width > 1 or capacity > _MOST_REPEATED_ROWS:
            return super().losses(points)
        # A lone series leaves the vector registers empty, so each point gets a lane.
        repeat = partial(jnp.repeat, repeats=len(points), axis=-1)
        series, summary = jax.tree.map(repeat, (self.series, self.summary))
        repeated = TracedObjective(self.problem, self.settings, series, summary, self.cpu)
        return repeated.loss(points[..., 0].T)[:, None]

    def approach(self, x: Array) -> tuple[Array, Array]:
        one = partial(reverse_search.approach, self.problem, self.cpu, self.settings)
        return lanes.over_lanes(one)(self.series, self.summary, x)

    def pass_at(self, theta: Array) -> batch_pass.PassTotals:
        return self._scan(batch_pass.loss_and_derivatives, theta)

    def collapsed(self, x: Array, lowest_variance: Array) -> Array:
        return self._in_each_lane(Coordinates.collapsed, self.to_params(x), lowest_variance)

    def nearest_cusp(self, value: Array) -> Array:
        return lanes.over_lanes(self.problem.model.nearest_cusp)(value, self.series)

    def iterate(
        self, iteration: Callable[[StepChooser | None], RunState], region: Region
    ) -> RunState:
        replace_step = None
        if self.problem.optimizer is not None:
            replace_step = optax_step(
                self.problem, self.settings, self.series, self.summary, region
            )
        return native(partial(iteration, replace_step), cpu=self.cpu)

    def _in_each_lane(self, function: Callable[..., Result], *arguments: Array) -> Result:
        """Return ``function(coordinates, *arguments)`` for each lane, with the lanes last."""

        def one(summary: SampleStatistics, *arguments: Array) -> Result:
            return function(Coordinates(self.problem, self.settings, summary), *arguments)

        return lanes.over_lanes(one)(self.summary, *arguments)

    def _scan(self, function: Callable[..., Result], theta: Array) -> Result:
        """Run a pass of ``batch_pass`` over the lanes, at ``theta`` of shape (k, lanes)."""
        return scan_lanes(function, self.problem, theta, self.series, self.summary, cpu=self.cpu)

    def _with_jacobian(self, function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        """Return a function of the parameters at coordinates ``x``, and its derivatives in ``x``.

        For a function with m values, the shapes are (m, lanes) and (m, k, lanes).
        """

        def one(coordinates: Coordinates, x: Array) -> tuple[Array, Array]:
            def twice(x: Array) -> tuple[Array, Array]:
                # The second copy is the auxiliary result, which ``jacfwd`` returns as it is.
                value = function(coordinates.to_params(x))
                return value, value

            jacobian, value = jax.jacfwd(twice, has_aux=True)(x)
            return value, jacobian

        return self._in_each_lane(one, x)
