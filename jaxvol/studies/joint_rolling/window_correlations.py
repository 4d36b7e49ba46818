"""Run DCC's recursion at known parameters along a block of windows and the rows after each."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.array_types import Bools, Floats
from jaxvol.models.multivariate import Dynamics
from jaxvol.multivariate import dcc_recursion, dcc_targets
from jaxvol.multivariate.dcc_targets import Course
from jaxvol.multivariate.first_step import padded
from jaxvol.multivariate.joint_paths import CorrelationForecaster
from jaxvol.multivariate.parameter_layout import Layout
from jaxvol.runtime import loops
from jaxvol.runtime.programs import call
from jaxvol.runtime.xla import Effort


class WindowCorrelations:
    """The correlations of some windows, whose ``params`` are by full name.

    Their standardised residuals ``z`` have shape (windows, rows, n), of which those ``inside`` are
    the window's own. Those that follow it are ``later``, of shape (windows, origins, n).

    Attributes
    ----------
    q
        Q before each of the later rows, of shape (windows, origins, n, n).
    """

    def __init__(
        self,
        layout: Layout,
        params: Sequence[Mapping[str, float]],
        z: Floats,
        inside: Bools,
        later: Floats,
    ) -> None:
        self._dynamics = dynamics = Dynamics.of(layout.model)
        self._theta = np.array(
            [[own.get(x.name, 0.0) for x in dynamics.parameters] for own in params]
        )
        rho = np.array([layout.matrix("rho", own) for own in params])
        arguments = dynamics, self._theta, rho, z, inside, later
        self._course, self.q = call(_q_at_origins, *arguments, static=1, effort=Effort.SOME)

    def forecaster(self, place: int, later: int, compiled: bool) -> CorrelationForecaster:
        """Return the recursion of one window, ``later`` rows after its end."""
        state = self._theta[place], self._course.target[place], self.q[place, later]
        return CorrelationForecaster(self._dynamics, *state, compiled)

    def matrices(self, place: int, z: Floats) -> Floats:
        """Return the correlations along one window's own z, of shape (rows, n), as (rows, n, n)."""
        course = Course._make(matrix[place] for matrix in self._course)
        arguments = self._dynamics, self._theta[place], course, padded(z)
        return np.asarray(call(_correlations, *arguments, static=1, effort=Effort.SOME))[: len(z)]


def _next_q(dynamics: Dynamics, theta: Array, course: Course, q: Array, z: Array) -> Array:
    """Return the Q that follows ``q`` after standardised residuals z, of shape (n,)."""
    x = dcc_recursion.shock(dynamics, q.diagonal(), z)
    return dcc_recursion.advance(dynamics, theta, course.target, q, x)


def _q_at_origins(
    dynamics: Dynamics, theta: Array, rho: Array, z: Array, inside: Array, later: Array
) -> tuple[Course, Array]:
    """Return each window's ``Course``, and its Q before each of the ``later`` residuals."""

    def one(
        theta: Array, rho: Array, z: Array, inside: Array, later: Array
    ) -> tuple[Course, Array]:
        course = dcc_targets.course_of(
            dynamics, theta, dcc_targets.of_shocks(dynamics, z, inside, rho)
        )

        def through_window(q: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.where(row[1], _next_q(dynamics, theta, course, q, row[0]), q), None

        last = loops.scan(through_window, course.first, (z, inside))[0]
        return course, _every_q(dynamics, theta, course._replace(first=last), later)

    return jax.vmap(one)(theta, rho, z, inside, later)


def _every_q(dynamics: Dynamics, theta: Array, course: Course, z: Array) -> Array:
    """Return Q before each row of z, of shape (rows, n), as (rows, n, n)."""
    return loops.scan(lambda q, x: (_next_q(dynamics, theta, course, q, x), q), course.first, z)[1]


def _correlations(dynamics: Dynamics, theta: Array, course: Course, z: Array) -> Array:
    return dcc_targets.unit_diagonal(_every_q(dynamics, theta, course, z))
