"""The multistart search: which starting points are run, and which run's result is kept.

The candidates are ranked by their loss and the solver runs from the best. If that ends at a
well-determined interior minimum, the search stops. Otherwise rival minima are likely, and the
solver runs from every candidate. A loss with kinks can also have rivals a fraction of a standard
error apart, so there the solver hops to each side and runs again.

Each run that a series may need has a numbered *slot*. Slot 0 is the first run, the other starts
follow, and the hops come last. Throughout, ``starts`` counts the points of ``ranked_starts``.

This file has no loop. ``host_search`` drives it on NumPy, and ``estimators.likelihood.queue``
drives it inside one compiled program.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvol.array_types import Floats
from jaxvol.runtime import arrays as xp
from jaxvol.runtime import lanes
from jaxvol.solver import cusps, sqp
from jaxvol.solver.objective import Objective
from jaxvol.solver.settings import SEARCHES
from jaxvol.solver.solution import Solution
from jaxvol.solver.space import SearchSpace
from jaxvol.solver.sqp import RunState
from jaxvol.solver.status import LAST_CERTIFIED, Status
from jaxvol.solver.steps import Region

# In standard errors: how near two endings count as one, and how far a hop goes.
_SAME_PLACE = 0.01
_HOP = 0.25
# Added to a loss, to put it behind every other.
_HANDICAP = 1e9


class RunResult(NamedTuple):
    """What is kept of a finished run. A run that never took place has an infinite loss.

    Attributes
    ----------
    x, loss
        The last accepted point, of shape (k, lanes), and the loss there, of shape (lanes,).
    binding
        Which constraints are active there, of shape (m, lanes).
    status, optimality, iterations, std_errors, pin
        As in ``RunState``.
    """

    x: Array
    loss: Array
    status: Array
    binding: Array
    optimality: Array
    iterations: Array
    std_errors: Array
    pin: Array


def ranked_starts(objective: Objective) -> Array:
    """Return the starting points, of shape (starts, k, lanes).

    The first is the best candidate with the user's starting values put in. All the candidates
    follow, from the lowest loss to the highest.
    """
    starts = objective.candidates()
    losses = objective.losses(starts)
    order = xp.argsort(xp.where(xp.isfinite(losses), losses, np.inf), axis=0, stable=True)
    starts = xp.take_along_axis(starts, order[:, None], axis=0)
    return xp.concatenate([objective.with_users_start(starts[0])[None], starts])


def begin(space: SearchSpace, x: Array) -> RunState:
    """Return a new run in each lane, which starts from ``x``, of shape (k, lanes)."""
    return sqp.begin(x, len(space.equality), int(space.kinked.sum()), space.begins_near)


def result_of(run: RunState) -> RunResult:
    """Return what is to be kept of each lane's run, whether or not it has finished."""
    return RunResult(
        run.point.x,
        run.point.loss,
        run.status,
        run.constraints.active,
        run.optimality,
        run.iterations,
        run.std_errors,
        run.pin,
    )


def slots(space: SearchSpace, starts: int) -> int:
    """Return how many runs a series can have: one for each start, and one for each hop."""
    return starts + len(_hops(space))


def start_of(
    space: SearchSpace, slot: Array, listed: Array, starts: int, first: RunResult
) -> Array:
    """Return the starting point of each lane's ``slot``, of shape (k, lanes).

    That is ``listed``, of the same shape, for a slot below ``starts``. For a later slot it is a hop
    from ``first``, the ending of the series' first run.
    """
    for index, hop in enumerate(_hops(space)):
        listed = xp.where(
            slot == starts + index,
            first.x + hop[:, None].astype(listed.dtype) * first.std_errors,
            listed,
        )
    return listed


def advance(
    objective: Objective, run: RunState, first: RunResult, starts: int
) -> tuple[RunState, Array]:
    """Evaluate each lane's trial point, and make one iteration.

    ``first`` is the ending of the series' first run if this run is a later one, and otherwise that
    of a run which never took place.

    Return the run, and a mask of shape (slots, lanes) of the further runs that are needed. The mask
    applies only to a first run that ends with this iteration.
    """
    settings = objective.settings
    region = objective.region(run.trial, run.pin)
    trial = objective.evaluate(xp.clip(run.trial, region.lower, region.upper), run.pin)
    iteration = partial(sqp.advance, run, trial, region, settings, objective.length)
    run = cusps.pin_or_release(objective, objective.iterate(iteration, region))
    status = objective.final_status(run)

    # A run that is about to arrive where the first one ended has nothing to add.
    repeats = (first.status <= LAST_CERTIFIED) & (run.point.loss >= first.loss)
    repeats &= run.metric.squared_length(run.trial - first.x) < _SAME_PLACE**2
    run = run._replace(status=xp.where(repeats, int(Status.STALLED), status))

    slot = xp.arange(slots(objective.space, starts), status)[:, None]
    # With no starting values from the user, the first two starts are the same.
    wanted = (slot > xp.isnan(settings.start).all()) & (settings.search != SEARCHES.index("none"))
    thorough = (settings.search == SEARCHES.index("full")) | _suggests_rival(objective, run, region)
    return run, wanted & xp.where(slot < starts, thorough, status <= LAST_CERTIFIED)


def best_solution(objective: Objective, endings: RunResult) -> Solution:
    """Choose the best ending of each series, and report it in the user's units.

    Each field of ``endings`` has the slots as its first axis and the series as its last. The
    solution has the series first.
    """
    # A certified ending yields to an uncertified one only if that is clearly better.
    loss = endings.loss + xp.where(endings.status <= LAST_CERTIFIED, 0.0, 1e-6)
    # Where the filter is not invertible the likelihood is high by chance, and so is that of any run
    # which gets stuck near there.
    chaotic = endings.status == Status.NOT_INVERTIBLE
    loss += xp.where(chaotic.any(axis=0) & (endings.status > LAST_CERTIFIED), _HANDICAP, 0.0)
    loss += objective.status_penalty(endings.status)
    # Where a model is reached both on a bound and in a limit, such as a constant variance, the
    # bound is the one that can be reported.
    lower, upper = objective.box()
    loss -= 1e-7 * (((endings.x <= lower) | (endings.x >= upper)) & (lower < upper)).any(axis=1)
    # A tie goes to the earlier slot.
    best = xp.argmin(loss + 1e-8 * xp.arange(len(loss), loss)[:, None].astype(loss.dtype), axis=0)

    def of_best(leaf: Array) -> Array:
        return xp.take_along_axis(leaf, best.reshape(*[1] * (leaf.ndim - 1), -1), axis=0)[0]

    chosen: RunResult = jax.tree.map(of_best, endings)
    status = chosen.status
    passed_over = (chaotic & (endings.loss < chosen.loss)).any(axis=0) & (status <= LAST_CERTIFIED)
    status = xp.where(passed_over, int(Status.BEST_INVERTIBLE), status)
    params, bounds = _params_and_bounds(objective, chosen.x)
    params, passes = objective.space.pinned(params, chosen.pin), endings.iterations.sum(axis=0)
    return lanes.series_first(
        Solution(params, -chosen.loss, status, bounds, chosen.binding, chosen.optimality, passes)
    )


def _params_and_bounds(objective: Objective, x: Array) -> tuple[Array, Array]:
    """Return the parameters at ``x`` and their ``Solution.bounds``, each of shape (k, lanes).

    A parameter within rounding error of the bound on which its coordinate lies is put exactly on
    it.
    """
    (lower, upper), settings = objective.box(), objective.settings
    side = xp.where(x <= lower, -1, xp.where(x >= upper, 1, 0))
    side *= np.where(objective.space.reciprocal, -1, 1)[:, None]
    theta = objective.to_params(x)
    end = xp.where(side < 0, settings.lower[:, None], settings.upper[:, None])
    rounded = xp.abs(theta - end) <= 16 * np.finfo(x.dtype).eps * xp.abs(theta)
    return xp.where((side != 0) & rounded, end, theta), side


def _hops(space: SearchSpace) -> list[Floats]:
    """Return the steps to either side along the kinked parameters, in standard errors.

    Each has shape (k,). A smooth loss has none.
    """
    hop = np.where(space.kinked, _HOP, 0.0)
    return [hop, -hop] if space.kinked.any() else []


def _suggests_rival(objective: Objective, run: RunState, region: Region) -> Array:
    """Mark the lanes whose run gives reason to try the other starts, of shape (lanes,).

    The reasons are a point that is not certified, an active bound or inequality, a large standard
    error, and whatever the objective or its space adds.
    """
    x, free = run.point.x, region.lower < region.upper
    on_bound = (free & region.on_bound(x)).any(axis=0)
    on_constraint = (run.constraints.active & ~region.equality).any(axis=0)
    limits = objective.space.loose[:, None]
    loose = (run.std_errors > limits).any(axis=0) | objective.weakly_supported(run)
    doubts = on_bound | on_constraint | loose | objective.space.has_rival_maxima
    return (run.status > LAST_CERTIFIED) | doubts
