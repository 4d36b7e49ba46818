"""Cusps of the likelihood, such as where a mean equals an observation under |e|^δ with δ < 1.

The slope is infinite on both sides of a cusp, so no tangent plane leads onto it. A run that
lingers beside one has the parameter pinned there exactly, and goes on in the other parameters.
Once those are certified, the loss must rise on both sides of the pin.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.engine import lanes, solver
from jaxvol.engine.objective import Objective
from jaxvol.engine.solver import Descent
from jaxvol.engine.status import LAST_CERTIFIED, Status

# A run looks for a cusp this often, and pins to one this near, in the solver's coordinates.
_PATIENCE = 20
_NEAR = 1e-4
_SIDE_STEP = 1e-9


def review(objective: Objective, run: Descent) -> Descent:
    """Pin the runs that linger by a cusp, and test those that have converged on one."""
    problem = objective.problem
    if problem.cusped is None:
        return run
    index = problem.names.index(problem.cusped)
    pinned, point = ~jnp.isnan(run.pin), run.point
    looks = (run.iterations % _PATIENCE == 0) & (run.status == Status.RUNNING)
    looks = (looks | (run.status == Status.STALLED)) & ~pinned & (objective.series.length > 0)
    tests = pinned & (run.status <= LAST_CERTIFIED)
    low, high = objective.settings.lower[index], objective.settings.upper[index]
    scale = objective.summary.scale ** problem.parameters[index].units
    here = objective.params(point.x, run.pin)[index]

    def nearest() -> Array:
        return lanes.over_lanes(problem.model.nearest_cusp)(here, objective.series)

    def rises() -> Array:
        sides = jnp.stack([here - _SIDE_STEP * scale, here + _SIDE_STEP * scale])
        losses = jax.lax.map(lambda side: objective.loss(point.x, side), sides)
        return jnp.all(losses > point.loss + solver.noise(point.loss, objective.series.length), 0)

    cusp = jax.lax.cond(looks.any(), nearest, lambda: here * jnp.nan)
    pins = looks & (jnp.abs(cusp - here) < _NEAR * scale) & (low < cusp) & (cusp < high)
    pins &= run.iterations < objective.settings.max_iterations
    passes = tests & jax.lax.cond(tests.any(), rises, lambda: tests)

    # Pinning, and letting go after a failed test, change the problem: the run starts anew.
    x = point.x.at[index].add(jnp.where(pins, (cusp - here) / scale, 100 * _SIDE_STEP))
    again = solver.begin(x, len(run.multipliers), 1)
    again = again._replace(pin=jnp.where(pins, cusp, jnp.nan), iterations=run.iterations)
    run = run._replace(status=jnp.where(passes, int(Status.AT_KINK), run.status))
    return lanes.select(pins | (tests & ~passes), again, run)
