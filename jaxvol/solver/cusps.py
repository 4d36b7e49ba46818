"""Minima at cusps of the loss, such as where a mean equals an observation under |e|^δ, δ < 1.

The slope is infinite on both sides of a cusp, so the cutting planes of ``kinks`` never lead onto
it. A run that lingers beside one has the parameter pinned there exactly, and goes on in the other
parameters. Once those are certified, the loss must rise on both sides of the pin.
"""

import numpy as np
from jax import Array

from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver import sqp
from jaxvol.solver.objective import Objective
from jaxvol.solver.sqp import RunState
from jaxvol.solver.status import LAST_CERTIFIED, Status

# A run that has not ended looks for a cusp after every so many iterations.
_LOOK_EVERY = 20
# In the solver's coordinates: how near a cusp must be, and how far to each side it is tested.
_PIN_DISTANCE = 1e-4
_SIDE_STEP = 1e-9


def pin_or_release(objective: Objective, run: RunState) -> RunState:
    """Pin the runs that linger by a cusp, and test those that have converged while pinned.

    A run that passes the test ends as ``AT_KINK``. One that is newly pinned, or that fails the test
    and is released, starts afresh but keeps its count of iterations.
    """
    space = objective.space
    if (index := space.cusped) is None:
        return run
    pinned, point = ~xp.isnan(run.pin), run.point
    looking = (run.iterations % _LOOK_EVERY == 0) & (run.status == Status.RUNNING)
    looking = (looking | (run.status == Status.STALLED)) & ~pinned & (objective.length > 0)
    testing = pinned & (run.status <= LAST_CERTIFIED)
    low, high = objective.settings.lower[index], objective.settings.upper[index]
    scale = objective.scale**space.cusp_units
    here = objective.params(point.x, run.pin)[index]

    def rises_on_both_sides() -> Array:
        sides = xp.stack([here - _SIDE_STEP * scale, here + _SIDE_STEP * scale])
        losses = xp.map_rows(lambda side: objective.loss(point.x, side), sides)
        return (losses > point.loss + sqp.rounding_error(point.loss, objective.length)).all(axis=0)

    cusp = xp.cond(looking.any(), lambda: objective.nearest_cusp(here), lambda: here * np.nan)
    pinning = looking & (xp.abs(cusp - here) < _PIN_DISTANCE * scale) & (low < cusp) & (cusp < high)
    pinning &= run.iterations < objective.settings.max_iterations
    confirmed = testing & xp.cond(testing.any(), rises_on_both_sides, lambda: testing)

    # Pinning, and letting go after a failed test, change the problem: the run starts anew.
    shift = xp.where(pinning, (cusp - here) / scale, 100 * _SIDE_STEP)
    x = xp.where(space.is_cusped, point.x + shift, point.x)
    restarted = sqp.begin(x, len(run.multipliers), 1)
    restarted = restarted._replace(pin=xp.where(pinning, cusp, np.nan), iterations=run.iterations)
    run = run._replace(status=xp.where(confirmed, int(Status.AT_KINK), run.status))
    return lanes.select(pinning | (testing & ~confirmed), restarted, run)
