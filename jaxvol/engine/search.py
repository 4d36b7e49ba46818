"""The search over starting points, and the verdict on a series.

The model's candidates are ranked by likelihood and the solver runs from the best. If that ends
at a well-determined interior maximum, the search stops. Otherwise rival maxima are likely, and
the solver runs from every candidate. A likelihood with kinks can also have rivals a fraction of
a standard error apart, so there the solver hops to each side and runs again.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.engine import cusps, lanes, solver
from jaxvol.engine.native import native
from jaxvol.engine.objective import Objective
from jaxvol.engine.optax_step import optax_step
from jaxvol.engine.problem import SEARCHES, Coordinates, Problem, Settings
from jaxvol.engine.solver import Descent
from jaxvol.engine.status import LAST_CERTIFIED, Status
from jaxvol.engine.steps import Region
from jaxvol.models.base import Summary, with_constants

# Rival maxima go with a small gain in log-likelihood over a constant variance, with a large
# standard error, and with scores that vary more than the curvature implies, as under outliers.
_EVIDENCE = 12.0
_EXCESS = 1.7
# In standard errors.
_SAME_PLACE = 0.01
_HOP = 0.25
# Where a filter is not invertible the likelihood is chaotic. A run still there by now stays.
_PATIENCE = 100
_NORMAL_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)


class Solution(NamedTuple):
    """The outcome for each series.

    Attributes:
        params: In the user's units.
        status: A ``Status``.
        bounds: -1 for a parameter on its lower bound, 1 on its upper one, otherwise 0.
        binding: Which constraints are at their boundary.
        optimality: The distance from the first-order conditions, in standard errors.
        iterations: Passes over the data, from all starting points.
    """

    params: Array
    loglik: Array
    status: Array
    bounds: Array
    binding: Array
    optimality: Array
    iterations: Array


class Ending(NamedTuple):
    """Where one run ended. A run that never took place has an infinite loss."""

    x: Array
    loss: Array
    status: Array
    binding: Array
    optimality: Array
    iterations: Array
    errors: Array
    pin: Array


def ranked_starts(objective: Objective) -> Array:
    """The candidates, best first, after one more that takes the user's starting values."""
    problem, settings = objective.problem, objective.settings

    def candidates(summary: Summary) -> Array:
        coordinates = Coordinates(problem, settings, summary)
        starts = problem.model.candidates(summary)
        table = jnp.array([[start[name] for name in problem.names] for start in starts], float)

        def place(values: Array) -> Array:
            theta = jnp.stack(coordinates.rescale(list(values), summary.scale))
            return jnp.clip(coordinates.from_params(theta), *coordinates.box())

        return jax.vmap(place)(table)

    def users(coordinates: Coordinates, x: Array) -> Array:
        given = ~jnp.isnan(settings.start)
        theta = jnp.where(given, settings.start, coordinates.to_params(x))
        return jnp.clip(jnp.where(given, coordinates.from_params(theta), x), *coordinates.box())

    starts = lanes.over_lanes(candidates)(objective.summary)
    losses = jax.lax.map(objective.loss, starts)
    order = jnp.argsort(jnp.where(jnp.isfinite(losses), losses, jnp.inf), axis=0)
    starts = jnp.take_along_axis(starts, order[:, None], axis=0)
    return jnp.concatenate([objective.each(users, starts[0])[None], starts])


def begin(problem: Problem, x: Array) -> Descent:
    """A run from ``x`` in each lane."""
    kinked = problem.model.kinks(problem.regressors)
    return solver.begin(x, len(problem.constraint_kinds()), len(kinked))


def ending(run: Descent) -> Ending:
    """A run's result as it stands."""
    x, loss, *_ = run.point
    binding = run.constraints.touching
    return Ending(x, loss, run.status, binding, run.optimality, run.iterations, run.errors, run.pin)


def slots(problem: Problem, starts: int) -> int:
    """How many runs a series can have: one for each start, and then the hops."""
    return starts + len(_hops(problem))


def start_of(problem: Problem, slot: Array, listed: Array, starts: int, first: Ending) -> Array:
    """Where the run in a slot begins: at its ``listed`` start, or a hop from the first ending."""
    for index, hop in enumerate(_hops(problem)):
        listed = jnp.where(slot == starts + index, first.x + hop[:, None] * first.errors, listed)
    return listed


def advance(
    objective: Objective, run: Descent, first: Ending, starts: int
) -> tuple[Descent, Array]:
    """Make one pass. Also say which slots a first run that ends here calls for.

    ``first`` is the ending of the series' first run, if this run is a later one.
    """
    settings, count = objective.settings, objective.series.length
    region = objective.region(run.trial, run.pin)
    replace_step = None if objective.problem.optimizer is None else optax_step(objective, region)
    trial = objective.evaluate(jnp.clip(run.trial, region.lower, region.upper), run.pin)
    iterate = partial(solver.advance, run, trial, region, settings, count, replace_step)
    run = native(iterate, cpu=objective.cpu)
    run = cusps.review(objective, run)
    lost = (run.point.memory > 1) & (run.iterations >= _PATIENCE)
    status = jnp.where((run.status == Status.RUNNING) & ~lost, run.status, _audit(objective, run))

    # A run that is about to arrive where the first one ended has nothing to add.
    repeats = (first.status <= LAST_CERTIFIED) & (run.point.loss >= first.loss)
    repeats &= run.metric.length(run.trial - first.x) < _SAME_PLACE**2
    run = run._replace(status=jnp.where(repeats, int(Status.STALLED), status))

    slot = jnp.arange(slots(objective.problem, starts))[:, None]
    # With no starting values from the user, the first two starts are the same.
    wanted = (slot > jnp.isnan(settings.start).all()) & (settings.search != SEARCHES.index("none"))
    thorough = (settings.search == SEARCHES.index("full")) | _doubtful(objective, run, region)
    return run, wanted & jnp.where(slot < starts, thorough, status <= LAST_CERTIFIED)


def conclude(problem: Problem, settings: Settings, summary: Summary, endings: Ending) -> Solution:
    """The outcome for one series, from the endings of all its runs."""
    # A certified ending yields only to a clearly better one, and the first to a better one.
    loss = endings.loss + jnp.where(endings.status <= LAST_CERTIFIED, 0.0, 1e-6)
    # Where a model is reached both on a bound and in a limit, such as a constant variance, the
    # bound is the one that can be reported.
    coordinates = Coordinates(problem, settings, summary)
    lower, upper = coordinates.box()
    loss -= 1e-7 * (((endings.x <= lower) | (endings.x >= upper)) & (lower < upper)).any(axis=1)
    best = jnp.argmin(loss + 1e-8 * jnp.arange(len(loss), dtype=loss.dtype))
    x, loss, status, binding, optimality, *_, pin = jax.tree.map(lambda leaf: leaf[best], endings)
    params, bounds = coordinates.report(x)
    params = problem.pinned(params, pin)
    return Solution(params, -loss, status, bounds, binding, optimality, endings.iterations.sum())


def _hops(problem: Problem) -> list[Array]:
    """Steps to either side along the kinked parameters, in standard errors."""
    kinked = problem.model.kinks(problem.regressors)
    hop = jnp.array([_HOP * (name in kinked) for name in problem.names])
    return [hop, -hop] if kinked else []


def _audit(objective: Objective, run: Descent) -> Array:
    """The run's status, overruled where even a stationary point is no estimate."""
    model, point = objective.problem.model, run.point

    def collapsed(summary: Summary, theta: Array, lowest_variance: Array) -> Array:
        params = with_constants(model, objective.problem.named(theta))
        return model.collapsed(params, summary, lowest_variance)

    theta = objective.each(Coordinates.to_params, point.x)
    shrunk = lanes.over_lanes(collapsed)(objective.summary, theta, point.lowest_variance)
    status = jnp.where(point.memory <= 1 + 1e-6, run.status, int(Status.NOT_INVERTIBLE))
    status = jnp.where(shrunk, int(Status.COLLAPSED), status)
    return jnp.where(jnp.isfinite(point.loss), status, run.status)


def _doubtful(objective: Objective, run: Descent, region: Region) -> Array:
    """Whether the end of a run gives reason to look for a rival."""
    x, free = run.point.x, region.lower < region.upper
    on_bound = (free & region.on_bound(x)).any(axis=0)
    on_constraint = (run.constraints.touching & ~region.equality).any(axis=0)
    count = objective.series.length - objective.problem.model.skip
    constant_variance = count * (jnp.log(objective.summary.scale) + _NORMAL_ENTROPY)
    weak = constant_variance - run.point.loss < _EVIDENCE * run.excess
    limits = jnp.array([[parameter.loose] for parameter in objective.problem.parameters])
    loose = (run.errors > limits).any(axis=0) | (run.excess > _EXCESS)
    return (run.status > LAST_CERTIFIED) | on_bound | on_constraint | weak | loose
